"""From the command line to runs, through Hydra."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pansharp_lightning.errors import PansharpError, UserError
from pansharp_lightning.experiment.overrides import explain, prepare_overrides
from pansharp_lightning.files import conf_dir


def launch(arguments: Sequence[str], report: Callable[[Mapping[str, Any], Path], None]) -> None:
    """Do the run, or with -m the runs, that Hydra's `arguments` ask for, and `report` each one's metrics."""
    command_line, full_errors = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    started, failures = list[bool](), list[PansharpError]()

    @hydra.main(str(conf_dir()), "config", version_base="1.3")
    def job(config: DictConfig) -> None:
        from pansharp_lightning.experiment.run import Run  # slow, and --help and mistakes need none of it

        if failures:  # the later jobs of a multirun
            return
        started.append(True)
        sys.argv = command_line  # Lightning repeats it to start the other processes
        hydra_config = HydraConfig.get()
        folder = Path(hydra_config.runtime.output_dir)
        try:
            plain = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
            if metrics := Run(plain, folder)():
                report(metrics, folder)
        except PansharpError as error:
            failures.append(error)  # Hydra would print a line of its own before it
        finally:
            with suppress(OSError):  # Hydra has made the folder; it is still empty after a refusal
                folder.rmdir()

    overrides = prepare_overrides(arguments)
    sys.argv = [command_line[0], *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, rather than print and exit
    try:
        job()
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error, overrides) from error
    except OSError as error:
        if started:
            raise
        raise UserError(
            f"The folder {error.filename} cannot be created: {error.strerror}. "
            "Choose another with hydra.run.dir= or hydra.sweep.dir=."
        ) from error
    finally:
        sys.argv = command_line
        if full_errors is None:
            del os.environ["HYDRA_FULL_ERROR"]
    if failures:
        raise failures[0]
