"""Narrow convolutions on a few rows at a time, with the pixels of a row in a vector's lanes.

`winograd` puts the channels there, which would leave a third of the lanes idle in these layers.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from pansharp_lightning.compiled.auto_filters import ZERO, Indices
from pansharp_lightning.compiled.jit import inlined, kernel
from pansharp_lightning.compiled.matrices import LINE, ROWS, Floats, aligned, multiply
from pansharp_lightning.compiled.vectors import LANES, VECTOR, broadcast, load, maximum, splat, store
from pansharp_lightning.compiled.winograd import Filters
from pansharp_lightning.compiled.winograd_tiles import POINTS, _gathered, _six, _spread

Layer = tuple[Floats, Floats]
"""A convolution's weight and bias, as torch has them."""

_GROUPS = 2  # vectors of tiles that go through the products together


class Ring(NamedTuple):
    """The latest rows of some images. Row n takes the place of row n − `values.shape[1]`."""

    values: Floats
    """(images, rows, channels, pitch). A row has `cols` columns from column `left` on, and some slack."""
    left: int
    cols: int


def rounded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def zeros(*shape: int) -> Floats:
    array = aligned(*shape)
    array.fill(0)
    return array


@inlined
def position(ring: Ring, image: int, row: int, col: int) -> int:
    """Where a pixel's first channel lies in the flat values."""
    _, rows, channels, pitch = ring.values.shape
    return (image * rows + row % rows) * channels * pitch + col - ring.left


def _padded(array: Floats) -> Floats:
    """With as many outputs as `multiply` needs."""
    return np.concatenate([array, np.zeros((-len(array) % ROWS, *array.shape[1:]), np.float32)])


def matrix(layer: Layer) -> Floats:
    """A 1×1 layer for `mix`. Its bias is the weight of one more channel, which must hold ones."""
    weight, bias = layer
    return _padded(np.column_stack([weight[:, :, 0, 0], bias]))


@inlined
def mix(out: Floats, weights: Floats, source: Floats, at: int, pitch: int, cols: int) -> None:
    """A 1×1 layer on one row, whose channels lie `pitch` apart in the flat `source`, into those of `out`."""
    (outputs, inputs), factors, result = weights.shape, weights.reshape(-1), out.reshape(-1)
    sizes = outputs, inputs, (cols + LANES - 1) // LANES * LANES
    place = ZERO, out.shape[1]
    multiply(factors, (ZERO, inputs, ZERO + 1), source, (at, pitch), result, place, sizes, at < 0)


