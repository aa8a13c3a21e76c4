"""Time columns in their usual spellings, as MJD2000."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.time import SECONDS_PER_DAY, days_from_datetime, days_from_year
from jaxmag.io.table import BLANKS, Table

_UNIX_DAYS_AT_2000 = 10_957
_DAY_AND_MONTH = r"^(\d{1,2})[-./](\d{1,2})[-./](\d+)"


def read_times(table: Table, roles: dict[str, str], date_order: str | None) -> Array | None:
    """MJD2000 for each row, NaN where it is missing, or None if there is no time column."""
    if "mjd2000" in roles:
        return _plausible(table, roles["mjd2000"], table.numbers(roles["mjd2000"]))
    name = roles.get("time") or roles.get("date")
    if name is None:
        if "year" not in roles:
            return None
        years = table.numbers(roles["year"])
        if np.any(wrong := (years < 1500) | (years > 2500)):
            raise table.fault(roles["year"], wrong, "{value} is not a year.")
        return np.where(np.isnan(years), np.nan, days_from_year(np.nan_to_num(years, nan=2000)))
    column = table.columns[name]
    if pd.api.types.is_datetime64_any_dtype(column):
        return days_from_datetime(pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy())
    text = table.texts(name)
    if "time" in roles and "date" in roles:
        text = (table.texts(roles["date"]) + " " + text).str.strip()
    text = text.where(~text.str.lower().isin(BLANKS), "")
    if (
        text.str.fullmatch(r"([+-]?\d+[.,]?\d*([eE][+-]?\d+)?)?").all()
        and not text.str.fullmatch(r"((19|20)\d{6}(\d{6})?)?(\.0)?").all()
    ):
        return _from_numbers(table, name)
    return _plausible(
        table,
        name,
        _from_text(table, name, text.str.replace(r"^(\d+)\.0$", r"\1", regex=True), date_order),
    )


def _plausible(table: Table, name: str, days: Array) -> Array:
    if np.any(wrong := np.abs(days) > 183_000):
        raise table.fault(name, wrong, "{value} is not a time between the years 1500 and 2500.")
    return days


def _from_numbers(table: Table, name: str) -> Array:
    values = table.numbers(name)
    known = values[np.isfinite(values)]
    if np.all(known > 1e8):
        return _plausible(table, name, values / SECONDS_PER_DAY - _UNIX_DAYS_AT_2000)
    if np.all(np.abs(known) < 20_000) and not np.all((known > 1800) & (known < 2200)):
        return values
    cause = (
        "{value} could be a year, days since 2000 or a spreadsheet's day number. Write dates, "
        f"or say which with --columns mjd2000={name} or --columns year={name}."
    )
    raise table.fault(name, np.isfinite(values), cause)


def _from_text(table: Table, name: str, text: pd.Series, date_order: str | None) -> Array:
    parts = text.str.extract(_DAY_AND_MONTH).astype(float)
    if (is_numeric := parts[0].notna()).any():
        if (wrong := parts[2] < 100).any():
            raise table.fault(name, wrong, "{value} has no four-digit year, so it is ambiguous.")
        day_first, month_first = (parts[0] > 12).any(), (parts[1] > 12).any()
        if (
            date_order is None
            and day_first == month_first
            and (parts[0] != parts[1])[is_numeric].any()
        ):
            cause = "in {value} the day or the month may come first. Give --date-order."
            raise table.fault(name, is_numeric & (parts[0] != parts[1]), cause)
        is_dmy = date_order == "dmy" if date_order else day_first
        text = text.str.replace(_DAY_AND_MONTH, r"\3-\2-\1" if is_dmy else r"\3-\1-\2", regex=True)
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    # Month names and AM or PM. A cell with no year would otherwise be taken as today.
    if (
        rest := times.isna() & text.str.contains(r"\d{4}") & text.str.contains("[A-Za-z]{2}")
    ).any():
        times = times.astype("datetime64[us, UTC]")
        times[rest] = pd.to_datetime(text[rest], format="mixed", utc=True, errors="coerce")
    if (wrong := (times.isna() | ~text.str.contains(r"\d")) & (text != "")).any():
        raise table.fault(
            name, wrong, "{value} is not a date and time, such as 2018-04-01T00:55:00Z."
        )
    return days_from_datetime(times.dt.tz_localize(None).to_numpy())
