"""Kp, Dst and RC files."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.time import days_from_datetime
from jaxmag.io.files import PathLike
from jaxmag.io.kinds import file_kind
from jaxmag.io.netcdf import read_groups
from jaxmag.io.number_rows import Line, fault, read_number_lines, to_numbers
from jaxmag.io.omni import read_solar_wind
from jaxmag.observations.preparing.indices import ActivityIndex

# In days. Dst and RC have a value for each hour.
_HOUR = 1 / 24
# In days. Kp has a value for every three hours.
_THREE_HOURS = 3 / 24
_RC_PARTS = ("time", "RC", "RC_e", "RC_i")
_THIRDS = {"-": -1 / 3, "o": 0.0, "+": 1 / 3}
# A monthly table ends with its mean, and its quiet and disturbed days.
# A day that is not over yet has fewer than eight values, and nothing after them.
_TABLE_ROW = re.compile(r'[\s"]*(\d\d)(\d\d)(\d\d)((?:\s+\d[-o+]){8}(?!\S)|(?:\s+\d[-o+])+\s*$)')
_SUMMARY = re.compile(r"\s*(\d{4}\s+(Mean|Q|D)\b|\d{6}\s*$)")
# Kp begins in 1932, so a two-digit year from 32 on is in the 1900s, and a lower one in the 2000s.
_FIRST_KP = 32
# Likewise for Dst, which begins in 1957.
_FIRST_DST = 57


def read_indices(
    *,
    kp: PathLike | None,
    dst: PathLike | None,
    rc: PathLike | None,
    solar_wind: Sequence[PathLike],
) -> dict[str, ActivityIndex]:
    """The indices of the files that are given, by the names that selection rules use."""
    indices = read_solar_wind(solar_wind) if solar_wind else {}
    if kp is not None:
        indices["kp"] = read_kp(kp)
    if dst is not None:
        indices["dst"] = read_dst(dst)
    if rc is not None:
        indices["rc_rate"] = read_rc(rc).hourly_rate()
    return indices


def _rows(path: PathLike) -> list[Line]:
    """The lines from the first that starts like data."""
    lines = [line for line in read_number_lines(path) if not line.is_comment]
    first = next(
        (
            i
            for i, line in enumerate(lines)
            if to_numbers(line.words[:1]) or line.text.startswith("DST")
        ),
        None,
    )
    if first is None:
        raise InputError(f"{path}: there are no index values.")
    return lines[first:]


def _day(year: float, month: float, day: float) -> float:
    return float(days_from_datetime(np.datetime64(f"{int(year):04}-{int(month):02}-{int(day):02}")))


def _year(digits: str, first: int) -> int:
    return int(digits) + (1900 if int(digits) >= first else 2000)


def read_kp(path: PathLike) -> ActivityIndex:
    """GFZ's lists and monthly tables, the WDC's fixed columns, or DTU's list."""
    starts, values = [], []
    for line in _rows(path):
        if _SUMMARY.match(line.text):
            continue
        try:
            first, kp = _kp_row(line)
        except (ValueError, IndexError):
            raise fault(
                path, line, "this is no row of a Kp file from GFZ, the WDC or DTU"
            ) from None
        starts += [first + i * _THREE_HOURS for i in range(len(kp))]
        values += kp
    index = np.array(values)
    # Files write a third as .3 or .333.
    return ActivityIndex(
        str(path),
        np.array(starts),
        np.where(index < 0, np.nan, np.round(3 * index) / 3),
        _THREE_HOURS,
    )


def _kp_row(line: Line) -> tuple[float, list[float]]:
    """Return the MJD2000 start of a row's first interval and its Kp values, in any format."""
    numbers = line.numbers or []
    if written := _TABLE_ROW.match(line.text.lower()):
        first = _day(_year(written[1], _FIRST_KP), int(written[2]), int(written[3]))
        kp = [int(word[0]) + _THIRDS[word[1]] for word in written[4].split()]
    elif len(numbers) == 28 and numbers[0] > 1900:
        first, kp = _day(*numbers[:3]), numbers[7:15]
    elif len(numbers) == 10 and 1900 < numbers[0] < 2200:
        first, kp = _day(*numbers[:3]) + numbers[3] / 24, numbers[7:8]
    elif len(line.words) == 4 and len(line.text.rstrip()) < 55:
        middle, tenfold = to_numbers(line.words[:2]) or []
        first, kp = middle - _THREE_HOURS / 2, [tenfold / 10]
    else:
        text = line.text
        year = _year(text[:2], _FIRST_KP)
        first, kp = (
            _day(year, int(text[2:4]), int(text[4:6])),
            [int(text[i : i + 2]) / 10 for i in range(12, 28, 2)],
        )
        kp = [-1 if value == 9.9 else value for value in kp]
        int(text[55:58])  # the daily Ap, which a row that is cut short lacks
    if max(kp) > 9:
        raise ValueError
    return first, kp


def read_dst(path: PathLike) -> ActivityIndex:
    """The WDC's format of 120 columns."""
    starts, values = [], []
    for line in _rows(path):
        text = line.text
        try:
            if len(text.rstrip()) < 116:
                raise ValueError
            century = text[14:16].strip()
            year = 100 * int(century) + int(text[3:5]) if century else _year(text[3:5], _FIRST_DST)
            first = _day(year, int(text[5:7]), int(text[8:10]))
            hourly = np.array([int(text[i : i + 4]) for i in range(20, 116, 4)])
            values.append(
                np.where(hourly == 9999, np.nan, hourly + 100 * int(text[16:20].strip() or 0))
            )
        except ValueError:
            raise fault(path, line, "this is no row of a WDC Dst file") from None
        starts.append(first + np.arange(24) * _HOUR)
    return ActivityIndex(str(path), np.concatenate(starts), np.concatenate(values), _HOUR)


def read_rc(path: PathLike) -> ActivityIndex:
    """DTU's hourly RC index."""
    parts = read_rc_parts(path)
    return ActivityIndex(str(path), parts["time"] - _HOUR / 2, parts["RC"], _HOUR)


def read_rc_parts(path: PathLike) -> dict[str, Array]:
    """From rows of `MJD2000 RC RC_e RC_i flag`, or ChaosMagPy's HDF5 file."""
    if file_kind(path) == "netcdf":
        dataset: Any = read_groups(path).get("/", {})
        if not all(name in dataset for name in _RC_PARTS):
            raise InputError(f"{path}: there are no variables {', '.join(_RC_PARTS)}.")
        return {name: dataset[name].values for name in _RC_PARTS}
    rows = _rows(path)
    for line in rows:
        if len(line.words) != len(rows[0].words) or len(to_numbers(line.words[:4]) or []) != 4:
            raise fault(path, line, "expected MJD2000, RC, RC_e, RC_i and a flag")
    columns = np.array([to_numbers(line.words[:4]) for line in rows]).T
    if np.any(np.diff(columns[0]) <= 0):
        raise InputError(f"{path}: the times must rise, with none given twice.")
    return dict(zip(_RC_PARTS, columns, strict=True))
