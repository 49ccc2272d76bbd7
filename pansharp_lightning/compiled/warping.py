"""The loops of `imaging.warping`: a field at every pixel, and interpolation at a position for each."""

import numpy as np

from pansharp_lightning.compiled.jit import kernel

TAPS = 12


def between(
    nodes: np.ndarray, row: np.ndarray, down: np.ndarray, col: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """(..., rows, columns) nodes, at each pixel that lies `down` from a `row` and `across` from a `col`."""
    for first, share, size in ((row, down, nodes.shape[-2]), (col, across, nodes.shape[-1])):
        if first.shape != share.shape or (first.size and not 0 <= first.min() <= first.max() < size - 1):
            raise ValueError(f"The pixels do not lie in a lattice of shape {nodes.shape}.")
    result = np.empty((*nodes.shape[:-2], len(row), len(col)))
    flat = np.ascontiguousarray(nodes, np.float64).reshape(-1, *nodes.shape[-2:])
    _between(flat, row, down, col, across, result.reshape(len(flat), len(row), len(col)))
    return result


@kernel
def _between(
    nodes: np.ndarray,
    row: np.ndarray,
    down: np.ndarray,
    col: np.ndarray,
    across: np.ndarray,
    result: np.ndarray,
) -> None:
    line = np.empty(nodes.shape[2])
    for band in range(len(nodes)):
        for y in range(len(row)):
            upper, lower, out = nodes[band, row[y]], nodes[band, row[y] + 1], result[band, y]
            for x in range(len(line)):
                line[x] = upper[x] + down[y] * (lower[x] - upper[x])
            for x in range(len(col)):
                left, right = line[np.uintp(col[x])], line[np.uintp(col[x] + 1)]
                out[x] = left + across[x] * (right - left)


def along(image: np.ndarray, positions: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """A float32 image at (1 or bands, height, width) positions along axis 1 or 2.

    `weights` is (steps between two pixels, `TAPS`), with a power of two of steps.
    """
    other, reach, bits = 3 - axis, TAPS // 2, len(weights).bit_length() - 1
    fits = len(positions) in (1, len(image)) and positions.shape[other] == image.shape[other]
    inside = reach - 1 <= positions.min() <= positions.max() <= image.shape[axis] - reach - 1
    if not (fits and inside and image.dtype == np.float32 and weights.shape == (2**bits, TAPS)):
        raise ValueError(f"The positions do not fit a {image.dtype} image of shape {image.shape}.")
    result = np.empty((len(image), *positions.shape[1:]), np.float32)
    image, positions = np.ascontiguousarray(image), np.ascontiguousarray(positions)
    _along(image, positions, np.ascontiguousarray(weights, np.float32), bits, axis == 1, result)
    return result


@kernel
def _along(
    image: np.ndarray, positions: np.ndarray, weights: np.ndarray, bits: int, down: bool, result: np.ndarray
) -> None:
    width, table = image.shape[2], weights.ravel()
    stride = width if down else 1
    for band in range(len(result)):
        values = image[band].ravel()
        for y in range(result.shape[1]):
            places, out = positions[band % len(positions), y], result[band, y]
            for x in range(len(out)):
                step = np.intp(places[x] * len(weights) + 0.5)
                first = ((step >> bits) + 1 - TAPS // 2) * stride + (x if down else y * width)
                taps, total = (step & (len(weights) - 1)) * TAPS, np.float32(0)
                for tap in range(TAPS):  # unsigned, or Numba would look for negative indexes
                    total += table[np.uintp(taps + tap)] * values[np.uintp(first + tap * stride)]
                out[x] = total
