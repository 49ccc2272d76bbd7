"""Weights that other toolboxes wrote, as checkpoints. docs/importing.md has the conventions."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pansharp_lightning.data.simulator import simulate
from pansharp_lightning.errors import UserError, require_number, unknown
from pansharp_lightning.files import make_folder
from pansharp_lightning.imaging.optics import Optics, make_optics
from pansharp_lightning.methods.building import Spec, shipped_config
from pansharp_lightning.methods.checkpoint import CARD, build_model, model_card, save_model
from pansharp_lightning.methods.published_layouts import PUBLISHED, plain_names
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.rasters.writer import check_replaceable
from pansharp_lightning.sensor import Layout, SensorLike, load_sensor

log = logging.getLogger(__name__)

_RATIO = 4
_HOLDERS = ("state_dict", "model_state_dict", "model_state", "model", "net")

Weights = dict[str, Tensor]


def import_weights(
    weights: str | Path,
    out: str | Path,
    sensor: SensorLike,
    model: str | None = None,
    *,
    scale: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Turn weights from DLPan-Toolbox, PanCollection or λ-PNN into a checkpoint. No code in the file is run.

    Args:
        weights: A file that holds a state dict, such as `fusionnet.pth`.
        out: The checkpoint to write.
        sensor: The one that the weights were trained for: anything that `load_sensor` takes, such as "wv3".
        model: `bdpn`, `dicnn`, `drpnn`, `fusionnet`, `lagconv`, `lambda_pnn`, `msdcnn`, `pannet` or `pnn`. By
            default the file's layers tell.
        scale: What the training divided digital numbers by. By default it is the sensor's `max_value`, and
            one more for `lambda_pnn`.
        overwrite: Whether to replace an existing `out`.

    Returns:
        The path of the checkpoint.

    Raises:
        UserError: If the file holds more than tensors, or its layers do not fit the model and the sensor.
    """
    path, out = Path(weights).expanduser(), Path(out).expanduser()
    if model is not None and model not in PUBLISHED:
        raise unknown("model to import", model, PUBLISHED)
    stored = _read(path)
    check_replaceable(out, [str(path)], overwrite, "imported.ckpt")
    name = _recognised(stored, path, model)
    optics = _optics(sensor, len(stored[f"{[*PUBLISHED[name].layers.values()][-1]}.weight"]), path)
    if scale is None and optics.sensor.max_value is None:
        raise UserError(
            f"Sensor {optics.sensor.name} states no full scale. Give --scale, the number that the training "
            "divided by, such as 2047."
        )
    full_scale = optics.sensor.max_value or scale or 0
    scale = full_scale + PUBLISHED[name].past_full_scale if scale is None else scale
    require_number("scale", scale, strict=True)
    spec = Spec.from_config("model", {**shipped_config("model", name), **PUBLISHED[name].options})
    with torch.random.fork_rng(devices=[]):
        if name == "lagconv":
            spec = _lagconv_as_trained(spec, optics, stored, path)
        sharpener = _loaded(spec, optics, stored, path)
    sharpener.full_scale.fill_(full_scale)
    for scaling in (sharpener.ms_scaling, sharpener.guide_scaling):
        scaling.set(0, scale)
    data = {"description": f"the data of {path.name}", "simulated": False, "fingerprint": ""}
    if name == "lambda_pnn":
        data["adapt_loss"] = "lambda_pnn"
    make_folder(out.parent, "Choose another place for the checkpoint.")
    save_model(sharpener, model_card(spec, optics, data), out)
    log.info("Wrote %s: %s for sensor %s, on values divided by %g.", out, name, optics.sensor.name, scale)
    return out


