"""A config's dotted keys, and which of them matter to a run's result."""

from collections.abc import Mapping
from typing import Any

PATH_KEYS = ("dataset.root", "checkpoint", "dataset.cache_dir", "start_from")
LENGTH_KEYS = ("trainer.max_steps", "trainer.max_epochs", "trainer.max_time")

WITHOUT_EFFECT = (
    "dataset.cache_dir",
    "dataset.num_workers",
    "logger.offline",
    "model.recipe.scene",  # for `pansharp sharpen`
    "trainer.enable_progress_bar",
    "trainer.enable_model_summary",
    "trainer.profiler",
)
"""They change no result. A resumed run may change them, and no sweep or report tells runs apart by them."""

OF_HARDWARE = ("trainer.accelerator", "trainer.strategy", "trainer.compile")
"""They change a result by rounding alone."""


def flatten(node: Mapping[Any, Any], sections: bool = False, prefix: str = "") -> dict[str, Any]:
    """Each value by its dotted key. With `sections`, the mappings on the way are there too."""
    flat: dict[str, Any] = {}
    for name, value in node.items():
        key = f"{prefix}{name}"
        if sections or not isinstance(value, Mapping):
            flat[key] = value
        if isinstance(value, Mapping):
            flat |= flatten(value, sections, f"{key}.")
    return flat


def is_under(key: str, sections: tuple[str, ...]) -> bool:
    """Whether `key` is one of these keys, or lies inside one."""
    return f"{key}.".startswith(tuple(f"{section}." for section in sections))


def as_list(value: Any) -> list[str]:
    """A config value that is a list of names, one name, or null."""
    return [str(name) for name in (value if isinstance(value, list) else [] if value is None else [value])]
