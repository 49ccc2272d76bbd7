"""`checkpoint=FILE`: scoring a stored model on the chosen data, with no training."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.methods.checkpoint import Checkpoint, Model, build_model
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.sensor import Sensor, load_sensor, named_sensor

log = logging.getLogger(__name__)

_DEFAULT_SENSOR = "wv3"


def scoring_config(config: Mapping[str, Any], stored: Checkpoint) -> dict[str, Any]:
    """`config` with the checkpoint's model, and its sensor, bands and convention if none are chosen."""
    if config["start_from"] is not None:
        raise UserError("checkpoint= scores a model and start_from= trains one. Give only one of them.")
    spec, optics = stored.spec, stored.model.optics
    sensor, named = dict(config["sensor"]), named_sensor(config["sensor"])
    if named == load_sensor(_DEFAULT_SENSOR) and not _chosen(named, optics.sensor):
        sensor = optics.sensor.to_dict()
    elif named and sensor.get("bands") is None and set(optics.sensor.band_names) < set(named.band_names):
        sensor["bands"] = list(optics.sensor.band_names)
    convention = config["convention"]
    if convention is None and "cache_dir" in config["dataset"]:  # whole scenes, which suit any convention
        convention = optics.convention
    model = {"name": spec.name, "_target_": spec.target, **spec.options}
    return {**config, "model": model, "sensor": sensor, "convention": convention}


def _chosen(default: Sensor | None, trained_on: Sensor) -> bool:
    """Whether the default sensor was asked for. With no command line to tell, it was if it fits."""
    if HydraConfig.initialized():
        return any(override.startswith("sensor=") for override in HydraConfig.get().overrides.task)
    return default is not None and set(trained_on.band_names) <= set(default.band_names)


def on_other_optics(stored: Checkpoint, path: Path, optics: Optics, precision: str | int) -> Model:
    """The checkpoint's model for data that `optics` describes."""
    trained, model = stored.model.optics, build_model(stored.spec, optics, precision)
    if not (isinstance(model, Sharpener) and isinstance(stored.model, Sharpener)):
        return model
    has, wants = (
        f"{len(s.bands)} MS and {len(s.guide)} guide bands at ratio {s.ratio}"
        for s in (trained.sensor, optics.sensor)
    )
    if has != wants:
        raise UserError(
            f"{path} takes {has}, but sensor {optics.sensor.name} has {wants}. "
            "Choose data and a sensor= that fit, or the same bands with sensor.bands=."
        )
    seen, given = (
        f"sensor {o.sensor.name} ({', '.join(o.sensor.band_names)}) in the {o.convention} convention"
        for o in (trained, optics)
    )
    if seen != given:
        log.warning("%s was trained on %s, and is scored on %s.", path, seen, given)
    model.load_state_dict(stored.model.state_dict())
    return model.eval()


def bring_to_units(model: Sharpener, full_scale: float) -> None:
    """Have the model take data that runs to `full_scale`."""
    if (trained := float(model.full_scale)) == full_scale:
        return
    log.warning(
        "The data is taken to run to %g, and is scaled to the training data's %g.", full_scale, trained
    )
    gain = full_scale / trained
    for scaling in (model.ms_scaling, model.guide_scaling):
        scaling.set(gain * scaling.offset, gain * scaling.scale)
    model.full_scale.fill_(full_scale)
