"""Dates and times that are written out in full, as MJD2000."""

import re

import pandas as pd
import pyarrow as pa

from jaxmag.arrays import Array
from jaxmag.geometry.time import days_from_datetime
from jaxmag.io.tables.dates.zones import TRAILING_ZONE, hours_ahead
from jaxmag.io.tables.table import Table

_DAY_AND_MONTH = r"^(\d{1,2})[-./](\d{1,2})[-./](\d+)"
# A year and a day of the year, as the Planetary Data System writes dates: 2004-123.
_ORDINAL = r"\d{4}-\d{3}(?!\d)"
# A slash between the date and the clock, as SPEDAS writes times.
_SLASH_BEFORE_CLOCK = r"\d{4}-\d\d-\d\d/\d"
_ENDS_IN_OFFSET = r"(?i):\d\d([.,]\d*)?( ?[ap]m)? ?(z|[+-]\d\d(:?\d\d)?)$"


def written_times(text: pd.Series) -> Array | None:
    """Read a column of strict ISO 8601 times quickly. Any other cell makes it return None."""
    try:
        cells = pa.array(text, from_pandas=True)
        if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
            return None
        times = cells.cast(pa.timestamp("us", "UTC" if has_zone(text) else None))
    except pa.ArrowException:
        return None
    return days_from_datetime(times.to_numpy(zero_copy_only=False))


def has_zone(column: pd.Series) -> bool:
    """Whether the column's first time names its own zone."""
    first = str(next(iter(column[:1000].dropna()), "")).strip()
    return bool(re.search(_ENDS_IN_OFFSET, first) or re.search(TRAILING_ZONE, first))


def with_offsets(text: pd.Series, longitude: float) -> pd.Series:
    """The cells with an offset such as -07:00 in place of a zone's name, such as MST."""
    if not text[:1000].str.replace(TRAILING_ZONE, "", regex=True).ne(text[:1000]).any():
        return text

    def offset(zone: re.Match[str]) -> str:
        minutes = round(60 * (hours_ahead(zone[1], longitude) or 0))
        return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"

    return text.str.replace(TRAILING_ZONE, offset, regex=True)


def days_from_text(table: Table, name: str, text: pd.Series, date_order: str | None) -> Array:
    """Read dates in any of their usual spellings. `text` is the trimmed column `name`."""
    text = text.str.upper()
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
        raise table.fault(name, wrong, "{value} has no four-digit year, as the dates above it do.")
    date_order = None if date_order == "ymd" else date_order
    day_first, month_first = (parts[0] > 12).any(), (parts[1] > 12).any()
    differs = is_numeric & (parts[0] != parts[1])
    if date_order is None and day_first == month_first and differs.any():
        cause = "in {value} the day or the month may come first. Give --date-order dmy or mdy."
        raise table.fault(name, differs, cause)
    is_dmy = date_order == "dmy" if date_order else day_first
    return text.str.replace(_DAY_AND_MONTH, r"\3-\2-\1" if is_dmy else r"\3-\1-\2", regex=True)
