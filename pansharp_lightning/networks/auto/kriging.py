"""Interpolation that also undoes the MTF: the likeliest fine image, given what the MS sensor saw of it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pansharp_lightning.imaging.cached_tensor import CachedTensor
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.networks.auto.quick_filter import QuickFilter

RADIUS = 5
"""How far it looks, in coarse pixels."""

_WHITE_NOISE = 0.005
_JITTER = np.array([6, -4, 1]) / 16  # the covariances of a noise whose spectrum is sin⁴(πf)


class Kriging:
    """Makes K, for each band, such that reduce(K(M)) is M but for noise: back-projection in closed form.

    Along each axis the scene is taken for a random walk, whose 1/f² spectrum is that of sharp edges, and K is
    its best linear unbiased estimate. Variances are in units of half that of the walk's step from one coarse
    pixel to the next.
    """

    def __init__(self, optics: Optics) -> None:
        ratio, margin = optics.ratio, RADIUS + optics.reduce_reach
        side = (2 * margin + 1) * ratio
        lines = torch.eye(side, dtype=torch.float64, device="cpu")[:, None, None].expand(-1, 1, ratio, -1)
        sees = optics.reduce(lines)[:, :, 0, margin - RADIUS : margin + RADIUS + 1].permute(1, 2, 0).numpy()
        sees = sees / sees.sum(2, keepdims=True)
        covariance = -np.abs(np.arange(side)[:, None] - np.arange(side)) / ratio
        bands, count, _ = sees.shape
        system, wanted = np.ones((bands, count + 1, count + 1)), np.ones((bands, count + 1, ratio))
        system[:, :-1, :-1] = sees @ covariance @ sees.transpose(0, 2, 1) + _WHITE_NOISE * np.eye(count)
        system[:, -1, -1] = 0  # this row makes the taps sum to 1
        wanted[:, :-1] = sees @ covariance[:, margin * ratio : (margin + 1) * ratio]
        distance = np.abs(np.arange(count)[:, None] - np.arange(count))
        blue = np.pad(np.pad(_JITTER, (0, count))[distance], (0, 1))
        self._system, self._blue, self._wanted = map(CachedTensor, (system, blue, wanted))

    def __call__(self, jitter: Sequence[float] | Tensor) -> QuickFilter:
        """`jitter` is each band's noise at the Nyquist frequency, of the kind that resampling leaves."""
        noise = torch.as_tensor(jitter, dtype=torch.float64)[:, None, None]
        system = self._system.like(noise) + noise * self._blue.like(noise)
        return QuickFilter(torch.linalg.solve_ex(system, self._wanted.like(noise)).result[:, :-1].mT)
