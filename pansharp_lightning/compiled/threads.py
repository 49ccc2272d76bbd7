"""Running a loop on several threads between PyTorch's operations.

After each operation its OpenMP threads spin for milliseconds, and would take the cores from any others. So
they are given the work themselves.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def mapped(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """`function` of each item, on this thread and others. It should release the GIL."""
    if threads <= 1 or len(items) <= 1:
        return [function(item) for item in items]
    waiting, results, errors = list(enumerate(items)), {}, []

    def work(_: object = None) -> None:
        try:
            while True:
                try:
                    index, item = waiting.pop()
                except IndexError:
                    return
                results[index] = function(item)
        except BaseException as error:  # which cannot pass through OpenMP
            errors.append(error)
            waiting.clear()

    with _helped(work, threads):
        work()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(items))]


@cache
def _openmp() -> ctypes.CDLL | None:
    """The process's own, if it has one with GCC's interface."""
    try:
        library = ctypes.CDLL(None)
        library.GOMP_parallel_start.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint
        library.GOMP_parallel_start.restype = library.GOMP_parallel_end.restype = None
    except (AttributeError, OSError, TypeError):
        return None
    return library


@contextmanager
def _helped(work: Callable[..., None], threads: int) -> Iterator[None]:
    """All of `threads` but this one run `work` meanwhile."""
    if (openmp := _openmp()) is None:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(work)
            yield
        return
    task = _Task(work)
    try:
        openmp.GOMP_parallel_start(task, None, threads)
        yield
    finally:
        openmp.GOMP_parallel_end()
