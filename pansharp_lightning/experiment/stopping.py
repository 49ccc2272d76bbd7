"""SIGTERM and Ctrl-C, put off until the run has reached a point at which it can save."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from lightning import Callback, Trainer

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_ECHO = 1.0  # seconds within which a second Ctrl-C is taken for a launcher passing on the first


class _Stopped(BaseException):
    """It passes through Lightning, which would kill the other processes on a KeyboardInterrupt."""


class Stop(Callback):
    """Inside `watching`, a signal ends the run: at once, or if `patient` between two batches."""

    def __init__(self) -> None:
        self.patient = False
        self._signal: int | None = None
        self._since = 0.0
        self._launchers: set[Any] = set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Ends with SystemExit(143) or KeyboardInterrupt if there was a signal."""
        in_main = threading.current_thread() is threading.main_thread()
        before = {number: signal.getsignal(number) for number in _SIGNALS if in_main}
        for number, handler in before.items():
            if handler != signal.SIG_IGN:
                signal.signal(number, self._receive)
        try:
            yield
        except _Stopped:
            self._signal = self._signal or signal.SIGTERM
        except RuntimeError:
            if self._signal is None:  # else it is of a worker or a peer that the same signal has ended
                raise
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._signal is not None:
            raise KeyboardInterrupt if self._signal == signal.SIGINT else SystemExit(128 + signal.SIGTERM)

    def _receive(self, number: int, _: FrameType | None) -> None:
        if self._signal is None:
            self._signal, self._since = number, time.monotonic()
        if not self.patient or (number == signal.SIGINT and time.monotonic() - self._since > _ECHO):
            raise _Stopped

    def status(self, error: BaseException) -> int:
        """The exit status of a run that `error` ends."""
        if self._signal == signal.SIGINT or isinstance(error, KeyboardInterrupt):
            return 128 + signal.SIGINT
        return 128 + signal.SIGTERM if self._signal or isinstance(error, _Stopped) else 1

    def wanted(self, trainer: Trainer) -> bool:
        """Whether any process has had a signal. All of them must ask at the same step."""
        self._launchers.add(trainer.strategy.launcher)
        return trainer.strategy.reduce_boolean_decision(self._signal is not None, all=False)

    def end(self) -> None:
        """Every process calls it at the same step."""
        for launcher in self._launchers:  # which would kill the first process on seeing another one's status
            getattr(launcher, "procs", []).clear()
        raise _Stopped

    def on_test_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.wanted(trainer):
            self.end()


def outlive_signals(trainer_pid: int, _worker: int) -> None:
    """For a DataLoader's worker. Schedulers signal every process of a job, and the last step needs data."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if not hasattr(signal, "sigwaitinfo"):
        return

    def obey_the_trainer() -> None:
        while signal.sigwaitinfo([signal.SIGTERM]).si_pid != trainer_pid:
            pass
        os._exit(0)

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    threading.Thread(target=obey_the_trainer, daemon=True).start()
