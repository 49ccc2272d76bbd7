"""Separable filters that may also enlarge or reduce, run as small matrix products.

A product with a block of the filter's banded matrix is several times as fast on a CPU as a depthwise
convolution, works in any floating-point type, and never drops to TF32 on a GPU.
"""

from functools import cached_property
from typing import Literal

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from pansharp_lightning.imaging.cached_tensor import CachedTensor

Border = Literal["symmetric", "reflect", "replicate", "circular"]

_BLOCK = 32  # input samples that a product steps over; enlarging, it gives half as many
_ONE_THREAD = 2**18  # multiplications above which NumPy's BLAS would start threads that fight PyTorch's


def border_indices(start: int, stop: int, size: int, border: Border, device: torch.device) -> Tensor:
    """The samples of an axis of `size` that stand for positions `start` to `stop`, however far outside."""
    positions = torch.arange(start, stop, device=device)
    if border == "replicate":
        return positions.clamp(0, size - 1)
    if border == "circular":
        return positions % size
    if border == "reflect":
        folded = positions % max(2 * size - 2, 1)
        return torch.minimum(folded, 2 * size - 2 - folded)
    folded = positions % (2 * size)
    return torch.minimum(folded, 2 * size - 1 - folded)


def pad_axis(image: Tensor, dim: int, before: int, after: int, border: Border) -> Tensor:
    """Extend one axis. `symmetric` mirrors it with the edge sample repeated, and `reflect` without."""
    if before == after == 0:
        return image
    size = image.shape[dim]
    head = image.index_select(dim, border_indices(-before, 0, size, border, image.device))
    tail = image.index_select(dim, border_indices(size, size + after, size, border, image.device))
    return torch.cat([head, image, tail], dim)


def pad(image: Tensor, before: int, after: int, border: Border) -> Tensor:
    """Extend rows and columns alike."""
    return pad_axis(pad_axis(image, -1, before, after, border), -2, before, after, border)


def _many_products(left: Tensor, right: Tensor) -> Tensor:
    """left @ right. NumPy's BLAS has kernels for small matrices, and does not copy overlapping blocks."""
    small = left.shape[-2] * left.shape[-1] * right.shape[-1] <= _ONE_THREAD
    if (
        small
        and right.is_cpu
        and not right.requires_grad
        and right.element_size() >= 4
        and right.stride(-1) == 1
    ):
        with np.errstate(all="ignore"):
            return torch.from_numpy(np.ascontiguousarray(left.numpy()) @ right.numpy())
    return left @ right


class Filter:
    """out[up·i + p] = Σₖ taps[band, p, k] · in[down·i + first + k], along rows and then columns.

    `taps` is (length,), (up, length) or (bands, up, length); taps for several bands spread a one-band
    image over them. `first` defaults to a centred filter. An axis of n samples becomes up·⌈n / down⌉.
    Taps that a GPU has computed stay there if they are given as a (bands, up, length) tensor.
    """

    def __init__(
        self, taps: ArrayLike | Tensor, first: int | None = None, down: int = 1, border: Border = "symmetric"
    ) -> None:
        self.taps = (
            taps if isinstance(taps, Tensor) else torch.from_numpy(np.array(taps, np.float64, ndmin=3))
        )
        _, self.up, self.length = self.taps.shape
        self.first = -(self.length // 2) if first is None else first
        self.down = down
        self.border = border
        self._steps = max(4, _BLOCK // (2 * self.up if self.up > 1 else down))

    @property
    def reach(self) -> int:
        """How many input samples beyond its own cell an output sample looks."""
        return max(-self.first, self.first + self.length - self.down, 0)

    def __call__(self, image: Tensor) -> Tensor:
        # The pass along columns needs no transposing, so it takes the larger image.
        first, second = (-2, -1) if self.down > self.up else (-1, -2)
        return self.along(self.along(image, first), second)

    def along(self, image: Tensor, dim: int) -> Tensor:
        """Filter along one axis only: -1 within each row, -2 within each column."""
        if not image.is_floating_point():
            raise TypeError(f"Filters take floating-point images, not {image.dtype}.")
        matrix = self._matrix.like(image)
        span, size = matrix.shape[1], image.shape[dim]
        cells = -(-size // self.down)
        stride = self._steps * self.down
        needed = (-(-cells // self._steps) - 1) * stride + span
        before = max(-self.first, 0)
        padded = pad_axis(image, dim, before, max(self.first + needed - size, 0), self.border)
        blocks = padded.narrow(dim, self.first + before, needed).unfold(dim, span, stride)
        with torch.autocast(image.device.type, enabled=False):
            if dim == -1:
                product = blocks.flatten(-3, -2) @ (matrix if len(matrix) > 1 else matrix[0])
                result = product.reshape(*product.shape[:-2], image.shape[-2], -1)
            elif len(matrix) > 1 and image.shape[-3:-2] == (1,):  # every band's filter in one product
                product = matrix.mT.flatten(0, 1) @ blocks.mT.squeeze(-4)
                result = product.unflatten(-2, (len(matrix), -1)).transpose(-4, -3).flatten(-3, -2)
            else:
                result = _many_products(matrix.mT[:, None], blocks.mT).flatten(-3, -2)
        return result.narrow(dim, 0, cells * self.up)

    @cached_property
    def _matrix(self) -> CachedTensor:
        """(bands, inputs, outputs) of one block: each step's taps lie `down` rows below the last one's."""
        slack = (self._steps - 1) * self.down
        steps = F.pad(self.taps, (slack, slack)).unfold(2, slack + self.length, self.down).flip(2)
        return CachedTensor(steps.permute(0, 3, 2, 1).flatten(2))
