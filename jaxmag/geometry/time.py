"""Time scales. Inside jaxmag, time is MJD2000: days since 2000-01-01 00:00 UTC."""

from collections.abc import Sequence

import numpy as np

from jaxmag.arrays import Array, Scalar

_ORIGIN = np.datetime64("2000-01-01", "us")
_DAY = np.timedelta64(86_400_000_000, "us")
SECONDS_PER_DAY = 86_400.0


def days_from_datetime(times: Array | np.datetime64) -> Array:
    """MJD2000 from datetime64. NaT becomes NaN."""
    return (np.asarray(times, dtype="datetime64[us]") - _ORIGIN) / _DAY


def datetime_from_days(days: Array) -> Array:
    """datetime64 from MJD2000, to the microsecond. NaN becomes NaT."""
    return _ORIGIN + np.rint(np.asarray(days) * 86_400e6).astype("timedelta64[us]")


def days_from_year(year: Scalar | Sequence[float], *, calendar: bool = True) -> Array:
    """MJD2000 from decimal years: calendar years as in IGRF, or 365.25 days as in CHAOS."""
    year = np.asarray(year, dtype=float)
    if not calendar:
        return (year - 2000) * 365.25
    whole = np.floor(year).astype(int)
    start, end = (days_from_datetime((whole - 1970 + i).astype("datetime64[Y]")) for i in (0, 1))
    return start + (year - whole) * (end - start)


def year_from_days(days: Array) -> Array:
    """Decimal calendar years from MJD2000."""
    whole = datetime_from_days(days).astype("datetime64[Y]")
    start, end = days_from_datetime(whole), days_from_datetime(whole + 1)
    return 1970 + whole.astype(int) + (days - start) / (end - start)
