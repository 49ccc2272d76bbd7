"""What `auto` does to a row of MS pixels before its 3×3 layers, between them and after them.

A fine image is held as cells: a row of the MS's grid for each of the ratio² fine pixels of an MS pixel.
"""

from typing import NamedTuple

from pansharp_lightning.compiled.auto_filters import ZERO, Indices, Taps, copy, filter_row
from pansharp_lightning.compiled.auto_layers import Ring, mix, position
from pansharp_lightning.compiled.jit import inlined, kernel
from pansharp_lightning.compiled.matrices import Floats
from pansharp_lightning.compiled.vectors import LANES, broadcast, fma, load, maximum, minimum, splat, store

UNIT, GUIDE_UNIT, STATISTICS = range(3)
"""The channels of `Base.local`."""


class Base(NamedTuple):
    """The parts of the base that lie on the MS's grid, and how to bring them to the guide's."""

    ms: Floats
    guide: Floats
    seen: Floats
    """(guide bands · bands, h, w), as are the local `gains`."""
    gains: Floats
    even_gains: Floats
    """(guide bands · bands)"""
    krige: Taps
    bilinear: Taps
    local: Ring
    """For each band, the local contrasts and then the statistics that vary. It holds every row."""
    varying: Indices
    """For each statistic, its channel of `local`, or −1 if it is one of `constants`."""
    constants: Floats
    """(bands, statistics)"""


class Rims(NamedTuple):
    darkest: Floats
    """(1 + bands, h, w): the least value nearby, of the reduced PAN and of each band."""
    dark: Floats
    """(1 + bands): the level of black ground."""
    share: float
    """How much is taken back."""


class Scratch(NamedTuple):
    """Rows of one pitch, and the workspace of `filter_row`."""

    guide: Floats
    first: Floats
    second: Floats
    channels: Floats
    kernels: Floats
    line: Floats
    starts: Indices


@inlined
def _enlarge(
    out: Floats, images: Floats, corner: tuple[int, int, int], cols: int, taps: Taps, band: int, work: Scratch
) -> None:
    filter_row(
        out.reshape(-1), (ZERO, out.shape[1]), images, corner, cols, taps, band, work.line, work.starts
    )


