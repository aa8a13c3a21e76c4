"""Dates that do not say which of their numbers is the year, such as 010615 or 06/18/24."""

import re

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.time import datetime_from_days, days_from_datetime, days_from_year
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.layout import ignore_flag
from jaxmag.io.tables.table import Table

# Two-digit years from this one on are of the 1900s. Hardly any older survey has been digitised.
_FIRST_YEAR = 45
# A reading agrees with --epoch within this many days, since many users give only the year.
_NEAR_EPOCH_DAYS = 400
# A survey's days follow each other. A wrong order spreads them at least this many times as far.
_FAR_WIDER = 20
_ORDERS = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}
_PARTS = r"^(\d{1,2})[-./](\d{1,2})[-./](\d\d)(?!\d)(.*)$"


def stated_order(reader: ColumnReader, role: str) -> str | None:
    """The order that the user gives, or else the one in the header, as in Date (MM/DD/YYYY)."""
    of_file = None
    for text in (reader.unit(role), reader.roles[role].lower()):
        letters = "".join(dict.fromkeys(re.findall(r"([ymd])\1", re.split("hh", text)[0])))
        of_file = of_file or (letters if letters in _ORDERS else None)
    given = reader.layout.date_order
    if given and of_file and given != of_file:
        reader.note(f"The header has the dates as {of_file}, and --date-order {given} is used.")
    return given or of_file


def with_centuries(reader: ColumnReader, role: str, cells: Table, text: pd.Series) -> pd.Series:
    """Rewrite dates of two-digit years as ISO dates, in the one order that makes sense of them.

    `cells` is the table that `text` comes from. Anything after the date is kept.
    """
    name, parts = reader.roles[role], text.str.extract(_PARTS)
    is_short = parts[0].notna().to_numpy()
    numbers = parts[is_short][[0, 1, 2]].astype(int)
    told = stated_order(reader, role)
    readings = {order: _days(numbers, order) for order in ([told] if told else _ORDERS)}
    readings = _likeliest({o: d for o, d in readings.items() if np.isfinite(d).all()}, reader)
    if not readings:
        cause = "is not a date" + (f" in the order {_ORDERS[told]}" if told else "")
        raise cells.fault(name, is_short, f"{{value}} or a later one {cause}.")
    dates = {
        order: np.datetime_as_string(datetime_from_days(d), "D") for order, d in readings.items()
    }
    if len({tuple(texts) for texts in dates.values()}) > 1:
        choices = " or ".join(
            f"{texts[0]} (--date-order {order})" for order, texts in dates.items()
        )
        instead = f"{ignore_flag(reader.layout, name)} with --epoch"
        raise cells.fault(name, is_short, f"{{value}} could be {choices}. Give one, or {instead}.")
    order, texts = next(iter(dates.items()))
    reader.note(f"{name!r} is read as {_ORDERS[order]}, so that it begins on {texts[0]}.")
    return text.mask(is_short, pd.Series(texts, numbers.index) + parts[3])


def could_be_dates(text: pd.Series) -> bool:
    """Whether whole numbers of six digits, less any leading zeros, are all dates in some order."""
    if not text.str.fullmatch(r"(\d{3,6}(\.0)?)?").all() or not (text != "").any():
        return False
    numbers = with_slashes(text).str.extract(_PARTS)[[0, 1, 2]].dropna().astype(int)
    return any(np.isfinite(_days(numbers, order)).all() for order in _ORDERS)


def with_slashes(text: pd.Series) -> pd.Series:
    """10615 as 01/06/15."""
    digits = text.str.removesuffix(".0").str.zfill(6)
    return (digits.str[:2] + "/" + digits.str[2:4] + "/" + digits.str[4:]).where(text != "", "")


def agrees_with_epoch(days: Array, epoch: float) -> bool:
    """Whether the typical MJD2000 lies near this decimal year."""
    return bool(abs(np.nanmedian(days) - days_from_year(epoch)) < _NEAR_EPOCH_DAYS)


def _days(numbers: pd.DataFrame, order: str) -> Array:
    """MJD2000, or NaN where the three numbers are no date in this order."""
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    year = year + np.where(year < _FIRST_YEAR, 2000, 1900)
    dates = pd.to_datetime(
        pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"
    )
    return days_from_datetime(dates.to_numpy())


def _likeliest(readings: dict[str, Array], reader: ColumnReader) -> dict[str, Array]:
    """The readings that agree with any epoch, and whose days do not lie far apart."""
    if (epoch := reader.layout._epoch) is not None:
        readings = {o: d for o, d in readings.items() if agrees_with_epoch(d, epoch)} or readings
    least = min((np.ptp(days) for days in readings.values()), default=0)
    return {order: days for order, days in readings.items() if np.ptp(days) <= _FAR_WIDER * least}
