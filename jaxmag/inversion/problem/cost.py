"""What an inversion will take, roughly, before it starts."""

import os
from dataclasses import dataclass

from jaxmag.memory import on_accelerator

# The rates behind each estimate are those of two cores of a recent server.
_CORES = 2
# Speed is taken to grow as this power of the number of cores. It is below 1 because memory limits
# the gain from more of them.
_SCALING = 0.6
# An allowance for loading and compiling, which even the smallest run needs.
STARTING_SECONDS = 10.0
# An allowance for the memory that Python and the libraries take, and compiling.
STARTING_BYTES = 6e8
_HOUR = 3600


@dataclass(frozen=True)
class Cost:
    """The work's seconds on two cores, its peak bytes, and what would make it quicker.

    `card_bytes` are those on each accelerator, if it runs on any. While it is open whether the
    errors are correlated, `if_correlated` is the cost in that case.
    """

    work_seconds: float
    peak_bytes: float
    remedy: str
    card_bytes: float | None = None
    if_correlated: "Cost | None" = None

    @property
    def seconds(self) -> float:
        """The estimated wall time on this computer's processor."""
        usable = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        return STARTING_SECONDS + self.work_seconds * (_CORES / (usable or 1)) ** _SCALING

    @property
    def _figures(self) -> str:
        return f"{_duration(self.seconds)} and {(STARTING_BYTES + self.peak_bytes) / 1e9:.1f} GB"

    def __str__(self) -> str:
        where = " on this computer's CPU; there is none yet for a GPU" if on_accelerator() else ""
        text = f"Rough estimate{where}: {self._figures} of memory."
        if self.if_correlated is not None and self.if_correlated._figures != self._figures:
            text += f" If the errors prove correlated, {self.if_correlated._figures}."
        if self.card_bytes is not None:
            text += f" Each card holds {self.card_bytes / 1e9:.1f} GB."
        if (self.if_correlated or self).seconds > _HOUR:
            text += f" This will take hours. Quicker: {self.remedy}."
        return text


def _duration(seconds: float) -> str:
    for unit, length in (("days", 24 * _HOUR), ("hours", _HOUR), ("minutes", 60)):
        if seconds >= 2.5 * length:
            return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"
    return f"{round(seconds, -1):.0f} s"
