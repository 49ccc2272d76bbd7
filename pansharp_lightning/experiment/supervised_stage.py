"""The stage of every network: training at reduced resolution."""

import logging
import time
from pathlib import Path
from typing import Any

from pansharp_lightning.errors import TrainingDiverged
from pansharp_lightning.experiment.callbacks import Checkpoints
from pansharp_lightning.experiment.setup import Setup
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
            best, setup.folder.last, setup.card, "training.monitor", monitor, names
        )
        self.trainer = setup.trainer(self.checkpoints)

    def __call__(self, model: Sharpener) -> dict[str, Any]:
        """Leave `model` with its best weights, and return the facts of its training."""
        setup, trainer = self.setup, self.trainer
        device = trainer.strategy.root_device.type
        precision = "bf16" if uses_bf16(model.precision, device) else "fp32"
        log.info(
            "Training %s with loss %s for %d steps, in %s on %s.",
            *(setup.specs["model"].name, setup.specs["loss"].name, trainer.max_steps, precision, device),
        )
        started = time.monotonic()
        try:
            trainer.fit(
                training_module(model, setup.loss, setup.optimizer, setup.schedule), datamodule=setup.data
            )
        except TrainingDiverged as error:
            raise TrainingDiverged(
                f"{error} The run is stopped, and {setup.folder.last} holds the last good weights, from "
                f"step {self.checkpoints.last_step}. Try a lower optimizer.lr."
            ) from error
        best = setup.saved(self.checkpoints.best_path, trainer)
        assert isinstance(best.model, Sharpener)
        model.load_state_dict(best.model.state_dict())
        training = {
            "steps": trainer.global_step,
            "best_step": best.step,
            "seconds": round(time.monotonic() - started, 1),
            "precision": precision,
            "device": device,
            "validation": self.checkpoints.best_scores,
        }
        return {"loss": setup.specs["loss"].name, "training": training}
