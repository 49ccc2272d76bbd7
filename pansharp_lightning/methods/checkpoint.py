"""Checkpoints: plain data that rebuilds a model with no config folder. docs/formats.md has the layout."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from pansharp_lightning import __version__
from pansharp_lightning.classical.base import Classical
from pansharp_lightning.errors import UserError
from pansharp_lightning.files import written_whole
from pansharp_lightning.imaging.optics import Optics, make_optics
from pansharp_lightning.methods.building import Spec
from pansharp_lightning.methods.starting_weights import load_starting_weights
from pansharp_lightning.networks import Network, Sharpener
from pansharp_lightning.sensor import load_sensor

__all__ = ["Checkpoint", "load_checkpoint"]

FORMAT_VERSION = 1
CARD = "pansharp"
"""The key of the description, beside those that Lightning writes."""

_WEIGHTS = "sharpener."
_OWN_PACKAGES = ("pansharp_lightning.networks", "pansharp_lightning.classical")

Model = Sharpener | Classical


class Checkpoint(NamedTuple):
    """A stored model, ready to sharpen."""

    model: Model
    spec: Spec
    step: int
    data: dict[str, Any]
    """What it was trained on: `description`, `simulated` and `fingerprint`."""


def build_model(spec: Spec, optics: Optics, precision: str | int = "auto") -> Model:
    model: Network | Classical = spec.build("model", (Network, Classical), optics)
    if not isinstance(model, Network):
        return model
    load_starting_weights(model)
    return Sharpener(model, precision)


def model_card(spec: Spec, optics: Optics, data: Mapping[str, Any]) -> dict[str, Any]:
    """Everything but the weights that `load_checkpoint` needs."""
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "model": spec._asdict(),
        "sensor": optics.sensor.to_dict(),
        "convention": optics.convention,
        "data": dict(data),
    }


def save_model(model: Model, card: Mapping[str, Any], path: Path, step: int = 0) -> None:
    """A checkpoint that no trainer writes: of a classical method, or of weights made from other weights."""
    weights = model.state_dict(prefix=_WEIGHTS) if isinstance(model, Sharpener) else {}
    with written_whole(path) as partial:
        torch.save({CARD: dict(card), "state_dict": weights, "global_step": step}, partial)


def load_checkpoint(path: str | Path, precision: str | int = "auto", allow: Sequence[str] = ()) -> Checkpoint:
    """Rebuild the model, its sensor and its normalisation, on the CPU.

    No code in the file is run. It can name a class outside this package only if `allow` lists that class's
    dotted name, or a module that holds it.
    """
    stored = _read(Path(path))
    try:
        card = stored[CARD]
        if card["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{path} has format {card['format_version']}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pansharp-lightning."
            )
        spec = Spec(**card["model"])
        trusted = (*_OWN_PACKAGES, *([allow] if isinstance(allow, str) else allow))
        if not any(f"{spec.target}.".startswith(f"{prefix}.") for prefix in trusted):
            raise UserError(
                f"{path} names the class {spec.target}, which is not part of pansharp-lightning. "
                f"If you trust it, allow {spec.target.rpartition('.')[0]}."
            )
        model = build_model(
            spec, make_optics(load_sensor(dict(card["sensor"])), card["convention"]), precision
        )
        if isinstance(model, Sharpener):
            weights = stored["state_dict"].items()
            model.load_state_dict({k.removeprefix(_WEIGHTS): v for k, v in weights if k.startswith(_WEIGHTS)})
            model.eval()
        return Checkpoint(model, spec, int(stored["global_step"]), card["data"])
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise UserError(
            f"{path} does not hold the model that it describes ({str(error).splitlines()[0]}). "
            "Use a checkpoint as a run wrote it."
        ) from error


def _read(path: Path) -> dict[str, Any]:
    advice = "Give a file such as checkpoints/best.ckpt in a run folder."
    if not path.is_file():
        raise UserError(f"{path} is not a file. {advice}")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler fails in many ways on a damaged file
        raise UserError(f"{path} is damaged, or is not a checkpoint of plain data. {advice}") from error
    if not isinstance(stored, dict) or CARD not in stored:
        raise UserError(f"{path} was not written by pansharp-lightning. {advice}")
    return stored
