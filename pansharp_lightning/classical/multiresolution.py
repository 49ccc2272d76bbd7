"""Methods whose detail is the PAN less a fixed low-pass of it: a box or a wavelet approximation."""

import math

import numpy as np

from pansharp_lightning.classical.base import Classical
from pansharp_lightning.classical.filters import repeated
from pansharp_lightning.classical.injection import MAX_GAIN, matched_by_low_pass, modulate, reciprocal
from pansharp_lightning.classical.statistics import Affine, Tiles, Variable, column, statistics_of
from pansharp_lightning.imaging.fusion import LocalFunction
from pansharp_lightning.imaging.polyphase import Filter
from pansharp_lightning.lazy_torch import Tensor


class HPF(Classical):
    """F = U + P′ − box(P′), with P matched to each band and an odd box of ratio or ratio + 1 pixels.

    Chavez et al. (1991).
    """

    @property
    def reach(self) -> int:
        return max(self.optics.expand_reach, self.optics.reduce_reach)

    def _box(self) -> Filter:
        side = self.optics.ratio | 1
        return Filter(np.full(side, 1 / side), border="replicate")

    def _match(self, scene: Tiles) -> tuple[Affine, Variable]:
        up, pan = statistics_of(scene, lambda ms, pan: (self._filters.sampled(ms), pan))
        return pan.matched(up), up

    def _fit(self, scene: Tiles) -> LocalFunction:
        (match, _), box = self._match(scene), self._box()
        return lambda ms, pan: self.optics.expand(ms).addcmul_(column(match.scale, pan), pan - box(pan))


class SFIM(HPF):
    """F = U·P′/box(P′): smoothing-filter-based intensity modulation, with the box of HPF. Liu (2000)."""

    def _fit(self, scene: Tiles) -> LocalFunction:
        (match, up), box = self._match(scene), self._box()
        return lambda ms, pan: modulate(self.optics.expand(ms), match(pan), match(box(pan)), up.level)


class AWLP(Classical):
    """F = U + (U/I)·(P′ − W(P′)), with I the mean of the bands and W the wavelet low-pass.

    Otazu et al. (2005).
    """

    def _fit(self, scene: Tiles) -> LocalFunction:
        filters = self._filters
        up, low, pan = statistics_of(
            scene, lambda ms, pan: (filters.sampled(ms), filters.resampled(pan), pan)
        )
        scale = matched_by_low_pass(pan, low, up, self.optics.ratio).scale
        taps, levels = filters.wavelet()
        low_pass = Filter(repeated(taps, 2 * levels))

        def local(ms: Tensor, pan: Tensor) -> Tensor:
            bands = self.optics.expand(ms)
            detail = (pan - low_pass(pan)).mul_(reciprocal(bands.mean(0, True), bands, up.level))
            return bands.addcmul_(bands * column(scale, pan), detail)

        return local


class ATWTM3(Classical):
    """F = W(U) + Σ a·D(P) over the three orientations of the wavelet detail D that W removes.

    Each a is √(cov/var) of the details of U and P one level further down. Ranchin and Wald (2000).
    """

    @property
    def reach(self) -> int:
        taps, levels = self._filters.wavelet()
        wavelet = math.ceil(2 * levels * (len(taps) // 2) / self.optics.ratio)
        return max(super().reach, self.optics.expand_reach + wavelet)

    def _fit(self, scene: Tiles) -> LocalFunction:
        taps, levels = self._filters.wavelet()
        step, both_ways = Filter(taps), Filter(repeated(taps, 2))
        approximation, low_pass = Filter(repeated(taps, levels)), Filter(repeated(taps, 2 * levels))

        def images(ms: Tensor, pan: Tensor) -> list[Tensor]:
            of_up, of_pan = (_details(approximation(image), step) for image in (self.optics.expand(ms), pan))
            return [self._filters.sampled(ms), pan, *of_up, *of_pan]

        up, pan, *details = statistics_of(scene, images)
        unit, most = self._filters.pan_unit(pan, up), MAX_GAIN * pan.matched(up).scale
        gains = [
            (unit * of_up.slope(of_pan)).clamp(min=0).sqrt().clamp(max=most)
            for of_up, of_pan in zip(details[:3], details[3:], strict=True)
        ]

        def local(ms: Tensor, pan: Tensor) -> Tensor:
            fused = low_pass(self.optics.expand(ms))
            # Every level has the same filters, so the levels can be summed before they are split.
            summed = pan
            for _ in range(levels - 1):
                summed = pan + both_ways(summed)
            for gain, detail in zip(gains, _details(summed, both_ways), strict=True):
                fused.addcmul_(column(gain, pan), detail)
            return fused

        return local


def _details(image: Tensor, low_pass: Filter) -> tuple[Tensor, Tensor, Tensor]:
    """The horizontal, vertical and diagonal details, which sum to image − low_pass(image)."""
    low = low_pass.along(image, -1)
    high = image - low
    low_low, high_low = low_pass.along(low, -2), low_pass.along(high, -2)
    return low - low_low, high_low, high - high_low


class Indusion(Classical):
    """F = E(M) + P′ − E(R(P)′), with R and E the CDF 9/7 reduction and enlargement. Khan et al. (2008).

    P is matched to E(M), and R(P) to M.
    """

    @property
    def reach(self) -> int:
        return max(7, self.optics.reduce_reach)  # R looks 4 coarse pixels far, and E 3

    def _fit(self, scene: Tiles) -> LocalFunction:
        reduce, enlarge = self._filters.cdf()
        ms, low, up, pan = statistics_of(scene, lambda ms, pan: (ms, reduce(pan), enlarge(ms), pan))
        sharp, smooth = pan.matched(up), low.matched(ms)
        return lambda ms, pan: enlarge(ms - smooth(reduce(pan))).add_(sharp(pan))
