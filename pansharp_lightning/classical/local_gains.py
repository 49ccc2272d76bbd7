"""The base of `auto`: detail injection with local gains, into bands that agree with the observed MS."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from pansharp_lightning.classical.statistics import FLAT, survey
from pansharp_lightning.imaging.fusion import Tile
from pansharp_lightning.imaging.kriging import kriging
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.polyphase import Filter

NEAR = Filter([1 / 4, 1 / 2, 1 / 4])
WINDOW = Filter([tap / 64 for tap in (1, 6, 15, 20, 15, 6, 1)])

_NOISE = 0.005
_PRIOR = 0.1  # the weight of the scene's gain in a local one, beside a window of the scene's mean contrast
_RIDGE = 1e-5  # of a guide band's variance


def high_pass(coarse: Tensor) -> Tensor:
    return coarse - NEAR(coarse)


class Regression(NamedTuple):
    """Of each band's high-pass part on those of the reduced guide bands, over the scene."""

    gram: Tensor
    """(guide bands, guide bands, bands): the regressors' mean products."""
    gains: Tensor
    """(guide bands, bands)"""
    energy: Tensor
    """(bands,): the variance of the high-pass part."""
    explained: Tensor
    """(bands,): how much of that the regression accounts for."""


class Injection(NamedTuple):
    """The parts of the result, each (batch, bands, height, width). It is `restored` + `detail`."""

    restored: Tensor
    detail: Tensor
    even_detail: Tensor
    """The detail by the scene's gains."""
    high: Tensor
    """On the coarse grid: the MS's high-pass part, then what the local gains and the scene's make of it."""
    predicted: Tensor
    evenly_predicted: Tensor


class LocalGains:
    """F = K(M) + Σ g·(P − K(reduce(P))), over the guide's bands P, where K is `kriging`.

    As reduce(K(x)) ≈ x, the detail adds next to nothing that the MS sensor would see. The gains g are the
    regression of M on reduce(P), both high-passed, in a small window; where that has little contrast, they
    tend to the scene's.
    """

    def __init__(self, optics: Optics) -> None:
        self.optics, self._krige = optics, kriging(optics, _NOISE)
        self.reach = optics.reduce_reach + max(self._krige.reach, NEAR.reach + WINDOW.reach + 1)

    def _seen(self, guide: Tensor) -> list[Tensor]:
        """Each guide band through the MTF of each MS band."""
        return [self.optics.reduce(band) for band in guide.split(1, -3)]

    @torch.no_grad()
    def regression(self, scene: Iterable[Tile]) -> Regression:
        ratio = self.optics.ratio
        high, guide, *seen = survey(
            scene,
            lambda ms, guide: [high_pass(ms), guide[:, ::ratio, ::ratio], *map(high_pass, self._seen(guide))],
        )
        ridge = torch.diag(_RIDGE * guide.std**2 + (FLAT * guide.level) ** 2 + 1e-20)
        gram = (
            torch.stack([torch.stack([one.cov(other) for other in seen]) for one in seen]) + ridge[..., None]
        )
        cross = torch.stack([one.cov(high) for one in seen])
        gains = torch.linalg.solve(gram.permute(2, 0, 1), cross.T).T
        return Regression(gram, gains, high.std**2, (gains * cross).sum(0))

    def inject(self, ms: Tensor, guide: Tensor, scene: Regression) -> Injection:
        gram, gains = (values.to(ms)[..., None, None] for values in (scene.gram, scene.gains))
        seen, high = self._seen(guide), high_pass(ms)
        regressors = [high_pass(one) for one in seen]
        evenly = _dot(gains, regressors)
        local_gram = [
            [WINDOW(one * other) + _PRIOR * gram[i, j] for j, other in enumerate(regressors[: i + 1])]
            for i, one in enumerate(regressors)
        ]
        changes = _solve(local_gram, [WINDOW(one * (high - evenly)) for one in regressors])
        local = [gain + change for gain, change in zip(gains, changes, strict=True)]
        details = [band - self._krige(one) for band, one in zip(guide.split(1, -3), seen, strict=True)]
        detail = _dot(map(self.optics.bilinear, local), details)
        return Injection(self._krige(ms), detail, _dot(gains, details), high, _dot(local, regressors), evenly)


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
