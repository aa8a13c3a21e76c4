"""The time of day, from the columns that stand beside a date."""

import re

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.dates.text_times import with_offsets, written_times
from jaxmag.io.tables.dates.zones import TRAILING_ZONE
from jaxmag.io.tables.layout import ignore_flag
from jaxmag.io.tables.table import BLANKS, Table
from jaxmag.passes import in_passes

_CLOCK = (
    r"(?i)^(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d*)?))?\s*([ap]m)?\s*(?:z|utc?|([+-]\d\d):?(\d\d)?)?$"
)
# A time of day may run into a second day, since a flight may go on past midnight.
_LATEST_S = 2 * 86_400
# With more distinct values than this, a count of seconds would be expected to hit one that no clock
# shows, such as 1275. If none does, the column is read as hhmm or hhmmss.
_CONVINCING = 40
# A spreadsheet shows times with fractions of a second as minutes and seconds, and saves them so.
_WITHOUT_HOUR = r"\d\d:\d\d[.,]\d+"
_KIND_OF_UNIT = {"s": "seconds_of_day", "h": "hour", "hhmm": "hhmm", "hhmmss": "hhmmss"}
_WORDS = {
    "hhmm": "hours and minutes",
    "hhmmss": "hours, minutes and seconds",
    "seconds_of_day": "seconds of the day",
    "hour": "decimal hours",
}


def _first_cells(table: Table, name: str) -> pd.Series:
    column = table.columns[name]
    # Looking for gaps in the whole of a long column would take longer than reading it.
    first = column[:10_000].dropna()
    text = (first if len(first) else column.dropna())[:50].astype(str).str.strip()
    return text[~text.str.lower().isin(BLANKS)].str.replace(TRAILING_ZONE, "", regex=True)


def has_clock_cells(table: Table, name: str) -> bool:
    """Whether any of a column's first cells is a time of day with colons."""
    return _is_duration(table, name) or bool(_first_cells(table, name).str.match(_CLOCK).any())


def _is_duration(table: Table, name: str) -> bool:
    return pd.api.types.is_timedelta64_dtype(table.columns[name])


def is_clock(table: Table, name: str, has_day: bool, is_daily: bool) -> bool:
    """Whether a column called time has only the time of day."""
    if pd.api.types.is_datetime64_any_dtype(table.columns[name]):
        return False
    if _is_duration(table, name):
        return True
    text = _first_cells(table, name)
    if (text.str.match(_CLOCK) | text.str.fullmatch(_WITHOUT_HOUR)).all():
        return has_day or bool(len(text))
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    return has_day and is_daily and bool(numbers.between(0, 240_000).all())


def clock_seconds(reader: ColumnReader, longitude: float) -> Array | float:
    """Return each row's seconds since midnight, or 0 if the table has no time of day.

    The `longitude` tells between zones of one name.
    """
    roles = reader.roles
    for role in ("hhmm", "hhmmss", "seconds_of_day"):
        if role in roles:
            return _checked(reader, role, role)
    if "hour" in roles:
        parts = {"hour": (3600, 24), "minute": (60, 60), "second": (1, 61)}
        seconds: Array | float = 0.0
        for role, (size, most) in parts.items():
            if role in roles:
                values = reader.values(role)
                if np.any(wrong := (values < 0) | (values > most)):
                    raise reader.table.fault(roles[role], wrong, f"{{value}} is no {role}.")
                seconds = seconds + size * values
        return seconds
    if "time" not in roles:
        return _checked(reader, "second", "seconds_of_day") if "second" in roles else 0.0
    if _is_duration(reader.table, name := roles["time"]):
        reader.used["time"] = name
        return in_passes(
            lambda clock: clock / np.timedelta64(1, "s"), reader.table.columns[name].to_numpy()
        )
    text = reader.table.texts(name)
    if text[:1000].str.contains(":").any() or not any(text[:1000]):
        return _from_colons(reader, with_offsets(text, longitude))
    if (unit := reader.unit("time")) == "ms":
        reader.note(
            f"{roles['time']!r} counts milliseconds from an unknown start, and is not used."
        )
        return 0.0
    kind = _KIND_OF_UNIT.get(re.split(r"\W", unit)[0]) or _kind(reader, text)
    reader.note(f"{roles['time']!r} is in {_WORDS[kind]}.")
    return _checked(reader, "time", kind)


