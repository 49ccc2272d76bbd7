"""Making a network ready for one scene: its units, what it learns there, and the checkpoint of that."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from pansharp_lightning.files import make_folder
from pansharp_lightning.imaging.moments import Moments
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.methods.building import Spec, shipped_config
from pansharp_lightning.methods.checkpoint import build_model, model_card, save_model
from pansharp_lightning.networks import Auto2, Sharpener
from pansharp_lightning.networks.auto.inspection import inspect_scene
from pansharp_lightning.networks.sharpener import Scaling
from pansharp_lightning.rasters.tiling import Tiler, sample_tiles
from pansharp_lightning.scenes.learning.adapters import Adapted
from pansharp_lightning.scenes.learning.refining import refine
from pansharp_lightning.scenes.learning.trial import warn_if_beaten
from pansharp_lightning.scenes.planning.plan import Plan
from pansharp_lightning.scenes.planning.request import TooFewPixels
from pansharp_lightning.sensor import Sensor, warn_if_8_bit

log = logging.getLogger(__name__)


class Survey(NamedTuple):
    """What the engine knows of a scene before the method is fitted."""

    ms: Moments
    """Of a sample, as is `guide`."""
    guide: Moments
    tiler: Callable[[int], Tiler]
    """Makes a reader of registered tiles, with a margin of so many MS pixels."""
    same_ground: bool | None


class Learned:
    """The plan's network: from its checkpoint, or else the shipped model as it starts."""

    def __init__(self, plan: Plan) -> None:
        name, checkpoint, optics = plan.name, plan.checkpoint, plan.optics
        self.optics, self.settings, self._checkpoint = optics, plan.adaptation, checkpoint
        self._precision, self._ms_name = plan.request.precision, plan.files.ms.name
        self.spec = (
            checkpoint.spec if checkpoint else Spec.from_config("model", shipped_config("model", name))
        )
        model = checkpoint.model if checkpoint else self._start(optics)
        assert isinstance(model, Sharpener)
        self.network = model
        self.tags: dict[str, str] = {}
        self._steps = 0

    def _start(self, optics: Optics) -> Sharpener:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(0)
            model = build_model(self.spec, optics, self._precision)
        assert isinstance(model, Sharpener)
        return model.eval()

    def learn(self, scene: Survey) -> Adapted:
        """Bring the network to the scene's units, and train it there if the settings ask."""
        trainable = not self.settings.inspect or (scene.same_ground is not False and self._inspect(scene))
        network, gains = self.network.to(scene.tiler(0).device), [1.0, 1.0]
        if self._checkpoint is None:
            means, deviations = (scene.ms.mean, scene.guide.mean), (scene.ms.std, scene.guide.std)
            network.standardise(means, deviations, _full_scale(self.optics.sensor, scene.ms))
        else:
            gains = [
                _gain(network, network.ms_scaling, scene.ms, self._ms_name),
                _gain(network, network.guide_scaling, scene.guide, "The PAN"),
            ]
        method = Adapted(network, self.optics, *gains)
        if self.settings.trains and trainable:
            self._train(method, scene.tiler(method.input_reach))
        elif self._checkpoint is not None:
            warn_if_beaten(method, scene.tiler(0))
        return method

    def _inspect(self, scene: Survey) -> bool:
        """Take on the scene's own blur, and tell whether its MS is fit to be a reference."""
        found = inspect_scene(self.optics, lambda count, reach: sample_tiles(scene.tiler(reach), count))
        if found.optics is not self.optics:
            self.optics, self.network = found.optics, self._start(found.optics)
        self.tags |= found.tags
        return found.trainable

    def _train(self, method: Adapted, tiler: Tiler) -> None:
        name, settings, outcome = self.spec.name, self.settings, None
        if tiler.scene.bounds.area >= settings.least_pixels * self.optics.ratio**2:
            if settings.refining and type(self.network.network) is Auto2:
                settings, adapt = settings.refining, refine
            else:  # Lightning takes seconds to import
                from pansharp_lightning.scenes.learning.adaptation import adapt

            budget = f"{settings.steps} steps" if settings.steps else f"{settings.seconds:g} s at most"
            log.info("Training %s on the scene for %s.", name, budget)
            with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
                outcome = adapt(self.network, settings, tiler, method.inputs)
        usable = self._checkpoint is not None or self.network.network.has_base
        if outcome is None and not usable:
            raise TooFewPixels(
                f"The scene has too few valid pixels to train {name} on. Use a checkpoint, or another method."
            )
        if outcome is None:
            found = "too small a scene to train on"
            log.info("The scene is too small to train on, so %s keeps its starting weights.", name)
        elif outcome.best_step == 0:
            found = f"no gain in {outcome.steps} steps"
            log.log(
                logging.INFO if usable else logging.WARNING,
                "%d steps did not help on the windows held apart, so %s keeps its starting weights%s.",
                *(outcome.steps, name, "" if usable else ", which are untrained. Give it longer"),
            )
        else:
            self._steps = outcome.best_step
            found = f"{outcome.best_step} steps, held-out loss {outcome.before:.4g} to {outcome.after:.4g}"
            log.info(
                "After %d steps, the loss on the windows held apart is %.1f%% lower (%.4g to %.4g).",
                *(
                    outcome.best_step,
                    100 * (1 - outcome.after / outcome.before),
                    outcome.before,
                    outcome.after,
                ),
            )
        self.tags["PANSHARP_ADAPTED"] = found

    def save(self, path: Path, register: str) -> None:
        start = self._checkpoint
        data: dict[str, Any] = {"description": "one scene", "simulated": False, "fingerprint": ""}
        if start is not None and not self._steps:
            data = start.data
        elif start is not None:
            data["description"] = f"{start.data['description']}, then one scene"
            data["sensors"] = [*start.data.get("sensors", []), self.optics.sensor.name]
        if self._steps and self.settings.method.endswith(".Unsupervised"):
            data["adapt_loss"] = self.settings.loss
        card = model_card(self.spec, self.network.optics, {**data, "register": register})
        make_folder(path.parent, "Choose another place for the checkpoint.")
        save_model(self.network, card, path, self._steps + (start.step if start else 0))
        log.info("Saved the network as %s.", path)


def _full_scale(sensor: Sensor, sample: Moments) -> float:
    """The sensor's own, unless the data is in other units: a network that starts on it takes any."""
    low, high = float(sample.low.min()), float(sample.high.max())
    if max(high / 2, -low) > (sensor.max_value or 0):
        sensor = replace(sensor, max_value=None)
    return sensor.full_scale(low, high, "The MS", "")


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
