"""Training the refiner of `auto` on the scene, in a short loop with neither the base nor Lightning in it."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor, nn

from pansharp_lightning.methods.budget import BestWeights, Budget, Outcome
from pansharp_lightning.methods.muon import Adam, Muon
from pansharp_lightning.networks import Auto2, Sharpener
from pansharp_lightning.networks.auto.quick_filter import are_plain
from pansharp_lightning.networks.auto.refiner import JointRefiner
from pansharp_lightning.networks.auto.targets import MARGIN, Backward, Gradients
from pansharp_lightning.rasters.tiling import Tiler
from pansharp_lightning.scenes.learning.sampling import MOST_PASSES, Convert, Sampler
from pansharp_lightning.scenes.learning.supply import Map, Supply
from pansharp_lightning.scenes.planning.adaptation import AdaptationSettings

_SHARES = 2  # of a batch, whatever the threads, so that their number does not change the steps
_STEPS_PER_WINDOW = 8
_READING = 0.3  # of a budget in seconds, at most
_LONGEST, _FORGETTING = 1.2, 0.05  # a gradient's length over the recent ones', and how fast that follows
SEED = 0


def refine(
    network: Sharpener, settings: AdaptationSettings, tiler: Tiler, convert: Convert
) -> Outcome | None:
    """As `adaptation.adapt`, for an `Auto2` and the squared error.

    The budget starts once the first windows are read and the loops compiled.
    """
    assert isinstance(network.network, Auto2) and settings.side is not None
    refiner, side, rng = network.network.refiner, settings.side, np.random.default_rng(SEED)
    sampler, patches = (
        Sampler(network.optics, tiler, convert, side, network.optics.ratio),
        -(-settings.batch // _SHARES),
    )
    with _threads(_SHARES if tiler.device.type == "cpu" else 1) as each:
        supply = Supply(network, sampler, each)
        if not (supply.held and supply.targets):
            return None
        backward = _backward(refiner)
        backward.gradients(supply.patches(patches, side, rng))
        descent = _Descent(backward, each)

        def validate() -> float:
            errors = zip(each(backward.error, supply.held), supply.held, strict=True)
            return sum(error / target.values for error, target in errors) / len(supply.held)

        most = 1 + MOST_PASSES * supply.area // (settings.batch * (side - 2 * MARGIN) ** 2)
        budget = Budget(settings.seconds, settings.steps or most, settings.first_gain)
        best, step = BestWeights(budget, refiner, validate, settings.least_gain), 0
        while not (step and best.ends_at(step)):
            shares = [supply.patches(patches, side, rng) for _ in range(_SHARES)]
            descent.step(list(each(backward.gradients, shares)), settings.lr * budget.factor(step, 0))
            step += 1
            if step % (_SHARES * _STEPS_PER_WINDOW) == 0 and supply.seconds < _READING * budget.spent(
                step
            ) * (settings.seconds or math.inf):
                supply.renew(_SHARES)
        return best.restore(step)


def _backward(refiner: JointRefiner) -> Backward:
    if not are_plain(*(one.detach() for one in refiner.parameters())):
        return Backward(refiner)
    from pansharp_lightning.networks.auto.compiled_backward import CompiledBackward

    return CompiledBackward(refiner)


class _Descent:
    """Muon on the layers' weights, with the layers shared out among the threads."""

    def __init__(self, backward: Backward, each: Map) -> None:
        self._backward, self._each, self._usual = backward, each, 0.0
        layers = sorted(backward.layers, key=lambda layer: layer.weight.numel())
        self._shares = [layers[first::_SHARES] for first in range(_SHARES)]
        self._optimisers = {
            one: Muon(one) if one.ndim > 1 and layer is not backward.refiner.follow else Adam(one)
            for layer in layers
            for one in layer.parameters()
        }

    def step(self, gradients: Sequence[Gradients], lr: float) -> None:
        for one in gradients:
            self._clip(list(one.values()))
        list(self._each(partial(self._update, gradients=gradients, lr=lr), self._shares))

    def _clip(self, gradient: list[Tensor]) -> None:
        """One patch of glint or cloud would else rule the momentum for many steps."""
        length = float(nn.utils.get_total_norm(gradient, foreach=True))
        self._usual = self._usual or length
        if length > (longest := _LONGEST * self._usual):
            torch._foreach_mul_(gradient, longest / length)
        self._usual += _FORGETTING * (min(length, longest) - self._usual)

    def _update(self, layers: Sequence[nn.Conv2d], gradients: Sequence[Gradients], lr: float) -> None:
        for layer in layers:
            for one in layer.parameters():
                self._optimisers[one].step(reduce(torch.add, (share[one] for share in gradients)), lr)
            self._backward.changed(layer)


@contextmanager
def _threads(most: int) -> Iterator[Map]:
    """A `map` on up to so many threads. On work this small, a core for each beats all the cores on one."""
    threads = torch.get_num_threads()
    if (workers := min(threads, most)) == 1:
        yield map
        return
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(workers, "refining") as pool:
            yield pool.map
    finally:
        torch.set_num_threads(threads)
