"""Training for a time or for a number of steps, in memory, keeping the weights that validate best."""

import copy
import logging
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from pansharp_lightning.errors import TrainingDiverged
from pansharp_lightning.methods.optimisation import Cosine
from pansharp_lightning.methods.supervised import Supervised

log = logging.getLogger(__name__)

_CHECKS = 4  # validations, beside that of the starting weights
_PARTS = 1000  # of a budget, for the schedule
_NEVER = 10**7  # steps


class Budget(Cosine):
    """So many `seconds` from now or so many `steps`, whichever ends first; and a cosine schedule over it."""

    def __init__(self, seconds: float | None, steps: int | None) -> None:
        super().__init__(warmup=0.05)
        self.steps = steps or _NEVER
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


class _Keeper(Callback):
    """Validates at even parts of the budget, stops at its end, and remembers the best weights."""

    def __init__(self, budget: Budget, least_gain: float) -> None:
        self.budget, self.least_gain = budget, least_gain
        self.before = self.best = math.inf
        self.best_step, self.weights, self._checks = 0, dict[str, Any](), 0

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        spent = self.budget.spent(trainer.global_step)
        due, self._checks = int(spent * _CHECKS) > self._checks, int(spent * _CHECKS)
        trainer.val_check_batch = 1 if due else _NEVER
        trainer.should_stop = spent >= 1

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = float(trainer.callback_metrics["val/loss"])
        if not self.weights:
            self.before = loss
        if not self.weights or loss < min(self.best, (1 - self.least_gain) * self.before):
            self.best, self.best_step = loss, trainer.global_step
            self.weights = copy.deepcopy(pl_module.state_dict())

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt):  # Lightning would end the caller's process
            raise exception


def train_within(
    budget: Budget, module: Supervised, data: LightningDataModule, device: torch.device, least_gain: float
) -> Outcome:
    """Leave `module` with its best weights: the starting ones, unless the loss fell by `least_gain` of it."""
    keeper, module.scoring = _Keeper(budget, least_gain), False
    with _quietly():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            max_steps=budget.steps,
            max_epochs=1,
            check_val_every_n_epoch=None,
            val_check_interval=_NEVER,
            num_sanity_val_steps=0,
            inference_mode=False,  # its tensors could not be updated in the training that follows
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
            callbacks=[keeper],
            plugins=[LightningEnvironment()],  # one process on its own, even inside a cluster's job
        )
        started = time.monotonic()
        trainer.validate(module, datamodule=data, verbose=False)
        budget.start(reserve=time.monotonic() - started)
        try:
            trainer.fit(module.train(), datamodule=data)
        except TrainingDiverged as error:
            log.warning("%s Training is stopped there.", error)
    module.load_state_dict(keeper.weights)
    module.to(device).eval()
    return Outcome(keeper.before, keeper.best, trainer.global_step, keeper.best_step)


@contextmanager
def _quietly() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
