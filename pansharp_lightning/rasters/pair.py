"""A guide and its MS, read on grids that nest exactly."""

import copy
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol, Self

import rasterio

from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging.masks import all_valid
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.lazy_torch import Tensor
from pansharp_lightning.rasters.grid import TOLERANCE, Grid
from pansharp_lightning.rasters.pair_files import PairFiles
from pansharp_lightning.rasters.raster import block_cache
from pansharp_lightning.sensor import SENSOR_ADVICE, Sensor


class PairData(NamedTuple):
    """A window of a pair. Values are finite everywhere, and meaningless outside the mask."""

    ms: Tensor
    guide: Tensor
    mask: Tensor
    """(1, height, width) on the guide's grid: where both are valid."""


class Scene(Protocol):
    """A pair that can be read by window, from several threads."""

    ratio: int
    bounds: Window
    """Of the MS."""
    overlap: Window
    """The part of the fine grid to sharpen."""

    def read(self, window: Window) -> PairData: ...


class Part:
    """A scene of which only a window of the overlap is to be sharpened. All of it can be read."""

    def __init__(self, scene: Scene, window: Window) -> None:
        self.ratio, self.bounds, self._scene = scene.ratio, scene.bounds, scene
        self.overlap = window.moved(scene.overlap.row, scene.overlap.col)

    def read(self, window: Window) -> PairData:
        return self._scene.read(window)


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
        self._arrays = False

    @property
    def corner(self) -> tuple[int, int]:
        """Where the fine grid starts on the guide's."""
        return self.files.guide.grid.offset_of(self.grid) or (0, 0)

    @property
    def wanted(self) -> Window:
        """The part of the `overlap` that lies in the area of interest."""
        if self.files.place is None:
            return self.overlap
        return self.files.place.window.moved(-self.corner[0], -self.corner[1]).clipped(self.overlap)

    def in_numpy(self) -> Self:
        """A view that reads NumPy arrays in place of tensors, and so needs no torch."""
        view = copy.copy(self)
        view._arrays = True
        return view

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
        (ms, ms_mask), (guide, guide_mask) = self.read_ms(window), self.read_guide(window.scaled(self.ratio))
        return PairData(ms, guide, guide_mask if all_valid(ms_mask) else ms_mask & guide_mask)

    def read_ms(self, window: Window, bands: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
        """The bands in use, or these of them, and their mask on the fine grid. It may leave `bounds`."""
        positions = self.bands if bands is None else [self.bands[band] for band in bands]
        return self.files.ms.read(self.coarse_grid, window, positions, self.ratio, self._arrays)

    def read_guide(self, window: Window) -> tuple[Tensor, Tensor]:
        """A window of the fine grid, and its mask."""
        return self.files.guide.read(self.grid, window, arrays=self._arrays)

    def block_cache(self, rows: int) -> rasterio.Env:
        """A context that bounds GDAL's memory while windows of `rows` MS pixels are read row by row."""
        ms, guide = self.files.ms.rasters, self.files.guide.rasters
        stored = rows * math.ceil(ms[0].grid.height / self.files.ms.grid.height - 0.1)
        return block_cache(ms + guide, [stored] * len(ms) + [rows * self.ratio] * len(guide))

    def close(self) -> None:
        self.files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
