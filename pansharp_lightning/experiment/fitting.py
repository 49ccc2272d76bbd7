"""One stage's fit, from its beginning or from where last.ckpt left it."""

import logging
import os
import time
from functools import partial
from typing import Any

from lightning import Callback, LightningDataModule, LightningModule, Trainer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau
from torch.utils.data import DataLoader

from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.experiment.callbacks import Checkpoints, SeededSteps
from pansharp_lightning.experiment.setup import Setup
from pansharp_lightning.experiment.snapshot import STAGES, Snapshot
from pansharp_lightning.experiment.stopping import outlive_signals

log = logging.getLogger(__name__)


def fit(
    setup: Setup,
    stage: str,
    trainer: Trainer,
    checkpoints: Checkpoints,
    module: LightningModule,
    data: SharpeningData,
) -> None:
    """Take `module` to the trainer's last step, and leave `checkpoints` knowing the best scores."""
    checkpoints.started, snapshot = time.monotonic(), setup.snapshot
    callbacks: list[Callback] = [SeededSteps(setup.seed, STAGES.index(stage))]
    if snapshot is not None and snapshot.stage == stage:
        module.load_state_dict(snapshot.stored["state_dict"])
        # A kill between the two saves leaves the best checkpoint ahead of the last.
        ahead = checkpoints.best_path.exists() or snapshot.kept.get("best_scores")
        checkpoints.load_state_dict(Snapshot.read(checkpoints.best_path).kept if ahead else {})
        checkpoints.started -= snapshot.kept.get("seconds", 0)
        checkpoints.last_step, checkpoints.due = snapshot.step, False
        if snapshot.step >= trainer.max_steps:
            return
        log.info("Resuming at step %d of %d.", snapshot.step, trainer.max_steps)
        # Checkpoints with no time in them were saved before a plateau schedule had heard of their validation.
        unheard = None if "seconds" in snapshot.kept else setup.log.value("val/loss", snapshot.step - 1)
        callbacks.append(_Restore(snapshot, unheard if module.automatic_optimization else None))
    trainer.callbacks += callbacks  # type: ignore[attr-defined]
    trainer.fit(module, datamodule=_WithLastingWorkers(data))


class _Restore(Callback):
    """Sets the optimisers, schedules and counters.

    Lightning's own restart takes the batches to begin at zero, and can repeat or skip a validation.
    """

    def __init__(self, snapshot: Snapshot, unheard_loss: float | None) -> None:
        self.snapshot, self.unheard_loss = snapshot, unheard_loss

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        stored, step = self.snapshot.stored, self.snapshot.step
        for optimizer, state in zip(trainer.optimizers, stored["optimizer_states"], strict=True):
            optimizer.load_state_dict(state)
        for config, state in zip(trainer.lr_scheduler_configs, stored["lr_schedulers"], strict=True):
            schedule = config.scheduler
            schedule.load_state_dict(state)
            if isinstance(schedule, LambdaLR):  # the run may have been made longer
                for group, factor in zip(schedule.optimizer.param_groups, schedule.lr_lambdas, strict=True):
                    group["lr"] = group["initial_lr"] * factor(schedule.last_epoch)
            elif isinstance(schedule, ReduceLROnPlateau) and self.unheard_loss is not None:
                schedule.step(self.unheard_loss)
        loop = trainer.fit_loop.epoch_loop
        self._batches = step * trainer.accumulate_grad_batches
        loop.batch_progress.total.increment_by(self._batches)
        loop._batches_that_stepped = step  # the step of the logs
        counter = (
            loop.automatic_optimization.optim_progress.optimizer.step
            if pl_module.automatic_optimization
            else loop.manual_optimization.optim_step_progress
        )
        counter.total.increment_by(step)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.fit_loop.max_batches += self._batches  # the loader holds only those that remain

    def on_train_batch_start(self, trainer: Trainer, _: LightningModule, __: Any, batch_idx: int) -> None:
        if batch_idx == 0:  # no sooner, as Lightning sets this count to zero when the pass begins
            trainer.fit_loop.epoch_loop.batch_progress.current.increment_by(self._batches)


class _WithLastingWorkers(LightningDataModule):
    def __init__(self, data: SharpeningData) -> None:
        super().__init__()
        self.data = data

    def setup(self, stage: str) -> None:
        self.data.trainer = self.trainer

    def train_dataloader(self) -> DataLoader[Any]:
        return _lasting(self.data.train_dataloader())

    def val_dataloader(self) -> DataLoader[Any]:
        return _lasting(self.data.val_dataloader())


def _lasting(loader: DataLoader[Any]) -> DataLoader[Any]:
    loader.worker_init_fn = partial(outlive_signals, os.getpid())
    return loader
