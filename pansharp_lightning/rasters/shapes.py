"""Polygons: reading them from GeoJSON, and cutting them to a box."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pansharp_lightning.errors import UserError
from pansharp_lightning.files import read_text

Polygon = list[np.ndarray]
"""Its outline and then its holes, each (points, 2) of x and y."""
Box = tuple[float, float, float, float]
"""The least x and y, then the greatest."""

_PARTS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}


def read_polygons(source: Any, name: str) -> tuple[list[Polygon], Any]:
    """From a file, a mapping, or a shapely or GeoPandas object; and the CRS that it states, if any."""
    content = getattr(source, "__geo_interface__", source)
    if isinstance(source, str | Path):
        if Path(source).suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip"):
            raise UserError(f"{name} is not GeoJSON. Convert it: ogr2ogr area.geojson {name}")
        try:
            content = json.loads(read_text(Path(source).expanduser()))
        except json.JSONDecodeError as error:
            raise UserError(f"{name}, line {error.lineno}, is not GeoJSON: {error.msg}.") from error
    try:
        polygons = [[_ring(ring) for ring in rings] for rings in _polygons(content, name) if len(rings)]
        crs = content["crs"]["properties"]["name"] if content.get("crs") else getattr(source, "crs", None)
    except UserError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise UserError(f"{name} is not valid GeoJSON. Give polygons of three or more points.") from error
    if not polygons:
        raise UserError(f"{name} holds no polygon. Draw the area as one.")
    return polygons, crs


def _polygons(content: Mapping[str, Any], name: str) -> Iterator[Any]:
    kind = content["type"]
    if kind in _PARTS:
        for part in content[_PARTS[kind]]:
            yield from _polygons(part, name)
    elif kind == "Feature":
        yield from _polygons(content["geometry"], name) if content["geometry"] else ()
    elif kind in ("Polygon", "MultiPolygon"):
        yield from [content["coordinates"]] if kind == "Polygon" else content["coordinates"]
    else:
        raise UserError(f"{name} holds a {kind}, which has no area. Give polygons alone.")


def _ring(points: Any) -> np.ndarray:
    ring = np.array([(point[0], point[1]) for point in points], float)
    if len(np.unique(ring, axis=0)) < 3 or not np.isfinite(ring).all():
        raise ValueError(points)
    return ring


def outline(box: Box) -> np.ndarray:
    left, bottom, right, top = box
    return np.array([(left, bottom), (right, bottom), (right, top), (left, top)], float)


def box_around(points: np.ndarray) -> Box:
    (left, bottom), (right, top) = points.min(0).tolist(), points.max(0).tolist()
    return left, bottom, right, top


def clipped(ring: np.ndarray, box: Box) -> np.ndarray:
    """The part inside, by Sutherland and Hodgman's method. It has no points if there is none."""
    for axis, sign, limit in zip((0, 1, 0, 1), (1, 1, -1, -1), box, strict=True):
        depth = sign * (ring[:, axis] - limit)
        following, deeper = np.roll(ring, -1, 0), np.roll(depth, -1)
        crosses = (depth >= 0) != (deeper >= 0)
        share = depth / np.where(crosses, depth - deeper, 1)
        both = np.stack([ring, ring + share[:, None] * (following - ring)], 1)
        ring = both[np.stack([depth >= 0, crosses], 1)]
    return ring


def with_short_sides(ring: np.ndarray, longest: float) -> np.ndarray:
    """With more points along its sides, which bend in another CRS. The last point is the first again."""
    ring = np.concatenate([ring, ring[:1]])
    steps = np.ceil(np.hypot(*np.diff(ring, axis=0).T) / longest).clip(min=1)
    corners = np.r_[0, np.cumsum(steps)]
    return np.stack([np.interp(np.arange(corners[-1] + 1), corners, axis) for axis in ring.T], 1)
