"""The two ways to put detail into a band, by sum and by ratio, and the guards on their denominators."""

from dataclasses import dataclass

import numpy as np

from pansharp_lightning.classical.statistics import Affine, Variable, column, larger
from pansharp_lightning.compiled import Rounding
from pansharp_lightning.imaging.arrays import Values
from pansharp_lightning.imaging.fusion import LocalFunction
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.polyphase import Filter
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.lazy_torch import Tensor, torch

MAX_GAIN = 10
"""The most that a ratio method multiplies its detail by."""

DARK = 1e-3
"""A denominator below this share of the scene's level is taken for noise."""


@dataclass(frozen=True)
class Sum:
    """F = enlarge(coarse(M, P)) + sharp(P). Called, it takes tensors; `over` takes NumPy arrays."""

    enlarge: Filter
    coarse: LocalFunction
    sharp: Affine | None = None

    def __call__(self, ms: Tensor, pan: Tensor) -> Tensor:
        up = self.enlarge(self.coarse(ms, pan))
        if self.sharp is None:
            return up
        return up.addcmul_(column(self.sharp.scale, pan), pan).add_(column(self.sharp.offset, pan))

    def over(self, ms: Values, pan: Values, wanted: Window, rounding: Rounding | None) -> np.ndarray:
        """A window of the result, by compiled loops."""
        from pansharp_lightning.compiled import filters, injection

        down, across = self.enlarge.matrices(ms.shape, wanted)
        coarse: Values = self.coarse(ms, pan)
        wide = filters.across(coarse, across)
        pan, sharp = (pan[:1], Affine.scaling(np.zeros(1))) if self.sharp is None else (pan, self.sharp)
        detail = injection.Detail(pan, wanted[:2], sharp.scale, sharp.offset)
        return injection.added(wide, down, wanted.width, detail, rounding)


@dataclass(frozen=True)
class Ratio:
    """F = U·sharp(P)/enlarge(low(M, P)), like a `Sum`. With a `haze` h, it is max(U − h, 0)·... + h."""

    enlarge: Filter
    sharp: Affine
    low: LocalFunction
    level: Values
    """Of each band."""
    haze: Values | None = None

    def __call__(self, ms: Tensor, pan: Tensor) -> Tensor:
        up, low = self.enlarge(self._clear(ms)), self.enlarge(self.low(ms, pan))
        if self.haze is None:
            return modulate(up, self.sharp(pan), low, self.level)
        return modulate(up.clamp_(min=0), self.sharp(pan), low, self.level).add_(column(self.haze, ms))

    def _clear(self, ms: Values) -> Values:
        return ms if self.haze is None else ms - column(self.haze, ms)

    def over(self, ms: Values, pan: Values, wanted: Window, rounding: Rounding | None) -> np.ndarray:
        from pansharp_lightning.compiled import filters, injection

        down, across = self.enlarge.matrices(ms.shape, wanted)
        images: list[Values] = [self._clear(ms), self.low(ms, pan)]
        up, low = (filters.across(image, across) for image in images)
        level = self.level if len(low) == len(up) else self.level.mean()
        dark, most = np.maximum(DARK * level, np.finfo(np.float32).tiny), max(MAX_GAIN, len(up) // len(low))
        detail = injection.Detail(pan, wanted[:2], self.sharp.scale, self.sharp.offset)
        return injection.modulated(up, low, down, wanted.width, detail, dark, most, self.haze, rounding)


def additive(optics: Optics, gain: Values, low: LocalFunction) -> Sum:
    """F = U + gain·(P − expand(low(M, P))), with one expansion for each band."""
    sharp = Affine.scaling(gain)
    return Sum(optics.interpolator, lambda ms, pan: ms - column(gain, ms) * low(ms, pan), sharp)


def modulate(up: Tensor, sharp: Tensor, low: Tensor, level: Tensor) -> Tensor:
    """up·sharp/low = up + (up/low)·(sharp − low), written over `up` and `sharp`.

    A negative ratio has no meaning and counts as 0, so no pixel changes its sign.
    """
    # Band by band where each has its own denominator: the temporaries then stay in the cache.
    step = len(up) // len(low)
    for band, high, smooth, size in zip(
        up.split(step), sharp.split(1), low.split(1), level.split(step), strict=True
    ):
        band.mul_(high.sub_(smooth).mul_(reciprocal(smooth, band, size)).add_(1).clamp_(min=0))
    return up


def reciprocal(low: Tensor, up: Tensor, level: Tensor) -> Tensor:
    """1/low, fading continuously to 0 where |up/low| would pass `MAX_GAIN` or `low` is `DARK`.

    A `low` of one band fades for all bands of `up` at once, so that their proportions are kept. Its bound is
    at least their number, which is how far one band can lie above their mean.
    """
    if len(low) < len(up):
        size, level = torch.maximum(up.amax(0, True), up.amin(0, True).neg_()), level.mean(0, True)
    else:
        size = up.abs()
    dark = column(DARK * level, low).clamp(min=torch.finfo(low.dtype).tiny)
    size = size.div_(max(MAX_GAIN, len(up) // len(low))).clamp_(min=dark).clamp_(min=low.abs())
    return (low / size).div_(size)


def least_deviation(pan: Variable, ratio: int) -> Values:
    """A floor for the deviation of a low-passed PAN, just under what white noise of the PAN's would keep.

    Without it, a PAN that has fine texture and nothing else would get a boundless gain.
    """
    return pan.std / (2 * ratio)


def matched_by_low_pass(pan: Variable, low: Variable, target: Variable, ratio: int) -> Affine:
    """What gives the PAN the target's mean, and its low-passed version the target's deviation."""
    return pan.matched(target, larger(low.std, least_deviation(pan, ratio)))
