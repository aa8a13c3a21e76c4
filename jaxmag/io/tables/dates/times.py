"""Time columns in their usual spellings, as MJD2000."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.motion import JUDGED_ROWS, Track
from jaxmag.geometry.time import SECONDS_PER_DAY, days_from_datetime, days_from_year
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.dates import short_dates
from jaxmag.io.tables.dates.clocks import clock_seconds, has_clock_cells, is_clock
from jaxmag.io.tables.dates.text_times import days_from_text, has_zone, with_offsets, written_times
from jaxmag.io.tables.dates.zones import hours_ahead, is_local
from jaxmag.io.tables.layout import ignore_flag
from jaxmag.io.tables.table import BLANKS, Table, sampled_rows
from jaxmag.passes import in_passes

_UNIX_DAYS_AT_2000 = 10_957
# Five centuries from 2000. A time beyond that is a number of some other kind.
_FARTHEST_DAYS = 183_000
_SHORT_DATE = r"\d{1,2}[-./]\d{1,2}[-./]\d\d(?:\D|$)"
_CLOCKS = ("hhmm", "hhmmss", "seconds_of_day", "hour", "time")
_NUMBER = r"([+-]?\d+[.,]?\d*([eE][+-]?\d+)?)?"
_COMPACT_DATE = r"((1[89]|20)\d{6}(\d{6})?)?(\.0)?"
# This admits sampling at up to 100 Hz. Smaller steps are taken for fractions of a day.
_LEAST_STEP_S = 0.009
# Counts since 1970 that pass this are in milliseconds, as seconds would lie in the year 5000.
_LEAST_MILLISECONDS = 1e11
# A clock without a date is one day's if no more than this share of its steps go back.
_MOST_STEPS_BACK = 0.001


def read_times(reader: ColumnReader, track: Track | None = None) -> Array | None:
    """MJD2000 for each row, NaN where it is missing, or None if no column gives the day.

    The rows' `track` helps to tell seconds from days, and between time zones of one name.
    """
    table, roles = reader.table, reader.roles
    if "mjd2000" in roles:
        return _plausible(table, roles["mjd2000"], reader.values("mjd2000"))
    has_day = "date" in roles or "year" in roles
    if "date" in table.assumed and "date" in roles:
        reader.note("The dates are those of the //Date lines, unless --epoch is given.")
    is_daily = any(role in roles for role in ("date", "day", "day_of_year"))
    if "time" in roles and not is_clock(table, roles["time"], has_day, is_daily):
        if (days := _whole_times(reader, "time", track)) is not None:
            return days - ahead / 24 if (ahead := _zone_hours(reader, "time", track)) else days
        if "date" in roles:
            return _whole_times(reader, "date", track)
        return _from_parts(reader) if "year" in roles else None
    if not has_day:
        return _on_the_epochs_day(reader, track)
    days = _whole_times(reader, "date", track) if "date" in roles else _from_parts(reader)
    if days is None or in_passes(lambda days: days > np.floor(days), days).any():
        return days
    seconds = np.broadcast_to(_seconds_since_midnight(reader, track), days.shape)
    return in_passes(lambda days, seconds: days + seconds / SECONDS_PER_DAY, days, seconds)


def _longitude(track: Track | None) -> float:
    """The typical one, or 0 if there is none."""
    some = np.zeros(0) if track is None else track.longitude[sampled_rows(len(track.longitude))]
    return float(np.nanmedian(some)) if np.isfinite(some).any() else 0.0


def _seconds_since_midnight(reader: ColumnReader, track: Track | None) -> Array:
    """The time of day in UTC."""
    seconds = np.asarray(clock_seconds(reader, _longitude(track)))
    if seconds.ndim and 0.5 <= (is_blank := np.isnan(seconds)).mean() < 1:
        # The clock is the GPS receiver's, which reports less often than the magnetometer.
        seconds = np.interp(np.arange(len(seconds)), np.flatnonzero(~is_blank), seconds[~is_blank])
    elif np.isnan(seconds).any():
        seconds = np.nan_to_num(seconds)
    if "zone_hours" in reader.roles:
        return seconds + 3600 * np.nan_to_num(reader.values("zone_hours"))
    role = next((role for role in _CLOCKS if role in reader.used), None)
    return (
        seconds - 3600 * ahead if role and (ahead := _zone_hours(reader, role, track)) else seconds
    )


def _zone_hours(reader: ColumnReader, role: str, track: Track | None) -> float:
    """How many hours the zone in a column's header is ahead of UTC. A zone in its cells wins."""
    name = reader.roles[role]
    if not reader.layout.checks or has_zone(reader.table.columns[name]):
        return 0.0
    found = (hours_ahead(text, _longitude(track)) for text in (reader.unit(role), name))
    hours = next((ahead for ahead in found if ahead is not None), None)
    if hours:
        reader.note(f"{name!r} is in the zone UTC{hours:+g}, and is converted to UTC.")
    elif hours is None and is_local(f"{name} {reader.unit(role)}"):
        reader.note(
            f"{name!r} is a local time of no known zone, and is taken for UTC. Give its zone as in "
            f"{reader.advice(f'{role}[UTC-7]', name)}."
        )
    return hours or 0.0


