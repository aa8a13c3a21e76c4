"""The merging electric field, from the solar wind's coupling function (Newell et al. 2007).

With v the wind's speed, B_T = hypot(By, Bz) and the clock angle c = atan2(By, Bz),

    E_m = 0.33e-3 v^(4/3) B_T^(2/3) |sin(c / 2)|^(8/3).
"""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.observations.preparing.indices import ActivityIndex

# Scales the coupling function to mV/m, for v in km/s and B_T in nT. This factor and the time below
# are meant to follow CHAOS's practice, but are unconfirmed.
_MILLIVOLTS_PER_METRE = 0.33e-3
#: The field is averaged over this many days, which are two hours, before each sample.
MEAN_OVER_DAYS = 2 / 24
# A mean is a gap unless at least this share of that time has values.
_LEAST_KNOWN = 0.5
# About a millisecond, so that rounding does not decide whether a sample two hours old counts.
_SLACK_DAYS = 1e-8
# OMNI marks gaps with runs of nines.
_LEAST_MARK = {"imf_by": 999, "imf_bz": 999, "merging_field": 999, "wind_speed": 9999}
WIND = ("imf_by", "imf_bz", "wind_speed")


def without_marks(role: str, values: Array) -> Array:
    """The values, with NaN in place of OMNI's marks for gaps."""
    return np.where(np.abs(values) < _LEAST_MARK[role], values, np.nan)


def merging_rate(by: Array, bz: Array, speed: Array) -> Array:
    """The merging field of each moment in mV/m. The field is in GSM and nT, the speed in km/s."""
    by, bz, speed = map(without_marks, WIND, (by, bz, speed))
    turned = np.abs(np.sin(np.arctan2(by, bz) / 2))
    coupling = np.abs(speed) ** (4 / 3) * np.hypot(by, bz) ** (2 / 3) * turned ** (8 / 3)
    return _MILLIVOLTS_PER_METRE * coupling


def mean_of_samples(rates: pd.Series, days: Array) -> Array:
    """At each of `days`, the mean of the `rates` that were sampled in the two hours up to it.

    The `rates` are by MJD2000, in any order. Several at one time count as one.
    """
    rates = rates.groupby(level=0).mean()
    times, values = rates.index.to_numpy(), rates.to_numpy()
    last = np.searchsorted(times, days + _SLACK_DAYS)
    first = np.searchsorted(times, days - MEAN_OVER_DAYS + _SLACK_DAYS)
    sums, counts = (np.append(0, np.nancumsum(part)) for part in (values, np.isfinite(values)))
    return _mean(sums[last] - sums[first], counts[last] - counts[first], last - first)


def _mean(total: Array, known: Array, whole: Array) -> Array:
    is_enough = (known > 0) & (known >= _LEAST_KNOWN * whole)
    return np.where(is_enough, total / np.where(is_enough, known, 1), np.nan)


class TrailingMean(ActivityIndex):
    """An index whose value at any time is the mean of its steps over the two hours before.

    OMNI's value for an hour is measured during that hour, so only the part that has passed counts.
    """

    def at(self, days: Array) -> Array:
        """The means before these times. A time outside the steps is an error."""
        now = super().at(days)
        since = np.maximum(days - MEAN_OVER_DAYS, self.starts[0])
        is_known = np.isfinite(self.values)
        total, known = (
            self._integral(values, days) - self._integral(values, since)
            for values in (np.where(is_known, self.values, 0), is_known)
        )
        # At the very start nothing has passed, so the first value stands for the time before.
        return np.where(days > since, _mean(total, known, days - since - _SLACK_DAYS), now)

    def _integral(self, values: Array, days: Array) -> Array:
        """From the first step's start. Between steps that do not touch, nothing is added."""
        lengths = np.minimum(np.diff(self.starts, append=np.inf), self.step_days)
        step = np.maximum(np.searchsorted(self.starts, days, "right") - 1, 0)
        before = np.append(0, np.cumsum(values * lengths))[step]
        return before + values[step] * np.clip(days - self.starts[step], 0, lengths[step])
