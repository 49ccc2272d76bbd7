"""Fitting a LightningModule within a `Budget`, in memory."""

import logging
from functools import partial
from statistics import fmean
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.errors import TrainingDiverged
from pansharp_lightning.methods.budget import BestWeights, Budget, Outcome
from pansharp_lightning.methods.supervised import Supervised
from pansharp_lightning.quiet_trainer import quiet_trainer, without_lightnings_notices

log = logging.getLogger(__name__)


class _Within(Callback):
    def __init__(self, budget: Budget, data: SharpeningData, least_gain: float) -> None:
        self.budget, self.data, self.least_gain = budget, data, least_gain
        self.best: BestWeights | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.best = BestWeights(self.budget, pl_module, partial(self._validate, pl_module), self.least_gain)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        assert self.best is not None
        trainer.should_stop = self.best.ends_at(trainer.global_step)

    @torch.no_grad()
    def _validate(self, module: Supervised) -> float:
        examples = (
            module.transfer_batch_to_device(one, module.device, 0) for one in self.data.val_dataloader()
        )
        module.eval()
        loss = fmean(float(module.validation_loss(example)[0]) for example in examples)
        module.train()
        return loss

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt):  # Lightning would end the caller's process
            raise exception


def train_within(
    budget: Budget, module: Supervised, data: SharpeningData, device: torch.device, least_gain: float
) -> Outcome:
    """Leave `module` with its best weights: the starting ones, unless the loss fell by `least_gain` of it."""
    within = _Within(budget, data, least_gain)
    trainer = quiet_trainer(device, max_steps=budget.steps, limit_val_batches=0, callbacks=[within])
    try:
        with without_lightnings_notices(".*"):
            trainer.fit(module.train(), data)
    except TrainingDiverged as error:
        if within.best is None:
            raise
        log.warning("%s Training is stopped there.", error)
    assert within.best is not None
    outcome = within.best.restore(trainer.global_step)
    module.to(device).eval()
    return outcome
