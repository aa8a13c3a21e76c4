"""Time columns in their usual spellings, as MJD2000."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.time import SECONDS_PER_DAY, days_from_datetime, days_from_year
from jaxmag.io.tables.clocks import clock_seconds, is_clock
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.table import BLANKS, Table

_UNIX_DAYS_AT_2000 = 10_957
_DAY_AND_MONTH = r"^(\d{1,2})[-./](\d{1,2})[-./](\d+)"
# A year and a day of the year, as the Planetary Data System writes dates: 2004-123.
_ORDINAL = r"\d{4}-\d{3}(?!\d)"
# A slash between the date and the clock, as SPEDAS writes times.
_SLASH_BEFORE_CLOCK = r"\d{4}-\d\d-\d\d/\d"
_NUMBER = r"([+-]?\d+[.,]?\d*([eE][+-]?\d+)?)?"
_COMPACT_DATE = r"((1[89]|20)\d{6}(\d{6})?)?(\.0)?"
# A plain number is read as seconds if the positions then move more slowly than this. It is above
# the speed of a survey aircraft, and far below that of a satellite.
_FASTEST_KM_PER_S = 0.5
# The length of a degree of latitude on the Earth.
_KM_PER_DEGREE = 111.2
# This admits sampling at up to 100 Hz. Smaller steps are taken for fractions of a day.
_LEAST_STEP_S = 0.009


def read_times(reader: ColumnReader, places: dict[str, Array] | None = None) -> Array | None:
    """MJD2000 for each row, NaN where it is missing, or None if no column gives the day.

    The rows' `places` help to tell seconds from days.
    """
    table, roles = reader.table, reader.roles
    if "mjd2000" in roles:
        return _plausible(table, roles["mjd2000"], reader.values("mjd2000"))
    has_day = "date" in roles or "year" in roles
    if "date" in table.assumed and "date" in roles:
        reader.note("The dates are those of the //Date lines, unless --epoch is given.")
    is_daily = any(role in roles for role in ("date", "day", "day_of_year"))
    if "time" in roles and not is_clock(table, roles["time"], has_day, is_daily):
        days = _whole_times(reader, "time", places)
        return _from_parts(reader) if days is None and "year" in roles else days
    if not has_day:
        if name := next(
            (roles[r] for r in ("time", "hhmm", "hhmmss", "seconds_of_day") if r in roles), None
        ):
            reader.note(f"{name!r} is a time of day, and no column gives the date: see --epoch.")
        return None
    days = _whole_times(reader, "date", None) if "date" in roles else _from_parts(reader)
    if days is None or np.any(days % 1 > 0):
        return days
    seconds = np.nan_to_num(clock_seconds(reader))
    if "zone_hours" in roles:
        seconds = seconds + 3600 * np.nan_to_num(reader.values("zone_hours"))
    return days + seconds / SECONDS_PER_DAY


def _from_parts(reader: ColumnReader) -> Array:
    """Return MJD2000 from a decimal year, or from columns of the year, month and day."""
    table, roles = reader.table, reader.roles

    def whole(role: str, low: int, high: Any, what: str) -> Array:
        values = reader.values(role)
        if np.any(wrong := (values < low) | (values >= high + 1)):
            raise table.fault(roles[role], wrong, f"{{value}} is not {what}.")
        return values

    years = whole("year", 1500, 2500, "a year of four digits")
    known = np.nan_to_num(years, nan=2000)
    counted = next((role for role in ("day_of_year", "day") if role in roles), None)
    if np.any(known % 1) or "month" not in roles and counted is None:
        return days_from_year(known) + 0 * years
    first = (known.astype(int) - 1970).astype("datetime64[Y]")
    if "month" in roles and (counted is None or "day" in roles):
        months = whole("month", 1, 12, "a month")
        first = first.astype("datetime64[M]") + np.nan_to_num(months - 1).astype(int)
        years, counted = years + 0 * months, "day" if "day" in roles else None
    elif counted == "day" and not np.any(reader.values("day") > 31):
        raise InputError(
            f"{table.source}: {roles['day']!r} has no month beside it. Name one with --columns "
            f"month=NAME, or use --columns day_of_year={roles['day']}."
        )
    start, end = days_from_datetime(first), days_from_datetime(first + 1)
    day = 1 if counted is None else whole(counted, 1, end - start, "a day of that month or year")
    return start + day - 1 + 0 * years


def _whole_times(reader: ColumnReader, role: str, places: dict[str, Array] | None) -> Array | None:
    """Return MJD2000 from one column that holds the whole date, or None if it gives no date."""
    table, name = reader.table, reader.roles[role]
    column = table.columns[name]
    if pd.api.types.is_datetime64_any_dtype(column):
        reader.used[role] = name
        return days_from_datetime(pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy())
    if pd.api.types.is_numeric_dtype(column) and not np.any(
        column.between(1.8e6, 2.1e7) | (column > 1e13)
    ):
        return _from_numbers(reader, role, places)
    # A survey's rows share a few dates, so each distinct cell is parsed only once.
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    first = np.unique(codes, return_index=True)[1]
    distinct = Table(table.source, {name: pd.Series(cells)}, lambda row: table.locate(first[row]))
    text = distinct.texts(name)
    text = text.where(~text.str.lower().isin(BLANKS), "")
    if role == "date" and text.str.fullmatch(r"((19|20)\d\d[0-3]\d\d)?(\.0)?").all():
        reader.note(f"{name!r} is a year and a day of the year.")
        times = pd.to_datetime(text.str[:7], format="%Y%j", errors="coerce")
        text = times.dt.strftime("%Y-%m-%d").where(times.notna(), text)
    if text[:100].str.fullmatch(_NUMBER).all() and text.str.fullmatch(_NUMBER).all():
        if not text.str.fullmatch(_COMPACT_DATE).all():
            return _from_numbers(reader, role, places)
        text = text.str.replace(r"\.0$", "", regex=True)
    reader.used[role] = name
    return _plausible(
        table, name, _from_text(distinct, name, text, reader.layout.date_order)[codes]
    )


def _plausible(table: Table, name: str, days: Array) -> Array:
    if np.any(wrong := np.abs(days) > 183_000):
        raise table.fault(name, wrong, "{value} is not a time between the years 1500 and 2500.")
    return days


def _from_numbers(reader: ColumnReader, role: str, places: dict[str, Array] | None) -> Array | None:
    table, name, values = reader.table, reader.roles[role], reader.values(role)
    known = values[np.isfinite(values)]
    if np.all(known > 1e8):
        reader.note(f"{name!r} is in seconds since 1970.")
        return _plausible(table, name, values / SECONDS_PER_DAY - _UNIX_DAYS_AT_2000)
    is_year = np.all((known > 1800) & (known < 2200))
    if places is not None and not is_year and _moves_by_seconds(values, places):
        del reader.used[role]
        reader.note(
            f"{name!r} counts seconds or the like, since the positions move with it as a vehicle's "
            f"do. It gives no date: see --epoch. For days since 2000: --columns mjd2000={name}."
        )
        return None
    if np.all(np.abs(known) < 20_000) and not is_year:
        reader.note(f"{name!r} is in days since 2000.")
        return values
    cause = (
        "{value} could be a year, days since 2000, seconds of the day or a spreadsheet's day "
        f"number. Write dates with four-digit years, say which with --columns mjd2000={name} or "
        f"--columns year={name}, or pass --ignore {name} and --epoch."
    )
    raise table.fault(name, np.isfinite(values), cause)


def _moves_by_seconds(values: Array, places: dict[str, Array]) -> bool:
    """Whether the positions move at a vehicle's speed if `values` are taken as seconds."""
    steps, north = np.diff(values), np.diff(places["latitude"])
    east = np.diff(places["longitude"]) * np.cos(np.radians(places["latitude"][1:]))
    distances = _KM_PER_DEGREE * np.hypot(north, east)
    is_step = (steps > 0) & np.isfinite(distances)
    if not is_step.any() or np.nanmin(values) < 0 or np.median(steps[is_step]) < _LEAST_STEP_S:
        return False
    speeds = distances[is_step] / steps[is_step]
    return bool(np.mean(speeds > 0) > 0.05 and np.median(speeds) < _FASTEST_KM_PER_S)


