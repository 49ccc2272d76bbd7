"""From what the user asked for and what the files hold to a method, a sensor and bands."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch

from pansharp_lightning.classical import METHODS, make_classical
from pansharp_lightning.errors import UserError, require_count, require_number, unknown
from pansharp_lightning.files import conf_choices
from pansharp_lightning.imaging.fusion import Fusion
from pansharp_lightning.imaging.optics import Optics, make_optics
from pansharp_lightning.methods.checkpoint import Checkpoint, load_checkpoint
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.scenes.adaptation_settings import adaptation_settings
from pansharp_lightning.scenes.learned import Learned, Survey
from pansharp_lightning.sensor import (
    SENSOR_ADVICE,
    Bands,
    Layout,
    Sensor,
    SensorLike,
    load_sensor,
)

log = logging.getLogger(__name__)

DEFAULT_METHOD = "auto"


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
    adapt_loss: str | None = None

    def __post_init__(self) -> None:
        if self.method is not None and self.checkpoint is not None:
            raise UserError("Give a method or a checkpoint, not both.")
        if self.weights is not None and (self.checkpoint is not None or self.method not in (None, "brovey")):
            raise UserError("Weights belong to the method brovey. Choose it, or leave them out.")
        if self.adapt is not None:
            require_number("adapt", self.adapt)
        if self.adapt_steps is not None:
            require_count("adapt_steps", self.adapt_steps, least=0)
            if self.adapt is not None:
                raise UserError("Give the adaptation a time or a number of steps, not both.")
        if self.checkpoint is None:
            self._check_method(self.name)
        if self.adapt_loss is not None:
            self._check_loss(self.adapt_loss)

    def _check_loss(self, name: str) -> None:
        if name not in conf_choices("loss"):
            raise unknown("loss", name, conf_choices("loss"))
        if not adaptation_settings(
            self.name, self.checkpoint is not None, self.adapt, self.adapt_steps
        ).trains:
            raise UserError(f"Nothing is trained, so the loss {name} has no use. Add --adapt SECONDS.")

    @property
    def name(self) -> str:
        """Of the method, where there is no checkpoint."""
        return self.method or (DEFAULT_METHOD if self.weights is None else "brovey")

    def _check_method(self, name: str) -> None:
        if name in METHODS:
            self.refuse_learning(name)
        elif name not in conf_choices("model"):
            raise unknown("method", name, conf_choices("model"))
        elif (
            name != DEFAULT_METHOD
            and not adaptation_settings(name, False, self.adapt, self.adapt_steps).trains
        ):
            raise UserError(
                f"{name} is a network, so it needs weights. Train it (pansharp train model={name}) and pass "
                "its checkpoints/best.ckpt as the checkpoint, or train it on this scene with --adapt SECONDS."
            )

    def refuse_learning(self, name: str) -> None:
        if self.adapt or self.adapt_steps or self.save_checkpoint is not None:
            raise UserError(
                f"{name} is a classical method, with no weights to adapt or to save. "
                "Leave that out, or choose a network, such as auto."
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
        self.checkpoint, self.inputs = checkpoint, inputs
        # How the inputs' grids nest: as asked, else by their georeferencing, else as the training data's did.
        convention = request.convention or "area"
        if request.convention is None and checkpoint is not None and not inputs.georeferenced:
            convention = checkpoint.model.optics.convention
        stored = self._as_stored(self._sensor(request))
        written = stored if request.bands is None else stored.with_bands(request.bands)
        if checkpoint is not None:
            used = self._for_checkpoint(checkpoint, stored, request)
            given = sharpened_bands(used, checkpoint)
            if request.bands is None and len(given.bands) < len(stored.ms):
                written = given
        elif request.weights is not None and len(request.weights) == len(stored.bands):
            used = given = stored  # as in GDAL, every band weighs in, whichever are written
        else:
            used = given = written
        if missing := [name for name in written.band_names if name not in given.band_names]:
            raise UserError(f"The method gives no band {missing[0]}, only {', '.join(given.band_names)}.")
        self.optics: Optics = make_optics(used, convention)
        self.written = written
        self.keep = [used.selection.index(position) for position in written.selection]
        self.name = checkpoint.spec.name if checkpoint else request.name
        self._learned, self._save_to = None, request.save_checkpoint
        if checkpoint is None and self.name in METHODS:
            options = {} if request.weights is None else {"weights": request.weights}
            self._classical = make_classical(self.name, self.optics, **options)
        elif checkpoint is not None and not isinstance(checkpoint.model, Sharpener):
            request.refuse_learning(self.name)
            self._classical = checkpoint.spec.build("model", type(checkpoint.model), self.optics)
        else:
            loss = request.adapt_loss or (checkpoint.data.get("adapt_loss") if checkpoint else None)
            adaptation = adaptation_settings(
                self.name, checkpoint is not None, request.adapt, request.adapt_steps, loss
            )
            self._learned = Learned(self.name, checkpoint, self.optics, adaptation, request.precision)

    def _sensor(self, request: Request) -> Sensor:
        inputs = self.inputs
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
        inputs, names = self.inputs, [name.lower() for name in self.inputs.descriptions or ()]
        rgb = ["red", "green", "blue"] if {"red", "green", "blue"} <= set(names) else inputs.rgb
        try:
            return load_sensor({"ms": names or None, "rgb": rgb}, inputs.layout)
        except UserError:
            return load_sensor({"rgb": inputs.rgb}, inputs.layout)

    def _as_stored(self, sensor: Sensor) -> Sensor:
        """The sensor with the MS's bands alone, in their order."""
        names, count = self.inputs.bands(sensor), self.inputs.layout.bands
        known = {band.name: band for band in sensor.ms}
        if names is not None and len(names) == count and set(names) <= set(known):
            bands = tuple(known[name] for name in names)
        elif count in (len(sensor.ms), len(sensor.bands)):
            bands = sensor.ms if count == len(sensor.ms) else sensor.bands
        elif self.checkpoint is not None and sensor is self.checkpoint.model.optics.sensor:
            raise self._other_bands(self.checkpoint, f"{count} bands")
        else:
            raise UserError(
                f"{self.inputs.name} has {count} bands, but sensor {sensor.name} has {len(known)}. "
                f"{SENSOR_ADVICE}"
            )
        selection = tuple(bands.index(band) for band in sensor.bands if band in bands)
        if len(sensor.bands) == len(sensor.ms) or not selection:
            selection = tuple(range(count))
        return replace(sensor, ms=bands, selection=selection)

    def _for_checkpoint(self, checkpoint: Checkpoint, stored: Sensor, request: Request) -> Sensor:
        """The stored bands that the network takes: by name, or else in order if their number is right."""
        trained, layout = checkpoint.model.optics.sensor, self.inputs.layout
        if (layout.ratio, layout.guide_bands) != (trained.ratio, len(trained.guide)):
            raise UserError(
                f"The checkpoint is for a PAN of {len(trained.guide)} band(s) at ratio {trained.ratio}, but "
                f"{self.inputs.name} has one of {layout.guide_bands} at ratio {layout.ratio}. "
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
            f"({', '.join(trained.band_names)}), but {self.inputs.name} has {has}. "
            "Train a model for these bands, or choose a classical method."
        )

    @property
    def register(self) -> str:
        """The method's own default, or the registration that the checkpoint was made with."""
        if self.checkpoint is not None:
            return str(self.checkpoint.data.get("register", "none"))
        return self._learned.settings.register if self._learned else "none"

    @property
    def tags(self) -> dict[str, str]:
        """What `method` found in the scene."""
        return self._learned.tags if self._learned else {}

    def best_tile(self, device: torch.device) -> int:
        """On a CPU, small enough to stay near the cache and large enough that the margin costs little."""
        if device.type != "cpu":
            return 1024
        if self._learned is None or self._learned.network.network.has_base:
            return 768 if len(self.optics.sensor.bands) * len(self.optics.sensor.guide) <= 8 else 512
        return 256 if self._learned.network.reach * self.optics.ratio <= 32 else 512

    def method(self, scene: Survey) -> Fusion:
        """The method to fit: a network has by then learnt from the scene, if it was to."""
        if self._learned is None:
            return self._classical
        method = self._learned.prepare(scene, self.inputs.name)
        if self._save_to is not None:
            self._learned.save(Path(self._save_to), scene.register)
        method.network.network.narrow(self.keep)
        return method


def sharpened_bands(used: Sensor, checkpoint: Checkpoint) -> Sensor:
    """Of the bands that a checkpoint is given, those that it sharpens."""
    if not isinstance(checkpoint.model, Sharpener):
        return used
    return replace(used, selection=tuple(used.selection[band] for band in checkpoint.model.network.outputs))


def open_checkpoint(request: Request) -> Checkpoint | None:
    if request.checkpoint is None:
        return None
    # Weights made in inference mode could not be adapted, and building layers draws random numbers.
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        return load_checkpoint(request.checkpoint, request.precision, request.allow)
