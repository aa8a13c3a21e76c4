"""Geomagnetic activity indices, as values over intervals of time."""

from dataclasses import dataclass

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.time import datetime_from_days

# About 9 ms, so that rounding does not put a time at an interval's start into the one before.
_SLACK_DAYS = 1e-7


@dataclass(frozen=True)
class ActivityIndex:
    """Each value holds for `step_days` from its MJD2000 start. NaN is a gap."""

    name: str
    starts: Array
    values: Array
    step_days: float

    def __post_init__(self) -> None:
        if not len(self.starts) or not np.all(np.diff(self.starts) > 0):
            raise InputError(f"{self.name}: the times must rise, with none given twice.")

    @property
    def is_regular(self) -> bool:
        """Whether most values follow at the step."""
        steps = np.diff(self.starts)
        return not len(steps) or bool(abs(np.median(steps) / self.step_days - 1) < 0.01)

    def at(self, days: Array) -> Array:
        """The values at these times. A time before the first or after the last is an error."""
        days = days + _SLACK_DAYS
        if not (
            inside := (days >= self.starts[0]) & (days < self.starts[-1] + self.step_days)
        ).all():
            first, last, time = (
                str(datetime_from_days(value))[:16]
                for value in (self.starts[0], self.starts[-1], days[~inside][0])
            )
            raise InputError(f"{self.name} runs from {first} to {last}, and does not cover {time}.")
        index = np.searchsorted(self.starts, days, "right") - 1
        return np.where(
            days < self.starts[index] + 1.01 * self.step_days, self.values[index], np.nan
        )

    def hourly_rate(self) -> "ActivityIndex":
        """The change an hour, between the middles of neighbouring intervals."""
        hours = 24 * np.diff(self.starts)
        rate = np.where(hours < 36 * self.step_days, np.diff(self.values) / hours, np.nan)
        return ActivityIndex(self.name, self.starts[:-1] + self.step_days / 2, rate, self.step_days)
