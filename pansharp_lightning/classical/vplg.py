"""VPLG (Fu, Lin, Huang and Ding, 2019), "A Variational Pan-Sharpening With Local Gradient Constraints"."""

import math

import numpy as np

from pansharp_lightning.classical.base import Classical
from pansharp_lightning.classical.statistics import FLAT, Tiles, column, quotient, statistics_of
from pansharp_lightning.errors import require_count, require_number
from pansharp_lightning.imaging import kernels
from pansharp_lightning.imaging.cached_tensor import CachedTensor
from pansharp_lightning.imaging.fusion import LocalFunction
from pansharp_lightning.imaging.optics import Optics, convolve
from pansharp_lightning.imaging.polyphase import Filter
from pansharp_lightning.lazy_torch import Tensor, torch


class _GradientModel:
    """Along one axis, a band's gradient as a·∇P + c in each window, averaged over the windows."""

    def __init__(self, pan: Tensor, axis: int, box: Filter) -> None:
        self.axis, self.box, self.slope = axis, box, pan.diff(dim=axis)
        self.mean = box(self.slope)
        square = box(self.slope.square())
        self.precision = 1 / (square - self.mean.square()).clamp(min=FLAT * square + FLAT**2)

    def pull(self, band: Tensor, start: Tensor) -> Tensor:
        """∇ᵀ(G − ∇start), where G is the model fitted to the gradient of `band`."""
        box, slope = self.box, band.diff(dim=self.axis)
        mean = box(slope)
        a = box(slope.mul_(self.slope)).addcmul_(mean, self.mean, value=-1).mul_(self.precision)
        c = mean.addcmul_(a, self.mean, value=-1)
        excess = start.diff(dim=self.axis).sub_(box(c)).addcmul_(box(a), self.slope, value=-1)
        return torch.nn.functional.pad(excess, (1, 1) if self.axis == -1 else (0, 0, 1, 1)).diff(
            dim=self.axis
        )


def _smoother(weight: float) -> np.ndarray:
    """The kernel of weight·(1 + weight·∇ᵀ∇)⁻¹, cut where it has fallen by 10⁸."""
    radius = math.ceil(math.log(1e8) / math.acosh(1 + 1 / (2 * weight)))
    curvature = 4 * np.sin(np.pi * np.fft.fftfreq(2 * radius + 1)) ** 2
    return np.fft.fftshift(np.fft.ifft2(weight / (1 + weight * np.add.outer(curvature, curvature))).real)


class VPLG(Classical):
    """F minimises ‖shrink(F) − M‖² + weight·‖∇F − a·∇P − c‖², with a and c fitted in every small window.

    Args:
        optics: The sensor's bands, ratio and filters, under a convention.
        weight: Of the gradients' term. The authors take 0.08 for WorldView-3, and 0.2 for WorldView-2.
        radius: Of the windows, in PAN pixels. They take 4 and 2.
        iterations: Steps of the accelerated descent.
    """

    def __init__(self, optics: Optics, weight: float = 0.08, radius: int = 4, iterations: int = 100) -> None:
        super().__init__(optics)
        self.radius, self.iterations = (
            require_count("radius", radius),
            require_count("iterations", iterations),
        )
        smoother = _smoother(require_number("weight", weight, strict=True))
        self._smoother, self._step_reach = CachedTensor(smoother[None]), 2 * self.radius + len(smoother) // 2
        self._box = Filter(np.full(2 * self.radius + 1, 1 / (2 * self.radius + 1)))
        self._shrink = kernels.cubic_shrinking(optics.ratio, optics.centre)

    @property
    def reach(self) -> int:
        """Not a hard limit, but what lies further has faded to the rounding errors of float32."""
        return 16 + 2 * math.ceil(self._step_reach / self.optics.ratio)

    def _fit(self, scene: Tiles) -> LocalFunction:
        _, pan = statistics_of(scene, lambda ms, pan: (ms, pan))  # with the MS, to refuse NaN in it
        unit = quotient((pan.std > 0).double(), pan.level)

        def local(ms: Tensor, pan: Tensor) -> Tensor:
            pans = (pan * column(unit, pan)).expand(len(ms), -1, -1)
            return torch.cat([self._solve(*pair) for pair in zip(ms.split(1), pans.split(1), strict=True)])

        return local

    def _solve(self, band: Tensor, pan: Tensor) -> Tensor:
        models = [_GradientModel(pan, axis, self._box) for axis in (-1, -2)]
        enlarge, smoother = self.optics.bicubic, self._smoother.like(band)
        fused = ahead = enlarge(band)
        pace = 1.0
        for _ in range(self.iterations):  # FISTA, but with the MS's error taken at `fused`, as the authors do
            start = ahead - enlarge(self._shrink(fused) - band)
            across, down = (model.pull(fused, start) for model in models)
            last, fused = fused, start + convolve(across + down, smoother)
            last_pace, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
            ahead = torch.lerp(fused, last, (1 - last_pace) / pace)
        return fused
