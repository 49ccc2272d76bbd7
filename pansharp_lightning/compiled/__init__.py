"""Loops for the CPU that Numba compiles on first use and keeps on disk. They take NumPy arrays.

Each has a counterpart in torch, which is the reference and serves GPUs and gradients. Ask `available` before
importing a module of this package.
"""

import functools
import logging
import os
from collections.abc import Sequence
from typing import NamedTuple

log = logging.getLogger(__name__)

SWITCH = "PANSHARP_COMPILED"
"""The environment variable that turns the compiled loops off, when it is 0."""


class Rounding(NamedTuple):
    """To an integer type of up to 16 bits: round, take a whole number from each band, and clip."""

    dtype: str
    less: Sequence[float]
    low: int
    high: int


def available() -> bool:
    return os.environ.get(SWITCH) != "0" and _numba_works()


@functools.cache  # a bare `cache` here is the module beside this one
def _numba_works() -> bool:
    try:
        import numba
    except (ImportError, OSError) as error:
        log.warning("Numba cannot be imported (%s), so PyTorch does its work, more slowly.", error)
        return False
    return not getattr(numba.config, "DISABLE_JIT", False)
