"""Windows from all over a scene, for a network to learn from."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Tensor

from pansharp_lightning.data.samples import Images, Piece
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.wald import degrade_valid
from pansharp_lightning.imaging.windows import Window, spread
from pansharp_lightning.rasters.tiling import Tiler

T = TypeVar("T")
Convert = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

SMALLEST_PATCH, _CONTEXT = 4, 4  # in pixels of the MS that the network is given
MOST_PASSES = 150  # over a small scene, in a time budget: more would only learn it by heart
_WINDOW = 96  # pixels across a window's result, at the least
_MOST_HELD_OUT = 12


class Sampler:
    """Reads windows with room for patches of `side` MS pixels, reduced by `scale`, in `convert`'s units."""

    def __init__(self, optics: Optics, tiler: Tiler, convert: Convert, side: int, scale: int) -> None:
        self._optics, self._tiler, self._convert, self._scale = optics, tiler, convert, scale
        ratio, bounds, sensor = optics.ratio, tiler.scene.bounds, optics.sensor
        self._grid = grid = Window(0, 0, bounds.height // scale, bounds.width // scale)
        size = min(max(_WINDOW // ratio, side * 4 // 3), max(min(grid[2:]) // 2, SMALLEST_PATCH + 1))
        self.values = ((size + 2 * _CONTEXT) * ratio) ** 2 * (len(sensor.bands) + len(sensor.guide))
        """About how many a piece holds."""
        self.cores = spread(list(grid.even_tiles(size))) if grid.area else []
        """They cover the scene once, and any first few lie evenly over it."""

    def piece(self, core: Window) -> Piece | None:
        """On the CPU. None if it is mostly nodata."""
        ratio, scale, window = self._optics.ratio, self._scale, core.grown(_CONTEXT).clipped(self._grid)
        cut, core = self._tiler.cut(window.scaled(scale)), core.within(window)
        if cut.mask[core.scaled(scale * ratio).pixels].float().mean() < 0.25:
            return None
        ms, guide = self._convert(cut.tile.ms, cut.tile.guide)
        ms, guide = ms[cut.core.pixels].cpu().clone(), guide[cut.core.scaled(ratio).pixels].cpu()
        if scale == 1:
            return Piece(Images(ms, guide.clone(), cut.mask.clone()), core)
        low = degrade_valid(self._optics, ms, guide, cut.mask)
        return Piece(Images(low.ms, low.guide, low.mask, ms), core)


def held_apart(pieces: Sequence[T]) -> tuple[list[T], list[T]]:
    """A quarter of the pieces, up to a limit, and the rest."""
    held = range(1, len(pieces), 4)[:_MOST_HELD_OUT]
    return [pieces[n] for n in held], [piece for n, piece in enumerate(pieces) if n not in held]
