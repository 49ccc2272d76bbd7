"""The base of `auto`: detail injection with local gains, into bands that agree with the observed MS."""

from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from pansharp_lightning.classical.statistics import FLAT, quotient
from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging import kernels
from pansharp_lightning.imaging.fusion import BatchScene, Tile, map_tiles, sample_of
from pansharp_lightning.imaging.moments import Moments
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.networks.auto import kriging
from pansharp_lightning.networks.auto.quick_filter import QuickFilter, are_plain, reduce

NEAR = QuickFilter([1 / 4, 1 / 2, 1 / 4])
WINDOW = QuickFilter([tap / 64 for tap in (1, 6, 15, 20, 15, 6, 1)])
_TWICE = QuickFilter([tap / 16 for tap in (1, 4, 6, 4, 1)])  # NEAR, applied twice

_LEAST_AGREEMENT = 0.75  # of an MS whose finest detail lies where it should
_PRIOR = 0.1  # the weight of the scene's gain in a local one, beside a window of the scene's mean contrast
_RIDGE = 1e-6  # of a guide band's variance

# A clean band's misfit is up to this many times as rough as the guide, and this share of its finest detail.
_ROUGH, _SLACK = 2.0, 0.1
_AT_NYQUIST = 0.036  # the spectrum of kriging's random walk there, seen through an MTF gain of 0.3
_AGREEMENT_PRIOR = 1e-3  # the weight of full agreement, which a guide that explains nothing is left with
_MOST_JITTER, _HALF_JITTER = 5.0, 0.1

SLOPE = QuickFilter([1 / 2, 0, -1 / 2])
"""Along one axis: how an image changes as its content moves forward by a pixel."""
_SHIFT_PRIOR = 250.0  # shifts are about 0.2 guide pixels, and ten MS pixels count as one sample: 10 / 0.2²

_AT_ONCE, _SUMMED_AT_ONCE = 2**18, 2**13  # values and pixels: these bound the memory that the statistics take
_MOST_TILES = 16  # of a large scene, for its statistics