def _on_the_epochs_day(reader: ColumnReader, track: Track | None) -> Array | None:
    """Put a clock that has no date on the day of the epoch, if it is that of one unbroken log."""
    roles, epoch = reader.roles, reader.layout._epoch
    if (role := next((r for r in _CLOCKS if r in roles and r != "hour"), None)) is None:
        return None
    is_sure = role in ("hhmm", "hhmmss") or has_clock_cells(reader.table, roles[role])
    if epoch is not None and reader.layout.checks and is_sure:
        days = np.unwrap(_seconds_since_midnight(reader, track) / SECONDS_PER_DAY, period=1)
        if np.sum(np.diff(days) < 0) <= _MOST_STEPS_BACK * len(days):
            reader.note(f"{roles[role]!r} has no date, and is put on the day of --epoch.")
            return np.floor(days_from_year(epoch)) + days
        del reader.used[role]
    reader.note(
        f"{roles[role]!r} is a time of day, and no column gives the date, so all rows take --epoch."
    )
    return None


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
            f"month=NAME, or use {reader.advice('day_of_year', roles['day'])}."
        )
    start, end = days_from_datetime(first), days_from_datetime(first + 1)
    day = 1 if counted is None else whole(counted, 1, end - start, "a day of that month or year")
    return start + day - 1 + 0 * years


def _whole_times(reader: ColumnReader, role: str, track: Track | None) -> Array | None:
    """Return MJD2000 from one column that holds the whole date, or None if it gives no date."""
    table, name = reader.table, reader.roles[role]
    column = table.columns[name]
    if pd.api.types.is_datetime64_any_dtype(column):
        reader.used[role] = name
        in_utc = column if column.dt.tz is None else column.dt.tz_convert(None)
        return _plausible(table, name, in_passes(days_from_datetime, in_utc.to_numpy()))
    if role == "time" and pd.api.types.is_numeric_dtype(column):
        if not np.any(column.between(1.8e6, 2.1e7) | (column > 1e13)):
            return _from_numbers(reader, role, track)
    elif role == "time" and (days := written_times(column)) is not None:
        reader.used[role] = name
        return _plausible(table, name, days)
    # A survey's rows share a few dates, so each distinct cell is parsed only once.
    codes, cells = table.distinct(name)

    def locate(cell: int) -> str:
        return table.locate(int(np.argmax(codes == cell)))

    distinct = Table(table.source, {name: cells}, locate)
    text = distinct.texts(name)
    text = text.where(~text.str.lower().isin(BLANKS), "")
    if role == "date" and text.str.fullmatch(r"((19|20)\d\d[0-3]\d\d)?(\.0)?").all():
        reader.note(f"{name!r} is a year and a day of the year.")
        times = pd.to_datetime(text.str[:7], format="%Y%j", errors="coerce")
        text = times.dt.strftime("%Y-%m-%d").where(times.notna(), text)
    if text[:100].str.fullmatch(_NUMBER).all() and text.str.fullmatch(_NUMBER).all():
        if role == "date" and _are_six_digits(reader, text):
            text = short_dates.with_slashes(text)
        elif not text.str.fullmatch(_COMPACT_DATE).all():
            return _from_numbers(reader, role, track if role == "time" else None)
        text = text.str.replace(r"\.0$", "", regex=True)
    if re.match(_SHORT_DATE, next(filter(None, text), "")):
        text = short_dates.with_centuries(reader, role, distinct, text)
    reader.used[role] = name
    text = with_offsets(text, _longitude(track))
    days = days_from_text(distinct, name, text, short_dates.stated_order(reader, role))
    return in_passes(_plausible(distinct, name, days).take, codes)