@kernel
def _deal(cells: Floats, guide: Floats, ratio: int, row: int, left: int, cols: int) -> None:
    """The cells of each band of the guide, where they lie inside it."""
    (bands, height, width), pitch = guide.shape, cells.shape[1]
    begin, end = max(left, 0), min(left + cols, width // ratio)
    for n in range(bands * ratio * ratio):
        at = (n // ratio**2 * height + row * ratio + n // ratio % ratio) * width + begin * ratio + n % ratio
        copy(cells.reshape(-1), n * pitch + begin - left, 1, guide.reshape(-1), at, ratio, end - begin)


@kernel
def embed(
    base: Base, weights: Floats, kept: Ring, embedded: Ring, mean: Ring, rows: tuple[int, int], work: Scratch
) -> None:
    """Each band's inputs, of which the first are `kept`; their embedding; and the `mean` of both."""
    bands, guides, ratio = len(base.ms), len(base.guide), base.krige.values.shape[2]
    cell, inputs, left, cols, pitch = (
        ratio * ratio,
        weights.shape[1] - 1,
        kept.left,
        kept.cols,
        kept.values.shape[3],
    )
    guide, low, gain, own, local = work.guide, work.first, work.second, work.channels, base.local.values
    zero, share, size = splat(0), splat(1 / bands), mean.values.shape[2] * pitch
    own[inputs] = 1
    for row in range(rows[0], rows[1]):
        _deal(guide, base.guide, ratio, row, left, cols)
        total = position(mean, 0, row, left)
        for x in range(total, total + size, LANES):
            store(mean.values, x, zero)
        for band in range(bands):
            here = position(base.local, band, row, left)
            for plane in range(band, guides * bands, bands):
                _enlarge(low, base.seen, (plane, row, left), cols, base.krige, band, work)
                _enlarge(gain, base.gains, (plane, row, left), cols, base.bilinear, ZERO, work)
                source, even = plane // bands * cell * pitch, broadcast(base.even_gains, plane)
                for x in range(0, cols, LANES):
                    evenly = splat(0.5) * even / load(local, here + GUIDE_UNIT * pitch + x)
                    locally = splat(0.5) / load(local, here + UNIT * pitch + x)
                    for at in range(x, cell * pitch, pitch):
                        detail, other = load(guide, source + at) - load(low, at), at + cell * pitch
                        first, second = (zero, zero) if plane == band else (load(own, at), load(own, other))
                        store(own, at, fma(evenly, detail, first))
                        store(own, other, fma(locally * load(gain, at), detail, second))
            for n, channel in enumerate(base.varying):
                constant = splat(base.constants[band, n])
                for x in range(0, cols, LANES):
                    value = constant if channel < 0 else load(local, here + channel * pitch + x)
                    store(own, (2 * cell + n) * pitch + x, value)
            features, keep = (
                embedded.values[band, row % embedded.values.shape[1]],
                position(kept, band, row, left),
            )
            mix(features, weights, own.reshape(-1), ZERO, pitch, cols)
            for at in range(0, kept.values.shape[2] * pitch, LANES):
                store(kept.values, keep + at, load(own, at))
            for at in range(0, size, LANES):
                value = (
                    load(own, at)
                    if at < inputs * pitch
                    else maximum(load(features, at - inputs * pitch), zero)
                )
                store(mean.values, total + at, fma(share, value, load(mean.values, total + at)))


@kernel
def add_context(
    deep: Ring,
    weights: Floats,
    embedded: Ring,
    features: Ring,
    bands: Indices,
    rows: tuple[int, int],
    work: Scratch,
) -> None:
    """features = relu(embedded + the context that all bands share)"""
    (_, _, channels, pitch), left, cols = features.values.shape, features.left, features.cols
    context, wide = work.kernels, embedded.values.shape[3]
    for row in range(rows[0], rows[1]):
        mix(
            context,
            weights,
            deep.values.reshape(-1),
            position(deep, 0, row, left),
            deep.values.shape[3],
            cols,
        )
        for band in bands:
            at, to = position(embedded, band, row, left), position(features, band, row, left)
            for channel in range(channels):
                for x in range(0, cols, LANES):
                    value = load(embedded.values, at + channel * wide + x) + load(context, channel * wide + x)
                    store(features.values, to + channel * pitch + x, maximum(value, splat(0)))


@kernel
def _correct(
    cells: Floats,
    kept: Ring,
    filtered: Ring,
    unit: Ring,
    follow: Floats,
    where: tuple[int, int, int],
    work: Scratch,
) -> None:
    """Adds a band's detail and its correction to `cells`. `where` is the band, the row and the ratio."""
    (band, row, ratio), left, pitch = where, filtered.left, cells.shape[1]
    cell, inputs, outputs, kernels = ratio * ratio, kept.values, work.channels, work.kernels
    block, last = cell * pitch, (ratio - 1) * pitch
    above, here = position(kept, band, row - 1, left) + block, position(kept, band, row, left) + block
    below, misfit = position(kept, band, row + 1, left) + block, block + 2 * pitch
    own, contrast = position(filtered, band, row, left), position(unit, band, row, left) + UNIT * pitch
    for x in range(0, filtered.cols, LANES):
        scale = load(unit.values, contrast + x)
        down = load(outputs, 3 * block + x) + broadcast(follow, 2 * band)
        right = load(outputs, 3 * block + pitch + x) + broadcast(follow, 2 * band + 1)
        around = (
            *_three(inputs, above + misfit + x),
            *_three(inputs, here + misfit + x),
            *_three(inputs, below + misfit + x),
        )
        for p in range(ratio):
            for q in range(ratio):
                at = (p * ratio + q) * pitch + x
                total = load(filtered.values, own + (p * ratio + q) * filtered.values.shape[3] + x)
                total = fma(load(outputs, at), load(inputs, here - block + at), total)
                # The second detail is half of the base's, in units of the contrast.
                other = fma(
                    load(outputs, block + at) + splat(2),
                    load(inputs, here + at),
                    load(outputs, 2 * block + at),
                )
                for n in range(9):
                    total = fma(load(kernels, n * block + at), around[n], total)
                north = here + at - ratio * pitch if p > 0 else above + at + ratio * last
                south = here + at + ratio * pitch if p < ratio - 1 else below + at - ratio * last
                west = here + at - pitch if q > 0 else here + at + last - 1
                east = here + at + pitch if q < ratio - 1 else here + at - last + 1
                other = fma(down, load(inputs, north) - load(inputs, south), other)
                other = fma(right, load(inputs, west) - load(inputs, east), other)
                store(cells, at, fma(scale, total + other, load(cells, at)))


@inlined
def _three(values: Floats, at: int) -> tuple:
    return load(values, at - 1), load(values, at), load(values, at + 1)


@kernel
def finish(
    out: Floats,
    corner: tuple[int, int],
    base: Base,
    rims: Rims,
    weights: tuple[Floats, Floats, Floats],
    rings: tuple[Ring, Ring, Ring, Ring],
    bands: Indices,
    rows: tuple[int, int],
    work: Scratch,
) -> None:
    """The result, from the last layers: those that make the kernels, the outputs and each band's own move."""
    (to_kernels, to_outputs, follow), (kept, deep, head, filtered) = weights, rings
    ratio, left, cols, (_, height, width) = base.krige.values.shape[2], head.left, head.cols, out.shape
    cells, darkest, shade, pitch = work.first, work.second, work.guide, work.first.shape[1]
    zero, share = splat(0), splat(rims.share)
    for row in range(rows[0], rows[1]):
        at = position(deep, 0, row, left)
        mix(work.kernels, to_kernels, deep.values.reshape(-1), at, deep.values.shape[3], cols)
        if rims.share:
            _deal(shade, base.guide, ratio, row, left, cols)
            _enlarge(darkest, rims.darkest, (ZERO, row, left), cols, base.bilinear, ZERO, work)
            for at in range(0, darkest.size, LANES):
                depth = maximum(load(darkest, at) - broadcast(rims.dark, 0), splat(1e-3))
                store(
                    shade, at, minimum(maximum((load(darkest, at) - load(shade, at)) / depth, zero), splat(1))
                )
        for band in bands:
            at = position(head, band, row, left)
            mix(work.channels, to_outputs, head.values.reshape(-1), at, head.values.shape[3], cols)
            _enlarge(cells, base.ms, (band, row, left), cols, base.krige, band, work)
            _correct(cells, kept, filtered, base.local, follow, (band, row, ratio), work)
            if rims.share:
                _enlarge(darkest, rims.darkest, (1 + band, row, left), cols, base.bilinear, ZERO, work)
                dark = broadcast(rims.dark, 1 + band)
                for at in range(0, cells.size, LANES):
                    floor = load(darkest, at) - maximum(load(darkest, at) - dark, zero) * load(shade, at)
                    store(cells, at, fma(share, maximum(floor - load(cells, at), zero), load(cells, at)))
            for n in range(ratio * ratio):
                to = (
                    (band * height + (corner[0] + row) * ratio + n // ratio) * width
                    + (corner[1] + left) * ratio
                    + n % ratio
                )
                copy(out.reshape(-1), to, ratio, cells.reshape(-1), n * pitch, 1, cols)
