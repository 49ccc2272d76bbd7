"""The shapes of the filters: interpolation kernels and MTF-matched Gaussians."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from pansharp_lightning.imaging.cached_tensor import CachedTensor
from pansharp_lightning.imaging.polyphase import Border, Filter
from pansharp_lightning.lazy_torch import Tensor, torch

Kernel = Callable[[np.ndarray], np.ndarray]

# Half of the odd taps of the 23-tap interpolator (Aiazzi et al., 2002), at offsets 1, 3, ... 11.
_HALF_BAND = (
    0.305334091185,
    -0.072698593239,
    0.021809577942,
    -0.005192756653,
    0.000807762146,
    -0.000060081482,
)

_BINS = np.arange(-20, 21)  # of the toolbox's filters
_KAISER = np.interp(np.hypot(_BINS[:, None], _BINS), _BINS, np.kaiser(41, 0.5), right=0)
_WINDOW = CachedTensor(_KAISER)
_INVERSE_DFT = CachedTensor(np.cos(2 * np.pi * np.outer(_BINS, _BINS) / 41) / 41)


def linear(distance: np.ndarray) -> np.ndarray:
    """The triangle of linear interpolation. Radius 1."""
    return np.maximum(1 - np.abs(distance), 0)


def cubic(distance: np.ndarray) -> np.ndarray:
    """Keys' cubic with a = −0.5, as in MATLAB and GDAL (PyTorch's has −0.75). Radius 2."""
    d = np.abs(distance)
    return np.where(
        d <= 1, (1.5 * d - 2.5) * d * d + 1, np.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0)
    )


def lagrange(distance: np.ndarray, radius: int = 6) -> np.ndarray:
    """The polynomial through the nearest 2·radius samples. Radius 6 is the 23-tap interpolator's."""
    d = np.abs(distance)
    weight = np.ones_like(d, dtype=np.float64)
    for step in range(1 - radius, radius + 1):
        node = np.floor(d) + step
        weight *= np.where(node == 0, 1, 1 - d / np.where(node == 0, 1, node))
    return np.where(d < radius, weight, 0)


@cache
def enlarging(kernel: Kernel, radius: int, ratio: int, centre: float) -> Filter:
    """Interpolation that puts coarse sample i at fine position ratio·i + centre."""
    positions = (np.arange(ratio) - centre) / ratio
    return Filter(kernel(positions[:, None] - np.arange(-radius, radius + 1)))


@cache
def cubic_shrinking(ratio: int, centre: float | None = None) -> Filter:
    """Antialiased bicubic reduction onto ratio·i + centre. By default as MATLAB's imresize: on each block."""
    centre = (ratio - 1) / 2 if centre is None else centre
    offsets = np.arange(math.floor(centre - 2 * ratio) + 1, math.ceil(centre + 2 * ratio))
    taps = cubic((offsets - centre) / ratio)
    return Filter(taps / taps.sum(), int(offsets[0]), ratio)


def mtf_sigma(gain: float, ratio: float) -> float:
    """The deviation, in fine pixels, of the Gaussian with this gain at the coarse grid's Nyquist."""
    return ratio * math.sqrt(-2 * math.log(gain)) / math.pi


@cache
def gaussian(sigmas: tuple[float, ...], centre: float = 0.0, down: int = 1) -> Filter:
    """A normalised Gaussian for each band, cut at four deviations, centred at down·i + centre."""
    radius = max(4 * max(sigmas), 1)
    offsets = np.arange(math.ceil(centre - radius), math.floor(centre + radius) + 1)
    sigma, distance = np.array(sigmas)[:, None], np.abs(offsets - centre)
    # Each band is cut at its own radius, so that its filter is the same whatever bands are beside it.
    taps = np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= np.maximum(4 * sigma, 1))
    return Filter((taps / taps.sum(1, keepdims=True))[:, None], int(offsets[0]), down)


def gaussian_by_tensor(gains: Tensor, least: float, ratio: int, centre: float) -> Filter:
    """The reducing `gaussian` of these MTF gains, made on their device, and long enough for gain `least`."""
    radius = max(4 * mtf_sigma(least, ratio), 1)
    first = math.ceil(centre - radius)
    offsets = torch.arange(first, math.floor(centre + radius) + 1, dtype=gains.dtype, device=gains.device)
    sigma, distance = ratio * (-2 * gains[:, None].log()).sqrt() / math.pi, (offsets - centre).abs()
    taps = (-0.5 * (distance / sigma).square()).exp() * (distance <= (4 * sigma).clamp(min=1))
    return Filter((taps / taps.sum(1, keepdim=True))[:, None], first, ratio)


@cache
def block_mean(ratio: int, centre: float, down: int, bands: int) -> Filter:
    """A Gaussian of 1/ratio pixels, then the mean of the ratio² block centred at down·i + centre."""
    box = np.clip((ratio + 1) / 2 - np.abs(np.arange(-ratio, ratio + 1) - centre), 0, 1) / ratio
    taps = np.convolve(box, gaussian((1 / ratio,)).table[0, 0])
    return Filter(np.tile(taps, (bands, 1, 1)), down=down)


@cache
def toolbox_mtf(gain: float, ratio: int, span: int = 40) -> np.ndarray:
    """The reference toolbox's 41×41 MTF filter: a sampled Gaussian response under a round Kaiser window.

    As there, it is not renormalised and sums to about 0.998. The toolbox's auxiliary low-pass has span 41.
    """
    radius = np.hypot(_BINS[:, None], _BINS)
    sigma = span / (2 * ratio) / math.sqrt(-2 * math.log(gain))
    impulse = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(np.exp(-0.5 * (radius / sigma) ** 2)))).real
    return impulse * _KAISER


@cache
def toolbox_mtfs(gains: tuple[float, ...], ratio: int, span: int = 40) -> CachedTensor:
    """A `toolbox_mtf` for each gain, (gains, 41, 41)."""
    return CachedTensor(np.stack([toolbox_mtf(gain, ratio, span) for gain in gains]))


def toolbox_mtfs_by_tensor(gains: Tensor, ratio: int) -> Tensor:
    """`toolbox_mtfs`, made on the gains' device. Before its window, the filter is separable."""
    bins = torch.arange(-20, 21, dtype=gains.dtype, device=gains.device)
    impulse = gains[:, None] ** (bins * ratio / 20).square() @ _INVERSE_DFT.like(gains)
    return impulse[:, :, None] * impulse[:, None] * _WINDOW.like(gains)


@cache
def toolbox_interpolator(ratio: int, border: Border = "circular") -> Filter:
    """The toolbox's `interp23tap` at ratio 2 or 4, as one filter: sample i lands at ratio·i + ratio/2."""
    doubling = np.zeros(23)
    doubling[11] = 1
    doubling[12::2] = doubling[10::-2] = 2 * np.array(_HALF_BAND)
    response = doubling
    if ratio == 4:
        spread = np.zeros(45)
        spread[::2] = doubling
        response = np.convolve(spread, doubling)
    half = len(response) // 2
    radius = (half + ratio // 2) // ratio
    distance = np.arange(ratio)[:, None] - ratio // 2 - ratio * np.arange(-radius, radius + 1)
    return Filter(np.interp(distance, np.arange(-half, half + 1), response, left=0, right=0), border=border)
