"""What an inversion will take, roughly, before it starts."""

import os
from dataclasses import dataclass

from jaxmag.memory import on_accelerator

# The rates are those of two cores at 2 GHz. Memory bounds the gain from more of them.
_CORES, _SCALING = 2, 0.6
STARTING_SECONDS, STARTING_BYTES = 10.0, 5e8
_HOUR = 3600


@dataclass(frozen=True)
class Cost:
    """The work's seconds on two cores, its peak bytes, and what would make it quicker.

    `card_bytes` are those on each accelerator, if it runs on any.
    """

    work_seconds: float
    peak_bytes: float
    remedy: str
    card_bytes: float | None = None

    @property
    def seconds(self) -> float:
        """On this computer's processor."""
        usable = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        return STARTING_SECONDS + self.work_seconds * (_CORES / (usable or 1)) ** _SCALING

    def __str__(self) -> str:
        where = " on this computer's CPU; there is none yet for a GPU" if on_accelerator() else ""
        text = (
            f"Rough estimate{where}: {_duration(self.seconds)} and "
            f"{(STARTING_BYTES + self.peak_bytes) / 1e9:.1f} GB of memory."
        )
        if self.card_bytes is not None:
            text += f" Each card holds {self.card_bytes / 1e9:.1f} GB."
        return text + f" This will take hours. Quicker: {self.remedy}." * (self.seconds > _HOUR)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 24 * _HOUR), ("hours", _HOUR), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"
    return f"{round(seconds, -1):.0f} s"
