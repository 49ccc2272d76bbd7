"""Placing one image on another through their RPCs or GCPs, and an image on the ground."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from rasterio.transform import AffineTransformer, GCPTransformer, RPCTransformer
from rasterio.warp import transform as reproject_points

from pansharp_lightning.errors import UserError
from pansharp_lightning.rasters.grid import Bend, Grid, Points, transformed
from pansharp_lightning.rasters.image import Image

_POINTS = 15  # along each side of the lattice that the polynomials are fitted to
_DEGREE = 5
_EXACT = 0.01  # of a pixel of the image to place


class _Model(NamedTuple):
    name: str
    transformer: Callable[[], AffineTransformer | GCPTransformer | RPCTransformer]
    crs: CRS | None


def _model(image: Image, prefers_rpcs: bool) -> _Model | None:
    rpcs, gcps, gcp_crs = image.sensor_model
    if rpcs is not None and (prefers_rpcs or not image.grid.georeferenced):
        exactly = {"RPC_PIXEL_ERROR_THRESHOLD": 1e-4, "RPC_MAX_ITERATIONS": 50}
        return _Model("RPCs", lambda: RPCTransformer(rpcs, **exactly), CRS.from_epsg(4326))
    if image.grid.georeferenced:
        return _Model("georeferencing", lambda: AffineTransformer(image.grid.transform), image.grid.crs)
    return _Model("GCPs", lambda: GCPTransformer(gcps), gcp_crs) if len(gcps) >= 3 else None


def _models(image: Image, frame: Image) -> tuple[_Model | None, _Model | None]:
    """An image in the sensor's geometry may have a rough transform beside its RPCs, which is not north-up."""
    pair = image, frame
    rough = any(not one.grid.georeferenced or _is_turned(one.grid.transform) for one in pair)
    prefers_rpcs = rough and all(one.sensor_model.rpcs is not None for one in pair)
    return _model(image, prefers_rpcs), _model(frame, prefers_rpcs)


def _is_turned(transform: Affine) -> bool:
    """Affine's own test has a tolerance larger than a pixel in degrees."""
    return abs(transform.b) + abs(transform.d) > 1e-9 * (abs(transform.a) + abs(transform.e))


def placing_model(image: Image, frame: Image) -> str | None:
    """What places the two, such as "RPCs". None if their transforms do, or nothing does."""
    names = [model.name for model in _models(image, frame) if model]
    return (
        " and ".join(dict.fromkeys(names)) if len(names) == 2 and set(names) != {"georeferencing"} else None
    )


def placed(image: Image, frame: Image) -> Grid:
    """The grid of `image` in the coordinates of `frame`'s, for ground at the RPCs' mean height."""
    own, (height, width) = image.grid, image.grid[:2]
    rows, cols = (axis.ravel() for axis in np.mgrid[0 : height : _POINTS * 1j, 0 : width : _POINTS * 1j])
    at_rows, at_cols = _located(image, frame, rows, cols)
    straight = _affine((cols, rows), (at_cols, at_rows))
    if straight.is_degenerate:
        raise _unusable(image, frame, "they put the whole image on a line")
    pixel = abs(straight.determinant) ** 0.5
    upright = Affine(straight.a, 0, straight.c, 0, straight.e, straight.f)
    for simple in (Affine(*(round(value) for value in upright[:6])), upright, straight):
        if np.abs(np.array(transformed(simple, cols, rows)) - (at_cols, at_rows)).max() < _EXACT * pixel:
            return own._replace(transform=frame.grid.transform * simple, crs=frame.grid.crs)
    transform = frame.grid.transform * straight
    near, exact = transformed(transform, cols, rows), transformed(frame.grid.transform, at_cols, at_rows)
    return Grid(
        height, width, transform, frame.grid.crs, Bend(_Polynomial(near, exact), _Polynomial(exact, near))
    )


