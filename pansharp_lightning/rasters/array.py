"""Images that are held in memory, read by window like files."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from affine import Affine
from rasterio.enums import ColorInterp

from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.lazy_torch import torch
from pansharp_lightning.rasters.grid import Grid
from pansharp_lightning.rasters.image import Image, Nodata
from pansharp_lightning.rasters.metadata import BandInfo

_FEW_BANDS = 8


class Array(Image):
    """An array or tensor, converted one window at a time so that a memory map stays on disk.

    `channel_axis` is where its bands lie. None is the first axis.
    """

    def __init__(
        self, name: str, data: Any, nodata: Nodata = "auto", channel_axis: int | None = None
    ) -> None:
        if not (isinstance(data, np.ndarray) or torch.is_tensor(data)):
            raise UserError(
                f"{name} is {type(data).__name__}. Give every image as an array. For files, there is "
                "sharpen_files, and assess takes each as a path."
            )
        real = data.dtype.kind in "biuf" if isinstance(data, np.ndarray) else not data.is_complex()
        if not real or data.ndim not in (2, 3) or 0 in data.shape:
            raise UserError(
                f"{name} is {data.dtype} of shape {tuple(data.shape)}, but must be one image of real "
                "numbers, (bands, height, width)."
            )
        self._doubtful = channel_axis is None and data.ndim == 3 and _looks_channel_last(*data.shape)
        self._data = data[None] if data.ndim == 2 else with_bands_at(data, check_axis(channel_axis), 0)
        count, height, width = self._data.shape
        super().__init__(nodata, [None] * count)
        self.path, self.dtype = name, np.dtype("float32")
        self.grid = Grid(height, width, Affine.identity(), None)
        self.bands = [BandInfo(None, ColorInterp.undefined, 1.0, 0.0, None)] * count

    def require_bands_first(self) -> None:
        """Refuse a shape that says otherwise, unless the caller stated the axis."""
        if self._doubtful:
            raise UserError(
                f"{self.path} has the shape {tuple(self._data.shape)}, which looks like (height, width, "
                "bands), but bands are taken to come first. Pass channel_axis=-1, or 0 if they do."
            )

    def stored(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        part = self._data[window.pixels][list(bands)]
        if not isinstance(part, np.ndarray):
            return part.detach().cpu().to(torch.float32).contiguous().numpy()
        with np.errstate(over="ignore"):
            return np.ma.filled(part.astype(np.float32, order="C", copy=False), np.nan)


def _looks_channel_last(first: int, second: int, third: int) -> bool:
    """There would be many bands, of an image that is narrow, or exactly as tall as there are bands."""
    return first > _FEW_BANDS and (2 * third <= min(first, second) or first == second != third)


def check_axis(channel_axis: object) -> int:
    """The axis of the bands, from 0."""
    if channel_axis is None:
        return 0
    if isinstance(channel_axis, bool) or channel_axis not in (0, 1, 2, -1, -2, -3):
        raise UserError(f"channel_axis is {channel_axis!r}, but must be 0 for bands first, or -1 for last.")
    return int(channel_axis) % 3


def with_bands_at(image: Any, axis: int, to: int) -> Any:
    """A view of an array or tensor, with the axis of its bands moved."""
    return np.moveaxis(image, axis, to) if isinstance(image, np.ndarray) else image.movedim(axis, to)