def _from_text(table: Table, name: str, text: pd.Series, date_order: str | None) -> Array:
    if re.match(_ORDINAL, first := next(filter(None, text), "")):
        dates = pd.to_datetime(text.str[:8], format="%Y-%j", errors="coerce")
        text = (dates.dt.strftime("%Y-%m-%d") + text.str[8:]).where(dates.notna(), text)
    elif re.match(_SLASH_BEFORE_CLOCK, first):
        text = text.str.replace("/", "T")
    if not text.str[:4].str.isdigit().all():
        text = _year_first(table, name, text, date_order)
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if (is_open := times.isna() & (text != "")).any():
        # Month names and AM or PM. A cell with no year would otherwise be taken as today.
        rest = is_open & text.str.contains(r"\d{4}") & text.str.contains("[A-Za-z]{2}")
        times = times.astype("datetime64[us, UTC]")
        times[rest] = pd.to_datetime(text[rest], format="mixed", utc=True, errors="coerce")
    if (wrong := times.isna() & (text != "") | text.str.isalpha()).any():
        cause = "{value} is not a date and time, such as 2018-04-01T00:55:00Z."
        raise table.fault(name, wrong, cause)
    return days_from_datetime(times.dt.tz_localize(None).to_numpy())


def _year_first(table: Table, name: str, text: pd.Series, date_order: str | None) -> pd.Series:
    parts = text.str.extract(_DAY_AND_MONTH).astype(float)
    if not (is_numeric := parts[0].notna()).any():
        return text
    if (wrong := parts[2] < 100).any():
        raise table.fault(name, wrong, "{value} has no four-digit year, so it is ambiguous.")
    day_first, month_first = (parts[0] > 12).any(), (parts[1] > 12).any()
    differs = is_numeric & (parts[0] != parts[1])
    if date_order is None and day_first == month_first and differs.any():
        cause = "in {value} the day or the month may come first. Give --date-order."
        raise table.fault(name, differs, cause)
    is_dmy = date_order == "dmy" if date_order else day_first
    return text.str.replace(_DAY_AND_MONTH, r"\3-\2-\1" if is_dmy else r"\3-\1-\2", regex=True)
