"""Cleaning up when the process is told to end, as by kill, a batch system or a closed terminal."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_pending: list[Callable[[], None]] = []


@contextmanager
def cleaned_up(clean_up: Callable[[], None]) -> Iterator[None]:
    """Call `clean_up` at the end of the block, even if one of those signals ends the process.

    It must bear being called twice. A program that handles the signals itself keeps its handlers.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _SIGNALS if is_main and signal.getsignal(n) == signal.SIG_DFL]
    _pending.append(clean_up)
    for number in taken:
        signal.signal(number, _end)
    try:
        yield
    finally:
        try:
            clean_up()
        finally:
            _pending.remove(clean_up)
            for number in taken:
                signal.signal(number, signal.SIG_DFL)


def _end(number: int, frame: FrameType | None) -> None:
    """An exception could be caught, or wait for other processes, so this ends the process."""
    for clean_up in reversed(_pending):
        with suppress(OSError):
            clean_up()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    # The first process of a container ignores the signal.
    os._exit(128 + number)
