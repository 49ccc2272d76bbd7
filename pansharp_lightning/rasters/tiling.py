"""Cutting a scene into tiles on which a method gives exactly what it gives on the whole."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from pansharp_lightning.imaging.arrays import Values, library_of, to_numpy
from pansharp_lightning.imaging.fusion import FILL_REACH, Tile
from pansharp_lightning.imaging.masks import all_valid, coarsen, fill_invalid
from pansharp_lightning.imaging.windows import Window, spread
from pansharp_lightning.lazy_torch import Device, Tensor, torch
from pansharp_lightning.rasters.pair import PairData, Scene


class Cut(NamedTuple):
    """A tile, and where the window that was asked for lies in it."""

    tile: Tile
    core: Window
    mask: Tensor
    """The core's valid pixels, on the fine grid and the CPU."""


class Tiler:
    """Reads windows with a margin of `reach` MS pixels, fills their nodata and moves them to `device`.

    With no device, its tiles hold NumPy arrays.

    `levels` fills the MS and the guide far from any valid pixel, and is the same for every tile. With
    `wraps`, a tile at a border of the scene also gets a strip from the opposite border, joined on at its
    inner side: the tile's two ends are then the scene's, and filters that wrap around or mirror there both
    see what they would in the whole.
    """

    def __init__(
        self,
        scene: Scene,
        reach: int,
        device: Device | str | None,
        levels: tuple[Values, Values] | None = None,
        wraps: bool = False,
    ) -> None:
        self.scene, self.reach, self._device = scene, reach, device
        self._levels = (None, None) if levels is None else tuple(map(self._placed, levels))
        self._wraps = wraps

    @property
    def device(self) -> Device:
        return torch.device(self._device or "cpu")

    @property
    def in_numpy(self) -> bool:
        return self._device is None

    def _placed(self, values: Values) -> Values:
        return to_numpy(values) if self._device is None else values.to(self._device)

    def cut(self, window: Window) -> Cut:
        ratio = self.scene.ratio
        (ms, guide, mask), core = self._read(window, self.reach)
        whole = all_valid(mask)
        if not whole:  # a filled pixel looks further still
            (ms, guide, mask), core = self._read(window, self.reach + FILL_REACH)
        ms, guide = self._placed(ms), self._placed(guide)
        core_mask = mask[core.scaled(ratio).pixels]
        counted = library_of(ms).zeros_like(ms[:1], dtype=bool)
        counted[core.pixels] = True if whole else self._placed(coarsen(core_mask, ratio))
        if not whole and bool(core_mask.any()):
            mask = self._placed(mask)
            ms = fill_invalid(ms, ~coarsen(~mask, ratio), FILL_REACH, self._levels[0])
            guide = fill_invalid(guide, mask, FILL_REACH * ratio, self._levels[1])
        return Cut(Tile(ms, guide, counted), core, core_mask)

    def reads(self, window: Window) -> list[Window]:
        """The most of the scene that `cut` reads for this window."""
        rows, cols = (
            self._spans(start, stop, size, self.reach + FILL_REACH)[0]
            for (start, stop), size in zip(window.ranges, self.scene.bounds[2:], strict=True)
        )
        return [Window(r.start, c.start, len(r), len(c)) for r in rows for c in cols]

    def _read(self, window: Window, margin: int) -> tuple[PairData, Window]:
        (rows, row), (cols, col) = (
            self._spans(start, stop, size, margin)
            for (start, stop), size in zip(window.ranges, self.scene.bounds[2:], strict=True)
        )
        core = Window(row, col, window.height, window.width)
        pieces = [[self.scene.read(Window(r.start, c.start, len(r), len(c))) for c in cols] for r in rows]
        if len(rows) == len(cols) == 1:
            return pieces[0][0], core
        join = library_of(pieces[0][0].ms).concatenate
        joined = (join([join([p[n] for p in line], -1) for line in pieces], -2) for n in range(3))
        return PairData(*joined), core

    def _spans(self, start: int, stop: int, size: int, margin: int) -> tuple[list[range], int]:
        """The stretches of one axis to read, and where `start` lies once they are joined."""
        own = range(max(start - margin, 0), min(stop + margin, size))
        if not self._wraps or (own.start > 0 and own.stop < size):
            return [own], start - own.start
        if len(own) + margin >= size:
            return [range(size)], start
        if own.start == 0:
            return [own, range(size - margin, size)], start
        return [range(margin), own], margin + start - own.start


def sample_tiles(tiler: Tiler, count: int = 16, size: int = 128) -> list[Tile]:
    """Up to `count` tiles with valid pixels, spread evenly over the scene."""
    return [tile for _, tile in islice(sample_of(tiler, size), count)]


def sample_of(tiler: Tiler, size: int = 128) -> Iterator[tuple[Window, Tile]]:
    """The tiles that have valid pixels, with their windows. Any first few are spread over the scene."""
    for window in spread(list(tiler.scene.bounds.even_tiles(size))):
        if bool((tile := tiler.cut(window).tile).counted.any()):
            yield window, tile
