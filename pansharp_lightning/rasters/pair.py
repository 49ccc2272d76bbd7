"""A guide and its MS, each in one file or a file per band, read on grids that nest exactly."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
import rasterio
import torch
from torch import Tensor

from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging.masks import all_valid
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.rasters.grid import TOLERANCE, Grid
from pansharp_lightning.rasters.products import bands_by_file_name
from pansharp_lightning.rasters.raster import Nodata, Raster, block_cache
from pansharp_lightning.rasters.resample import read_on
from pansharp_lightning.sensor import SENSOR_ADVICE, Layout, Sensor

log = logging.getLogger(__name__)

Paths = str | Path | Sequence[str | Path]

_RATIO_TOLERANCE = 0.1


def path_names(paths: Paths) -> list[str]:
    return [str(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]


class Stack:
    """The bands of one or several files, in the order given."""

    def __init__(self, paths: Paths, nodata: Nodata = "auto", beside: bool = True) -> None:
        """Files that are `beside` each other must show one place at one resolution."""
        self.rasters = [Raster(path, nodata) for path in path_names(paths)]
        self.count = sum(raster.count for raster in self.rasters)
        self.bands = [band for raster in self.rasters for band in raster.bands]
        self.dtype = np.result_type(*(raster.dtype for raster in self.rasters))
        first, more = self.rasters[0], len(self.rasters) - 1
        self.name = f"{first.path} (with {more} more)" if more else first.path
        for raster in self.rasters[1:] if beside else ():
            self._check_beside(first, raster)

    @staticmethod
    def _check_beside(first: Raster, raster: Raster) -> None:
        advice = "Give bands of one scene at one resolution."
        if not (first.grid.georeferenced and raster.grid.georeferenced):
            if raster.grid.bounds != first.grid.bounds:
                raise UserError(f"{raster.path} and {first.path} differ in size. {advice}")
            raster.grid = first.grid
        elif not first.grid.covered_by(raster.grid).area:
            raise UserError(f"{raster.path} and {first.path} do not overlap. {advice}")
        elif any(abs(size - 1) > _RATIO_TOLERANCE for size in first.grid.pixel_size_of(raster.grid)):
            raise UserError(f"{raster.path} and {first.path} differ in pixel size. {advice}")

    @property
    def grid(self) -> Grid:
        return self.rasters[0].grid

    def band_names(self, sensor: Sensor) -> tuple[str, ...] | None:
        """The sensor's name for each band, if the bands' descriptions or the files' names give them all."""
        known = {(alias or "").lower(): band.name for band in sensor.ms for alias in (band.file, band.name)}
        names = tuple(
            known.get((band.name or "?").strip().lower().replace(" ", "_"), "") for band in self.bands
        )
        if all(names) and len(set(names)) == len(names):
            return names
        one_each = len(self.rasters) == self.count
        return bands_by_file_name(sensor, [raster.path for raster in self.rasters]) if one_each else None

    def positions(self, sensor: Sensor, advice: str) -> tuple[int, ...]:
        """Where the sensor's bands in use lie: by name where the bands have names, else by their number."""
        return self.named_positions(sensor) or sensor.positions_in(self.count, self.name, advice)

    def named_positions(self, sensor: Sensor) -> tuple[int, ...] | None:
        """Where the sensor's bands in use lie, if each is there once by name, among others or not."""
        names = self.band_names(sensor) or tuple(band.name or "" for band in self.bands)
        if all(names.count(name) == 1 for name in sensor.band_names):
            return tuple(names.index(name) for name in sensor.band_names)
        return None

    @property
    def added(self) -> list[float]:
        """The radiometric offset of each band."""
        return [band.added for band in self.bands]

    def place(self, grid: Grid) -> None:
        """Take the files to lie on `grid`, whatever they say."""
        for raster in self.rasters:
            raster.grid = grid._replace(height=raster.grid.height, width=raster.grid.width)

    def read(
        self, grid: Grid, window: Window, bands: Sequence[int] | None = None, mask_ratio: int = 1
    ) -> tuple[Tensor, Tensor]:
        """Like `read_on`, with `bands` counted through all the files. Valid where every band is."""
        bands = list(range(self.count) if bands is None else bands)
        parts, order, start = [], [], 0
        for raster in self.rasters:
            own = [band for band in bands if start <= band < start + raster.count]
            if own:
                parts.append(read_on(raster, grid, window, [band - start for band in own], mask_ratio))
                order += own
            start += raster.count
        if len(parts) == 1:
            return parts[0]
        values, masks = (torch.cat(part) for part in zip(*parts, strict=True))
        return values[[order.index(band) for band in bands]], masks.all(0, keepdim=True)

    def close(self) -> None:
        for raster in self.rasters:
            raster.close()


