"""An image that is read window by window together with the mask of its valid pixels: a file, or an array."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np

from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging.windows import Window, spread
from pansharp_lightning.lazy_torch import Tensor, torch
from pansharp_lightning.rasters.fill import CERTAIN, HUGE, Fill, Zeros
from pansharp_lightning.rasters.grid import Grid
from pansharp_lightning.rasters.metadata import BandInfo, SensorModel

Nodata = float | Literal["auto", "none"]
"""What is invalid, beyond NaN and the file's own nodata value, mask and alpha band.

A number is one more nodata value. `auto` finds the fill that a file does not mark. `none` adds nothing.
"""


def check_nodata(nodata: Nodata) -> Nodata:
    if nodata not in ("auto", "none") and (isinstance(nodata, bool) or not isinstance(nodata, Real)):
        raise UserError(f"nodata is {nodata!r}, but must be a number, auto or none.")
    return nodata


class Image(ABC):
    """A subclass sets `path`, `grid`, `dtype` and `bands`, and gives the stored values."""

    path: str
    """What messages call it."""
    grid: Grid
    dtype: np.dtype
    bands: list[BandInfo]
    files: Sequence[str] = ()
    tags: Mapping[str, str] = {}
    imagery_tags: Mapping[str, str] = {}
    """Those of GDAL's IMAGERY domain, such as the time of acquisition."""
    sensor_model = SensorModel()
    bits: int | None = None
    strip_rows: int | None = None
    """How many rows are decoded at once, if whole rows are."""

    def __init__(self, nodata: Nodata, tagged: Sequence[float | None], masked: bool = False) -> None:
        """`tagged` is each band's own nodata value, and `masked` tells of a mask or an alpha band."""
        self.count, self._finds_fill = len(tagged), check_nodata(nodata) == "auto"
        self.nodata = next((value for value in tagged if value is not None), None)
        self.marked = self.nodata is not None or masked
        self._nodata_values = [
            [float(one) for one in (own, nodata) if not isinstance(one, str | None)] for own in tagged
        ]
        self.zeros: Zeros = "either" if self._finds_fill and not self.marked else "data"
        self.siblings: Sequence[Image] = ()
        """The files of one image on one grid, this among them. Their fill is told from them together."""
        self.inspected = True
        """False takes zero in every band as fill, and looks for nothing else, as release 0.1.0 did."""
        self.holds_nan = False
        """Whether any window read so far did."""

    @abstractmethod
    def stored(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        """The values of a window inside the image, (bands, height, width), which the caller may change."""

    def _marked_valid(self, window: Window) -> np.ndarray:
        return np.ones((window.height, window.width), bool)

    def crop(self, window: Window) -> None:
        """Be that part of the image from now on. Nothing may have been read yet."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027 (an array has nothing to close)
        """It opens again when it is read."""

    def read(self, window: Window, bands: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
        """`read_arrays`, as tensors."""
        values, valid = self.read_arrays(window, bands)
        return torch.from_numpy(values), torch.from_numpy(valid)

    def read_arrays(
        self, window: Window, bands: Sequence[int] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Float32 values (bands, height, width), zero where invalid, and their mask (1, height, width).

        `bands` count from 0. The window may reach outside the image, where nothing is valid. A radiometric
        offset is taken out.
        """
        bands = list(range(self.count) if bands is None else bands)
        inside = window.clipped(self.grid.bounds)
        if inside == window and window.area:
            values, valid = self._read_inside(window, bands)
        else:
            values = np.zeros((len(bands), window.height, window.width), np.float32)
            valid = np.zeros((1, window.height, window.width), bool)
            if inside.area:
                part = inside.within(window).pixels
                values[part], valid[part] = self._read_inside(inside, bands)
        return values, valid

    def _read_inside(self, window: Window, bands: list[int]) -> tuple[np.ndarray, np.ndarray]:
        raw, valid = self.stored(window, bands), self._marked_valid(window)
        if (fill := self._unmarked_fill(window, raw, bands)) is not None:
            valid &= ~fill
        with np.errstate(over="ignore"):
            for band, image in zip(bands, raw, strict=True):
                for value in self._nodata_values[band]:
                    valid &= image != value
            values = raw.astype(np.float32, copy=False)
        if raw.dtype.kind == "f" and not -HUGE < values.min() <= values.max() < HUGE:
            valid &= (np.abs(values) < HUGE).all(0)
            self.holds_nan |= not np.isfinite(raw).all()
        if any(added := [self.bands[band].added for band in bands]):
            values += np.array(added, np.float32)[:, None, None]
        if not valid.all():
            np.copyto(values, 0, where=~valid)
        return values, valid[None]

    def _unmarked_fill(self, window: Window, raw: np.ndarray, bands: list[int]) -> np.ndarray | None:
        if not self.inspected:
            zero = self.zeros != "data" and not raw[0].all()
            return np.asarray(~self.stored(window, range(self.count)).any(0)) if zero else None
        live = [number for number, band in enumerate(bands) if band in self._live] if self._finds_fill else []
        return self._fill.within(window, raw[live] if len(live) < len(raw) else raw) if live else None

    @cached_property
    def _live(self) -> list[int]:
        return [band for band in range(self.count) if band not in self.empty_bands] or list(range(self.count))

    @cached_property
    def _fill(self) -> Fill:
        images = [image for image in self.siblings if image.zeros == "either" and not image.is_empty]
        images = images if self in images else [self]
        if images[0] is not self:
            return images[0]._fill

        def read(window: Window) -> np.ndarray:
            parts = [image.stored(window, image._live) for image in images]
            return np.concatenate(parts) if parts[1:] else parts[0]

        name = f"{self.path} (with {len(images) - 1} more)" if images[1:] else self.path
        count = sum(len(image._live) for image in images)
        tagged = list({value for values in self._nodata_values for value in values})
        return Fill(name, read, self.grid.bounds, count, self.zeros, tagged, separate=len(images) > 1)

    def settle(self, bands: Sequence[int]) -> list[int]:
        """Once all of it has been read in these bands, read no more than is asked: of the bands returned."""
        if not (self._finds_fill and self.inspected):
            return list(bands)
        self._fill.settled = True
        return sorted({*bands, *self._live}) if self._fill.compares_bands else list(bands)

    @property
    def fill_values(self) -> list[float]:
        """The unmarked fill that has been read so far."""
        return self._fill.values if self._finds_fill and self.inspected else []

    @property
    def is_empty(self) -> bool:
        return len(self.empty_bands) == self.count

    @cached_property
    def empty_bands(self) -> set[int]:
        """Those that are nodata or fill throughout. The search ends once every band has shown data."""
        empty = list(range(self.count)) if self.inspected else []
        fill = [*CERTAIN, 65535, *[0] * (self.zeros != "data")] if self._finds_fill else []
        for window in spread(list(self.grid.bounds.tiles(256))):
            if not empty:
                break
            with np.errstate(over="ignore"):
                raw = self.stored(window, empty).astype(np.float32)
                nodata = [np.array([*self._nodata_values[band], *fill], np.float32) for band in empty]
            self.holds_nan |= bool(np.isnan(raw).any())
            empty = [band for band, *both in zip(empty, raw, nodata, strict=True) if not _holds_data(*both)]
        return set(empty)


def _holds_data(values: np.ndarray, nodata: np.ndarray) -> bool:
    return bool(((np.abs(values) < HUGE) & ~np.isin(values, nodata)).any())