def _are_six_digits(reader: ColumnReader, text: pd.Series) -> bool:
    """Whether numbers in a column of dates are written as YYMMDD is, and count no days."""
    if not (reader.layout.checks and short_dates.could_be_dates(text)):
        return False
    cells, epoch = text[text != ""].str.removesuffix(".0"), reader.layout._epoch
    if (cells.str.len() == 6).any() or short_dates.stated_order(reader, "date"):
        return True
    # Without its leading zeros, such a date looks like a number of days since 2000.
    return epoch is not None and not short_dates.agrees_with_epoch(cells.astype(float), epoch)


def _plausible(table: Table, name: str, days: Array) -> Array:
    if np.any(wrong := (days > _FARTHEST_DAYS) | (days < -_FARTHEST_DAYS)):
        raise table.fault(name, wrong, "{value} is not a time between the years 1500 and 2500.")
    return days


def _from_numbers(reader: ColumnReader, role: str, track: Track | None) -> Array | None:
    table, name, values = reader.table, reader.roles[role], reader.values(role)
    known, layout = values[np.isfinite(values)], reader.layout
    unit, as_days = reader.unit(role), reader.advice("mjd2000", name)
    if np.all(known > (_LEAST_MILLISECONDS if unit == "ms" else 1e8)):
        is_finer = len(known) > 0 and known.min() > _LEAST_MILLISECONDS
        reader.note(f"{name!r} is in {'milliseconds' if is_finer else 'seconds'} since 1970.")
        seconds = values / (1000 if is_finer else 1)
        return _plausible(table, name, seconds / SECONDS_PER_DAY - _UNIX_DAYS_AT_2000)
    is_year, doubt = np.all((known > 1800) & (known < 2200)), None
    is_days = np.all(np.abs(known) < 20_000) and not is_year
    if unit in ("s", "ms", "h") and layout.checks:
        doubt = f"is in {unit} from an unknown start"
    elif track is not None and not is_year and _moves_by_seconds(values, track):
        doubt = "counts seconds or the like, since the positions move with it as a vehicle's do"
    elif is_days and role == "date" and layout._epoch is not None and layout.checks:
        is_near = short_dates.agrees_with_epoch(known, layout._epoch)
        doubt = None if is_near else "would contradict --epoch if it counted days since 2000"
    if doubt:
        del reader.used[role]
        reader.note(
            f"{name!r} {doubt}. It gives no date: see --epoch. For such days, use {as_days}."
        )
        return None
    if is_days:
        reader.note(f"{name!r} is in days since 2000.")
        return values
    cause = (
        "{value} could be a year, days since 2000, seconds of the day or a spreadsheet's day "
        f"number. Write dates with four-digit years, say which with {as_days} or "
        f"{reader.advice('year', name)}, or pass {ignore_flag(layout, name)} and --epoch."
    )
    raise table.fault(name, np.isfinite(values), cause)


def _moves_by_seconds(values: Array, track: Track) -> bool:
    """Whether the positions move at a vehicle's speed if `values` are taken as seconds."""
    steps = np.diff(values[:JUDGED_ROWS])
    if (
        not (steps > 0).any()
        or np.nanmin(values) < 0
        or np.median(steps[steps > 0]) < _LEAST_STEP_S
    ):
        return False
    return track.moves_like_a_vehicle(values)