class PairData(NamedTuple):
    """A window of a pair. Values are finite everywhere, and meaningless outside the mask."""

    ms: Tensor
    guide: Tensor
    mask: Tensor
    """(1, height, width) on the guide's grid: where both are valid."""


class PairFiles:
    """The files of a pair, lined up: by their georeferencing, else by size, or by index if asked."""

    def __init__(self, guide: Paths, ms: Paths, nodata: Nodata = "auto", by_index: bool = False) -> None:
        self.guide, self.ms = Stack(guide, nodata), Stack(ms, nodata)
        self.names = f"{self.guide.name} and {self.ms.name}"
        self.paths = [name for raster in self.guide.rasters + self.ms.rasters for name in raster.files]
        """Every file that is read, sidecars and the sources of a VRT included."""
        if any(self.guide.added) != any(self.ms.added):
            log.warning("Only one of %s is known to have a radiometric offset. Give the product.", self.names)
        self.georeferenced = self.guide.grid.georeferenced and self.ms.grid.georeferenced
        if self.georeferenced and not self.guide.grid.covered_by(self.ms.grid).area:
            raise UserError(f"{self.names} do not overlap on the ground. Check that they are of one scene.")
        if by_index:
            self._line_up_by_index()
        elif not self.georeferenced:
            self._line_up_by_size()
        tall, wide = self.guide.grid.pixel_size_of(self.ms.grid)
        self.exact_ratio = math.sqrt(tall * wide)
        if self.exact_ratio < 1.5:
            raise UserError(
                f"The pixels of {self.ms.name} are {self.exact_ratio:.3g} times the size of those of "
                f"{self.guide.name}, and must be at least twice. Check which is the PAN and which the MS."
            )
        self.layout = Layout(self.ms.count, self.guide.count, round(self.exact_ratio))
        spans = f"A pixel of {self.ms.name} spans {tall:.3g} by {wide:.3g} pixels of {self.guide.name}"
        if max(tall, wide) / min(tall, wide) > (2.5 if self.georeferenced else 1 + _RATIO_TOLERANCE):
            raise UserError(f"{spans}, which is far from square. Check that they are of one scene.")
        if max(abs(size / self.layout.ratio - 1) for size in (tall, wide)) > _RATIO_TOLERANCE:
            log.warning("%s. They are resampled to a ratio of %d.", spans, self.layout.ratio)

    def _line_up_by_size(self) -> None:
        log.warning("%s are not both georeferenced, so they are taken to cover the same ground.", self.names)
        placed, other = (self.ms, self.guide) if self.ms.grid.georeferenced else (self.guide, self.ms)
        other.place(placed.grid.resized(other.grid.height, other.grid.width))

    def _line_up_by_index(self) -> None:
        fine, coarse = self.guide.grid, self.ms.grid
        ratio = max(1, round(fine.width / coarse.width))
        if max(abs(fine.height - ratio * coarse.height), abs(fine.width - ratio * coarse.width)) >= ratio:
            raise UserError(
                f"{self.names} are {fine.height}×{fine.width} and {coarse.height}×{coarse.width} pixels, "
                "which the toolbox convention cannot line up by index. Use the area convention."
            )
        if self.georeferenced and fine.coarsened(ratio).offset_of(coarse) != (0, 0):
            log.warning("%s are lined up by index, though their georeferencing differs.", self.names)
        self.ms.place(fine.coarsened(ratio))
        self.guide.place(fine)


