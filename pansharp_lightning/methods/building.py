"""Making objects from plain data: a dotted class name and its options."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from pansharp_lightning.errors import UserError, unknown
from pansharp_lightning.files import conf_dir
from pansharp_lightning.yaml_files import read_yaml


class Spec(NamedTuple):
    """One choice of a config group, such as a model or a loss."""

    name: str
    target: str
    options: dict[str, Any]

    @classmethod
    def from_config(cls, group: str, config: Mapping[str, Any]) -> "Spec":
        options = dict(config)
        if "_target_" not in options:
            raise UserError(f"The config of {group} has no _target_. Add the dotted name of its class.")
        options.pop("recipe", None)  # a model's defaults for other groups
        target = str(options.pop("_target_"))
        return cls(str(options.pop("name", target.rpartition(".")[2].lower())), target, options)

    def build(self, group: str, kind: type | tuple[type, ...], *args: Any, **given: Any) -> Any:
        """An instance of the target, which must be a subclass of `kind`."""
        cls = self.locate(group, kind)
        parameters = inspect.signature(cls).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            keys = [f"{group}.{name}" for name in list(parameters)[len(args) :] if name not in given]
            for option in self.options:
                if f"{group}.{option}" not in keys:
                    raise unknown("key", f"{group}.{option}", keys, f"{group} {self.name}")
        return cls(*args, **given, **self.options)

    def locate(self, group: str, kind: type | tuple[type, ...]) -> type:
        module, _, name = self.target.rpartition(".")
        try:
            cls = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError, ValueError) as error:
            raise UserError(
                f"The {group} class {self.target} cannot be imported ({error}). "
                "Check its spelling, and that its module is installed or on PYTHONPATH."
            ) from error
        if not (isinstance(cls, type) and issubclass(cls, kind)):
            kinds = " or ".join(base.__name__ for base in (kind if isinstance(kind, tuple) else (kind,)))
            raise UserError(f"{self.target} cannot be a {group}: it must be a subclass of {kinds}.")
        return cls


def shipped_config(group: str, name: str) -> dict[str, Any]:
    """A shipped choice's settings with those that it inherits from its group, read without Hydra."""
    own = read_yaml(conf_dir() / group / f"{name}.yaml")
    parents = [shipped_config(group, parent) for parent in own.pop("defaults", ()) if parent != "_self_"]
    return {key: value for config in (*parents, own) for key, value in config.items()}
