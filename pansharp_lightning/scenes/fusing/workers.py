"""Working on several tiles at once, in bounded memory."""

import ctypes
import os
import platform
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import numpy as np

from pansharp_lightning.errors import UserError
from pansharp_lightning.lazy_torch import Device, torch

T = TypeVar("T")
R = TypeVar("R")

_MOST_WORKERS = 6  # each holds a tile


def choose_device(device: str | Device) -> Device:
    """`auto` is the first NVIDIA GPU, if there is one."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    gpus = [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    choices = ["cpu", *(["cuda", *gpus] if gpus else [])]
    if str(device) not in choices:
        raise UserError(f"There is no device '{device}' here. The choices are: auto, {', '.join(choices)}.")
    return torch.device(device)


def default_threads() -> int:
    """PyTorch's number. Until it is imported, that of OMP_NUM_THREADS, or else one for each core."""
    if sys.modules.get("torch"):
        return torch.get_num_threads()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdigit() and int(asked) else cores


def return_freed_memory() -> None:
    """Between two stages, whose blocks are of other sizes. glibc would keep those of both."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


class Workers:
    """Threads that share out the cores. A core for each tile is faster than all the cores on one tile."""

    def __init__(self, pool: ThreadPoolExecutor, count: int, uses_torch: bool) -> None:
        self._pool, self.count, self._uses_torch = pool, count, uses_torch

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """The results in order. The threads run ahead of the caller, but only by a few items."""
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(self._pool.submit(self._run, function, item))
            if len(pending) > self.count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def _run(self, function: Callable[[T], R], item: T) -> R:
        with inference(self._uses_torch):
            return function(item)


def inference(uses_torch: bool) -> AbstractContextManager[object]:
    """Without gradients; and NumPy, like torch, leaves it to the caller to look for overflow."""
    return torch.inference_mode() if uses_torch else np.errstate(all="ignore")


@contextmanager
def torch_threads(threads: int | None) -> Iterator[None]:
    """PyTorch computes on so many threads meanwhile. None leaves its number alone."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def workers(device: Device | None, tasks: int, threads: int | None) -> Iterator[Workers]:
    """One for each thread, or for each task if those are fewer. With no device, they work in NumPy."""
    threads = threads or default_threads()
    count = max(1, min(threads, tasks, _MOST_WORKERS if device is None or device.type == "cpu" else 3))
    with nullcontext() if device is None else torch_threads(max(1, threads // count)):
        pool = ThreadPoolExecutor(count, "pansharp")
        try:
            yield Workers(pool, count, device is not None)
        finally:
            pool.shutdown(cancel_futures=True)
