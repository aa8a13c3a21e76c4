"""Rows that the logger itself marks as bad: with no GPS fix, or with no valid reading."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.motion import JUDGED_ROWS
from jaxmag.io.tables.angles import strip_letters
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import LATITUDES, VERTICALS, split_name
from jaxmag.io.tables.layout import ignore_flag

# 0, 0 is no place of a survey if the rest lie this many times their usual step away. In a global
# table or a local grid, it lies about one step from the next.
_STEPS_AWAY = 1000
# In degrees, and in map units. Nor is 0, 0 lost if the survey comes as near to it as this.
_LEAST_DISTANCES = {"longitude": 1.0, "easting": 100_000.0}
# Two fixes show no rhythm, so the rows between them may as well be a loss of the signal.
_FEWEST_FIXES = 3
_WORDS = {
    "true": 1, "yes": 1, "y": 1, "ok": 1, "valid": 1, "false": 0, "no": 0, "n": 0, "invalid": 0,
}  # fmt: skip


def has_no_fix(reader: ColumnReader) -> Array:
    """By row: whether the receiver wrote 0, 0 for its position, or says that it has no fix.

    If most rows have such zeros, they lie between fixes. They are then blanked, and not reported.
    """
    roles = reader.roles
    across = next((role for role in LATITUDES if role in roles), None)
    pair = (across, "longitude") if across and "longitude" in roles else ("northing", "easting")
    is_lost: Array = np.zeros(reader.table.rows, bool)
    if set(pair) <= set(roles) and not reader.table.is_grid:
        north, east = (
            strip_letters(reader, roles[role], role)[0].table.numbers(roles[role]) for role in pair
        )
        is_zero = (north == 0) & (east == 0)
        if is_zero.any() and _lies_apart(east, north, is_zero, _LEAST_DISTANCES[pair[1]]):
            is_lost = is_zero
        if is_lost.mean() >= 0.5 and np.sum(~is_lost) >= _FEWEST_FIXES:
            _blank_zeros(reader, is_lost)
            return np.zeros(len(is_lost), bool)
    # Some loggers write 0 satellites in all the rows between two fixes, whose positions are good.
    if "fix" in roles and (is_none := _flag(reader, "fix") == 0).mean() < 0.5:
        is_lost = is_lost | is_none
    return is_lost


def _blank_zeros(reader: ColumnReader, rows: Array) -> None:
    columns = reader.table.columns
    for role, name in reader.roles.items():
        if role in (*LATITUDES, "longitude", "northing", "easting", *VERTICALS):
            columns[name] = columns[name].mask(rows)
        elif role in ("time", "date"):
            codes, cells = reader.table.distinct(name)
            columns[name] = columns[name].mask(
                rows & cells.astype(str).isin(("0", "0.0")).to_numpy()[codes]
            )


def _lies_apart(east: Array, north: Array, is_zero: Array, least: float) -> bool:
    """Whether all the other rows lie far from 0, 0."""
    is_other = ~is_zero & ~np.isnan(east) & ~np.isnan(north)
    first = np.flatnonzero(is_other)[:JUDGED_ROWS]
    steps = np.hypot(np.diff(east[first]), np.diff(north[first]))
    reach = max(least, _STEPS_AWAY * np.median(steps) if len(steps) else 0)
    is_near = (-reach < east) & (east < reach) & (-reach < north) & (north < reach)
    return bool(len(first) and not np.any(is_near & is_other))


def is_invalid(reader: ColumnReader) -> Array:
    """By row: whether the magnetometer's flag is 0 or false."""
    _find_lock(reader)
    if "valid" not in reader.roles:
        return np.zeros(reader.table.rows, bool)
    name, is_zero = reader.roles["valid"], _flag(reader, "valid") == 0
    if is_zero.all() and not reader.is_named("valid"):
        cause = (
            "{value} marks this row as invalid, and so are all the others. If it means something"
        )
        raise reader.table.fault(
            name, is_zero, f"{cause} else, use {ignore_flag(reader.layout, name)}."
        )
    return is_zero


def _find_lock(reader: ColumnReader) -> None:
    """GEM's magnetometers head their field nT, and the flag of their lock on the signal L."""
    names = list(reader.table.columns)
    plain = [split_name(name)[0] for name in names]
    if "valid" not in reader.roles and ("nt", "l") in zip(plain, plain[1:], strict=False):
        name = names[plain.index("l")]
        is_free = name not in reader.roles.values() and name not in reader.layout.ignore
        if is_free and np.isin(reader.table.rough_numbers(name), (0, 1)).all():
            reader.roles["valid"], reader.table.reasons[name] = name, "its place after nT"


def _flag(reader: ColumnReader, role: str) -> Array:
    """A column of numbers, or of words such as true and false. Any other cell is NaN."""
    name = reader.used[role] = reader.roles[role]
    if pd.api.types.is_numeric_dtype(reader.table.columns[name]):
        return reader.table.numbers(name)
    codes, cells = pd.factorize(reader.table.texts(name))
    cells = pd.Series(cells).str.lower()
    return cells.map(_WORDS).fillna(pd.to_numeric(cells, errors="coerce")).to_numpy(float)[codes]
