"""The filters that methods need beside the optics' own, and all that differs between the conventions."""

import functools
import math

import numpy as np

from pansharp_lightning.classical.statistics import Variable, quotient
from pansharp_lightning.imaging import kernels
from pansharp_lightning.imaging.arrays import Values, library_of
from pansharp_lightning.imaging.optics import Optics, convolve
from pansharp_lightning.imaging.polyphase import Filter
from pansharp_lightning.lazy_torch import Tensor

_GAUSS_GAIN = 0.3

# The low-pass pair of the Cohen-Daubechies-Feauveau 9/7 wavelet, each summing to 1.
_CDF_9 = np.array([0.026748757411, -0.016864118443, -0.078223266529, 0.266864118443, 0.602949018236])
_CDF_7 = np.array([-0.045635881557, -0.028771763114, 0.295635881557, 0.557543526229])
_CDF_9, _CDF_7 = (np.concatenate([half, half[-2::-1]]) for half in (_CDF_9, _CDF_7))


class Filters:
    """For the `area` and `block` conventions: centred filters at any ratio, and coarse statistics.

    `sampled`, `projected`, `gauss` and `resampled` give images on one grid, so that they have covariances.
    """

    def __init__(self, optics: Optics) -> None:
        self.optics = optics
        self.ratio = optics.ratio

    def reduce(self, pan: Tensor) -> Tensor:
        return self.optics.reduce(pan)

    def sums(self, each: Values) -> Values:
        """What `reduce` makes of a flat 1 in each band, in the form of the statistic `each`."""
        return library_of(each).ones_like(each)

    def sampled(self, coarse: Tensor) -> Tensor:
        """What stands for `expand(coarse)` in a statistic."""
        return coarse

    def projected(self, fine: Tensor) -> Tensor:
        """What stands for a fine image in a covariance with a `sampled` one: the adjoint of `expand`."""
        return _adjoint(self.ratio)(fine)

    def gauss(self, fine: Tensor) -> Tensor:
        """What stands for a fine image under an MTF of gain 0.3 in a statistic."""
        return self.optics.reduce(fine, [_GAUSS_GAIN])

    def resampled(self, fine: Tensor) -> Tensor:
        """What stands for a bicubically reduced and re-enlarged image in a statistic."""
        return self.optics.shrink(fine)

    def decimated(self, fine: Tensor) -> Tensor:
        """The PAN on the coarse grid, for GSA."""
        return self.gauss(fine)

    def native(self, ms: Tensor) -> Tensor:
        """The MS on the coarse grid, for BDSD."""
        return ms

    def pan_unit(self, pan: Variable, up: Variable) -> Tensor:
        """What puts the PAN into the bands' units, for the methods that assume it is in them."""
        return quotient(up.level.mean(), pan.level.mean())

    def wavelet(self) -> tuple[np.ndarray, int]:
        """The low-pass taps of one level of the undecimated wavelet transform, and the number of levels."""
        return _spline(self.ratio**2 / 16), 2

    def cdf(self) -> tuple[Filter, Filter]:
        """Reduction and enlargement by the CDF 9/7 pair."""
        return _centred_cdf(self.ratio)


class ToolboxFilters(Filters):
    """For the `toolbox` convention: the reference toolbox's own choices, and statistics on the fine grid."""

    def sums(self, each: Values) -> Values:
        return self.reduce(each.new_ones(1, self.ratio, self.ratio)).flatten()

    def sampled(self, coarse: Tensor) -> Tensor:
        return self.optics.expand(coarse)

    def projected(self, fine: Tensor) -> Tensor:
        return fine

    def gauss(self, fine: Tensor) -> Tensor:
        return convolve(fine, kernels.toolbox_mtfs((_GAUSS_GAIN,), self.ratio, span=41).like(fine))

    def resampled(self, fine: Tensor) -> Tensor:
        return kernels.enlarging(kernels.cubic, 2, self.ratio, (self.ratio - 1) / 2)(self.optics.shrink(fine))

    def decimated(self, fine: Tensor) -> Tensor:
        taps, levels = self.wavelet()
        taps = repeated(taps, 2 * levels)
        return Filter(taps, self.ratio // 2 - len(taps) // 2, self.ratio)(fine)

    def native(self, ms: Tensor) -> Tensor:
        return self.optics.shrink(self.optics.expand(ms))

    def pan_unit(self, pan: Variable, up: Variable) -> Tensor:
        return pan.level.new_ones(())

    def wavelet(self) -> tuple[np.ndarray, int]:
        return _spline(1), int(math.log2(self.ratio))

    def cdf(self) -> tuple[Filter, Filter]:
        levels, centre = int(math.log2(self.ratio)), self.ratio // 2
        down, up = _cascade(_CDF_9, levels), _cascade(_CDF_7, levels) * self.ratio
        distance = np.arange(self.ratio)[:, None] - centre - self.ratio * np.arange(-3, 4)
        phases = np.interp(distance, np.arange(len(up)) - len(up) // 2, up, left=0, right=0)
        return Filter(down, centre - 1 - len(down) // 2, self.ratio), Filter(phases)


def make_filters(optics: Optics) -> Filters:
    return (ToolboxFilters if optics.convention == "toolbox" else Filters)(optics)


def repeated(taps: np.ndarray, times: int) -> np.ndarray:
    """The one filter that equals applying `taps` so many times."""
    return functools.reduce(np.convolve, [taps] * times, np.ones(1))


def _spline(variance: float) -> np.ndarray:
    """The shortest binomial-like filter of this variance. At 1 it is [1 4 6 4 1]/16."""
    passes = math.ceil(2 * variance)
    side = variance / (2 * passes)
    return repeated(np.array([side, 1 - 2 * side, side]), passes)


def _cascade(taps: np.ndarray, levels: int) -> np.ndarray:
    """The one filter that equals `levels` dyadic stages of `taps`."""
    response = np.ones(1)
    for _ in range(levels):
        spread = np.zeros(2 * len(response) - 1)
        spread[::2] = response
        response = np.convolve(spread, taps)
    return response


@functools.cache
def _centred_cdf(ratio: int) -> tuple[Filter, Filter]:
    """The pair's scaling functions, which the cascade converges to, laid over the area grids."""
    levels, centre = 8, (ratio - 1) / 2

    def at(positions: np.ndarray, table: np.ndarray) -> np.ndarray:
        return np.interp(positions * 2**levels, np.arange(len(table)) - (len(table) - 1) / 2, table)

    edges = (np.arange(-4 * ratio, 5 * ratio + 1) - 0.5 - centre) / ratio
    down = np.diff(at(edges, np.cumsum(np.pad(_cascade(_CDF_9, levels), (1, 0)))))
    distance = (np.arange(ratio)[:, None] - centre) / ratio - np.arange(-3, 4)
    up = at(distance, np.pad(_cascade(_CDF_7, levels), 1))
    return Filter(down / down.sum(), -4 * ratio, ratio), Filter(up / up.sum(1, keepdims=True))


@functools.cache
def _adjoint(ratio: int) -> Filter:
    offsets = np.arange(-6 * ratio, 7 * ratio)
    return Filter(kernels.lagrange((offsets - (ratio - 1) / 2) / ratio) / ratio, -6 * ratio, ratio)
