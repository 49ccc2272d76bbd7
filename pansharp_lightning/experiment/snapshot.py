"""The state of training that a checkpoint holds, and putting a trainer back into it."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import LightningModule, Trainer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from pansharp_lightning.errors import UserError
from pansharp_lightning.methods.checkpoint import CARD


class Snapshot(NamedTuple):
    stored: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Snapshot":
        advice = "Restore it, or begin a new run with start_from= one of the other checkpoints."
        try:
            stored = torch.load(path, map_location="cpu", weights_only=True)
            _ = stored[CARD], stored["state_dict"], stored["global_step"]
        except Exception as error:  # the unpickler fails in many ways on a damaged file
            raise UserError(f"{path} is missing or damaged, so the run cannot go on. {advice}") from error
        return cls(stored)

    @property
    def stage(self) -> str:
        return (
            "gan" if any(k.startswith("discriminator.") for k in self.stored["state_dict"]) else "supervised"
        )

    @property
    def step(self) -> int:
        return int(self.stored["global_step"])

    @property
    def data_fingerprint(self) -> str:
        return str(self.stored[CARD]["data"]["fingerprint"])

    @property
    def kept(self) -> dict[str, Any]:
        """The state of the `Checkpoints` callback."""
        return dict(self.stored.get("callbacks", {}).get("Checkpoints", {}))

    def restore(self, trainer: Trainer, module: LightningModule, val_loss: float | None) -> None:
        """Set the optimisers, schedules and counters of a trainer that is about to fit.

        Lightning's own restart takes the batches to begin at zero, and repeats or skips a validation.
        `val_loss` is that of a validation which the stored schedule has not yet heard of.
        """
        for optimizer, state in zip(trainer.optimizers, self.stored["optimizer_states"], strict=True):
            optimizer.load_state_dict(state)
        for config, state in zip(trainer.lr_scheduler_configs, self.stored["lr_schedulers"], strict=True):
            schedule = config.scheduler
            schedule.load_state_dict(state)
            if isinstance(schedule, LambdaLR):  # the run may have been made longer
                for group, factor in zip(schedule.optimizer.param_groups, schedule.lr_lambdas, strict=True):
                    group["lr"] = group["initial_lr"] * factor(schedule.last_epoch)
            elif isinstance(schedule, ReduceLROnPlateau) and val_loss is not None:
                schedule.step(val_loss)
        loop = trainer.fit_loop.epoch_loop
        loop.batch_progress.increment_by(self.step * trainer.accumulate_grad_batches)
        loop._batches_that_stepped = self.step
        steps = (
            loop.automatic_optimization.optim_progress.optimizer.step
            if module.automatic_optimization
            else loop.manual_optimization.optim_step_progress
        )
        steps.total.ready = steps.total.completed = self.step
