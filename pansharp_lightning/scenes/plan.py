"""From what the user asked for and what the files hold to a method, a sensor and bands."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch

from pansharp_lightning.classical import METHODS, make_classical
from pansharp_lightning.errors import UserError
from pansharp_lightning.files import conf_choices
from pansharp_lightning.imaging.fusion import Fusion
from pansharp_lightning.imaging.moments import Moments
from pansharp_lightning.imaging.optics import Optics, make_optics
from pansharp_lightning.methods.checkpoint import Checkpoint, load_checkpoint
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.networks.sharpener import Scaling
from pansharp_lightning.scenes.adapters import Adapted
from pansharp_lightning.sensor import (
    SENSOR_ADVICE,
    Bands,
    Layout,
    Sensor,
    SensorLike,
    load_sensor,
    warn_if_8_bit,
)

log = logging.getLogger(__name__)

DEFAULT_METHOD = "mtf_glp_fs"


@dataclass(frozen=True)
class Request:
    """What decides the result, as the arguments of `sharpen` describe it."""

    method: str | None = None
    checkpoint: str | Path | None = None
    sensor: SensorLike | None = None
    convention: str | None = None
    bands: Bands | None = None
    weights: Sequence[float] | None = None
    precision: str = "auto"
    allow: Sequence[str] = ()
    adapt: float | None = None
    adapt_steps: int | None = None
    save_checkpoint: str | Path | None = None

    def __post_init__(self) -> None:
        if self.method is not None and self.checkpoint is not None:
            raise UserError("Give a method or a checkpoint, not both.")
        if self.weights is not None and (self.checkpoint is not None or self.method not in (None, "brovey")):
            raise UserError("Weights belong to the method brovey. Choose it, or leave them out.")
        if self.method not in METHODS and self.method in conf_choices("model"):
            raise UserError(
                f"{self.method} is a network, so it needs weights. Train it (pansharp train "
                f"model={self.method}) and pass its checkpoints/best.ckpt as the checkpoint."
            )


class Inputs(NamedTuple):
    """What is known of the imagery."""

    name: str
    """Of the MS, for messages."""
    layout: Layout
    georeferenced: bool = False
    sensor: str | None = None
    """The sensor that was recognised."""
    bands: Callable[[Sensor], Sequence[str] | None] = lambda sensor: None
    """A sensor's name for each band of the MS, where the delivery tells."""
    descriptions: Sequence[str] | None = None
    rgb: Sequence[int] | None = None
    """The numbers of the bands that the files label red, green and blue."""


