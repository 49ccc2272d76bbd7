"""How a sensor sees: blur, reduce, expand. One class for each convention."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pansharp_lightning.errors import UserError, unknown
from pansharp_lightning.imaging import kernels
from pansharp_lightning.imaging.polyphase import Filter, pad
from pansharp_lightning.lazy_torch import Tensor, torch
from pansharp_lightning.sensor import Sensor

__all__ = ["CONVENTIONS", "Optics", "make_optics"]

Gains = Sequence[float] | None


class Optics(ABC):
    """The way between a sensor's fine grid (the guide's) and its coarse one (the MS's).

    `make_optics` makes one. Images are floating-point, in any units, and results keep their type and device,
    even under autocast. `gains` are MTF gains at the coarse grid's Nyquist frequency, between 0 and 1. One
    gain serves every band of an image, and an image of one band is filtered once for each gain.

    Args:
        sensor: It gives the ratio and the MTF gains.
    """

    convention: ClassVar[str]
    """Its name in `CONVENTIONS`."""
    wraps: ClassVar[bool] = False
    """Whether `expand` looks across an image's border to the opposite one."""

    def __init__(self, sensor: Sensor) -> None:
        self.sensor = sensor
        self.ratio = sensor.ratio

    @property
    @abstractmethod
    def centre(self) -> float:
        """Coarse pixel i is centred on fine pixel ratio·i + centre."""

    @property
    @abstractmethod
    def reduce_reach(self) -> int:
        """How far `blur`, `shrink` and the reductions look, in coarse pixels, with the sensor's gains."""

    @property
    def expand_reach(self) -> int:
        """How far `expand` looks, in coarse pixels."""
        return self._interpolator().reach

    @abstractmethod
    def blur(self, image: Tensor, gains: Gains = None) -> Tensor:
        """Filter by the MTF, on the same grid and with no shift.

        Args:
            image: (..., bands, height, width).
            gains: By default those of the sensor's MS bands.

        Returns:
            (..., bands, height, width).
        """

    @abstractmethod
    def reduce_densely(self, image: Tensor, gains: Gains = None) -> Tensor:
        """`reduce` for every shift at once: [..., ::ratio, ::ratio] of the result is `reduce(image)`.

        Args:
            image: (..., bands, ratio·height, ratio·width).
            gains: By default those of the sensor's MS bands.

        Returns:
            (..., bands, ratio·height, ratio·width).
        """

    @abstractmethod
    def reduce(self, image: Tensor, gains: Gains = None) -> Tensor:
        """What the MS sensor sees of a fine image: filter by the MTF, then sample on the coarse grid.

        Args:
            image: (..., bands, ratio·height, ratio·width).
            gains: By default those of the sensor's MS bands.

        Returns:
            (..., bands, height, width).
        """

    @abstractmethod
    def _interpolator(self) -> Filter: ...

    @property
    def interpolator(self) -> Filter:
        """The filter of `expand`."""
        return self._interpolator()

    def reduce_by_tensor(self, image: Tensor, gains: Tensor, least: float) -> Tensor:
        """`reduce` with gains that change in training. On a GPU, the host does not wait to read them.

        Args:
            image: (..., bands, ratio·height, ratio·width).
            gains: (bands,) or (1,), float64, on the image's device. No gradient reaches them.
            least: A lower bound on the gains, which sets the filter's length.

        Returns:
            (..., bands, height, width).
        """
        if gains.is_cpu:  # here they are free to read, and their filters are cached
            return self.reduce(image, gains.tolist())
        return self._reduce_on_device(image, gains.detach(), least)

    def _reduce_on_device(self, image: Tensor, gains: Tensor, least: float) -> Tensor:
        return self.reduce(image, gains.tolist())

    def reduce_guide(self, guide: Tensor) -> Tensor:
        """The guide of the Wald protocol.

        A PAN is reduced bicubically, as is the field's custom: vendors restore it, so it is far sharper than
        its instrument's MTF. A guide of several bands is multispectral itself, and is reduced by its MTF.

        Args:
            guide: (..., guide bands, ratio·height, ratio·width).

        Returns:
            (..., guide bands, height, width).
        """
        gains = self.sensor.guide_mtf
        return self.shrink(guide) if len(gains) == 1 else self.reduce(guide, gains)

    def shrink(self, image: Tensor) -> Tensor:
        """Antialiased bicubic reduction, centred on each block in every convention.

        Args:
            image: (..., bands, ratio·height, ratio·width).

        Returns:
            (..., bands, height, width).
        """
        return kernels.cubic_shrinking(self.ratio)(image)

    def expand(self, image: Tensor) -> Tensor:
        """Interpolate onto the fine grid with the convention's polynomial kernel.

        Args:
            image: (..., bands, height, width).

        Returns:
            (..., bands, ratio·height, ratio·width).
        """
        return self._interpolator()(image)

    def bicubic(self, image: Tensor) -> Tensor:
        """Interpolate onto the fine grid with Keys' cubic. It looks 2 coarse pixels far.

        Args:
            image: (..., bands, height, width).

        Returns:
            (..., bands, ratio·height, ratio·width).
        """
        return kernels.enlarging(kernels.cubic, 2, self.ratio, self.centre)(image)

    def bilinear(self, image: Tensor) -> Tensor:
        """Interpolate linearly onto the fine grid. It looks 1 coarse pixel far.

        Args:
            image: (..., bands, height, width).

        Returns:
            (..., bands, ratio·height, ratio·width).
        """
        return kernels.enlarging(kernels.linear, 1, self.ratio, self.centre)(image)

    def degrade(self, ms: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
        """The Wald protocol's inputs, for which `ms` itself is the reference.

        Args:
            ms: (..., bands, ratio·height, ratio·width).
            guide: (..., guide bands, ratio²·height, ratio²·width).

        Returns:
            The MS and the guide, each with sides `ratio` times as short.
        """
        return self.reduce(ms), self.reduce_guide(guide)

    def _gains(self, gains: Gains) -> tuple[float, ...]:
        return self.sensor.mtf if gains is None else tuple(gains)


class AreaOptics(Optics):
    """Pixels are areas, and a coarse one covers ratio² fine ones exactly, as in a georeferenced raster."""

    convention = "area"

    @property
    def centre(self) -> float:
        return (self.ratio - 1) / 2

    @property
    def reduce_reach(self) -> int:
        widest = kernels.mtf_sigma(min(self.sensor.mtf + self.sensor.guide_mtf), self.ratio)
        return max(2, math.ceil(math.floor(self.centre + 4 * widest) / self.ratio))

    def blur(self, image: Tensor, gains: Gains = None) -> Tensor:
        return self._low_pass(gains, 0.0, 1)(image)

    def reduce_densely(self, image: Tensor, gains: Gains = None) -> Tensor:
        return self._low_pass(gains, self.centre, 1)(image)

    def reduce(self, image: Tensor, gains: Gains = None) -> Tensor:
        return self._low_pass(gains, self.centre, self.ratio)(image)

    def _reduce_on_device(self, image: Tensor, gains: Tensor, least: float) -> Tensor:
        return kernels.gaussian_by_tensor(gains, least, self.ratio, self.centre)(image)

    def _low_pass(self, gains: Gains, centre: float, down: int) -> Filter:
        sigmas = tuple(kernels.mtf_sigma(gain, self.ratio) for gain in self._gains(gains))
        return kernels.gaussian(sigmas, centre, down)

    def _interpolator(self) -> Filter:
        return kernels.enlarging(kernels.lagrange, 6, self.ratio, self.centre)


class BlockOptics(AreaOptics):
    """The area grids with the degradation of DSen2 (Lanaras et al., 2018), which the S3 paper adopts.

    Whatever the sensor's gains: a Gaussian of 1/ratio fine pixels, then the mean of each block.
    """

    convention = "block"

    def reduce_guide(self, guide: Tensor) -> Tensor:
        return self.reduce(guide, self.sensor.guide_mtf)

    def _reduce_on_device(self, image: Tensor, gains: Tensor, least: float) -> Tensor:
        return self.reduce(image, [least] * len(gains))  # only their number matters

    def _low_pass(self, gains: Gains, centre: float, down: int) -> Filter:
        return kernels.block_mean(self.ratio, centre, down, len(self._gains(gains)))


class ToolboxOptics(Optics):
    """The MATLAB toolbox of Vivone et al.: coarse pixel i is a sample at fine pixel ratio·i + ratio/2.

    Its `expand` wraps around the image's borders, and its Wald guide is reduced bicubically.
    """

    convention = "toolbox"
    wraps = True

    def __init__(self, sensor: Sensor) -> None:
        if sensor.ratio not in (2, 4):
            raise UserError(
                f"The toolbox convention is defined at ratios 2 and 4, but sensor {sensor.name} has "
                f"{sensor.ratio}. Use the area convention."
            )
        super().__init__(sensor)

    @property
    def centre(self) -> float:
        return self.ratio // 2

    @property
    def reduce_reach(self) -> int:
        return math.ceil((self.centre + 20) / self.ratio)

    def blur(self, image: Tensor, gains: Gains = None) -> Tensor:
        if torch.jit.is_tracing():  # an FFT's size would stay as it was traced
            tables = [kernels.toolbox_mtf(gain, self.ratio) for gain in self._gains(gains)]
            return _convolve_directly(image, np.stack(tables))
        return convolve(image, self._kernels(gains, image))

    def reduce_densely(self, image: Tensor, gains: Gains = None) -> Tensor:
        return self._shifted_blur(image, self._kernels(gains, image))

    def reduce(self, image: Tensor, gains: Gains = None) -> Tensor:
        return self.reduce_densely(image, gains)[..., :: self.ratio, :: self.ratio].contiguous()

    def reduce_guide(self, guide: Tensor) -> Tensor:
        return self.shrink(guide)

    def _reduce_on_device(self, image: Tensor, gains: Tensor, least: float) -> Tensor:
        dense = self._shifted_blur(image, kernels.toolbox_mtfs_by_tensor(gains, self.ratio).to(image))
        return dense[..., :: self.ratio, :: self.ratio].contiguous()

    def _shifted_blur(self, image: Tensor, kernel: Tensor) -> Tensor:
        offset = self.ratio // 2
        return convolve(pad(image, 0, offset, "replicate"), kernel)[..., offset:, offset:]

    def _kernels(self, gains: Gains, image: Tensor) -> Tensor:
        return kernels.toolbox_mtfs(self._gains(gains), self.ratio).like(image)

    def _interpolator(self) -> Filter:
        return kernels.toolbox_interpolator(self.ratio)


CONVENTIONS: dict[str, type[Optics]] = {
    optics.convention: optics for optics in (AreaOptics, ToolboxOptics, BlockOptics)
}
"""Each convention's class of `Optics`, by name."""


def make_optics(sensor: Sensor, convention: str = "area") -> Optics:
    """The optics of a sensor under a convention.

    Args:
        sensor: From `load_sensor`.
        convention: `area` for georeferenced rasters; `toolbox` for PanCollection files and for comparing with
            papers; or `block`, which is `area` with the degradation of DSen2.

    Returns:
        An instance of the convention's class in `CONVENTIONS`.

    Examples:
        >>> import torch
        >>> from pansharp_lightning import load_sensor
        >>> optics = make_optics(load_sensor("ikonos"))  # 4 bands at ratio 4
        >>> ms = optics.reduce(torch.rand(4, 64, 64))
        >>> ms.shape, optics.expand(ms).shape
        (torch.Size([4, 16, 16]), torch.Size([4, 64, 64]))
    """
    if convention not in CONVENTIONS:
        raise unknown("convention", convention, CONVENTIONS)
    return CONVENTIONS[convention](sensor)


def convolve(image: Tensor, kernel: Tensor) -> Tensor:
    """Convolve with square (bands, size, size) kernels of odd size, by FFT, with replicated borders."""
    size, (height, width) = kernel.shape[-1], image.shape[-2:]
    padded = pad(image, size // 2, size // 2, "replicate")
    shape = [-(-side // 32) * 32 for side in padded.shape[-2:]]  # sizes with small factors are quick
    response = torch.fft.rfft2(kernel, shape)
    full = torch.fft.irfft2(torch.fft.rfft2(padded, shape) * response, shape)
    return full[..., size - 1 : size - 1 + height, size - 1 : size - 1 + width]


def _convolve_directly(image: Tensor, kernel: np.ndarray) -> Tensor:
    """`convolve` with no FFT."""
    bands, size, _ = kernel.shape
    padded = pad(image, size // 2, size // 2, "replicate")
    if bands > 1:
        padded = padded + padded.new_zeros(bands, 1, 1)  # spreads a single band
    taps = torch.as_tensor(kernel[:, None, ::-1, ::-1].copy(), dtype=image.dtype, device=image.device)
    with torch.autocast(image.device.type, enabled=False):
        result = torch.conv2d(padded.reshape(-1, bands, *padded.shape[-2:]), taps, groups=bands)
    return result.reshape(*padded.shape[:-2], *image.shape[-2:])
