"""An area of interest: as the user gives it, and as pixels of the PAN."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.windows
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.rasters import shapes
from pansharp_lightning.rasters.grid import TOLERANCE
from pansharp_lightning.rasters.image import Image
from pansharp_lightning.rasters.placement import Ground

log = logging.getLogger(__name__)

# In MS pixels, at a ratio of 4 or the true one if that is more.
_LEAST_SIDE = 256  # of the ground that a method is fitted to
_MARGIN = 64  # around the area, for a method's filters and for moving the MS


class OutsideScene(UserError):
    """The area holds nothing of the scene."""


class Place(NamedTuple):
    """An area on a grid of pixels."""

    window: Window
    polygons: Sequence[shapes.Polygon] = ()
    """In columns and rows from the window's corner. If there are any, the rest is masked."""

    def clipped(self, bounds: Window) -> "Place":
        window = self.window.clipped(bounds)
        rows, cols = window.within(self.window)[:2]
        return Place(window, [[ring - (cols, rows) for ring in rings] for rings in self.polygons])

    def with_surroundings(self, bounds: Window, ratio: float) -> Window:
        """The ground to read."""
        unit, spans = max(4, round(ratio)), []
        for (start, stop), size in zip(self.window.ranges, bounds[2:], strict=True):
            first, last = max(start - unit * _MARGIN, 0), min(stop + unit * _MARGIN, size)
            side = min(max(last - first, unit * _LEAST_SIDE), size)
            spans.append((min(max((first + last - side) // 2, 0), size - side), side))
        (row, height), (col, width) = spans
        return Window(row, col, height, width)

    def outside(self, part: Window) -> np.ndarray | None:
        """The pixels whose centres lie in no polygon, of a part that counts from the window's corner."""
        if not self.polygons:
            return None
        from rasterio.features import geometry_mask

        near = ([shapes.clipped(ring, _box_of(part.grown(1))) for ring in rings] for rings in self.polygons)
        drawn = [
            {
                "type": "Polygon",
                "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in rings if len(ring)],
            }
            for rings in near
            if len(rings[0]) > 2
        ]
        if not drawn:
            return np.ones(part[2:], bool)
        # Rasterio warns of a transform that is the identity.
        return np.asarray(geometry_mask(drawn, part[2:], Affine.translation(part.col, part.row + 1e-9)))


def _box_of(window: Window) -> shapes.Box:
    (top, bottom), (left, right) = window.ranges
    return left, top, right, bottom


class Area:
    """The arguments of `sharpen_files` that choose one, checked before any image is opened."""

    def __init__(self, bounds: Any, crs: Any, window: Any, aoi: Any) -> None:
        if sum(one is not None for one in (bounds, window, aoi)) > 1:
            raise UserError("Give one of bounds, a window and an AOI.")
        if crs is not None and bounds is None and aoi is None:
            raise UserError("The CRS of the bounds is given, but no bounds. Add them, or leave it out.")
        self._crs, self._masks = _crs(crs, "The CRS of the bounds"), aoi is not None
        self._window = None if window is None else _window(window)
        self._polygons = [] if bounds is None else [[shapes.outline(_bounds(bounds))]]
        if aoi is not None:
            name = str(aoi) if isinstance(aoi, str | Path) else "The AOI"
            self._polygons, stated = shapes.read_polygons(aoi, name)
            own = _crs(stated, f"The CRS of {name}")
            if own and self._crs and own != self._crs:
                raise UserError(f"{name} is in {own}, not {self._crs}. Leave the CRS of the bounds out.")
            if not (own or self._crs) and (np.abs(self._box).reshape(2, 2) > (360, 90)).any():
                raise UserError(f"{name} is not in longitude and latitude. Name its CRS with --bounds-crs.")
            self._crs = own or self._crs or CRS.from_epsg(4326)

    def __bool__(self) -> bool:
        return bool(self._window or self._polygons)

    @property
    def _box(self) -> shapes.Box:
        return shapes.box_around(np.concatenate([rings[0] for rings in self._polygons]))

    def on(self, image: Image, covered: Window) -> Place:
        """The pixels of `image` that it touches, among those that are `covered`."""
        if self._window is None:
            return self._located(image, covered)
        asked, found = self._window, self._window.clipped(covered)
        if not found.area:
            raise OutsideScene(
                f"The window, {_pixels(asked)}, lies outside the scene, {_pixels(covered)} of {image.path}."
            )
        if found != asked:
            log.warning("The window is cut to the scene: %s.", _pixels(found))
        return Place(found)

    def _located(self, image: Image, covered: Window) -> Place:
        ground = Ground(image, self._crs)

        def extent(window: Window) -> shapes.Box:
            edge = shapes.with_short_sides(shapes.outline(_box_of(window)), max(window[2:]) / 32)
            return shapes.box_around(ground.of_pixels(edge))

        # Far from the scene, a projection or RPCs may give anything.
        near, polygons = extent(covered.grown(8)), []
        step = min(near[2] - near[0], near[3] - near[1]) / 64
        for rings in ([shapes.clipped(ring, near) for ring in rings] for rings in self._polygons):
            moved = [ground.to_pixels(shapes.with_short_sides(ring, step)) for ring in rings if len(ring)]
            inside = [shapes.clipped(ring, _box_of(covered)) for ring in moved] if len(rings[0]) else []
            if inside and len(inside[0]) > 2:
                polygons.append([ring for ring in inside if len(ring) > 2])
        window = Window(0, 0, 0, 0)
        if polygons:
            left, top, right, bottom = shapes.box_around(np.concatenate([rings[0] for rings in polygons]))
            row, col = math.floor(top + TOLERANCE), math.floor(left + TOLERANCE)
            window = Window(row, col, math.ceil(bottom - TOLERANCE) - row, math.ceil(right - TOLERANCE) - col)
        if min(window[2:]) <= 0:
            raise OutsideScene(
                f"The area, {_numbers(self._box)}, lies outside the scene, {_numbers(extent(covered))} of "
                f"{image.path}. Both are left, bottom, right and top in {ground.crs or 'its own units'}."
                + " For another CRS, pass --bounds-crs."
                * (self._crs is None)
            )
        corner = window.col, window.row
        return Place(window, [[ring - corner for ring in rings] for rings in polygons if self._masks])


def _numbers(box: shapes.Box) -> str:
    return " ".join(f"{value:.9g}" for value in box)


def _pixels(window: Window) -> str:
    (top, bottom), (left, right) = window.ranges
    return f"columns {left} to {right - 1} and rows {top} to {bottom - 1}"


def _four(values: Any, what: str, names: str) -> list[float]:
    try:
        numbers = [] if isinstance(values, str) else [float(value) for value in values]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != 4 or not all(map(math.isfinite, numbers)):
        raise UserError(f"{what} is {values!r}, but must be four numbers: {names}.")
    return numbers


def _bounds(values: Any) -> shapes.Box:
    left, bottom, right, top = _four(values, "bounds", "left, bottom, right and top")
    if left >= right or bottom >= top:
        raise UserError(
            f"The bounds {_numbers((left, bottom, right, top))} hold nothing. Give left, bottom, right and "
            "top in that order, with left less than right and bottom less than top."
        )
    return left, bottom, right, top


def _window(values: Any) -> Window:
    given = values.flatten() if isinstance(values, rasterio.windows.Window) else values
    col, row, width, height = numbers = _four(given, "window", "column, row, width and height")
    if min(width, height) < 1 or not all(number.is_integer() for number in numbers):
        raise UserError(
            f"The window {_numbers((col, row, width, height))} must be whole pixels, and hold some."
        )
    return Window(int(row), int(col), int(height), int(width))


def _crs(value: Any, what: str) -> CRS | None:
    if value is None:
        return None
    text = f"EPSG:{value}" if str(value).isdigit() else value
    try:
        # GDAL would download a CRS that is given as a URL.
        if isinstance(text, str) and text.lower().startswith(("http:", "https:")):
            raise CRSError(text)
        with rasterio.Env():
            crs = CRS.from_user_input(text)
    except (CRSError, ValueError, TypeError) as error:
        raise UserError(f"{what}, {value!r}, is not known. Give a code such as EPSG:4326.") from error
    return CRS.from_epsg(4326) if crs == CRS.from_user_input("OGC:CRS84") else crs
