"""The detail maps of Azarang and Kehtarnavaz (2020), whose intensity is not linear in the bands."""

from typing import NamedTuple

from pansharp_lightning.classical.base import Classical
from pansharp_lightning.classical.injection import least_deviation
from pansharp_lightning.classical.statistics import Affine, Mix, Tiles, column, quotient, statistics_of
from pansharp_lightning.imaging.fusion import LocalFunction
from pansharp_lightning.lazy_torch import Tensor, torch


class _Intensities(NamedTuple):
    mix: Mix
    """From the bands and the products of neighbours to each band's intensity."""
    match: Affine
    gain: Tensor


class IDMBase(Classical):
    """F = U + g·(P′ − I), with an intensity I for each band, P matched to it, and g = cov(U, I) / var(I).

    I is the regression of the MTF-filtered P on all the bands, and on the band's products with its two
    spectral neighbours: Eq. 4 to 6 of the IDM-DAE paper, without its autoencoder.
    """

    def _terms(self, bands: Tensor) -> Tensor:
        """The bands, and then the product of each with the next in the sensor's order."""
        ordered = torch.stack([bands[band] for band in self._order])
        return torch.cat([bands, ordered[:-1] * ordered[1:]])

    @property
    def _order(self) -> list[int]:
        selection = self.optics.sensor.selection
        return sorted(range(len(selection)), key=selection.__getitem__)

    def _intensities(self, scene: Tiles) -> _Intensities:
        sampled, reduce = self._filters.sampled, self._filters.reduce
        terms, low, pan = statistics_of(
            scene, lambda ms, pan: (self._terms(sampled(ms)), sampled(reduce(pan)), pan), in_training=True
        )
        count = len(self._order)
        pick = torch.ones_like(terms.mean).diag()
        weights = torch.zeros_like(pick[:count])
        for rank, band in enumerate(self._order):
            own = torch.cat([pick[:count], pick[count + max(rank - 1, 0) : count + rank + 1]])
            regressors = terms.mixed(Mix(own, own.new_zeros(len(own))))
            weights[band] = low.regression(regressors).weights[band] @ own
        mix = Mix(weights, low.mean - weights @ terms.mean)
        up, intensity = terms.mixed(Mix(pick[:count], pick.new_zeros(count))), terms.mixed(mix)
        variance = torch.maximum(intensity.std, least_deviation(pan, self.optics.ratio)) ** 2
        return _Intensities(mix, pan.matched(intensity, low.std), quotient(up.cov(intensity), variance))

    def _fit(self, scene: Tiles) -> LocalFunction:
        mix, match, gain = self._intensities(scene)

        def local(ms: Tensor, pan: Tensor) -> Tensor:
            up = self.optics.expand(ms)
            return up + column(gain, ms) * (match(pan) - mix(self._terms(up)))

        return local


class IDMPairs(IDMBase):
    """What the autoencoder of IDM-DAE learns from: each band's I, and after them each band's P′."""

    def _fit(self, scene: Tiles) -> LocalFunction:
        mix, match, _ = self._intensities(scene)
        return lambda ms, pan: torch.cat([mix(self._terms(self.optics.expand(ms))), match(pan)])