class Pair:
    """A pair on nested grids: `grid` for the guide, and `coarse_grid`, `ratio` times as coarse, for the MS.

    The `anchor` keeps its own pixels, and the other image is resampled if it does not nest. Anchor on the MS
    where it is the reference, and on the guide where the result must lie on the guide's grid. `advice` ends
    the message about a sensor that does not fit the files.
    """

    def __init__(
        self,
        files: PairFiles,
        sensor: Sensor,
        anchor: Literal["ms", "guide"],
        advice: str = SENSOR_ADVICE,
    ) -> None:
        self.files, self.sensor, self.ratio = files, sensor, sensor.ratio
        guide, ms = files.guide, files.ms
        self.bands = ms.positions(sensor, advice)
        if guide.count != len(sensor.guide):
            raise UserError(
                f"{guide.name} has {guide.count} band{'s' * (guide.count > 1)}, but the PAN of sensor "
                f"{sensor.name} has {len(sensor.guide)}. {advice}"
            )
        if files.layout.ratio != sensor.ratio:
            raise UserError(
                f"{files.names} have a resolution ratio of {files.exact_ratio:.3g}, but sensor "
                f"{sensor.name} has {sensor.ratio}. {advice}"
            )
        self.grid, self.overlap = self._on_ms() if anchor == "ms" else self._on_guide()
        """The fine grid, and the window of it that both images cover."""
        if not self.overlap.area:
            raise UserError(
                f"{files.names} overlap by less than one MS pixel. Check that they are one scene."
            )
        self.coarse_grid = self.grid.coarsened(self.ratio)
        self.bounds = self.coarse_grid.bounds

    def _on_ms(self) -> tuple[Grid, Window]:
        coarse = self.files.ms.grid
        grid = coarse.cropped(coarse.covered_by(self.files.guide.grid, 1 - 0.5 / self.ratio)).refined(
            self.ratio
        )
        return grid, grid.bounds

    def _on_guide(self) -> tuple[Grid, Window]:
        """Blocks start at the guide pixel nearest to an MS pixel's corner, so that the MS moves least."""
        fine = self.files.guide.grid
        both = fine.covered_by(self.files.ms.grid)
        top, left, _, _ = fine.footprint(self.files.ms.grid)
        rows = (both.row - math.floor(top + 0.5 - TOLERANCE)) % self.ratio
        cols = (both.col - math.floor(left + 0.5 - TOLERANCE)) % self.ratio
        height, width = (
            -(-side // self.ratio) * self.ratio for side in (rows + both.height, cols + both.width)
        )
        blocks = Window(both.row - rows, both.col - cols, height, width)
        return fine.cropped(blocks), both.within(blocks)

    def read(self, window: Window) -> PairData:
        """A window of the coarse grid, with the sensor's bands in use."""
        ms, ms_mask = self.files.ms.read(self.coarse_grid, window, self.bands, self.ratio)
        guide, guide_mask = self.files.guide.read(self.grid, window.scaled(self.ratio))
        return PairData(ms, guide, guide_mask if all_valid(ms_mask) else ms_mask & guide_mask)

    def block_cache(self, rows: int) -> rasterio.Env:
        """A context that bounds GDAL's memory while windows of `rows` MS pixels are read row by row."""
        ms, guide = self.files.ms.rasters, self.files.guide.rasters
        return block_cache(ms + guide, [rows] * len(ms) + [rows * self.ratio] * len(guide))

    def close(self) -> None:
        self.files.ms.close()
        self.files.guide.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
