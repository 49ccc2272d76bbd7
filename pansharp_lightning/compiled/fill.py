"""`imaging.masks.fill_invalid`, visiting only the pixels that values grow into."""

import numpy as np

from pansharp_lightning.compiled.jit import kernel

_UNKNOWN, _KNOWN, _NEXT = 0, 1, 2


def grown(image: np.ndarray, mask: np.ndarray, reach: int, beyond: np.ndarray) -> np.ndarray:
    """Of a (bands, height, width) float32 image."""
    if image.dtype != np.float32 or mask.shape != (1, *image.shape[1:]) or mask.size >= 2**31:
        raise ValueError(f"A mask of shape {mask.shape} does not fit a {image.dtype} image of {image.shape}.")
    result = np.empty(image.shape, np.float32)
    result[:] = beyond
    np.copyto(result, image, where=mask)
    _grow(result.reshape(len(result), -1), mask.astype(np.uint8, order="C").ravel(), image.shape[2], reach)
    return result


@kernel
def _grow(values: np.ndarray, state: np.ndarray, width: int, reach: int) -> None:
    size, count = len(state), 0
    front = np.empty(size, np.int32)  # the valid pixels beside invalid ones, then each that is filled
    for at in range(size):
        if state[at] and not (
            state[max(at - 1, 0)]
            and state[min(at + 1, size - 1)]
            and state[at - width if at >= width else at]
            and state[at + width if at + width < size else at]
        ):
            front[count] = at
            count += 1
    older = newer = 0  # where the pixels of the last two turns begin
    for turn in range(2 * reach):
        step, first = width if turn % 2 else 1, count
        for source in front[older:first]:
            for at in (source - step, source + step):
                if 0 <= at < size and (turn % 2 or at // width == source // width) and state[at] == _UNKNOWN:
                    state[at], front[count] = _NEXT, at
                    count += 1
        for at in front[first:count]:
            before = (at >= width if turn % 2 else at % width > 0) and state[at - step] == _KNOWN
            after = (at + width < size if turn % 2 else (at + 1) % width > 0) and state[at + step] == _KNOWN
            one, other = at - step if before else at + step, at + step if after else at - step
            for band in values:
                band[at] = (band[one] + band[other]) / 2
        for at in front[first:count]:
            state[at] = _KNOWN
        older, newer = newer, first
