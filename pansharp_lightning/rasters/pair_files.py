"""The images of a pair, opened and placed on each other by what their files say."""

import logging
import math
from typing import Any, Self

from pansharp_lightning.errors import UserError, require_count
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.rasters.area import Area, Place
from pansharp_lightning.rasters.array import Array
from pansharp_lightning.rasters.grid import Grid
from pansharp_lightning.rasters.image import Image, Nodata
from pansharp_lightning.rasters.placement import placed, placing_model
from pansharp_lightning.rasters.scene_files import SceneFiles
from pansharp_lightning.rasters.stack import RATIO_TOLERANCE, Paths, Stack
from pansharp_lightning.sensor import Layout

log = logging.getLogger(__name__)

_LARGEST_RATIO = 6  # of any sensor. Pixels that seem repeated beyond it are flat ground
_RESAMPLED = 8  # MS pixels beyond the guide, from which the MS may be interpolated


class PairFiles:
    """They are lined up by their georeferencing, their RPCs or GCPs, else by size; or by index if asked.

    `ratio` is the user's word on an MS that was enlarged. `expected_ratio` is that of a sensor or checkpoint:
    repeated pixels stay if it fits them. Without `inspect`, the files are read as release 0.1.0 read them.
    With an `area`, they are cropped to it and its surroundings before any pixel is read.
    """

    def __init__(
        self,
        guide: Paths | Image,
        ms: Paths | Image,
        nodata: Nodata = "auto",
        by_index: bool = False,
        *,
        ratio: int | None = None,
        expected_ratio: int | None = None,
        inspect: bool = True,
        scene: SceneFiles | None = None,
        area: Area | None = None,
    ) -> None:
        self.guide, self.ms = Stack(guide, nodata), Stack(ms, nodata)
        self.scene = scene or SceneFiles((), ())
        """What the delivery says of them."""
        self.names = f"{self.guide.name} and {self.ms.name}"
        rasters = self.guide.rasters + self.ms.rasters
        self.paths = [name for raster in rasters for name in raster.files]
        """Every file that is read, sidecars and the sources of a VRT included."""
        self.ms.delivered_names = self.scene.bands if len(self.scene.bands or ()) == self.ms.count else None
        for raster in rasters:
            raster.inspected = inspect
            if self.scene.sensor is not None and raster.zeros == "either":  # vendors keep zero for fill
                raster.zeros = "fill"
        if any(self.guide.added) != any(self.ms.added):
            log.warning("Only one of %s is known to have a radiometric offset. Give the product.", self.names)
        self.georeferenced = self.guide.grid.georeferenced and self.ms.grid.georeferenced
        """Whether their transforms placed them."""
        self.by_model = inspect and not by_index and self._line_up_by_model()
        """Whether RPCs or GCPs placed them."""
        self.georeferenced &= not self.by_model
        if (self.georeferenced or self.by_model) and not self.guide.grid.covered_by(self.ms.grid).area:
            raise UserError(f"{self.names} do not overlap on the ground. Check that they are of one scene.")
        if by_index:
            self._line_up_by_index()
        elif not (self.georeferenced or self.by_model):
            self._line_up_by_size()
        self._whole_guide = self.guide.grid
        ratio = None if ratio is None else require_count("ratio", ratio, 2)
        self.place = self._cropped(area, ratio) if area else None
        """The area, on the guide's grid."""
        if ratio is not None:
            self._restore(ratio)
        elif inspect and self.scene.granule is None:
            self._undo_repeats(expected_ratio)
        self.layout = Layout(self.ms.count, self.guide.count, round(self.exact_ratio))
        self._check_pixels()

    @classmethod
    def of(cls, scene: SceneFiles, nodata: Nodata = "auto", by_index: bool = False, **options: Any) -> Self:
        return cls(scene.guide, scene.ms, nodata, by_index, scene=scene, **options)

    @classmethod
    def of_arrays(cls, pan: Array, ms: Array, **options: Any) -> Self:
        fine, coarse = pan.grid.bounds, ms.grid.bounds
        if coarse.scaled(fine.height // coarse.height) != fine:
            ms.require_bands_first()
            pan.require_bands_first()
            raise UserError(
                f"pan is {fine.height}×{fine.width} pixels, which is not a whole multiple, 2 or "
                f"more, of the {coarse.height}×{coarse.width} of ms. Give both with the bands first and "
                "crop them, or give their files so that georeferencing lines them up."
            )
        return cls(pan, ms, by_index=True, **options)

    @property
    def exact_ratio(self) -> float:
        return self._ratio_of(self.ms.grid)

    def _ratio_of(self, grid: Grid) -> float:
        return math.sqrt(math.prod(self.guide.grid.pixel_size_of(grid)))

    def output_grid(self, window: Window) -> Grid:
        """The grid of a window of the guide. If that has no place on a map, it has no transform."""
        if not self._whole_guide.georeferenced:
            return self._whole_guide._replace(height=window.height, width=window.width)
        return self.guide.grid.cropped(window)

    def _cropped(self, area: Area, ratio: int | None) -> Place:
        # The groups of a Sentinel-2 product share their guide, so both must crop it alike.
        alone, grid = self.scene.granule is None, self.guide.grid
        place = area.on(self.guide.rasters[0], grid.covered_by(self.ms.grid) if alone else grid.bounds)
        around = place.with_surroundings(
            grid.bounds, (ratio or self.exact_ratio) if alone else _LARGEST_RATIO
        )
        self.ms.crop(grid.cropped(around), _RESAMPLED)
        self.guide.crop(grid.cropped(around))
        return place._replace(window=place.window.within(around))

    def _line_up_by_model(self) -> bool:
        frame, *others = self.guide.rasters + self.ms.rasters
        if not (model := placing_model(self.ms.rasters[0], frame)):
            return False
        grids = [placed(raster, frame) if placing_model(raster, frame) else raster.grid for raster in others]
        ms_grid = grids[len(self.guide.rasters) - 1]
        if ms_grid.offset_of(frame.grid) == (0, 0) and frame.grid.width > 1.5 * ms_grid.width:
            log.warning("%s have the same %s, which cannot be right for both.", self.names, model)
            return False
        for raster, grid in zip(others, grids, strict=True):
            raster.grid = grid
        log.info("%s are lined up by their %s.", self.names, model)
        return True

    def _line_up_by_size(self) -> None:
        log.warning("%s are not both georeferenced, so they are taken to cover the same ground.", self.names)
        mapped, other = (self.ms, self.guide) if self.ms.grid.georeferenced else (self.guide, self.ms)
        other.place(mapped.grid.resized(other.grid.height, other.grid.width))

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

    def _undo_repeats(self, wanted: int | None) -> None:
        stored = self.exact_ratio
        if not 0.9 < stored < _LARGEST_RATIO / 2 + 0.5 or not (views := self.ms.originals()):
            return
        found = self._ratio_of(views[0].grid)
        if stored > 1.5 and found > _LARGEST_RATIO + 0.5:
            return
        fault = f"{self.ms.name} has each pixel repeated {found / stored:.3g} times along both axes"
        if wanted == round(stored):
            log.warning("%s. It is taken as it is, at the ratio of %d that was asked for.", fault, wanted)
        else:
            log.warning("%s. That is undone, which gives a ratio of %.3g.", fault, found)
            self.ms.read_through(views)

    def _restore(self, ratio: int) -> None:
        """Bring an MS that was enlarged back to this ratio."""
        if round(self.exact_ratio) < ratio:
            self._undo_repeats(None)
        if round(self.exact_ratio) > ratio:
            raise UserError(f"ratio is {ratio}, but {self.names} have {self.exact_ratio:.3g}. Leave it out.")
        if 0.9 < self.exact_ratio < ratio - 0.5:
            log.log(
                logging.INFO if self.exact_ratio < 1.5 else logging.WARNING,
                "%s is stored at a ratio of %.3g. It is taken to be interpolated, and is sampled at %d.",
                *(self.ms.name, self.exact_ratio, ratio),
            )
            self.ms.coarsen(ratio / self.exact_ratio)

    def _check_pixels(self) -> None:
        if self.exact_ratio < 1.5:
            advice = "If the MS was enlarged, state its true ratio with --ratio N (ratio= in Python, or "
            raise UserError(
                f"The pixels of {self.ms.name} are {self.exact_ratio:.3g} times the size of those of "
                f"{self.guide.name}, and must be at least twice. Check which is the PAN and which the MS."
                + f" {advice}dataset.ratio= in training)."
                * (self.exact_ratio > 0.9)
            )
        tall, wide = self.guide.grid.pixel_size_of(self.ms.grid)
        spans = f"A pixel of {self.ms.name} spans {tall:.3g} by {wide:.3g} pixels of {self.guide.name}"
        most = 2.5 if self.georeferenced or self.by_model else 1 + RATIO_TOLERANCE
        if max(tall, wide) / min(tall, wide) > most:
            raise UserError(f"{spans}, which is far from square. Check that they are of one scene.")
        if max(abs(size / self.layout.ratio - 1) for size in (tall, wide)) > RATIO_TOLERANCE:
            log.warning("%s. They are resampled to a ratio of %d.", spans, self.layout.ratio)

    def close(self) -> None:
        self.ms.close()
        self.guide.close()
