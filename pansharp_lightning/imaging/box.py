"""Sums and means over sliding windows, at a cost that does not depend on the window's size."""

import torch
import torch.nn.functional as F
from torch import Tensor


def window_sums(image: Tensor, height: int, width: int) -> Tensor:
    """The sum over every window that lies wholly inside the image.

    It subtracts running sums, so give it float64 wherever variances are taken from the result.
    """
    for dim, size, padding in ((-1, width, (1, 0)), (-2, height, (0, 0, 1, 0))):
        running = F.pad(image, padding).cumsum(dim)
        count = running.shape[dim] - size
        image = running.narrow(dim, size, count) - running.narrow(dim, 0, count)
    return image


def box_mean(image: Tensor, window: int, mask: Tensor | None = None) -> Tensor:
    """The mean over the odd `window` around each pixel, of the pixels inside the image and the `mask`."""
    height, width = image.shape[-2:]
    rows = columns = window // 2
    if not torch.jit.is_tracing():  # which would keep the choice for every size
        # A window that reaches past both ends from every pixel sees the same as one that just does.
        rows, columns = min(rows, height - 1), min(columns, width - 1)

    def sums(values: Tensor) -> Tensor:
        return window_sums(F.pad(values, (columns, columns, rows, rows)), 2 * rows + 1, 2 * columns + 1)

    if mask is None:
        return sums(image) / sums(image.new_ones(height, width))
    return sums(torch.where(mask, image, 0)) / sums(mask.to(image.dtype)).clamp(min=1)
