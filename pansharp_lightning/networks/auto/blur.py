"""How sharp the MS really is, from how it compares with the guide."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pansharp_lightning.imaging import kernels
from pansharp_lightning.imaging.fusion import Tile
from pansharp_lightning.imaging.moments import Moments
from pansharp_lightning.imaging.optics import Optics, make_optics
from pansharp_lightning.imaging.polyphase import Filter

_RISES = tuple(step / 50 for step in range(10))
_ERROR_MARGIN = 0.06  # real pairs that were degraded with the stated gains show a rise of up to this
_LEAST_PIXELS = 256
_SMOOTH = Filter([1 / 4, 1 / 2, 1 / 4])


def with_gains_raised(optics: Optics, rise: float) -> Optics:
    """The optics with every band's MTF gain so much higher."""
    bands = tuple(replace(band, mtf=min(band.mtf + rise, max(band.mtf, 0.9))) for band in optics.sensor.ms)
    return make_optics(replace(optics.sensor, ms=bands), optics.convention)


@torch.no_grad()
def estimate_mtf_rise(tiles: Sequence[Tile], optics: Optics) -> float:
    """By how much the MS's MTF gains lie above the sensor's, up to 0.12.

    The gains are those under which the reduced guide best explains the bands' high-pass parts. Lower gains
    than the sensor's are never reported: a shift looks like blur too, and undoing blur that is not there
    makes halos.
    """
    sensor, bands = optics.sensor, len(optics.sensor.bands)
    gains = [[_seen_from_guide(min(one + rise, 0.9), one, optics) for one in sensor.mtf] for rise in _RISES]
    nodes, blends = _interpolation(torch.tensor(gains, dtype=torch.float64))
    moments = Moments(bands + len(sensor.guide) * len(nodes))
    for ms, guide, counted in tiles:
        images = torch.cat([ms, *(optics.reduce(band, nodes) for band in guide.split(1))])
        moments.add(images - _SMOOTH(images), counted)
    if moments.count < _LEAST_PIXELS * 4 // optics.ratio:
        return 0.0
    # For each rise and band, the band itself and its regressors as sums of the images.
    sums = torch.zeros(len(_RISES), bands, 1 + len(sensor.guide), len(moments.mean), dtype=torch.float64)
    sums[:, :, 0, :bands] = torch.eye(bands)
    sums[:, :, 1:, bands:] = torch.kron(torch.eye(len(sensor.guide)), blends[:, :, None])
    misfits = _unexplained(sums @ moments.covariance @ sums.mT).log().sum(1).tolist()
    best = min(range(len(_RISES)), key=lambda number: round(misfits[number], 3))
    return round(max(_RISES[best] - _ERROR_MARGIN, 0.0), 2)


def _seen_from_guide(gain: float, stated: float, optics: Optics) -> float:
    """The gain that takes the guide to a band of this `gain`. A PAN comes restored: its MTF is left out."""
    guide, ratio = optics.sensor.guide_mtf, optics.ratio
    if len(guide) == 1:
        return gain
    extra = kernels.mtf_sigma(stated, 1) ** 2 - kernels.mtf_sigma(sum(guide) / len(guide), 1) ** 2
    return min(gain * math.exp(-0.5 * extra * (math.pi / ratio) ** 2), 0.95)


def _interpolation(gains: Tensor) -> tuple[list[float], Tensor]:
    """A few gains, and along a new last axis the weights with which their filters add up to each of `gains`.

    A Gaussian's response is the exponential of a multiple of the gain's logarithm, so a polynomial through
    Chebyshev's nodes follows it closely.
    """
    wanted = gains.log()
    low, span = float(wanted.min()), max(float(wanted.max() - wanted.min()), 1e-3)
    count = 4 + math.ceil(2 * span)
    nodes = (1 + torch.cos((torch.arange(count, dtype=torch.float64) + 0.5) * math.pi / count)) / 2
    powers = torch.arange(count)
    blends = ((wanted - low) / span)[..., None] ** powers @ torch.linalg.inv(nodes[:, None] ** powers)
    return (low + span * nodes).exp().tolist(), blends


def _unexplained(covariance: Tensor) -> Tensor:
    """From (..., n, n), the share of the first image's variance that a regression on the others leaves."""
    std = covariance.diagonal(0, -2, -1).clamp(min=1e-60).sqrt()
    correlation = covariance / (std[..., None] * std[..., None, :])
    cross, inverse = (
        correlation[..., 1:, :1],
        torch.linalg.pinv(correlation[..., 1:, 1:], rtol=1e-6, hermitian=True),
    )
    explained: Tensor = (cross.mT @ inverse @ cross)[..., 0, 0]
    return (1 - explained).clamp(min=1e-3)
