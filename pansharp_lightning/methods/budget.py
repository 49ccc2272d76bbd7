"""Training for a time or for a number of steps, in memory, keeping the weights that validate best."""

import copy
import logging
import math
import time
from statistics import fmean
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningModule, Trainer

from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.errors import TrainingDiverged
from pansharp_lightning.methods.optimisation import Cosine
from pansharp_lightning.methods.supervised import Supervised
from pansharp_lightning.quiet_trainer import quiet_trainer, without_lightnings_notices

log = logging.getLogger(__name__)

_CHECKS = 4  # validations, beside that of the starting weights
_PARTS = 1000  # of a budget, for the schedule
_NEVER = 10**7  # steps


class Budget(Cosine):
    """So many `seconds` from now or so many `steps`, whichever ends first; and a cosine schedule over it.

    With a `first_gain`, training stops at its first validation unless the loss has fallen by that share.
    """

    def __init__(self, seconds: float | None, steps: int | None, first_gain: float | None = None) -> None:
        super().__init__(warmup=0.05)
        self.steps, self.first_gain = steps or _NEVER, first_gain
        self.deadline = math.inf if seconds is None else time.monotonic() + seconds
        self._started = math.inf

    def start(self, reserve: float) -> None:
        """Training starts now, and must end `reserve` seconds early."""
        self._started, self.deadline = time.monotonic(), self.deadline - reserve

    def spent(self, step: int) -> float:
        """The share that is used up after so many steps."""
        elapsed = max(time.monotonic() - self._started, 0)
        return min(max(step / self.steps, elapsed / max(self.deadline - self._started, 1e-9)), 1)

    def factor(self, step: int, steps: int) -> float:
        return super().factor(int(self.spent(step) * (_PARTS - 1)), _PARTS)


class Outcome(NamedTuple):
    """The validation losses of the starting weights and of those that were kept."""

    before: float
    after: float
    steps: int
    best_step: int
    """0 if the starting weights were kept."""


class _BestWeights(Callback):
    """Validates at the start and at even parts of the budget, stops at its end, and keeps the best."""

    def __init__(self, budget: Budget, data: SharpeningData, least_gain: float) -> None:
        self.budget, self.data, self.least_gain = budget, data, least_gain
        self.before = self.best = math.inf
        self.best_step, self.weights, self._checks = 0, dict[str, Any](), 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        started = time.monotonic()
        self.before = self.best = self._validate(pl_module)
        self.weights = copy.deepcopy(pl_module.state_dict())
        self.budget.start(reserve=time.monotonic() - started)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        spent = self.budget.spent(trainer.global_step)
        trainer.should_stop = spent >= 1
        if int(spent * _CHECKS) > self._checks:
            asked = None if self._checks else self.budget.first_gain
            self._checks, loss = int(spent * _CHECKS), self._validate(pl_module)
            if asked is not None and not loss < (1 - asked) * self.before:
                trainer.should_stop = True
            if loss < min(self.best, (1 - self.least_gain) * self.before):
                self.best, self.best_step = loss, trainer.global_step
                self.weights = copy.deepcopy(pl_module.state_dict())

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
    best = _BestWeights(budget, data, least_gain)
    trainer = quiet_trainer(device, max_steps=budget.steps, limit_val_batches=0, callbacks=[best])
    try:
        with without_lightnings_notices(".*"):
            trainer.fit(module.train(), data)
    except TrainingDiverged as error:
        if not best.weights:
            raise
        log.warning("%s Training is stopped there.", error)
    module.load_state_dict(best.weights)
    module.to(device).eval()
    return Outcome(best.before, best.best, trainer.global_step, best.best_step)
