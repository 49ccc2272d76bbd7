"""The sums from which `imaging.registration_field` takes a step. Its `_measured` has the formulas."""

import math

import numpy as np

from pansharp_lightning.compiled.jit import inlined, kernel

SIDE, CELL = 9, 4
"""Pixels across a patch, and steps from pixel to pixel across one of its cells."""
_STEPS = 2 * CELL * CELL
_NUDGE = 0.01


def measured(ms: np.ndarray, blurred: np.ndarray, first: np.ndarray, ratio: int, least: float) -> np.ndarray:
    """(patches, bands, 7). `first`, (patches, bands, 2), is where each band's first pixel lies in `blurred`.

    `least` is added to each cell's misfit.
    """
    fine = blurred.shape[-1]
    fits = ms.shape == (*first.shape[:2], SIDE, SIDE) and blurred.shape[::2] == (len(ms), fine)
    if not (
        fits and _NUDGE * ratio <= 1 <= first.min() - 1 <= first.max() - 1 < fine - ratio * (SIDE - 1) - 3
    ):
        raise ValueError(f"Patches of shape {ms.shape} do not lie within those of shape {blurred.shape}.")
    sums = np.zeros((*ms.shape[:2], 7))
    ms, blurred, first = (np.ascontiguousarray(one, np.float32) for one in (ms, blurred, first))
    _measured(ms, blurred, first, ratio, least, sums)
    return sums


@inlined
def _spline(distance: float) -> float:
    size = abs(distance)
    return (max(2 - size, 0.0) ** 3 - 4 * max(1 - size, 0.0) ** 3) / 6


@inlined
def _taps(position: float, ratio: int, taps: np.ndarray) -> int:
    """Five weights of a value, and five of its slope. Gives the first of the pixels that they weigh."""
    start = int(position) - 2
    for tap in range(5):
        weight = _spline(position - start - tap)
        taps[0, tap] = weight
        taps[1, tap] = (_spline(position - start - tap - _NUDGE * ratio) - weight) / _NUDGE
    return start


@inlined
def _seen(
    guide: np.ndarray,
    top: int,
    left: int,
    ratio: int,
    taps: np.ndarray,
    lines: np.ndarray,
    images: np.ndarray,
) -> None:
    """One band of the guide on the MS's grid, and its change with the shift down and right."""
    for y in range(SIDE):
        at = top + ratio * y
        a, b, c = guide[at, left:], guide[at + 1, left:], guide[at + 2, left:]
        d, e = guide[at + 3, left:], guide[at + 4, left:]
        for kind in range(2):
            line, w = lines[kind], taps[0, kind]
            for x in range(len(line)):
                line[x] = w[0] * a[x] + w[1] * b[x] + w[2] * c[x] + w[3] * d[x] + w[4] * e[x]
        for x in range(SIDE):
            here = down = right = np.float32(0)
            for tap in range(5):
                col = np.uintp(ratio * x + tap)
                here += taps[1, 0, tap] * lines[0, col]
                down += taps[1, 0, tap] * lines[1, col]
                right += taps[1, 1, tap] * lines[0, col]
            images[0, y, x], images[1, y, x], images[2, y, x] = here, down, right


@inlined
def _gradients(image: np.ndarray, cell: int, steps: np.ndarray) -> None:
    top, left = np.uintp(cell // 2 * CELL), np.uintp(cell % 2 * CELL)
    for y in range(CELL):
        row, below = image[top + np.uintp(y), left:], image[top + np.uintp(y + 1), left:]
        for x in range(CELL):
            steps[y * CELL + x], steps[(CELL + y) * CELL + x] = below[x] - row[x], row[x + 1] - row[x]


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = np.float32(0)
    for step in range(_STEPS):
        total += first[step] * second[step]
    return float(total)


@inlined
def _add(target: np.ndarray, gain: float, other: np.ndarray) -> None:
    for step in range(_STEPS):
        target[step] += np.float32(gain) * other[step]


@inlined
def _factor(basis: np.ndarray, root: np.ndarray) -> None:
    """The Cholesky factor of the basis's products, with a slight ridge."""
    for i in range(len(basis)):
        for j in range(i + 1):
            total = 0.0
            for step in range(_STEPS):
                total += np.float64(basis[i, step]) * np.float64(basis[j, step])
            total += 1e-5 * total + 1e-12 if i == j else 0.0
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(total) if i == j else total / root[j, j]


@inlined
def _regress(target: np.ndarray, basis: np.ndarray, root: np.ndarray, gains: np.ndarray) -> None:
    """Find the least-squares gains, and leave in `target` what they do not explain."""
    count = len(basis)
    for i in range(count):
        gains[i] = _dot(basis[i], target)
        for k in range(i):
            gains[i] -= root[i, k] * gains[k]
        gains[i] /= root[i, i]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            gains[i] -= root[k, i] * gains[k]
        gains[i] /= root[i, i]
        _add(target, -gains[i], basis[i])


@kernel
def _measured(
    ms: np.ndarray, blurred: np.ndarray, first: np.ndarray, ratio: int, least: float, sums: np.ndarray
) -> None:
    guides = blurred.shape[1]
    taps, lines = np.empty((2, 2, 5), np.float32), np.empty((2, ratio * (SIDE - 1) + 5), np.float32)
    images, basis = np.empty((guides, 3, SIDE, SIDE), np.float32), np.empty((guides, _STEPS), np.float32)
    work, root, gains = np.empty((4, _STEPS), np.float32), np.empty((guides, guides)), np.empty(guides)
    residual, down, right, change = work[0], work[1], work[2], work[3]
    for patch in range(len(ms)):
        for band in range(ms.shape[1]):
            own, out, peak = ms[patch, band], sums[patch, band], np.float32(0)
            top, left = (
                _taps(first[patch, band, 0], ratio, taps[0]),
                _taps(first[patch, band, 1], ratio, taps[1]),
            )
            for guide in range(guides):
                _seen(blurred[patch, guide], top, left, ratio, taps, lines, images[guide])
            for value in own.flat:
                peak = max(peak, abs(value))
            for cell in range(4):
                _gradients(own, cell, residual)
                size = math.sqrt(_dot(residual, residual))
                if not size > 1e-6 * peak:
                    continue
                for step in range(_STEPS):
                    residual[step] /= np.float32(size)
                    down[step] = right[step] = 0
                for guide in range(guides):
                    _gradients(images[guide, 0], cell, basis[guide])
                _factor(basis, root)
                _regress(residual, basis, root, gains)
                for guide in range(guides):
                    for kind in range(1, 3):
                        _gradients(images[guide, kind], cell, change)
                        _add(work[kind], gains[guide], change)
                for kind in range(1, 3):
                    _regress(work[kind], basis, root, gains)
                misfit = _dot(residual, residual) + least
                out[0] += _dot(down, down) / misfit
                out[1] += _dot(down, right) / misfit
                out[2] += _dot(right, right) / misfit
                out[3] += _dot(down, residual) / misfit
                out[4] += _dot(right, residual) / misfit
                out[5] += 1
                out[6] += math.log(misfit)
