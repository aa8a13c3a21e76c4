"""From any table to records in jaxmag's columns, units and frame."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.checks.base_level import without_base_level
from jaxmag.io.checks.heights import check_heights
from jaxmag.io.checks.vector_axes import check_vector_axes
from jaxmag.io.logs.bad_rows import has_no_fix, is_invalid
from jaxmag.io.logs.between_fixes import filled_between_fixes
from jaxmag.io.tables.account import note_columns
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import AXES, LABELS, TIME_ROLES, split_name
from jaxmag.io.tables.dates.times import read_times
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.positions import Coordinates
from jaxmag.io.tables.roles import column_reader
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.vectors import EXTERNAL_AXES, read_field, read_local_vector
from jaxmag.io.tables.vertical import METRES_BY_DEFAULT
from jaxmag.observations.data import COMPONENTS
from jaxmag.passes import in_passes

_AS_GIVEN = (
    "qd_latitude",
    "kp",
    "dst",
    "rc_rate",
    "merging_field",
    "imf_bz",
    "imf_by",
    "wind_speed",
)
# A last row with one of these labels is a spreadsheet's row of sums, and no measurement.
_SUMS = ("total", "totals", "sum", "grand total")


class Records(NamedTuple):
    """The records, and the tilt of their geodetic verticals, if they have one.

    `lacks_height` counts the rows that have a latitude and a longitude, but no height.
    """

    frame: pd.DataFrame
    tilt: Array | None
    lacks_height: int


def without_bad_rows(
    reader: ColumnReader, counts: Counter[str], *, is_raw: bool, use_flags: bool = True
) -> ColumnReader:
    """Leave out the rows that a logger marks as bad, and add their number to `counts`.

    They go first, since their other cells often hold nothing that can be read. A position of 0, 0
    is left out only if the table `is_raw`. In prepared data, a survey's screening reports it.
    """
    if not reader.layout.checks:
        return reader
    keep = np.ones(reader.table.rows, bool)
    for cause, find, is_asked in (
        ("no position (no GPS fix)", has_no_fix, is_raw),
        ("marked invalid", is_invalid, use_flags),
    ):
        if is_asked and (is_bad := find(reader) & keep).any():
            counts[cause] += int(is_bad.sum())
            keep &= ~is_bad
    if not keep.any():
        raise InputError(f"{reader.table.source}: every row is marked invalid or has no GPS fix.")
    return reader if keep.all() else replace(reader, table=reader.table.only_rows(keep))


def to_records(table: Table, layout: Layout, *, positions_only: bool = False) -> pd.DataFrame:
    """Convert a whole table, in which every row has a position. See `read_records`."""
    return read_records(column_reader(table, layout), positions_only=positions_only).frame


def read_records(
    reader: ColumnReader,
    *,
    positions_only: bool = False,
    allow_unplaced: bool = False,
    is_raw: bool = False,
) -> Records:
    """Convert a table to geocentric degrees and km, nT in (r, theta, phi) and MJD2000.

    Other known columns are kept too. With `allow_unplaced`, a missing coordinate is NaN rather than
    an error. If the table `is_raw`, its positions may have been logged more slowly than its rows.
    """
    roles, checks = reader.roles, reader.layout.checks
    if checks:
        check_heights(reader)
    first = Coordinates.read(reader, are_data=not positions_only)
    has_times = any(role in roles for role in TIME_ROLES)
    days = read_times(reader, first.horizontal.track) if has_times else None
    if is_raw and checks:
        first = filled_between_fixes(first, days)
    columns, tilt = first.geocentric(allow_unplaced)
    track, lacks_height = first.horizontal.track, np.isnan(first.vertical.kilometres)
    if lacks_height.any():
        lacks_height &= np.isfinite(track.latitude) & np.isfinite(track.longitude)
    if days is not None:
        columns["mjd2000"] = days
    if not positions_only:
        if checks:
            check_vector_axes(reader, columns)
        columns |= without_base_level(reader, _measurements(reader, columns, tilt))
    if any(role.endswith("_2") and not role.startswith("flags") for role in roles):
        columns |= Coordinates.read(reader, "_2", are_data=not positions_only).geocentric(False)[0]
    note_columns(reader, positions_only)
    return Records(pd.DataFrame(columns, copy=False), tilt, int(lacks_height.sum()))


def _measurements(
    reader: ColumnReader, places: dict[str, Array], tilt: Array | None
) -> dict[str, Any]:
    """All the columns but those of positions and times."""
    columns: dict[str, Any] = read_field(reader, places, tilt)
    columns |= read_local_vector(reader, EXTERNAL_AXES, tilt)
    for role, name in reader.roles.items():
        # A sensor's vector was asked for, so its length beats a total field that was only guessed.
        if role in columns and not reader.is_named(role):
            continue
        if role.startswith(("total_field", "sigma")):
            columns[role] = reader.field(role)
        elif role in _AS_GIVEN or role.startswith("flags"):
            columns[role] = reader.values(role)
        elif role == "clearance_m":
            columns |= _clearance(reader)
        elif role in LABELS:
            columns[role], reader.used[role] = _labels(reader.table, name), name
    return columns


def named_vector(reader: ColumnReader, tilt: Array | None, name: str) -> Array:
    """The columns name_N, name_E and name_C, as [record, (r, theta, phi)]."""
    table = reader.table
    plain = {split_name(column)[0]: column for column in table.columns}
    parts = [plain.get(split_name(f"{name}_{axis}")[0]) for axis in "NEC"]
    if None in parts:
        vectors = [column[:-2] for column in table.columns if column.endswith("_C")]
        raise InputError(
            f"{table.source}: there is no vector {name!r} to --subtract, only {vectors}."
        )
    roles: Any = dict(zip(("north", "east", "down"), parts, strict=True))
    of_vector = ColumnReader(table, roles, replace(reader.layout, columns=None))
    vector = read_local_vector(of_vector, AXES, tilt)
    return np.column_stack([vector[component] for component in COMPONENTS[:3]])


def _clearance(reader: ColumnReader) -> dict[str, Array]:
    """A fit can do without it, so a column that cannot be read is refused only if it was named."""
    try:
        return {"clearance_m": reader.values("clearance_m", METRES_BY_DEFAULT)}
    except InputError as error:
        if reader.is_named("clearance_m"):
            raise
        del reader.used["clearance_m"]
        reader.note(f"The clearances are not used. {error}")
        return {}


def _labels(table: Table, name: str) -> pd.Categorical:
    column = table.columns[name]
    is_labelled = isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans
    if is_labelled and not table.format.startswith("text"):
        return pd.Categorical(column)
    codes, cells = table.distinct(name)
    texts = replace(table, columns={name: cells}).texts(name)
    if len(codes) > 1 and texts[codes[-1]].lower() in _SUMS and codes[-1] not in codes[:-1]:
        cause = "{value} seems to be a spreadsheet's row of sums. Remove it."
        raise table.fault(name, codes == codes[-1], cause)
    # The apostrophe that keeps a spreadsheet from running a label is not part of it.
    labels = pd.Categorical(texts.str.replace(r"^'(?=[=+\-@'#%]|//)", "", regex=True))
    return pd.Categorical.from_codes(in_passes(labels.codes.take, codes), dtype=labels.dtype)
