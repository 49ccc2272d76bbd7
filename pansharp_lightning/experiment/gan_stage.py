"""PercepPan's second stage, and the choice between its weights and those that it started from."""

import logging
import math
from functools import cached_property
from typing import Any

from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.errors import (
    TrainingDiverged,
    UserError,
    require_count,
    require_number,
    require_section,
    unknown,
)
from pansharp_lightning.experiment.callbacks import Checkpoints
from pansharp_lightning.experiment.fitting import fit
from pansharp_lightning.experiment.interpolation import interpolate, write_interpolation
from pansharp_lightning.experiment.setup import Setup
from pansharp_lightning.methods.checkpoint import save_model
from pansharp_lightning.methods.evaluation import Evaluation
from pansharp_lightning.methods.gan import BORDER, VALIDATION_INDEXES, Gan, GanSettings
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.networks.discriminator import Discriminator
from pansharp_lightning.networks.reconstructor import Reconstructor

log = logging.getLogger(__name__)

_VALIDATIONS = 5
_USUAL_PATCH = 20
_KEYS = (
    "steps",
    "patch_size",
    "batch_size",
    "discriminator",
    "monitor",
    "alpha_steps",
    "max_ergas_rise",
    "max_val_images",
)


class GanStage:
    def __init__(self, setup: Setup) -> None:
        self.setup, config, optics = setup, setup.config["gan"], setup.data.optics
        if len(setup.members) > 1:
            raise UserError("The GAN stage models one sensor. Drop more_sensors, or set stages=[supervised].")
        _require_keys("gan", config, (*vars(GanSettings()), *_KEYS))
        _require_keys("gan.discriminator", config["discriminator"], ("width", "halvings"))
        self.settings = GanSettings(**{key: config[key] for key in vars(GanSettings())})
        self.reconstructor = Reconstructor(optics)
        self._halvings = require_count("gan.discriminator.halvings", config["discriminator"]["halvings"])
        self._patch_size = config["patch_size"]
        self._checked_size(_USUAL_PATCH if self._patch_size is None else self._patch_size)
        self.discriminator = Discriminator(optics, **config["discriminator"])
        self.batch_size = require_count("gan.batch_size", config["batch_size"])
        self.images = require_count("gan.max_val_images", config["max_val_images"])
        parts = require_count("gan.alpha_steps", config["alpha_steps"])
        self.alphas = [number / parts for number in range(parts + 1)]
        rise = config["max_ergas_rise"]
        self.max_ergas_rise = None if rise is None else require_number("gan.max_ergas_rise", rise)
        self.monitor = config["monitor"]
        if self.monitor not in ("hqnr", "qnr"):
            raise unknown("gan.monitor", self.monitor, ("hqnr", "qnr"))
        steps = -(-setup.tester.max_steps // 5) if config["steps"] is None else config["steps"]
        steps = require_count("gan.steps", steps)
        folder = setup.folder
        self.checkpoints = Checkpoints(
            folder.gan, folder.last, setup.card, setup.stop, "gan.monitor", self.monitor, VALIDATION_INDEXES
        )
        self.trainer = setup.trainer(
            self.checkpoints,
            max_steps=steps,
            val_check_interval=-(-steps // _VALIDATIONS),
            gradient_clip_val=None,  # Lightning offers neither of these with several optimisers
            accumulate_grad_batches=1,
        )
        self.ends: dict[str, Sharpener] = {}
        """Afterwards: the weights before and after the stage, by the name of their checkpoint."""

    def _checked_size(self, size: Any) -> int:
        size = require_count("gan.patch_size", size)
        if (size - 2 * BORDER) >> self._halvings < 2:
            raise UserError(
                f"A patch of {size} MS pixels is too small to be halved {self._halvings} times. "
                "Raise gan.patch_size, or lower gan.discriminator.halvings."
            )
        return int(size)

    @cached_property
    def data(self) -> SharpeningData:
        data = self.setup.data
        size = min(_USUAL_PATCH, data.largest_full_patch()) if self._patch_size is None else self._patch_size
        return data.at_full_resolution(self._checked_size(size), self.batch_size, self.images)

    def __call__(self, model: Sharpener) -> dict[str, Any]:
        """Leave `model` with the best mix of its weights before and after, and return the facts."""
        setup, folder = self.setup, self.setup.folder
        if setup.leads and not folder.supervised.exists():
            save_model(model, setup.card, folder.supervised)
        log.info("Training as a GAN at full resolution for %d steps.", self.trainer.max_steps)
        if setup.data.shifts is not None:
            self.reconstructor.allow_for(setup.data.shifts)
        diverged = False
        try:
            gan = Gan(
                model, self.reconstructor, self.discriminator, self.settings, setup.schedule, self.monitor
            )
            fit(setup, "gan", self.trainer, self.checkpoints, gan, self.data)
        except TrainingDiverged as error:
            log.warning("%s The GAN stage is stopped, and its best weights so far are kept.", error)
            diverged = True
            if setup.leads and not self.checkpoints.best_scores:
                save_model(setup.load(folder.supervised).model, setup.card, folder.gan)
        before, after = (setup.saved(path, self.trainer) for path in (folder.supervised, folder.gan))
        assert isinstance(before.model, Sharpener) and isinstance(after.model, Sharpener)
        self.ends = {"supervised": before.model, "gan": after.model}

        table = self._score_mixes(before.model, after.model)
        # Scores with no reference can be raised by blurring, so the one with a reference keeps them in check.
        limit = math.inf if self.max_ergas_rise is None else (1 + self.max_ergas_rise) * table[-1]["ergas"]
        eligible = [row for row in table if row["ergas"] <= limit]
        chosen = max(reversed(eligible), key=lambda row: row[self.monitor])  # a tie keeps the supervised
        model.load_state_dict(interpolate(before.model, after.model, chosen["alpha"]).state_dict())
        if setup.leads:
            save_model(model, setup.card, folder.best, after.step)
            write_interpolation(folder.path, table, chosen["alpha"], self.data.simulated)
        return {
            "gan": {
                "steps": self.trainer.global_step if diverged else self.trainer.max_steps,
                "best_step": after.step,
                "seconds": round(self.checkpoints.seconds, 1),
                "diverged": diverged,
                "monitor": self.monitor,
                "made_it_worse": after.step == 0 or table[0][self.monitor] < table[-1][self.monitor],
                "max_ergas_rise": self.max_ergas_rise,
                "alpha": chosen["alpha"],
                "before": table[-1],
                "after": table[0],
                "interpolation": table,
                "pan_weights": self.reconstructor.weights.tolist(),
                "mtf": self.reconstructor.gains,
            }
        }

    def _score_mixes(self, before: Sharpener, after: Sharpener) -> list[dict[str, float]]:
        mixes = {str(alpha): interpolate(before, after, alpha) for alpha in self.alphas}
        evaluation = Evaluation(mixes, self.data.optics, self.data.prepared.full_scale)
        tester, results = self.setup.tester, []
        for data in (self.data, self.setup.data):
            data.trainer = tester  # which tells the loader how to share the images out
            tester.test(evaluation, data.val_dataloader(), verbose=False)
            results.append(evaluation.scores)
        full, reduced = results
        return [
            {
                "alpha": float(name),
                **{index: full[name]["full"][index].mean for index in VALIDATION_INDEXES},
                "ergas": reduced[name]["reduced"]["ergas"].mean,
            }
            for name in mixes
        ]


def _require_keys(group: str, config: Any, known: tuple[str, ...]) -> None:
    require_section(group, config)
    for key in config:
        if key not in known:
            raise unknown("key", f"{group}.{key}", [f"{group}.{name}" for name in known])
