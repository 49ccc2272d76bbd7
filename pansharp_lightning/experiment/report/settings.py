"""The settings that shape a run's result, and the fewest of them that tell runs apart."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pansharp_lightning.experiment.report.runs import Run, readable

Settings = dict[str, str]

# A key that is in none of these lists counts as a setting: one too many splits a row, and never merges two.
_NO_EFFECT = (
    *("seed", "resume", "logger", "hydra", "sweep", "baselines", "convention"),
    *("model.name", "model._target_", "model.recipe", "loss.name", "loss._target_", "dataset._target_"),
    *("dataset.cache_dir", "dataset.num_workers", "dataset.max_test_images", "sensor.description"),
    *("dataset.name", "sensor.name", "optimizer._target_", "schedule._target_"),  # `_flat` names the choice
    *("trainer.accelerator", "trainer.strategy", "trainer.compile"),
    *("trainer.enable_progress_bar", "trainer.log_every_n_steps"),
)
_OF_TRAINING = ("loss", "optimizer", "schedule", "trainer", "training", "dataset", "more_sensors", "stages")
_CHOSEN_BY = {"gan": "stages"}
_ALWAYS_TOLD = ("checkpoint", "more_sensors")
_OF_TESTING = ("max_test_images", "eval_size", "test", "scale", "axes", "ms_key", "pan_key", "gt_key")


def settings_of(run: Run) -> Settings:
    """Runs of one model and loss are seeds of each other exactly when these are equal."""
    if run.config is None:
        return {"folder": run.name}
    unused = (*_NO_EFFECT, *(() if run.stages else _OF_TRAINING), *(() if "gan" in run.stages else ("gan",)))
    prefixes = tuple(f"{key}." for key in unused)
    return {key: value for key, value in _flat(run.config) if not f"{key}.".startswith(prefixes)}


def settings_of_testing(run: Run) -> tuple[str, ...]:
    """What chose the test images beyond `data_fingerprint`, in a run that has no `test_fingerprint`."""
    if run.config is None or run.data_fingerprint is None:
        return (run.name,)
    flat = dict(_flat(run.config))
    return tuple(flat.get(f"dataset.{key}", "") for key in _OF_TESTING)


def telling(own: Settings, peers: Sequence[Settings]) -> list[str]:
    """The settings of `own` that vary among `peers`, as overrides.

    `optimizer=SGD` is enough to tell it from AdamW, so a group's keys are compared within one choice only.
    """
    told = []
    alike: dict[str, Sequence[Settings]] = {}
    for key, value in own.items():
        group, dot, _ = key.partition(".")
        if group not in alike:
            choice = _CHOSEN_BY.get(group, group)
            alike[group] = [peer for peer in peers if peer.get(choice) == own.get(choice)]
        if group in _ALWAYS_TOLD or any(peer.get(key) != value for peer in (alike[group] if dot else peers)):
            told.append(f"{key}={value}")
    return told


def _flat(config: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Dotted keys and their values as an override spells them. A null is left out, like a missing key."""
    for name, value in config.items():
        key = prefix + readable(name)
        if isinstance(value, dict):
            if (
                not prefix
                and key not in ("model", "loss")
                and (choice := value.get("name") or value.get("_target_"))
            ):
                yield key, readable(choice) if "name" in value else readable(choice).rpartition(".")[2]
            yield from _flat(value, f"{key}.")
        elif value is not None:
            yield key, _spelt(value)


def _spelt(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spelt, value))}]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value).lower() if isinstance(value, bool) else readable(value)