def _seconds(values: Array, kind: str) -> Array:
    """Convert times written as `kind` to seconds, with NaN where a value cannot be of that kind."""
    if kind in ("seconds_of_day", "hour"):
        seconds = values * (3600 if kind == "hour" else 1)
        return np.where((seconds >= 0) & (seconds <= _LATEST_S), seconds, np.nan)
    clock, second = np.divmod(values, 100) if kind == "hhmmss" else (values, 0 * values)
    hour, minute = np.divmod(clock, 100)
    is_valid = (values >= 0) & (clock <= 2400) & (minute < 60) & (second < 61)
    return np.where(is_valid, 3600 * hour + 60 * minute + second, np.nan)


def _checked(reader: ColumnReader, role: str, kind: str) -> Array:
    values = reader.values(role)
    if np.any(wrong := np.isnan(seconds := _seconds(values, kind)) & ~np.isnan(values)):
        raise reader.table.fault(reader.roles[role], wrong, f"{{value}} is not in {_WORDS[kind]}.")
    return seconds


def _kind(reader: ColumnReader, text: pd.Series) -> str:
    """Decide how a numeric time of day is written, and return that key of `_WORDS`.

    The evidence is the number of digits, and whether any value is impossible on a clock.
    """
    values, name = reader.values("time"), reader.roles["time"]
    is_known = np.isfinite(values)
    known = np.unique(values[is_known])
    possible = [kind for kind in _WORDS if not np.isnan(_seconds(known, kind)).any()]
    widths = set(text[is_known][:: 1 + len(text) // 5000].str.extract(r"^(\d*)")[0].str.len())
    for kind, width in (("hhmm", 4), ("hhmmss", 6)):
        # Seconds would soon land on a number that no clock shows.
        is_sure = len(np.unique(known // 1)) > _CONVINCING and np.ptp(known) > 100
        is_shortest_form = kind == "hhmm" or "hhmm" not in possible
        is_written = widths == {width} and (width == 6 or not text.str.contains("[.,]").any())
        if kind in possible and (is_written or is_sure and is_shortest_form):
            return kind
    if len(possible) == 1:
        return possible[0]
    choices = ", ".join(reader.advice(kind, name) for kind in possible)
    cause = (
        f"{{value}} could be in {' or '.join(_WORDS[k] for k in possible)}. Use one of {choices}."
    )
    raise reader.table.fault(name, is_known, cause if possible else "{value} is no time of day.")


def _from_colons(reader: ColumnReader, text: pd.Series) -> Array:
    name = reader.used["time"] = reader.roles["time"]
    padded = text.mask(text.str.slice(1, 2) == ":", "0" + text).mask(text == "")
    if (days := written_times("2000-01-01T" + padded)) is not None:
        return np.round(86_400 * days, 6)
    if (is_cut := text.str.fullmatch(_WITHOUT_HOUR)).any():
        raise reader.table.fault(
            name,
            is_cut,
            "{value} is minutes and seconds with no hour, as a spreadsheet saves times. Export "
            f"them again as hh:mm:ss.000, or use {ignore_flag(reader.layout, name)} and keep only "
            "the date.",
        )
    codes, cells = pd.factorize(text)
    parts = pd.Series(cells).str.extract(_CLOCK)
    hour, minute, second, zone, zone_minute = (
        parts[index].str.replace(",", ".").astype(float).to_numpy() for index in (0, 1, 2, 4, 5)
    )
    hour = np.where(parts[3].notna(), hour % 12 + 12 * (parts[3].str.lower() == "pm"), hour)
    is_valid = (hour < 48) & (minute < 60) & ~(second >= 61)
    if np.any(wrong := (~is_valid & ~pd.Series(cells).str.lower().isin(BLANKS).to_numpy())[codes]):
        cause = "{value} is not a time of day, such as 13:05:00. To keep only the date, use "
        raise reader.table.fault(name, wrong, f"{cause}{ignore_flag(reader.layout, name)}.")
    ahead = np.nan_to_num(3600 * zone + 60 * np.copysign(np.nan_to_num(zone_minute), zone))
    return (3600 * hour + 60 * minute + np.nan_to_num(second) - ahead)[codes]
