"""Keeping a large output from filling the system's file cache."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LARGE = 2**31  # bytes; a smaller file is written sooner if it stays in the cache
_PAUSE = 0.2  # seconds


@contextmanager
def bypassing_cache(path: Path) -> Iterator[None]:
    """Meanwhile, once the file is large, its pages go to the disk and their memory is used again.

    Linux would otherwise find new memory for every page, and push out the inputs to get it.
    """
    if not hasattr(os, "posix_fadvise"):
        yield
        return
    done = threading.Event()

    def release() -> None:
        with suppress(OSError), path.open("rb") as file:  # it is only advice, which a file system may refuse
            while not done.wait(_PAUSE):
                if os.fstat(file.fileno()).st_size > _LARGE:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    thread = threading.Thread(target=release, name="pansharp-page-cache", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