def _located(image: Image, frame: Image, rows: np.ndarray, cols: np.ndarray) -> Points:
    """The rows and columns, on `frame`, of positions on `image`."""
    source, target = _models(image, frame)
    assert source and target
    rpcs = frame.sensor_model.rpcs or image.sensor_model.rpcs
    heights = np.full(len(rows), rpcs.height_off if rpcs else 0.0)
    try:
        with warnings.catch_warnings(action="ignore"), source.transformer() as to_ground:
            x, y = to_ground.xy(rows, cols, heights, offset="ul")
            if source.crs and target.crs and source.crs != target.crs:
                x, y = reproject_points(source.crs, target.crs, x, y)
            with target.transformer() as from_ground:
                found = np.array(from_ground.rowcol(x, y, heights, op=lambda value: value), float)
    except (RasterioError, CPLE_BaseError, ValueError) as error:
        raise _unusable(image, frame, str(error).rstrip(".")) from error
    if not np.isfinite(found).all():
        raise _unusable(image, frame, "they do not reach over the whole image")
    return found[0], found[1]


class Ground:
    """Between an image's (points, 2) of column and row, and x and y in `crs`, by default the image's own.

    RPCs are taken at their mean height.
    """

    def __init__(self, image: Image, crs: CRS | None) -> None:
        model = _model(image, _is_turned(image.grid.transform))
        if model is None or (crs is not None and not model.crs):
            raise UserError(
                f"{image.path} has no {'CRS' if model else 'place on a map'}. Give the area in its pixels, "
                "with --window."
            )
        own = image.grid.crs if image.grid.georeferenced else None
        self._image, self._model, self.crs = image, model, crs or own or model.crs
        self._height = image.sensor_model.rpcs.height_off if image.sensor_model.rpcs else 0.0

    def of_pixels(self, pixels: np.ndarray) -> np.ndarray:
        with self._transformer() as transformer:
            x, y = transformer.xy(pixels[:, 1], pixels[:, 0], [self._height] * len(pixels), offset="ul")
            return self._finite(*self._reprojected(self._model.crs, self.crs, x, y))

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        with self._transformer() as transformer:
            x, y = self._reprojected(self.crs, self._model.crs, *points.T)
            rows, cols = transformer.rowcol(x, y, [self._height] * len(points), op=lambda value: value)
            return self._finite(cols, rows)

    @staticmethod
    def _reprojected(source: CRS | None, target: CRS | None, x: np.ndarray, y: np.ndarray) -> Points:
        return (x, y) if source == target else reproject_points(source, target, x, y)

    @staticmethod
    def _finite(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not np.isfinite(points := np.array([x, y], float).T).all():
            raise ValueError("some points have no place")
        return points

    @contextmanager
    def _transformer(self) -> Iterator[Any]:
        try:
            with warnings.catch_warnings(action="ignore"), self._model.transformer() as transformer:
                yield transformer
        except (RasterioError, CPLE_BaseError, ValueError) as error:
            raise UserError(
                f"An area in {self.crs} cannot be placed on {self._image.path} ({str(error).rstrip('.')}). "
                "Check the CRS, or give the area in pixels, with --window."
            ) from error


def _unusable(image: Image, frame: Image, why: str) -> UserError:
    return UserError(
        f"{image.path} cannot be placed on {frame.path} by their {placing_model(image, frame)} ({why}). "
        "Restore the files as delivered, or orthorectify both first."
    )


def _affine(start: Points, end: Points) -> Affine:
    terms = np.stack([*start, np.ones_like(start[0])], 1)
    return Affine(*np.linalg.lstsq(terms, np.stack(end, 1), rcond=None)[0].T.ravel())


class _Polynomial:
    """From some points to others near them. Beyond the points, all moves as the nearest do."""

    def __init__(self, start: Points, end: Points) -> None:
        u, v = np.mgrid[-1 : 1 : _POINTS * 1j, -1 : 1 : _POINTS * 1j].reshape(2, -1)
        self._straight = _affine(start, (u, v))
        self._weights = np.linalg.lstsq(self._terms(*start), (np.array(end) - start).T, rcond=None)[0]

    def _terms(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        u, v = np.clip(transformed(self._straight, x, y), -1.05, 1.05)
        return np.stack([u**i * v**j for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)], -1)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> Points:
        moves = self._terms(x, y) @ self._weights
        return x + moves[..., 0], y + moves[..., 1]
