"""Training for a time or for a number of steps, keeping the weights that validate best."""

import copy
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from torch import nn

from pansharp_lightning.methods.optimisation import Cosine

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


class BestWeights:
    """Starts the budget, validates then and at its even parts, and keeps the module's best weights.

    Those are the starting ones, unless the loss that `validate` gives falls by `least_gain` of it.
    """

    def __init__(
        self, budget: Budget, module: nn.Module, validate: Callable[[], float], least_gain: float
    ) -> None:
        self._budget, self._module, self._validate, self._least_gain = budget, module, validate, least_gain
        started = time.monotonic()
        self._before = self._best = validate()
        self._best_step, self._weights, self._checks = 0, copy.deepcopy(module.state_dict()), 0
        budget.start(reserve=time.monotonic() - started)

    def ends_at(self, step: int) -> bool:
        """To be called after every step. Whether it was the last."""
        spent = self._budget.spent(step)
        if int(spent * _CHECKS) <= self._checks:
            return False
        asked = None if self._checks else self._budget.first_gain
        self._checks, loss = int(spent * _CHECKS), self._validate()
        if loss < min(self._best, (1 - self._least_gain) * self._before):
            self._best, self._best_step = loss, step
            self._weights = copy.deepcopy(self._module.state_dict())
        return spent >= 1 or (asked is not None and not loss < (1 - asked) * self._before)

    def restore(self, steps: int) -> Outcome:
        """Give the module its best weights, after so many `steps` in all."""
        self._module.load_state_dict(self._weights)
        return Outcome(self._before, self._best, steps, self._best_step)
