"""Writing to a terminal or a pipe: the package's notices and warnings, and a reader that leaves early."""

import logging
import os
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class _Notices(logging.Handler):
    """Writes to whatever sys.stderr is at the time, so that stdout holds results alone."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def show_notices(quiet: bool = False) -> None:
    logger = logging.getLogger("pansharp_lightning")
    if not any(isinstance(handler, _Notices) for handler in logger.handlers):
        logger.addHandler(_Notices())
    logger.setLevel(logging.WARNING if quiet else logging.INFO)


@contextmanager
def ending_quietly_if_unread() -> Iterator[None]:
    """End with SIGPIPE's status and no traceback if stdout's reader left, as in `pansharp list | head`."""
    try:
        yield
        print(end="", flush=True)
    except BrokenPipeError:
        if not _stdout_is_unread():  # another pipe, such as a worker's
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes once more at exit
        raise SystemExit(141) from None


def _stdout_is_unread() -> bool:
    if not hasattr(select, "poll"):
        return False
    poll = select.poll()
    poll.register(1, select.POLLERR | select.POLLHUP)
    return bool(poll.poll(0))
