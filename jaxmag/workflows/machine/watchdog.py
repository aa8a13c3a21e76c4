"""A bound on every wait between devices or processes."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxmag.errors import InputError
from jaxmag.workflows.console import say

SWITCH = "JAXMAG_PATIENCE"
# A wait this long is taken for a hang. A much shorter limit could end a slow but healthy step, and
# a longer one wastes more of a stuck job's time.
_USUAL_SECONDS = 3600.0
# How often the watchdog looks at the thread, which is also how exactly it keeps the limit.
_TICK_SECONDS = 0.5
# For each watched thread, the patience of each block that it is in. The innermost counts.
_patience: dict[int, list[float]] = {}


@contextmanager
def bounded_waits(expected_seconds: float = 0) -> Iterator[None]:
    """End the process if this thread stays in one call for an hour, or thrice the expected time.

    A thread that waits inside XLA cannot be interrupted, so an exception would not reach it.
    """
    thread, done = threading.get_ident(), threading.Event()
    seconds = _stated_patience() or max(_USUAL_SECONDS, 3 * expected_seconds)
    stack = _patience.setdefault(thread, [])
    stack.append(seconds)
    if len(stack) == 1:
        threading.Thread(target=_watch, args=(thread, stack, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()
        stack.pop()


def _stated_patience() -> float | None:
    if not (text := os.environ.get(SWITCH, "").strip()):
        return None
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{SWITCH} must be a number of seconds above 0, or inf, not {text!r}.")


def _watch(thread: int, stack: list[float], done: threading.Event) -> None:
    place: Any = None
    # Counting ticks leaves out the time for which a job is suspended.
    ticks = 0
    while not done.wait(_TICK_SECONDS):
        frame = sys._current_frames().get(thread)
        place, earlier = (frame, frame and frame.f_lasti), place
        ticks = ticks + 1 if place == earlier else 0
        if ticks * _TICK_SECONDS >= (seconds := (stack[-1:] or [math.inf])[0]):
            say(
                f"Error: one step has waited for {seconds:,.0f} s, so another device or process "
                "is taken to be stuck. The last checkpoint is intact: go on with --resume. If a "
                f"step does need so long, set {SWITCH} to more seconds."
            )
            os._exit(1)
