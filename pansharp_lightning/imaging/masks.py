"""Validity masks: boolean (..., 1, height, width), true where there is data."""

import torch
import torch.nn.functional as F
from torch import Tensor

from pansharp_lightning.imaging.windows import Window


def all_valid(mask: Tensor) -> bool:
    """`mask.all()`, which NumPy does ten times as fast on a CPU."""
    return bool(mask.numpy().all() if mask.is_cpu else mask.all())


def coarsen(mask: Tensor, ratio: int) -> Tensor:
    """Valid where a whole ratio² block is. The sides must be multiples of `ratio`."""
    if all_valid(mask):
        return mask[..., ::ratio, ::ratio].clone()
    return mask.unflatten(-2, (-1, ratio)).all(-2).unflatten(-1, (-1, ratio)).all(-1)


def refine(mask: Tensor, ratio: int) -> Tensor:
    """Each pixel repeated over a ratio² block."""
    return mask.repeat_interleave(ratio, -1).repeat_interleave(ratio, -2)


def fill_invalid(image: Tensor, mask: Tensor, reach: int, beyond: Tensor | None = None) -> Tensor:
    """Replace invalid pixels, so that a filter across them sees neither nodata nor an edge.

    Valid values grow outwards for `reach` pixels, along rows and columns in turn, so that a straight edge is
    repeated like an image's own. Further out lies `beyond`, (..., bands, 1, 1), by default the valid mean.
    """
    if all_valid(mask):
        return image
    filled = torch.where(mask, image, 0)
    if beyond is None:
        beyond = filled.sum((-2, -1), keepdim=True) / mask.sum((-2, -1), keepdim=True).clamp(min=1)
    blocks = _edge_blocks(mask, reach) if image.ndim == 3 else None
    if blocks is None:
        return _grown(filled, mask, reach, beyond)
    result = torch.where(mask, image, beyond)
    if blocks:
        pieces = (torch.stack([whole[window.pixels] for _, window in blocks]) for whole in (filled, mask))
        for (core, window), piece in zip(
            blocks, _grown(next(pieces), next(pieces), reach, beyond), strict=True
        ):
            result[core.pixels] = piece[core.within(window).pixels]
    return result


def _edge_blocks(mask: Tensor, reach: int) -> list[tuple[Window, Window]] | None:
    """The blocks that values grow into, each in a window of one size. None if that is most of the image."""
    (height, width), flags, size = mask.shape[-2:], mask.cpu().numpy(), max(32, 2 * reach)
    tall, wide = min(size + 2 * reach, height), min(size + 2 * reach, width)
    blocks = []
    for core in Window(0, 0, height, width).tiles(size):
        row, col = min(max(core.row - reach, 0), height - tall), min(max(core.col - reach, 0), width - wide)
        window = Window(row, col, tall, wide)
        if not flags[core.pixels].all() and flags[window.pixels].any():
            blocks.append((core, window))
    return blocks if len(blocks) * tall * wide < height * width else None


def _grown(filled: Tensor, known: Tensor, reach: int, beyond: Tensor) -> Tensor:
    for dim in (-1, -2) * reach:
        neighbours = _either_side(known.to(filled.dtype), dim)
        filled = torch.where(known, filled, _either_side(filled, dim) / neighbours.clamp(min=1))
        known = known | (neighbours > 0)
    return torch.where(known, filled, beyond)


def _either_side(image: Tensor, dim: int) -> Tensor:
    padded = F.pad(image, (1, 1) if dim == -1 else (0, 0, 1, 1))
    return padded.narrow(dim, 0, image.shape[dim]) + padded.narrow(dim, 2, image.shape[dim])


def least_near(image: Tensor, reach: int) -> Tensor:
    """Each band's least value within `reach` pixels along both axes: an erosion."""
    rows = F.max_pool2d(-image, (2 * reach + 1, 1), 1, (reach, 0))
    return -F.max_pool2d(rows, (1, 2 * reach + 1), 1, (0, reach))
