"""Interpolation that also undoes the MTF: the likeliest fine image, given what the MS sensor saw of it."""

import numpy as np
import torch

from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.polyphase import Filter

_RADIUS = 4  # coarse pixels


def kriging(optics: Optics, noise: float) -> Filter:
    """K, for each band, such that reduce(K(M)) is M but for noise: back-projection in closed form.

    Along each axis the scene is taken for a random walk, whose 1/f² spectrum is that of sharp edges, and K is
    its best linear unbiased estimate. `noise` is the MS's variance over half that of the walk's step from
    one coarse pixel to the next.
    """
    ratio, margin = optics.ratio, _RADIUS + optics.reduce_reach
    side, count = (2 * margin + 1) * ratio, 2 * _RADIUS + 1
    lines = torch.eye(side, dtype=torch.float64, device="cpu")[:, None, None].expand(-1, 1, ratio, -1)
    responses = (
        optics.reduce(lines)[:, :, 0, margin - _RADIUS : margin + _RADIUS + 1].permute(1, 2, 0).numpy()
    )
    positions = np.arange(side)
    covariance = -np.abs(positions[:, None] - positions) / ratio
    taps = []
    for response in responses:
        sees = response / response.sum(1, keepdims=True)
        system, wanted = np.ones((count + 1, count + 1)), np.ones((count + 1, ratio))
        system[:count, :count], system[count, count] = sees @ covariance @ sees.T + noise * np.eye(count), 0
        wanted[:count] = sees @ covariance[:, margin * ratio : (margin + 1) * ratio]
        taps.append(np.linalg.solve(system, wanted)[:count].T)  # the last row makes the taps sum to 1
    return Filter(np.stack(taps))