class Convolution:
    """A 3×3 layer from one ring into another, with a ReLU or not."""

    def __init__(self, layer: Layer, relu: bool) -> None:
        weight, self._bias = layer
        self.outputs, self.inputs = weight.shape[:2]
        self._weights, self._floor = Filters(_padded(weight)).weights, 0.0 if relu else -math.inf

    def __call__(
        self, source: Ring, target: Ring, residual: Ring | None, images: Indices, rows: range, work: Floats
    ) -> None:
        """The rows are taken in fours, so up to three more are written."""
        if not (source.values.shape[2] >= self.inputs and target.values.shape[2] >= self.outputs):
            raise ValueError("The rings have fewer channels than the layer.")
        finish = self._floor, residual is not None
        rings, sizes = (source, target, residual or target), (rows.start, -(-len(rows) // 4))
        _convolve(
            *rings, images, self._weights, self._bias, finish, sizes, work, np.empty(56 * _GROUPS, np.intp)
        )

    @staticmethod
    def work(channels: int) -> Floats:
        """The memory that layers of so many inputs and outputs need."""
        return aligned(POINTS * LANES + (POINTS + 2) * (rounded(channels, ROWS) * _GROUPS * LANES + LINE))


def _shuffle(*picks: int) -> Any:
    """Picks 0 to 3 are of the first vector and 4 to 7 of the second, in every four lanes alike."""
    lanes = [four + pick % 4 + pick // 4 * LANES for four in range(0, LANES, 4) for pick in picks]

    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.shuffle_vector(*given, ir.VectorType(ir.IntType(32), LANES)(lanes))

    return intrinsic(lambda _, a, b: (VECTOR(VECTOR, VECTOR), code))


_LOW, _HIGH = _shuffle(0, 4, 1, 5), _shuffle(2, 6, 3, 7)
_LOW_PAIRS, _HIGH_PAIRS = _shuffle(0, 1, 4, 5), _shuffle(2, 3, 6, 7)


@inlined
def _transposed(a: Any, b: Any, c: Any, d: Any) -> tuple:
    """From four runs of pixels to the first, second, third and fourth columns of their tiles, or back."""
    ab, cd, high_ab, high_cd = _LOW(a, b), _LOW(c, d), _HIGH(a, b), _HIGH(c, d)
    return (
        _LOW_PAIRS(ab, cd),
        _HIGH_PAIRS(ab, cd),
        _LOW_PAIRS(high_ab, high_cd),
        _HIGH_PAIRS(high_ab, high_cd),
    )


@inlined
def _four(places: Indices, at: int, offset: int) -> tuple[int, int, int, int]:
    n, one = np.uintp(at), np.uintp(1)
    return (
        places[n] + offset,
        places[n + one] + offset,
        places[n + one + one] + offset,
        places[n + one + one + one] + offset,
    )


@kernel
def _convolve(
    source: Ring,
    target: Ring,
    residual: Ring,
    images: Indices,
    weights: Floats,
    bias: Floats,
    finish: tuple[float, bool],
    sizes: tuple[int, int],
    work: Floats,
    places: Indices,
) -> None:
    """A run is `LANES` columns of four rows, and a group is four runs, which make a vector of tiles.

    `places` has, for each group, where its runs' six rows are read, and four are written and added.
    """
    (top, strips), (_, inputs, stride), outputs = sizes, weights.shape, len(bias)
    pixels, results, others = (
        source.values.reshape(-1),
        target.values.reshape(-1),
        residual.values.reshape(-1),
    )
    pitch, target_pitch, other_pitch = (
        source.values.shape[3],
        target.values.shape[3],
        residual.values.shape[3],
    )
    factors, floor, across = weights.reshape(-1), splat(finish[0]), (target.cols + LANES - 1) // LANES
    runs, span, padded = len(images) * strips * across, _GROUPS * LANES, (outputs + ROWS - 1) // ROWS * ROWS
    start, point = POINTS * LANES, max(inputs, padded) * span + LINE  # one tile's room comes first in `work`
    for first in range(0, runs, 4 * _GROUPS):
        groups = min(_GROUPS, (runs - first + 3) // 4)
        for n in range(4 * groups):
            strip, run = divmod(min(first + n, runs - 1), across)
            image, row, col = images[strip // strips], top + 4 * (strip % strips), target.left + run * LANES
            at = n // 4 * 56 + n % 4
            for y in range(6):
                places[at + 4 * y] = position(source, image, row + y - 1, col - 1)
            for y in range(4):
                places[at + 24 + 4 * y] = position(target, image, row + y, col)
                places[at + 40 + 4 * y] = position(residual, image, row + y, col)
        for channel in range(inputs):
            for group in range(groups):
                for y in range(6):
                    a, b, c, d = _four(places, 56 * group + 4 * y, channel * pitch)
                    own = _transposed(load(pixels, a), load(pixels, b), load(pixels, c), load(pixels, d))
                    a, b, c, d = a + 4, b + 4, c + 4, d + 4
                    beyond = _transposed(load(pixels, a), load(pixels, b), load(pixels, c), load(pixels, d))
                    _spread(work, 6 * y * LANES, LANES, (*own, beyond[0], beyond[1]))
                to = start + point + channel * span + group * LANES
                for x in range(6):
                    _spread(work, to + x * point, 6 * point, _six(work, x * LANES, 6 * LANES))
        for n in range(POINTS):
            # Each product takes the place of the factor before it.
            left, right = (n * inputs * stride, ZERO + 1, stride), (start + (n + 1) * point, span + ZERO)
            place = start + n * point, span + ZERO
            multiply(factors, left, work, right, work, place, (padded, inputs, groups * LANES), n < 0)
        for channel in range(outputs):
            offset = broadcast(bias, channel)
            for group in range(groups):
                for x in range(6):
                    column = _gathered(work, start + channel * span + group * LANES + x * point, 6 * point)
                    for y in range(4):
                        store(work, (6 * y + x) * LANES, column[y])
                for y in range(4):
                    columns = _gathered(work, 6 * y * LANES, LANES)
                    values = _transposed(columns[0], columns[1], columns[2], columns[3])
                    where = _four(places, 56 * group + 24 + 4 * y, channel * target_pitch)
                    added = _four(places, 56 * group + 40 + 4 * y, channel * other_pitch)
                    for run in range(4):
                        value = maximum(values[run] + offset, floor)
                        store(results, where[run], value + load(others, added[run]) if finish[1] else value)
