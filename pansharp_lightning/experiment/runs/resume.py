"""Continuing a run: its folder, and the config that it goes on with."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml

from pansharp_lightning.errors import UserError, require_count
from pansharp_lightning.experiment.cluster import is_requeued, slurm_job
from pansharp_lightning.experiment.config.keys import (
    LENGTH_KEYS,
    OF_HARDWARE,
    PATH_KEYS,
    WITHOUT_EFFECT,
    flatten,
    is_under,
)
from pansharp_lightning.experiment.runs.folder import RunFolder
from pansharp_lightning.files import is_url

_OF_DEVICES = ("trainer.devices", "trainer.num_nodes", "trainer.precision")
CHANGEABLE = (*LENGTH_KEYS, *_OF_DEVICES, *OF_HARDWARE, "dataset.root", *WITHOUT_EFFECT)
_CHECKPOINTS = {"start_from": ["model"], "checkpoint": ["model", "sensor", "convention", "dataset.register"]}


def run_folder(path: str | Path | None, config: Mapping[str, Any]) -> RunFolder:
    """A folder with a date in its name is another on each start, so a requeued job looks for its first."""
    if path is None:
        names = "_".join(str(config[group].get("name", group)) for group in ("model", "loss"))
        path = Path("outputs", f"{datetime.now():%Y-%m-%d_%H-%M-%S-%f}_{names}")
    folder = RunFolder(Path(path).expanduser())
    if is_requeued() and not folder.config.exists() and re.search(r"\d{4}-\d\d-\d\d", folder.path.name):
        for earlier in (RunFolder(one.parent) for one in sorted(folder.path.parent.glob("*/run.json"))):
            with suppress(UserError):
                if earlier.read_record().get("slurm_job") == slurm_job():
                    require_same_run(earlier, config)
                    return earlier
    return folder


def resumed_config(folder: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """The config stored in a run folder, with `overrides` of the keys that may change on the way."""
    run = RunFolder(Path(folder))
    config = _anchored(run)
    stored = flatten(config)
    changeable = [key for key in CHANGEABLE if key in stored or key.startswith("trainer.")]
    changeable += [key for key in stored if key.startswith("more_sensors.")]
    for override in overrides:
        key, equals, text = override.lstrip("+").partition("=")
        if override == "trainer=ddp":
            config["trainer"]["strategy"] = "ddp"
            if not any(other.startswith("trainer.devices=") for other in overrides):
                config["trainer"]["devices"] = "auto"
            continue
        if not equals or key not in changeable:
            raise UserError(
                f"{override} cannot be given with resume=, which continues the run as it was set up. Only "
                f"these can change: {', '.join(changeable)}. For other "
                f"settings, begin a new run with start_from={run.best}."
            )
        _set(config, key, _value(key, text))
    require_same_run(run, config)
    return config


def require_same_run(run: RunFolder, config: Mapping[str, Any]) -> None:
    """Refuse a config that does not continue the folder's run."""
    stored, given = flatten(_anchored(run)), flatten(config)
    # The data that paths lead to is compared by its content, and a checkpoint brings settings of its own.
    free = [*CHANGEABLE, "resume", "sweep", "more_sensors"]
    if {key for key in stored if key.startswith("more_")} != {
        key for key in given if key.startswith("more_")
    }:
        free.pop()
    for key, brought in _CHECKPOINTS.items():
        if stored.get(key) is not None:
            free += brought
            for settings in (stored, given):
                settings[key] = settings.get(key) and Path(str(settings[key])).expanduser().resolve()
    for key in (*stored, *given):
        if not is_under(key, tuple(free)) and given.get(key) != stored.get(key):
            raise UserError(
                f"{run.path} holds a run with {key}={stored.get(key)}, and this one has {given.get(key)}. "
                "Choose another folder with hydra.run.dir=, or hydra.sweep.dir= for a multirun."
            )
    for key in LENGTH_KEYS[:2]:
        if _limit(key, given) < _limit(key, stored):
            raise UserError(
                f"{key} is {given[key]}, but the run in {run.path} has {stored.get(key) or 'no limit'}, "
                "and can only be made longer. Drop the override, or raise it."
            )
    changed = [key for key in LENGTH_KEYS if given.get(key) != stored.get(key)]
    if changed and _gan_has_begun(run):
        raise UserError(
            f"The supervised stage of {run.path} is over, so {changed[0]} stays {stored.get(changed[0])}. "
            f"To train on, begin a new run with start_from={run.supervised}."
        )
    if changed and str(stored.get("schedule._target_")).endswith("OneCycleLR"):
        raise UserError(
            f"A OneCycleLR cannot be stretched. To train on, begin a new run with start_from={run.last}."
        )


def _limit(key: str, settings: Mapping[str, Any]) -> float:
    return math.inf if settings.get(key) in (None, -1) else require_count(key, settings[key], least=0)


def _gan_has_begun(run: RunFolder) -> bool:
    from pansharp_lightning.methods.checkpoint import read_checkpoint  # slow

    return run.last.exists() and "reconstructor.blur" in read_checkpoint(run.last)["state_dict"]


def is_finished(run: RunFolder, config: Mapping[str, Any]) -> bool:
    """Whether the folder's run has ended, and `config` does not make it longer."""
    stored, given = flatten(run.read_config()), flatten(config)
    same_length = all(stored.get(key) == given.get(key) for key in LENGTH_KEYS)
    return run.finished and (same_length or "training" not in run.read_metrics())


def _anchored(run: RunFolder) -> dict[str, Any]:
    """The stored config, with relative paths that lead where they did when the run was started."""
    if not run.config.is_file():
        raise UserError(f"{run.path} holds no config.yaml. Give resume= the folder of one run.")
    config = run.read_config()
    if not isinstance(config.get("trainer"), dict):
        raise UserError(f"{run.config} is not the config of a run. Give resume= the folder of one run.")
    paths = {
        key: Path(str(value))
        for key, value in flatten(config).items()
        if (key in PATH_KEYS or key.startswith("more_sensors.")) and value and not str(value).startswith("~")
        if not is_url(value)
    }
    relative = [paths[key] for key in PATH_KEYS if key in paths and not paths[key].is_absolute()]
    # A folder that records none, or that has moved with its data, most likely lies below the right one.
    recorded = run.read_record().get("working_directory")
    bases = [*([Path(recorded)] if recorded else []), Path.cwd(), *run.path.resolve().parents]
    base = next((base for path in relative for base in bases if (base / path).exists()), None)
    base = base or next(base for base in bases if os.access(base, os.W_OK) or base == Path.cwd())
    if base != Path.cwd():
        for key, path in paths.items():
            _set(config, key, str(base / path))
    return config


def _value(key: str, text: str) -> Any:
    if key in (*PATH_KEYS, "trainer.max_time") or key.startswith("more_sensors."):
        return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise UserError(f"The override '{key}={text}' cannot be read. Write key=value.") from error


def _set(config: dict[str, Any], key: str, value: Any) -> None:
    group, _, name = key.partition(".")
    (config[group] if name else config)[name or group] = value
