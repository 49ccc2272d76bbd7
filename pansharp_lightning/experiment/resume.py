"""The config with which a run is continued."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from pansharp_lightning.errors import UserError, require_count
from pansharp_lightning.experiment.folder import RunFolder

CHANGEABLE = (
    "trainer.max_steps",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.accelerator",
    "trainer.strategy",
    "trainer.precision",
    "trainer.compile",
    "trainer.enable_progress_bar",
    "dataset.root",
    "dataset.cache_dir",
    "dataset.num_workers",
    "logger.offline",
)
_PATHS = ("dataset.root", "checkpoint", "dataset.cache_dir", "start_from")
_CHECKPOINTS = {"start_from": ["model"], "checkpoint": ["model", "sensor", "convention"]}


def resumed_config(folder: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """The config stored in a run folder, with `overrides` of the keys that may change on the way."""
    run = RunFolder(Path(folder))
    config = _anchored(run)
    stored = dict(_leaves(config))
    changeable = [key for key in stored if key in CHANGEABLE or key.startswith("more_sensors.")]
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
    stored, given = dict(_leaves(_anchored(run))), dict(_leaves(config))
    # The data that paths lead to is compared by its content, and a checkpoint brings settings of its own.
    free = [*CHANGEABLE, "resume", "sweep", *(key for key in stored if key.startswith("more_sensors."))]
    for key, brought in _CHECKPOINTS.items():
        if stored.get(key) is not None:
            free += brought
            for settings in (stored, given):
                settings[key] = settings.get(key) and Path(str(settings[key])).expanduser().resolve()
    for key, value in stored.items():
        if key not in free and key.partition(".")[0] not in free and given.get(key) != value:
            raise UserError(
                f"{run.path} holds a run with {key}={value}, and this one has {given.get(key)}. "
                "Choose another folder with hydra.run.dir=, or hydra.sweep.dir= for a multirun."
            )
    steps = require_count("trainer.max_steps", given["trainer.max_steps"], least=0)
    if steps < (planned := stored["trainer.max_steps"]):
        raise UserError(
            f"trainer.max_steps is {steps}, but the run in {run.path} has {planned}, and can only be "
            "made longer. Drop the override, or raise it."
        )
    if steps > planned and run.gan_has_begun():
        raise UserError(
            f"The supervised stage of {run.path} is over, so trainer.max_steps stays {planned}. "
            f"To train on, begin a new run with start_from={run.supervised}."
        )


def is_finished(run: RunFolder, config: Mapping[str, Any]) -> bool:
    """Whether the folder's run has ended, and `config` asks for no more steps than it took."""
    if not run.metrics.exists():
        return False
    training = run.read_metrics().get("training")
    return training is None or bool(training["steps"] >= config["trainer"]["max_steps"])


def _anchored(run: RunFolder) -> dict[str, Any]:
    """The stored config, with relative paths that lead where they did when the run was started."""
    config = run.read_config()
    paths = {
        key: Path(str(value))
        for key, value in _leaves(config)
        if (key in _PATHS or key.startswith("more_sensors.")) and value and not str(value).startswith("~")
    }
    relative = [paths[key] for key in _PATHS if key in paths and not paths[key].is_absolute()]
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
    if key in _PATHS or key.startswith("more_sensors."):
        return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise UserError(f"The override '{key}={text}' cannot be read. Write key=value.") from error


def _leaves(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in node.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _set(config: dict[str, Any], key: str, value: Any) -> None:
    group, _, name = key.partition(".")
    (config[group] if name else config)[name or group] = value
