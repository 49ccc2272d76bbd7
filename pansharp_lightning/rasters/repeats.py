"""An image that was enlarged by repeating its pixels, as an export on the PAN's grid often is."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pansharp_lightning.imaging.windows import Window, spread
from pansharp_lightning.rasters.image import Image

_PROBE, _MOST_PROBES = 128, 64
_LEAST_RUNS = 4  # along each axis


class Runs(NamedTuple):
    """Along one axis, the pixels from start + n·length to start + (n + 1)·length are equal."""

    start: float
    """Zero or less, as the image may begin within a run."""
    length: float

    def count(self, size: int) -> int:
        return math.ceil((size - 0.5 - self.start) / self.length)

    def pixels(self, first: int, count: int, size: int) -> np.ndarray:
        """(3, count): the first, the middle and the last pixel of these runs, inside an axis of `size`."""
        starts = self.start + self.length * np.arange(first, first + count)
        return np.floor(starts + np.array([[0.5], [self.length / 2], [self.length - 0.5]])).clip(0, size - 1)


class Original:
    """The image as it was before. A pixel is valid where its run is, from corner to corner."""

    def __init__(self, image: Image, down: Runs, across: Runs) -> None:
        self._image, self.runs = image, (down, across)
        counts = down.count(image.grid.height), across.count(image.grid.width)
        self.grid = image.grid.regridded(*counts, down.length, across.length, down.start, across.start)

    def read_arrays(
        self, window: Window, bands: Sequence[int] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = (
            runs.pixels(start, stop - start, size).astype(int)
            for runs, (start, stop), size in zip(self.runs, window.ranges, self._image.grid[:2], strict=True)
        )
        top, left = int(rows.min()), int(cols.min())
        rows, cols = rows - top, cols - left
        values, valid = self._image.read_arrays(
            Window(top, left, int(rows.max()) + 1, int(cols.max()) + 1), bands
        )
        mask = np.zeros((1, window.height, window.width), bool)
        mask[window.clipped(self.grid.bounds).within(window).pixels] = True
        mask &= np.asarray(valid[:, rows].all(1))[..., cols].all(2)
        return values.take(rows[1], 1).take(cols[1], 2) * mask, mask


def original(image: Image) -> Original | None:
    """None unless the pixels are repeated, about twice or more along both axes."""
    bands = [band for band in range(image.count) if band not in image.empty_bands][:8]
    bounds = image.grid.bounds
    for window in islice(spread(list(bounds.even_tiles(_PROBE))), _MOST_PROBES if bands else 0):
        edges = _edges(image, bands, [window])
        if min(map(len, edges)) >= _LEAST_RUNS - 1:  # the first window with any detail tells
            if not all(map(_runs, edges)):
                return None
            down, across = map(_runs, _edges(image, bands, bounds.tiles(1024)))
            return Original(image, down, across) if down and across else None
    return None


def _edges(image: Image, bands: Sequence[int], windows: Iterable[Window]) -> list[np.ndarray]:
    """The rows that differ from the one before, in more than a few valid pixels; then the columns."""
    changed, compared = ([np.zeros(size) for size in image.grid[:2]] for _ in range(2))
    for window in windows:
        window = Window(window.row - 1, window.col - 1, window.height + 1, window.width + 1)
        values, valid = image.read_arrays(window, bands)
        for axis, (start, stop) in enumerate(window.ranges):
            both = valid[0, 1:, 1:] & (valid[0, 1:, :-1] if axis else valid[0, :-1, 1:])
            differs = (values[:, 1:, 1:] != (values[:, 1:, :-1] if axis else values[:, :-1, 1:])).any(0)
            changed[axis][start + 1 : stop] += np.count_nonzero(differs & both, 1 - axis)
            compared[axis][start + 1 : stop] += np.count_nonzero(both, 1 - axis)
    return [np.flatnonzero(some > 2 + 0.02 * every) for some, every in zip(changed, compared, strict=True)]


def _runs(edges: np.ndarray) -> Runs | None:
    """The evenly spaced runs that begin at these pixels, if there are such. Flat ground hides some."""
    if len(edges) < _LEAST_RUNS - 1 or (usual := np.median(gaps := np.diff(edges))) < 2:
        return None
    starts = np.bincount(edges % int(usual))
    if starts.max() >= 0.95 * len(edges):
        return Runs(-(-int(starts.argmax()) % int(usual)), int(usual))
    single = gaps[np.abs(gaps - usual) <= 1]
    if len(single) < 0.8 * len(gaps):
        return None
    numbers = np.r_[0, np.cumsum(np.round(gaps / single.mean()))]
    length, start = np.polyfit(numbers, edges, 1)
    if length < 1.8 or np.abs(start + length * numbers - edges).max() > 0.6:
        return None
    start -= length * math.ceil((start - 0.5) / length)
    return Runs(float(start), float(length))
