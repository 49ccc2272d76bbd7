"""The stage of every network: training at reduced resolution."""

import logging
from pathlib import Path
from typing import Any

from pansharp_lightning.errors import TrainingDiverged
from pansharp_lightning.experiment.callbacks import Checkpoints
from pansharp_lightning.experiment.fitting import fit
from pansharp_lightning.experiment.setup import Setup
from pansharp_lightning.experiment.snapshot import Snapshot
from pansharp_lightning.methods.modules import training_module
from pansharp_lightning.methods.supervised import VALIDATION_INDEXES
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.networks.precision import uses_bf16

log = logging.getLogger(__name__)


class SupervisedStage:
    def __init__(self, setup: Setup, best: Path) -> None:
        self.setup = setup
        monitor, names = setup.config["training"]["monitor"], ("loss", *VALIDATION_INDEXES)
        self.checkpoints = Checkpoints(
            best, setup.folder.last, setup.card, setup.stop, "training.monitor", monitor, names
        )
        self.trainer = setup.trainer(self.checkpoints)

    def __call__(self, model: Sharpener) -> dict[str, Any]:
        """Leave `model` with its best weights, and return the facts of its training."""
        setup, trainer = self.setup, self.trainer
        device = trainer.strategy.root_device.type
        precision = "bf16" if uses_bf16(model.precision, device) else "fp32"
        if setup.snapshot is not None and setup.snapshot.stage == "gan":
            self.checkpoints.load_state_dict(Snapshot.read(self.checkpoints.best_path).kept)
            seconds = setup.folder.read_record().get("supervised_seconds", 0.0)
        else:
            log.info(
                "Training %s with loss %s for %d steps, in %s on %s.",
                *(setup.specs["model"].name, setup.specs["loss"].name, trainer.max_steps, precision, device),
            )
            seconds = self._fit(model)
        best = setup.saved(self.checkpoints.best_path, trainer)
        assert isinstance(best.model, Sharpener)
        model.load_state_dict(best.model.state_dict())
        training = {
            "steps": trainer.global_step or trainer.max_steps,
            "best_step": best.step,
            "seconds": seconds,
            "precision": precision,
            "device": device,
            "validation": self.checkpoints.best_scores,
        }
        return {"loss": setup.specs["loss"].name, "training": training}

    def _fit(self, model: Sharpener) -> float:
        """The seconds that it has taken, those before a resume included."""
        setup = self.setup
        module = training_module(model, setup.loss, setup.optimizer, setup.schedule)
        try:
            fit(setup, "supervised", self.trainer, self.checkpoints, module, setup.data)
        except TrainingDiverged as error:
            raise TrainingDiverged(
                f"{error} The run is stopped, and {setup.folder.last} holds the last good weights, from "
                f"step {self.checkpoints.last_step}. Try a lower optimizer.lr."
            ) from error
        seconds = round(self.checkpoints.seconds, 1)
        if setup.leads:
            setup.folder.update_record(supervised_seconds=seconds)
        return seconds
