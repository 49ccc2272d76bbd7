"""The generalised Laplacian pyramid: the detail is P − L, with L = expand(reduce(P)) by each band's MTF."""

from pansharp_lightning.classical.base import Classical
from pansharp_lightning.classical.injection import Ratio, Sum, additive, least_deviation, matched_by_low_pass
from pansharp_lightning.classical.statistics import Affine, Tiles, Variable, larger, quotient, statistics_of
from pansharp_lightning.imaging.fusion import LocalFunction


class MTFGLP(Classical):
    """F = U + P′ − L′, with P matched to each band. Aiazzi et al. (2006)."""

    def _match(self, scene: Tiles) -> tuple[Affine, Affine, Variable]:
        """What takes P to P′, what takes reduce(P) to reduce(P′), and the statistics of U."""
        filters, ratio = self._filters, self.optics.ratio
        up, low, pan = statistics_of(scene, lambda ms, pan: (filters.sampled(ms), filters.gauss(pan), pan))
        match = matched_by_low_pass(pan, low, up, ratio)
        sums = filters.sums(up.mean)
        return match, Affine(match.scale, match.offset * sums), up

    def _fit(self, scene: Tiles) -> LocalFunction:
        sharp, low, _ = self._match(scene)
        return Sum(self.optics.interpolator, lambda ms, pan: ms - low(self._filters.reduce(pan)), sharp)


class MTFGLPHPM(MTFGLP):
    """F = U·P′/L′, high-pass modulation with P matched to each band. Vivone et al. (2014)."""

    def _fit(self, scene: Tiles) -> LocalFunction:
        sharp, low, up = self._match(scene)
        return Ratio(
            self.optics.interpolator, sharp, lambda ms, pan: low(self._filters.reduce(pan)), up.level
        )


class MTFGLPCBD(Classical):
    """F = U + g·(P − L), with g = cov(U, L) / var(L) over the scene: GS2-GLP. Aiazzi et al. (2006)."""

    def _regress(self, scene: Tiles) -> tuple[Affine, Variable]:
        sampled, reduce = self._filters.sampled, self._filters.reduce
        up, low, pan = statistics_of(scene, lambda ms, pan: (sampled(ms), sampled(reduce(pan)), pan))
        gain = quotient(up.cov(low), larger(low.std, least_deviation(pan, self.optics.ratio)) ** 2)
        return Affine(gain, up.mean - gain * pan.mean), up

    def _fit(self, scene: Tiles) -> LocalFunction:
        line, _ = self._regress(scene)
        return additive(self.optics, line.scale, lambda ms, pan: self._filters.reduce(pan))


class MTFGLPHPMR(MTFGLPCBD):
    """F = U·(P + c)/(L + c), c = mean(U)/g − mean(P), g = cov(U, L) / var(L). Vivone et al. (2018a)."""

    def _fit(self, scene: Tiles) -> LocalFunction:
        line, up = self._regress(scene)  # g·(P + c), which stays finite where g is 0
        return Ratio(
            self.optics.interpolator, line, lambda ms, pan: line(self._filters.reduce(pan)), up.level
        )


class MTFGLPFS(Classical):
    """F = U + g·(P − L), with the full-scale gain g = cov(U, P) / cov(L, P). Vivone et al. (2018b)."""

    def _fit(self, scene: Tiles) -> LocalFunction:
        sampled, projected, reduce = self._filters.sampled, self._filters.projected, self._filters.reduce
        up, low, seen, pan = statistics_of(
            scene, lambda ms, pan: (sampled(ms), sampled(reduce(pan)), projected(pan), pan)
        )
        floor = least_deviation(pan, self.optics.ratio) ** 2
        gain = quotient(up.cov(seen), larger(low.cov(seen), floor))
        return additive(self.optics, gain, lambda ms, pan: reduce(pan))
