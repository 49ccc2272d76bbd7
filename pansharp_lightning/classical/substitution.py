"""Component substitution: the detail is P − I, where the intensity I is a mix of the bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pansharp_lightning.classical.base import Classical
from pansharp_lightning.classical.injection import Ratio, Sum, least_deviation, matched_by_low_pass
from pansharp_lightning.classical.statistics import (
    Affine,
    Mix,
    Tiles,
    Variable,
    column,
    larger,
    percentile,
    quotient,
    solve,
    solve_non_negative,
    statistics_of,
)
from pansharp_lightning.errors import UserError, require_number
from pansharp_lightning.imaging.arrays import Values, library_of, like
from pansharp_lightning.imaging.fusion import LocalFunction
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.polyphase import pad
from pansharp_lightning.lazy_torch import Tensor, torch


class _Component(NamedTuple):
    """The intensity of a scene, with the statistics of the scene."""

    image: LocalFunction
    """M and P to the intensity on the coarse grid."""
    intensity: Variable
    up: Variable
    pan: Variable
    match: Affine
    """P to P′, which takes the place of the intensity."""


class _Substitution(Classical):
    @property
    def reach(self) -> int:
        if self._pan_per_band:
            return super().reach
        return max(self.optics.expand_reach, self.optics.reduce_reach)

    def _component(self, scene: Tiles) -> _Component:
        """No mix of the bands imitates a PAN made by regression: its intensity is reduce(P) itself."""
        if not self._pan_per_band:
            return self._mixed(scene)
        sampled, reduce = self._filters.sampled, self._filters.reduce
        up, low, pan = statistics_of(scene, lambda ms, pan: (sampled(ms), sampled(reduce(pan)), pan))
        same = Affine.scaling(_ones(up.mean))
        return _Component(lambda ms, pan: reduce(pan), low, up, pan, same)

    def _mixed(self, scene: Tiles) -> _Component:
        up, pan = statistics_of(scene, lambda ms, pan: (self._filters.sampled(ms), pan))
        return _matched(Mix.of(_ones(up.mean) / len(up.mean)), up, pan)


def _ones(each: Values) -> Values:
    return library_of(each).ones_like(each)


def _matched(mix: Mix, up: Variable, pan: Variable) -> _Component:
    intensity = up.mixed(mix)
    return _Component(lambda ms, pan: mix(ms), intensity, up, pan, pan.matched(intensity))


class IHS(_Substitution):
    """F = U + P′ − I, with I the mean of the bands and P matched to it: GIHS. Tu et al. (2001)."""

    def _gain(self, part: _Component) -> Values:
        return _ones(part.up.mean)

    def _fit(self, scene: Tiles) -> LocalFunction:
        part = self._component(scene)
        gain, scale, offset = self._gain(part), part.match.scale, part.match.offset

        def rest(ms: Values, pan: Values) -> Values:
            return ms - column(gain, ms) * (part.image(ms, pan) - column(offset, ms))

        return Sum(self.optics.interpolator, rest, Affine.scaling(gain * scale))


class GS(IHS):
    """F = U + g·(P′ − I), with g = cov(U, I) / var(I): Gram-Schmidt. Laben and Brower (2000)."""

    def _gain(self, part: _Component) -> Values:
        return part.up.slope(part.intensity)


class GSA(GS):
    """Gram-Schmidt with I the regression of the reduced P on M, and P only centred. Aiazzi et al. (2007)."""

    def _gain(self, part: _Component) -> Values:
        floor = least_deviation(part.pan, self.optics.ratio)
        return quotient(part.up.cov(part.intensity), larger(part.intensity.std, floor) ** 2)

    def _mixed(self, scene: Tiles) -> _Component:
        filters = self._filters
        ms, low, up, pan = statistics_of(
            scene, lambda ms, pan: (ms, filters.decimated(pan), filters.sampled(ms), pan)
        )
        part = _matched(low.regression(ms), up, pan)
        return part._replace(match=Affine(_ones(pan.mean), part.intensity.mean - pan.mean))


class AIHS(_Substitution):
    """F = U + h·(P′ − I), with non-negative weights in I and h = exp(−λ / (|∇P|⁴ + ε)), which is 1 on edges.

    P is scaled to a peak of 1 in the gradient, and λ = 10⁻⁹, ε = 10⁻¹⁰. Rahmani et al. (2010).
    """

    def _mixed(self, scene: Tiles) -> _Component:
        filters = self._filters
        up, seen, pan = statistics_of(
            scene, lambda ms, pan: (filters.sampled(ms), filters.projected(pan), pan)
        )
        weights = solve_non_negative(up.products(up), up.products(seen)[:, 0])
        # I is put into the bands' units, as the detail is added to them with no gain.
        return _matched(Mix.of(quotient(weights, weights.sum())), up, pan)

    def _fit(self, scene: Tiles) -> LocalFunction:
        part = self._component(scene)
        unit = quotient(torch.ones(()), part.pan.peak)

        def local(ms: Tensor, pan: Tensor) -> Tensor:
            p = pad(pan * column(unit, pan), 1, 1, "replicate")
            slope = ((p[:, 2:, 1:-1] - p[:, :-2, 1:-1]) ** 2 + (p[:, 1:-1, 2:] - p[:, 1:-1, :-2]) ** 2) / 4
            edges = torch.exp(-1e-9 / (slope**2 + 1e-10))
            detail = part.match(pan).sub_(self.optics.expand(part.image(ms, pan)))
            return self.optics.expand(ms).addcmul_(edges, detail)

        return local


class Brovey(_Substitution):
    """F = U·P′/I, with I the mean of the bands and P matched to it. Gillespie et al. (1987).

    Args:
        optics: The sensor's bands, ratio and filters, under a convention.
        weights: One for each band in use. With them it is GDAL's weighted Brovey, in which I = Σ w·U and P is
            not matched.
    """

    def __init__(self, optics: Optics, weights: Sequence[float] | None = None) -> None:
        super().__init__(optics)
        self.weights = None if weights is None else self._checked_weights(weights)

    def _checked_weights(self, weights: Sequence[float]) -> tuple[float, ...]:
        sensor = self.optics.sensor
        if self._pan_per_band:
            raise UserError(
                f"weights describe one PAN, but sensor {sensor.name} has {len(sensor.guide)} guide bands. "
                "Leave the weights out."
            )
        values = weights.tolist() if hasattr(weights, "tolist") else weights
        if isinstance(values, str) or not isinstance(values, Sequence) or len(values) != len(sensor.bands):
            raise UserError(
                f"weights is {values!r}, but must list one number for each of the {len(sensor.bands)} "
                f"bands in use: {', '.join(sensor.band_names)}."
            )
        checked = tuple(require_number(f"weights[{band}]", value) for band, value in enumerate(values))
        if not any(checked):
            raise UserError("weights are all 0. Give at least one band a positive weight.")
        return checked

    def _fit(self, scene: Tiles) -> LocalFunction:
        part = self._component(scene)
        if self.weights is not None:
            mix = Mix.of(like(np.array(self.weights), part.up.mean))
            part = part._replace(image=lambda ms, pan: mix(ms), match=Affine.scaling(_ones(part.pan.mean)))
        return Ratio(self.optics.interpolator, part.match, part.image, part.up.level)


class BTH(_Substitution):
    """F = max(U − h, 0)·P′/I + h: Brovey on bands cleared of their haze h. Lolli et al. (2017).

    I mixes U − h with the weights that regress the low-passed P on U.
    """

    def _fit(self, scene: Tiles) -> LocalFunction:
        part, haze = self._hazy(scene)
        return Ratio(self.optics.interpolator, part.match, part.image, part.up.level, haze)

    def _hazy(self, scene: Tiles) -> tuple[_Component, Values]:
        filters = self._filters
        if self._pan_per_band:
            part = self._component(scene)
            haze = self._haze(scene, part.up)
            clear = Affine(_ones(haze), -haze)
            return part._replace(image=lambda ms, pan: clear(self._filters.reduce(pan)), match=clear), haze
        up, low, pan = statistics_of(scene, lambda ms, pan: (filters.sampled(ms), filters.gauss(pan), pan))
        haze = self._haze(scene, up)
        # The ratio ignores the scale of I, but its guard needs I in the bands' units.
        weights = solve(up.products(up), up.products(low)).T * quotient(up.level.mean(), low.level)
        part = _matched(Mix(weights, -weights @ haze), up, pan)
        scale = matched_by_low_pass(pan, low, part.intensity, self.optics.ratio).scale
        return part._replace(match=Affine(scale, part.intensity.mean - scale * low.mean)), haze

    def _haze(self, scene: Tiles, up: Variable) -> Values:
        """Each band's minimum; for blue, green, red and NIR sensors, a share of its first percentile."""
        sensor = self.optics.sensor
        if len(sensor.ms) != 4:
            return up.low
        by_wavelength = sorted(range(4), key=lambda band: sensor.ms[band].range_nm or (0, 0))
        shares = [(0.95, 0.45, 0.40, 0.05)[by_wavelength.index(band)] for band in sensor.selection]
        dark = percentile(scene, self._filters.sampled, up, 1)
        return library_of(dark).minimum(dark * like(shares, dark), dark)
