"""The merging electric field, from the solar wind's coupling function (Newell et al. 2007).

With v the wind's speed, B_T = hypot(By, Bz) and the clock angle c = atan2(By, Bz),

    E_m = 0.33e-3 v^(4/3) B_T^(2/3) |sin(c / 2)|^(8/3).
"""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.time import datetime_from_days

# Scales the coupling function to mV/m, for v in km/s and B_T in nT. This factor and the time below
# are meant to follow CHAOS's practice, but are unconfirmed.
_MILLIVOLTS_PER_METRE = 0.33e-3
# The field is averaged over this time before each sample.
_MEAN_OVER = "2h"
# OMNI marks gaps with runs of nines.
_LEAST_MARK = {"imf_by": 999, "imf_bz": 999, "merging_field": 999, "wind_speed": 9999}
WIND = ("imf_by", "imf_bz", "wind_speed")


def without_marks(role: str, values: Array) -> Array:
    """The values, with NaN in place of OMNI's marks for gaps."""
    return np.where(np.abs(values) < _LEAST_MARK[role], values, np.nan)


def merging_field(days: Array, by: Array, bz: Array, speed: Array) -> Array:
    """In mV/m, as the mean over the two hours up to each time. NaN if most of those are gaps.

    The field is in GSM and nT, and the speed in km/s.
    """
    by, bz, speed = map(without_marks, WIND, (by, bz, speed))
    turned = np.abs(np.sin(np.arctan2(by, bz) / 2))
    coupling = np.abs(speed) ** (4 / 3) * np.hypot(by, bz) ** (2 / 3) * turned ** (8 / 3)
    order = np.flatnonzero(np.isfinite(days))
    order = order[np.argsort(days[order], kind="stable")]
    series = pd.Series(
        coupling[order], pd.DatetimeIndex(datetime_from_days(days[order])).round("ms")
    )
    has_enough_samples = series.notna().rolling(_MEAN_OVER).mean() >= 0.5
    means = np.full(len(days), np.nan)
    means[order] = series.rolling(_MEAN_OVER).mean().where(has_enough_samples)
    return _MILLIVOLTS_PER_METRE * means