def octaves(coarse: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The high-pass part; a band of middle frequencies, about 0.15 cycles a pixel; and the finest detail."""
    once = NEAR(coarse)
    twice = NEAR(once)
    thrice = NEAR(twice)
    return coarse - once, twice - NEAR(thrice), coarse - 3 * (once - twice) - thrice


class Regression(NamedTuple):
    """What the scene tells of each band. The bands lie along the last axis."""

    jitter: Tensor
    """The noise in the finest detail, as `Kriging` takes it."""
    agreement: Tensor
    """One for all bands: the gain on the guide in the finest detail, over that at middle frequencies."""
    krige: QuickFilter
    gram: Tensor
    """(guide bands, guide bands, bands): the mean products of the regressors."""
    gains: Tensor
    """(guide bands, bands)"""
    energy: Tensor
    """The variance of what is regressed."""
    explained: Tensor
    """How much of that the regression accounts for."""
    shift: Tensor
    """(2, bands): how far down and right of the guide the band lies, in guide pixels, if that is little."""
    dark: Tensor
    """(guide bands + bands): about the level of black ground, which is that of the haze."""
    spread: Tensor
    """Likewise, the standard deviation."""

    @property
    def smoothing(self) -> Tensor:
        """From 0 for a clean band to 1 for one whose finest detail is noise, and is left out."""
        return _smoothing(self.jitter)

    @property
    def resampled(self) -> bool:
        """Whether the finest detail is mostly the guide's. Clouds lower the agreement too, but are smooth."""
        return bool(self.agreement < _LEAST_AGREEMENT and self.smoothing.mean() > 0.5)


class LocalFit(NamedTuple):
    """The regression around each MS pixel. All images are shaped like the MS."""

    gains: list[Tensor]
    """On each band of the guide."""
    high: Tensor
    """What is regressed of the MS, then its fit by the local gains and by the scene's."""
    predicted: Tensor
    evenly_predicted: Tensor


class Injection(NamedTuple):
    """The parts of the result, each (batch, bands, height, width). It is `restored` + `detail`."""

    restored: Tensor
    detail: Tensor
    even_detail: Tensor
    """The detail by the scene's gains."""
    fit: LocalFit


class LocalGains:
    """F = K(M) + Σ g·(P − K(reduce(P))), over the guide's bands P, where K is `Kriging`.

    As reduce(K(x)) ≈ x, the detail adds next to nothing that the MS sensor would see. The gains g are the
    regression of M on reduce(P), both high-passed, in a small window; where that has little contrast, they
    tend to the scene's.

    Resampling onto a map leaves a product's finest MS detail in the wrong places. That shows as a misfit far
    rougher than the guide. K then smooths it away, so that the guide supplies those frequencies too, and the
    regression moves to lower ones.
    """

    def __init__(self, optics: Optics) -> None:
        self.optics, self._kriging = optics, kriging.Kriging(optics)
        self.reach = optics.reduce_reach + max(kriging.RADIUS, 4 * NEAR.reach + WINDOW.reach + 1)
        self.bilinear = QuickFilter.of(kernels.enlarging(kernels.linear, 1, optics.ratio, optics.centre))

    def seen(self, guide: Tensor) -> list[Tensor]:
        """Each guide band through the MTF of each MS band."""
        return [reduce(self.optics, band) for band in guide.split(1, -3)]

    def seen_in_grey(self, guide: Tensor) -> Tensor:
        """The mean of the guide's bands, through the bands' mean MTF."""
        return reduce(self.optics, _grey(guide), [fmean(self.optics.sensor.mtf)])

    def slopes_in_grey(self, guide: Tensor) -> list[Tensor]:
        """Likewise, its `SLOPE` down and right."""
        grey = _grey(guide)
        return [self.seen_in_grey(SLOPE.along(grey, axis)) for axis in (-2, -1)]

    def _products(self, scene: Iterable[Tile]) -> tuple[Tensor, Moments]:
        """For each band, the mean products of the `octaves` of it, of the guide and of the guide's slopes.

        The moments are of the guide's bands and then the MS's.
        """

        def summed(ms: Tensor, guide: Tensor, counted: Tensor) -> Tensor:
            slopes = (one.expand_as(ms) for one in self.slopes_in_grey(guide))
            images = [one.flatten(0, -3) for one in (ms, *self.seen(guide), *slopes)]
            size = max(1, _AT_ONCE // (len(images) * counted.numel()))
            groups = zip(*(one.split(size) for one in images), strict=True)
            return torch.cat([_summed_products(torch.stack(group, 1), counted) for group in groups])

        def levels(ms: Tensor, guide: Tensor) -> Tensor:
            return torch.cat([guide[..., ::ratio, ::ratio], ms], -3)

        def measure(tile: Tile) -> tuple[Tensor, Moments]:
            return summed(*tile).cpu(), Moments.of(levels(*tile[:2]), tile.counted)

        ratio, sensor = self.optics.ratio, self.optics.sensor
        if isinstance(scene, BatchScene):  # all images at once, and on their device
            sums = summed(scene.ms, scene.guide, scene[0].counted).unflatten(0, (len(scene), -1)).sum(0)
            moments = Moments.of(levels(scene.ms, scene.guide).transpose(0, 1), device=sums.device)
        else:
            sums, moments = torch.zeros((), dtype=torch.float64), Moments(len(sensor.guide + sensor.bands))
            for products, more in map_tiles(sample_of(scene, _MOST_TILES), measure):
                sums = sums + products
                moments.merge(more)
        if not moments.count:
            raise UserError(
                "The scene has no valid pixel to fit the method on. Check its mask and nodata value."
            )
        return (sums / moments.count).unflatten(2, (3, -1)).unflatten(1, (3, -1)), moments

    @torch.no_grad()
    def regression(self, scene: Iterable[Tile]) -> Regression:
        with_slopes, moments = self._products(scene)
        products, guides = with_slopes[:, :, :-2, :, :-2], len(self.optics.sensor.guide)
        ridge = torch.diag((_RIDGE * moments.std**2 + (FLAT * moments.mean) ** 2 + 1e-20)[:guides])
        jitter, agreement = _jitter_and_agreement(products[:, 1, :, 1], products[:, 2, :, 2], ridge)
        shares = torch.stack([1 - _smoothing(jitter), _smoothing(jitter)], 1)
        mixed = torch.einsum("bk,bkilj,bl->bij", shares, products[:, :2, :, :2], shares)
        gains = _gains(mixed, ridge)
        return Regression(
            jitter,
            agreement,
            self._kriging(jitter.nan_to_num()),
            (mixed[:, 1:, 1:] + ridge).permute(1, 2, 0),
            gains.T,
            mixed[:, 0, 0],
            _energies(mixed, gains)[1],
            _shift(with_slopes[:, 0, :, 0], gains, moments.count),
            moments.low.maximum(moments.mean - 3 * moments.std),
            moments.std,
        )

    def fit_locally(
        self, ms: Tensor, seen: list[Tensor], scene: Regression, bands: slice = slice(None)
    ) -> LocalFit:
        """Of these `bands`. `seen` is the guide as they see it."""
        gram, gains, smoothing = (
            x.to(ms)[..., bands, None, None] for x in (scene.gram, scene.gains, scene.smoothing)
        )
        high, *regressors = (_regressed(one[..., bands, :, :], smoothing) for one in (ms, *seen))
        evenly = _dot(gains, regressors)
        local_gram = [
            [WINDOW(one * other) + _PRIOR * gram[i, j] for j, other in enumerate(regressors[: i + 1])]
            for i, one in enumerate(regressors)
        ]
        misfit = high - evenly
        changes = _solve(local_gram, [WINDOW(one * misfit) for one in regressors])
        local = [gain + change for gain, change in zip(gains, changes, strict=True)]
        return LocalFit(local, high, _dot(local, regressors), evenly)

    def inject(self, ms: Tensor, guide: Tensor, scene: Regression) -> Injection:
        seen = self.seen(guide)
        fit = self.fit_locally(ms, seen, scene)
        details = [band - scene.krige(one) for band, one in zip(guide.split(1, -3), seen, strict=True)]
        even_detail = _dot(scene.gains.to(ms)[..., None, None], details)
        return Injection(scene.krige(ms), _dot(map(self.bilinear, fit.gains), details), even_detail, fit)


def _grey(guide: Tensor) -> Tensor:
    return guide if guide.shape[-3] == 1 else guide.mean(-3, keepdim=True)


def _regressed(coarse: Tensor, smoothing: Tensor) -> Tensor:
    """From the first of the `octaves` to the second, as `smoothing` goes from 0 to 1."""
    high = coarse - NEAR(coarse)
    if are_plain(smoothing) and not smoothing.any():
        return high
    twice = _TWICE(coarse)
    return torch.lerp(high, twice - _TWICE(twice), smoothing)


def _summed_products(images: Tensor, counted: Tensor) -> Tensor:
    """From (bands, n, h, w) images, the (bands, 3n, 3n) sums of the products of their `octaves`."""
    parts = torch.cat(octaves(images), 1).mul_(counted).flatten(2)
    pieces = (piece.double() for piece in parts.split(_SUMMED_AT_ONCE, 2))
    return torch.stack([piece @ piece.mT for piece in pieces]).sum(0)


def _gains(products: Tensor, ridge: Tensor) -> Tensor:
    """Least squares from (bands, n, n) mean products, of the band first and then of its regressors."""
    return torch.linalg.solve_ex(products[:, 1:, 1:] + ridge, products[:, 1:, 0]).result


def _energies(products: Tensor, gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean square of the fit, its mean product with the band, and the mean square of the misfit."""
    fit = torch.einsum("bi,bij,bj->b", gains, products[:, 1:, 1:], gains)
    cross = (gains * products[:, 0, 1:]).sum(1)
    return fit, cross, products[:, 0, 0] - 2 * cross + fit


def _jitter_and_agreement(middle: Tensor, finest: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The jitter and the agreement, from how the middle frequencies' gains fare in the finest detail."""
    gains = _gains(middle, ridge)
    (_, explained, middle_misfit), (fit, cross, misfit) = _energies(middle, gains), _energies(finest, gains)
    usual = middle_misfit * quotient(*(one.diagonal(0, 1, 2)[:, 1:].sum(1) for one in (finest, middle)))
    excess = quotient(misfit - _SLACK * finest[:, 0, 0], usual) - _ROUGH
    jitter = _AT_NYQUIST * excess.clamp(min=0)
    weights = quotient(explained, middle[:, 0, 0]) ** 2  # the bands most like the guide tell best
    agreement = (
        ((weights * quotient(cross, fit)).sum() + _AGREEMENT_PRIOR) / (weights.sum() + _AGREEMENT_PRIOR)
    ).clamp(0, 2)
    # Without agreement, all bands are smoothed more, and alike: what differed would show as colour.
    shortfall = (1 - agreement / _LEAST_AGREEMENT).clamp(min=0)
    jitter = torch.lerp(jitter, jitter.mean(), (2 * shortfall).clamp(max=1)) * (1 + 8 * shortfall)
    return jitter.clamp(max=_MOST_JITTER), agreement


def _shift(products: Tensor, gains: Tensor, pixels: int) -> Tensor:
    """Ridge regression of the misfit on the slopes, which come last in the (bands, n, n) `products`."""
    gain, misfit = gains.sum(1, keepdim=True), _energies(products[:, :-2, :-2], gains)[2][:, None]
    cross = products[:, 0, -2:] - torch.einsum("bi,bij->bj", gains, products[:, 1:-2, -2:])
    energy = products[:, -2:, -2:].diagonal(0, 1, 2)
    return (gain * cross / (gain**2 * energy + _SHIFT_PRIOR / pixels * misfit.abs() + 1e-20)).clamp(-1, 1).T


def _smoothing(jitter: Tensor) -> Tensor:
    """From 0, where the regression is of the high-pass parts, to 1, where it is of the middle frequencies."""
    return jitter / (jitter + _HALF_JITTER)


def _dot(left: Iterable[Tensor], right: Iterable[Tensor]) -> Tensor:
    (a, b), *rest = zip(left, right, strict=True)
    total = a * b
    for a, b in rest:
        total = torch.addcmul(total, a, b)
    return total


def _solve(lower: list[list[Tensor]], right: list[Tensor]) -> list[Tensor]:
    """A small positive definite system at every pixel, from its lower triangle, by elimination."""
    *others, (*column, pivot) = lower
    if not others:
        return [right[0] / pivot]
    factors = [entry / pivot for entry in column]
    rest = _solve(
        [[entry - factors[i] * column[j] for j, entry in enumerate(row)] for i, row in enumerate(others)],
        [value - factor * right[-1] for value, factor in zip(right[:-1], factors, strict=True)],
    )
    return [*rest, right[-1] / pivot - _dot(factors, rest)]
