"""The one engine for every method: a pass for statistics, then a pass that sharpens tile by tile."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from pansharp_lightning.errors import PansharpError, require_count, unknown
from pansharp_lightning.imaging.fusion import Fusion, LocalFunction, Tile, run_for
from pansharp_lightning.imaging.masks import all_valid
from pansharp_lightning.imaging.windows import Window, spread
from pansharp_lightning.rasters.tiling import Cut, Tiler
from pansharp_lightning.rasters.writer import BLOCK
from pansharp_lightning.scenes.fusing.workers import Workers, choose_device, workers

T = TypeVar("T")

SURVEY_TILE = 1024
"""Guide pixels across a tile of the statistics pass. It is fixed, so the fit is the same for any `tile`."""


@dataclass(frozen=True)
class Settings:
    """How the engine runs. Only `register` changes the result."""

    register: str | None = None
    """None is the method's own default."""
    tile: int | None = None
    device: str | torch.device = "auto"
    threads: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.register not in (None, "ms", "pan", "none"):
            raise unknown("registration", self.register, ("ms", "pan", "none"))
        for key, least in (("tile", 16), ("threads", 1)):
            if getattr(self, key) is not None:
                require_count(key, getattr(self, key), least)
        self.chosen_device()

    def chosen_device(self) -> torch.device:
        return choose_device(self.device)


class _Sample(Iterable[Tile]):
    """Some tiles of a scene, as a scene."""

    def __init__(self, tiler: Tiler, workers: Workers, windows: list[Window]) -> None:
        self._tiler, self._workers, self._windows = tiler, workers, windows

    def __iter__(self) -> Iterator[Tile]:
        return self.map(lambda tile: tile)

    def map(self, function: Callable[[Tile], T]) -> Iterator[T]:
        return self._workers.map(lambda window: function(self._tiler.cut(window).tile), self._windows)


class Engine:
    """Sharpens one scene, as a context: `fit` the method, then take its `results`.

    `tiler` reads the scene with the method's margin, and `tile` is in guide pixels.
    """

    def __init__(self, method: Fusion, tiler: Tiler, tile: int, progress: bool) -> None:
        self._method, self._tiler, self._tile, self._shows_progress = method, tiler, tile, progress
        self.scene, self.device = tiler.scene, tiler.device
        self.has_nodata = False
        """Whether any pixel of the result is invalid. It is known after `fit`."""
        self._units = list(self.scene.overlap.tiles(math.ceil(tile / BLOCK) * BLOCK))  # a GeoTIFF's blocks
        self._surveyed = list(self.scene.bounds.tiles(SURVEY_TILE // self.scene.ratio))
        self._walked = False

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._workers = self._stack.enter_context(workers(self.device, len(self._units)))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def fit(self) -> None:
        """Read the whole scene at least once, so that a damaged file shows before the long work starts."""
        with torch.inference_mode():
            self._local: LocalFunction = self._method.fit(self)
        if not self._walked:
            deque(self, maxlen=0)

    def __iter__(self) -> Iterator[Tile]:
        return self.map(lambda tile: tile)

    def map(self, function: Callable[[Tile], T]) -> Iterator[T]:
        """One pass over the scene for a method's statistics, with `function` running in the workers."""

        def visit(window: Window) -> tuple[bool, T]:
            cut, fine = self._tiler.cut(window), window.scaled(self.scene.ratio)
            whole = all_valid(cut.mask[fine.clipped(self.scene.overlap).within(fine).pixels])
            return whole, function(cut.tile)

        windows = self._surveyed
        for whole, result in self._progress(self._workers.map(visit, windows), len(windows), "Statistics"):
            self.has_nodata |= not whole
            yield result
        self._walked = True

    def sample(self, most_tiles: int) -> Iterable[Tile]:
        if len(self._surveyed) <= most_tiles:
            return self
        with_data = (one for one in spread(self._surveyed) if self.scene.read(one).mask.numpy().any())
        return _Sample(self._tiler, self._workers, list(islice(with_data, most_tiles)))

    def results(self, finish: Callable[[Tensor, Tensor], T]) -> Iterator[tuple[Window, T]]:
        """Each window of the overlap, row by row, with `finish(values, mask)`, which runs in the workers."""
        done = self._workers.map(lambda unit: finish(*self._sharpen_unit(unit)), self._units)
        windows = (unit.within(self.scene.overlap) for unit in self._units)
        return zip(windows, self._progress(done, len(self._units), "Sharpening"), strict=True)

    def _sharpen_unit(self, unit: Window) -> tuple[Tensor, Tensor]:
        tiles = list(unit.tiles(self._tile))
        if len(tiles) == 1:
            return self._sharpen(unit)
        values = torch.empty(
            len(self._method.optics.sensor.bands), unit.height, unit.width, device=self.device
        )
        mask = torch.empty(1, unit.height, unit.width, dtype=torch.bool)
        for tile in tiles:
            values[tile.within(unit).pixels], mask[tile.within(unit).pixels] = self._sharpen(tile)
        return values, mask

    def _sharpen(self, window: Window) -> tuple[Tensor, Tensor]:
        ratio = self.scene.ratio
        coarse = window.covering(ratio).aligned(getattr(self._method, "period", 1))
        cut: Cut = self._tiler.cut(coarse)
        inner = window.within(coarse.scaled(ratio))
        mask = cut.mask[inner.pixels]
        if not mask.numpy().any():
            return cut.tile.ms.new_zeros(len(cut.tile.ms), window.height, window.width), mask
        fused = run_for(cut.core, self._local, cut.tile.ms, cut.tile.guide)
        fused = fused[cut.core.scaled(ratio).pixels][inner.pixels]
        if not math.isfinite(fused.sum()):
            raise PansharpError(
                f"The result near row {window.row}, column {window.col} is not finite. "
                "If the inputs hold a huge fill value, name it as nodata."
            )
        return fused, mask

    def _progress(self, items: Iterator[Any], total: int, title: str) -> Iterator[Any]:
        return iter(tqdm(items, title, total, unit="tile", disable=not self._shows_progress or total < 2))