class Plan:
    """`optics.sensor` lists the MS's bands as they are stored, and selects those that the method is given.

    `keep` picks the bands to write from its result.
    """

    def __init__(self, request: Request, checkpoint: Checkpoint | None, inputs: Inputs) -> None:
        self.checkpoint, self._inputs = checkpoint, inputs
        # How the inputs' grids nest: as asked, else by their georeferencing, else as the training data's did.
        convention = request.convention or "area"
        if request.convention is None and checkpoint is not None and not inputs.georeferenced:
            convention = checkpoint.model.optics.convention
        stored = self._as_stored(self._sensor(request))
        written = stored if request.bands is None else stored.with_bands(request.bands)
        if checkpoint is not None:
            used = self._for_checkpoint(checkpoint, stored, request)
            if request.bands is None and len(used.bands) < len(stored.ms):
                written = used
        elif request.weights is not None and len(request.weights) == len(stored.bands):
            used = stored  # as in GDAL, every band weighs in, whichever are written
        else:
            used = written
        if missing := [name for name in written.band_names if name not in used.band_names]:
            raise UserError(f"The method gives no band {missing[0]}, only {', '.join(used.band_names)}.")
        self.optics: Optics = make_optics(used, convention)
        self.written = written
        self.keep = [used.selection.index(position) for position in written.selection]
        self.name = (
            checkpoint.spec.name
            if checkpoint
            else request.method or (DEFAULT_METHOD if request.weights is None else "brovey")
        )
        self._classical = None
        if checkpoint is None:
            options = {} if request.weights is None else {"weights": request.weights}
            self._classical = make_classical(self.name, self.optics, **options)
        elif not isinstance(checkpoint.model, Sharpener):
            self._classical = checkpoint.spec.build("model", type(checkpoint.model), self.optics)

    def _sensor(self, request: Request) -> Sensor:
        inputs = self._inputs
        if request.sensor is not None:
            return (
                self._generic() if request.sensor == "generic" else load_sensor(request.sensor, inputs.layout)
            )
        if inputs.sensor not in (None, "generic"):
            return replace(load_sensor(str(inputs.sensor)), ratio=inputs.layout.ratio)
        if self.checkpoint is not None:
            return self.checkpoint.model.optics.sensor
        log.info("No sensor was given or recognised, so the field's default MTF is used (sensor generic).")
        return self._generic()

    def _generic(self) -> Sensor:
        """With the files' own band names, if they are fit to pick bands by."""
        inputs, names = self._inputs, [name.lower() for name in self._inputs.descriptions or ()]
        rgb = ["red", "green", "blue"] if {"red", "green", "blue"} <= set(names) else inputs.rgb
        try:
            return load_sensor({"ms": names or None, "rgb": rgb}, inputs.layout)
        except UserError:
            return load_sensor({"rgb": inputs.rgb}, inputs.layout)

    def _as_stored(self, sensor: Sensor) -> Sensor:
        """The sensor with the MS's bands alone, in their order."""
        names, count = self._inputs.bands(sensor), self._inputs.layout.bands
        known = {band.name: band for band in sensor.ms}
        if names is not None and len(names) == count and set(names) <= set(known):
            bands = tuple(known[name] for name in names)
        elif count in (len(sensor.ms), len(sensor.bands)):
            bands = sensor.ms if count == len(sensor.ms) else sensor.bands
        elif self.checkpoint is not None and sensor is self.checkpoint.model.optics.sensor:
            raise self._other_bands(self.checkpoint, f"{count} bands")
        else:
            raise UserError(
                f"{self._inputs.name} has {count} bands, but sensor {sensor.name} has {len(known)}. "
                f"{SENSOR_ADVICE}"
            )
        selection = tuple(bands.index(band) for band in sensor.bands if band in bands)
        if len(sensor.bands) == len(sensor.ms) or not selection:
            selection = tuple(range(count))
        return replace(sensor, ms=bands, selection=selection)

    def _for_checkpoint(self, checkpoint: Checkpoint, stored: Sensor, request: Request) -> Sensor:
        """The stored bands that the network takes: by name, or else in order if their number is right."""
        trained, layout = checkpoint.model.optics.sensor, self._inputs.layout
        if (layout.ratio, layout.guide_bands) != (trained.ratio, len(trained.guide)):
            raise UserError(
                f"The checkpoint is for a PAN of {len(trained.guide)} band(s) at ratio {trained.ratio}, but "
                f"{self._inputs.name} has one of {layout.guide_bands} at ratio {layout.ratio}. "
                "Train a model for this sensor, or choose a classical method."
            )
        names = [band.name for band in stored.ms]
        if checkpoint.data["simulated"]:
            log.warning("The checkpoint was trained on simulated data. Train on real scenes for real work.")
        if set(trained.band_names) <= set(names):
            if stored.name not in checkpoint.data.get("sensors", [trained.name]):
                log.warning("The checkpoint was trained for sensor %s, not %s.", trained.name, stored.name)
            return stored.with_bands(trained.band_names)
        chosen = stored if request.bands is None else stored.with_bands(request.bands)
        if len(chosen.bands) != len(trained.bands) or "generic" not in (stored.name, trained.name):
            raise self._other_bands(checkpoint, ", ".join(chosen.band_names))
        return chosen

    def _other_bands(self, checkpoint: Checkpoint, has: str) -> UserError:
        trained = checkpoint.model.optics.sensor
        return UserError(
            f"The checkpoint is for {len(trained.bands)} bands of sensor {trained.name} "
            f"({', '.join(trained.band_names)}), but {self._inputs.name} has {has}. "
            "Train a model for these bands, or choose a classical method."
        )

    def best_tile(self, device: torch.device) -> int:
        """On a CPU, small enough to stay near the cache and large enough that the margin costs little."""
        if device.type != "cpu":
            return 1024
        if self.checkpoint is None or self._classical is not None:
            return 768 if len(self.optics.sensor.bands) <= 8 else 512
        return 256 if self.checkpoint.model.reach * self.optics.ratio <= 32 else 512

    def method(self, ms: Moments, guide: Moments, device: torch.device) -> Fusion:
        """The method to fit. The moments are of a sample of the scene, and tell a network its units."""
        if self._classical is not None:
            return self._classical
        assert self.checkpoint is not None and isinstance(self.checkpoint.model, Sharpener)
        network = self.checkpoint.model.to(device)
        ms_gain = _gain(network, network.ms_scaling, ms, self._inputs.name)
        return Adapted(network, self.optics, ms_gain, _gain(network, network.guide_scaling, guide, "The PAN"))


def _gain(network: Sharpener, scaling: Scaling, sample: Moments, what: str) -> float:
    """What takes an image to the units in which the network was trained on it."""
    sensor, low, high = network.optics.sensor, float(sample.low.min()), float(sample.high.max())
    if (trained := float(network.full_scale)) > 1:
        sensor = replace(sensor, max_value=trained)
    advice = "Bring it to the units that the checkpoint was trained in, or name its fill value as nodata."
    scale = sensor.full_scale(low, high, what, advice)
    level = float((scaling.offset + scaling.scale).max())
    trained = 1.0 if level <= 2 else trained if trained > 1 else scale
    warn_if_8_bit(what, high, scale, advice)
    if scale != trained:
        log.info("%s is taken to run to %g, and the training data ran to %g.", what, scale, trained)
    return trained / scale


def open_checkpoint(request: Request) -> Checkpoint | None:
    path = request.checkpoint
    return None if path is None else load_checkpoint(path, request.precision, request.allow)
