"""Loops over the pixels of (bands, height, width) float32 images: mixes, moments, and rounding."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pansharp_lightning.compiled import Rounding
from pansharp_lightning.compiled.jit import inlined, kernel


def _floats(image: np.ndarray) -> np.ndarray:
    if image.ndim != 3 or image.dtype != np.float32:
        raise ValueError(f"A {image.dtype} image of shape {image.shape} is not float32 in bands.")
    return np.ascontiguousarray(image)


def mixed(image: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """weights·pixel + offset, with (outputs, bands) weights."""
    if weights.shape != (len(offset), len(image)):
        raise ValueError(f"Weights of shape {weights.shape} do not mix {len(image)} bands.")
    result = np.empty((len(weights), *image.shape[1:]), np.float32)
    _mixed(_floats(image), weights.astype(np.float32, order="C"), offset.astype(np.float32), result)
    return result


@kernel
def _mixed(image: np.ndarray, weights: np.ndarray, offset: np.ndarray, result: np.ndarray) -> None:
    for y in range(image.shape[1]):
        for output in range(len(result)):
            out = result[output, y]
            out[:] = offset[output]
            for band in range(len(image)):
                row, weight = image[band, y], weights[output, band]
                for x in range(len(row)):
                    out[x] += weight * row[x]


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (bands, pixels): the means, and the sums of products about them, in float64."""
    bands = len(values)
    mean, scatter = np.zeros(bands), np.zeros((bands, bands))
    _moments(_floats(values[None])[0], mean, scatter)
    return mean, scatter


@kernel
def _moments(values: np.ndarray, mean: np.ndarray, scatter: np.ndarray) -> None:
    bands, pixels = values.shape
    for band in range(bands):
        row, total = values[band], 0.0
        for x in range(pixels):
            total += row[x]
        mean[band] = total / pixels
    centred = np.empty((bands, 512))
    for start in range(0, pixels, 512):
        count = min(512, pixels - start)
        for band in range(bands):
            row, own, middle = values[band, start:], centred[band], mean[band]
            for x in range(count):
                own[x] = row[x] - middle
            for earlier in range(band + 1):
                other, total = centred[earlier], 0.0
                for x in range(count):
                    total += own[x] * other[x]
                scatter[band, earlier] += total
                scatter[earlier, band] = scatter[band, earlier]


def rounded(image: np.ndarray, rounding: Rounding) -> np.ndarray:
    result = np.empty(image.shape, rounding.dtype)
    if image.ndim != 3 or image.dtype != np.float32 or min(image.strides) < 0 or image.strides[2] != 4:
        image = _floats(image)
    # A window of a larger image is read where it lies.
    steps = image.strides[0] // 4, image.strides[1] // 4
    span = sum((size - 1) * step for size, step in zip(image.shape, (*steps, 1), strict=True)) + 1
    if result.size:
        _rounded(as_strided(image, (span,), (4,)), steps, *limits_of(rounding, len(image)), result)
    return result


def limits_of(rounding: Rounding | None, bands: int) -> tuple[np.ndarray, np.float32, np.float32]:
    """What `put` takes. With no rounding, the low limit lies above the high one."""
    if rounding is None:
        return np.zeros(bands, np.float32), np.float32(1), np.float32(0)
    return np.full(bands, rounding.less, np.float32), np.float32(rounding.low), np.float32(rounding.high)


@inlined
def put(values: np.ndarray, out: np.ndarray, less: np.float32, low: np.float32, high: np.float32) -> Any:
    """Fill a row of the result. Gives the sum of its values, in which NaN and overflow show."""
    total = np.float32(0)
    if low > high:
        for x in range(len(out)):
            total += values[x]
            out[x] = values[x]
    else:
        for x in range(len(out)):
            total += values[x]
            whole = np.rint(values[x]) - less
            whole = whole if whole > low else low
            out[x] = np.int32(whole if whole < high else high)
    return total


@kernel
def _rounded(
    values: np.ndarray,
    steps: tuple[int, int],
    less: np.ndarray,
    low: np.float32,
    high: np.float32,
    result: np.ndarray,
) -> None:
    for band in range(len(result)):
        for y in range(result.shape[1]):
            put(values[band * steps[0] + y * steps[1] :], result[band, y], less[band], low, high)
