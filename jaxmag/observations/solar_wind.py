"""The merging electric field, from the solar wind (Newell et al. 2007)."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.time import datetime_from_days

_MILLIVOLTS_PER_METRE, _MEAN_OVER = 0.33e-3, "2h"
# OMNI marks gaps with runs of nines.
_LEAST_MARK = {"imf_by": 999, "imf_bz": 999, "merging_field": 999, "wind_speed": 9999}
WIND = ("imf_by", "imf_bz", "wind_speed")


def without_marks(role: str, values: Array) -> Array:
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
    is_held = series.notna().rolling(_MEAN_OVER).mean() >= 0.5
    means = np.full(len(days), np.nan)
    means[order] = series.rolling(_MEAN_OVER).mean().where(is_held)
    return _MILLIVOLTS_PER_METRE * means
