"""The fine part of `auto`'s base, its refiner and its rims, in one sweep down a block of MS pixels.

Each step takes a strip of rows through all the layers. A layer keeps only the rows that later ones still need,
and has no wider a margin than they look.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pansharp_lightning.compiled import auto_rows as loops
from pansharp_lightning.compiled.auto_filters import workspace
from pansharp_lightning.compiled.auto_layers import Convolution, Layer, Ring, matrix, rounded, zeros
from pansharp_lightning.compiled.auto_rows import Base, Rims, Scratch
from pansharp_lightning.compiled.matrices import Floats, aligned
from pansharp_lightning.compiled.vectors import LANES

STRIP = 8
"""Rows of a step: a multiple of 4."""


class Block(NamedTuple):
    """The rows and columns to sharpen."""

    rows: range
    cols: range

    def pitch(self, margin: int) -> int:
        """A layer looks a little beyond its last vector. An odd count of them spreads rows over the cache."""
        return (rounded(len(self.cols) + 2 * margin) // LANES + 1 | 1) * LANES

    def ring(self, images: int, channels: int, margin: int, lag: int) -> Ring:
        """For a layer whose rows are read until `lag` more than a strip have followed."""
        values = zeros(images, STRIP + lag, channels, self.pitch(margin))
        return Ring(values, self.cols.start - margin, len(self.cols) + 2 * margin)

    def whole(self, images: int, channels: int, margin: int) -> Ring:
        """A ring with room for all rows, which are not set."""
        values = aligned(images, len(self.rows) + 2 * margin, channels, self.pitch(margin))
        return Ring(values, self.cols.start - margin, len(self.cols) + 2 * margin)


class Refiner:
    """The layers of `JointRefiner`, ready for the loops."""

    def __init__(self, body: Sequence[Layer], **layers: Layer) -> None:
        self.body = [Convolution(layer, relu=n == 0 or n % 2 == 1) for n, layer in enumerate(body)]
        self.head, self.filter = Convolution(layers["head"], True), Convolution(layers["filter"], False)
        self.embed, self.context, self.kernels, self.outputs, self.follow = (
            matrix(layers[name]) for name in ("embed", "context", "kernels", "outputs", "follow")
        )
        self.reach = len(body) + 1

    def sharpen(
        self, out: Floats, corner: tuple[int, int], base: Base, rims: Rims, block: Block, bands: Sequence[int]
    ) -> None:
        """Writes these bands of the block into `out`, which is shaped like the guide but for its bands."""
        count, height, width = base.ms.shape
        reach, chosen, first = self.reach, np.array(bands, np.intp), np.zeros(1, np.intp)
        narrow, wide, cell = self.head.outputs, self.body[0].outputs, self.filter.outputs
        kept = block.ring(count, self.filter.inputs, reach, reach + 1)
        embedded = block.ring(count, len(self.embed), reach, reach - 1)
        deep = [block.ring(1, self.body[0].inputs, reach, 2)]
        deep += [block.ring(1, wide + 1, margin, 2) for margin in range(reach - 1, 0, -1)]
        features, head = block.ring(count, narrow, 1, 2), block.ring(count, narrow + 1, 0, 0)
        filtered = block.ring(count, cell, 0, 0)
        head.values[:, :, -1] = deep[-1].values[:, :, -1] = 1  # for the biases of the 1×1 layers
        counts = len(base.guide) * cell, cell, cell, max(self.embed.shape[1], len(self.outputs))
        rows_of = [
            zeros(one, block.pitch(reach)) for one in (*counts, max(len(self.kernels), len(self.context)))
        ]
        scratch = Scratch(*rows_of, *workspace(base.krige, kept.cols))
        work = Convolution.work(max(self.body[0].inputs, wide, self.filter.inputs))
        follow = (base.constants[:, None, -2:] * self.follow[:2, :2]).sum(2) + self.follow[:2, 2]

        for top in range(block.rows.start - rounded(2 * reach, STRIP), block.rows.stop, STRIP):
            rows, inside = _rows(block, top, reach, height)
            loops.embed(base, self.embed, kept, embedded, deep[0], inside, scratch)
            _clear_outside(kept, rows, height, width)
            _clear_outside(deep[0], rows, height, width)
            for n, layer in enumerate(self.body):
                rows, _ = _rows(block, top, reach - n - 1, height)
                layer(deep[n], deep[n + 1], deep[n - 1] if n and n % 2 == 0 else None, first, rows, work)
                if n + 1 < len(self.body):
                    _clear_outside(deep[n + 1], rows, height, width)
            rows, inside = _rows(block, top, 1, height)
            loops.add_context(deep[-1], self.context, embedded, features, chosen, inside, scratch)
            _clear_outside(features, rows, height, width)
            rows, inside = _rows(block, top, 0, height)
            if rows:
                self.head(features, head, features, chosen, rows, work)
                self.filter(kept, filtered, None, chosen, rows, work)
                last, rings = (self.kernels, self.outputs, follow), (kept, deep[-1], head, filtered)
                loops.finish(out, corner, base, rims, last, rings, chosen, inside, scratch)


def _rows(block: Block, top: int, margin: int, height: int) -> tuple[range, tuple[int, int]]:
    """What the step that finishes the strip at `top` needs anew with this margin, and the part in the image."""
    start = max(top + margin, top + margin + (block.rows.start - top - 2 * margin) // 4 * 4)
    stop = min(top + STRIP, block.rows.stop) + margin
    return range(start, stop), (max(start, block.rows.start - margin, 0), min(stop, height))


def _clear_outside(ring: Ring, rows: range, height: int, width: int) -> None:
    """The layers pad the image with zeros."""
    values = ring.values
    if ring.left < 0:
        values[..., : -ring.left] = 0
    if ring.left + ring.cols > width:
        values[..., width - ring.left :] = 0
    for row in rows:
        if not 0 <= row < height:
            values[:, row % values.shape[1]] = 0