def _read(path: Path) -> Weights:
    """The file's tensors, by their `plain_names`."""
    advice = "Save its model.state_dict() alone with torch.save, and import that."
    if not path.is_file():
        raise UserError(f"{path} is not a file. Give a file of weights, such as fusionnet.pth.")
    try:
        stored: Any = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler fails in many ways on a damaged file
        if found := re.search(r"GLOBAL (\S+)", str(error)):
            raise UserError(f"{path} holds a {found[1]}, whose code is not run here. {advice}") from error
        raise UserError(f"{path} is damaged, or was not written by torch.save.") from error
    if isinstance(stored, Mapping) and CARD in stored:
        raise UserError(f"{path} is a checkpoint of pansharp-lightning already. Use it as it is.")
    while isinstance(stored, Mapping) and (key := next((k for k in _HOLDERS if k in stored), None)):
        stored = stored[key]
    if not (isinstance(stored, Mapping) and stored and all(map(torch.is_tensor, stored.values()))):
        raise UserError(f"{path} holds no state dict. {advice}")
    tensors = {str(key): value for key, value in stored.items()}
    weights = {name: tensors[key] for name, key in plain_names(tensors).items()}
    if broken := [name for name, one in weights.items() if not bool(one.isfinite().all())]:
        raise UserError(
            f"{broken[0]} in {path} is not finite, so that training diverged. Use earlier weights."
        )
    return weights


def _recognised(stored: Weights, path: Path, asked: str | None) -> str:
    layers = {
        key.removesuffix(".weight") for key, one in stored.items() if key.endswith(".weight") and one.ndim
    }
    fitting = [name for name, published in PUBLISHED.items() if set(published.layers.values()) == layers]
    if len(fitting) > 1:  # their layers have the same names
        fitting = ["dicnn" if stored["conv1.weight"].shape[-1] == 3 else "pnn"]
    if fitting and asked in (None, fitting[0]):
        return fitting[0]
    if fitting:
        raise UserError(f"{path} holds the layers of {fitting[0]}, not of {asked}. Leave --model out.")
    if asked is None:
        raise UserError(
            f"The layers in {path} ({', '.join(sorted(layers)[:3])}...) are those of none of "
            f"{', '.join(PUBLISHED)}."
        )
    if missing := [layer for layer in PUBLISHED[asked].layers.values() if layer not in layers]:
        raise UserError(f"{path} lacks the layer {missing[0]} of {asked}.")
    extra = min(layers - set(PUBLISHED[asked].layers.values()))
    raise UserError(f"{path} has a layer {extra}, which {asked} has not.")


def _optics(sensor: SensorLike, bands: int, path: Path) -> Optics:
    found = load_sensor(sensor, Layout(bands, 1, _RATIO))
    if (len(found.bands), len(found.guide), found.ratio) != (bands, 1, _RATIO):
        raise UserError(
            f"{path} is for {bands} bands and one PAN at ratio {_RATIO}, but sensor {found.name} has "
            f"{len(found.bands)} and {len(found.guide)} at ratio {found.ratio}. Name the sensor that it was "
            "trained for."
        )
    return make_optics(found, "toolbox")


def _loaded(spec: Spec, optics: Optics, stored: Weights, path: Path) -> Sharpener:
    sharpener, layers = build_model(spec, optics, "fp32"), PUBLISHED[spec.name].layers
    assert isinstance(sharpener, Sharpener)
    ours, left = sharpener.network.state_dict(), dict(stored)
    for key, expected in ours.items():
        layer, _, kind = key.rpartition(".")
        if (theirs := f"{layers[layer]}.{kind}") not in left:
            raise UserError(f"{path} lacks {theirs}, which {spec.name} has.")
        ours[key] = left.pop(theirs)
        if ours[key].shape != expected.shape:
            has, wants = ("×".join(map(str, one.shape)) for one in (ours[key], expected))
            raise UserError(f"{theirs} in {path} is {has}, but in the published {spec.name} it is {wants}.")
    if left:
        raise UserError(f"{path} has {min(left)}, which {spec.name} has not.")
    sharpener.network.load_state_dict(ours)
    return sharpener.eval()


@torch.no_grad()
def _lagconv_as_trained(spec: Spec, optics: Optics, stored: Weights, path: Path) -> Spec:
    """PanCollection's code swaps the network's two inputs, and the keys do not show it. A trial does."""
    swapped = spec._replace(options={**spec.options, "swapped": True})
    ms, guide, truth = simulate(optics, 32, seed=0)
    ms, guide, truth = (0.2 * image[None] / ms.mean() for image in (ms, guide, truth))
    plain_error, swapped_error = (
        (_loaded(one, optics, stored, path)(ms, guide) - truth).abs().mean() for one in (spec, swapped)
    )
    if not swapped_error < plain_error / 2:
        return spec
    log.info("These weights work only with the MS and the PAN swapped, as PanCollection trains lagconv.")
    return swapped
