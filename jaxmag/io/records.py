"""From any table to records in jaxmag's columns, units and frame."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.files import file_kind
from jaxmag.io.formats.geotiff import geotiff_table
from jaxmag.io.tables.array_tables import cdf_table, dataset_table, frame_table, netcdf_tables
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import AXES, LABELS, TIME_ROLES, Layout, split_name
from jaxmag.io.tables.positions import PositionReader
from jaxmag.io.tables.roles import assign_roles
from jaxmag.io.tables.table import WHOLE, Share, Table
from jaxmag.io.tables.times import read_times
from jaxmag.io.text_formats import read_text_file
from jaxmag.observations.data import COMPONENTS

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
_EXTERNAL_AXES = (
    ("external_r", "external_down"),
    ("external_theta", "external_north"),
    ("external_phi", "external_east"),
)
_METRES = {"": 1.0, "m": 1.0, "km": 1000.0, "ft": 0.3048}
# The note on unused columns lists this many, so that a wide table does not flood it.
_MOST_NAMES = 12
# A last row with one of these labels is a spreadsheet's row of sums, and no measurement.
_SUMS = ("total", "totals", "sum", "grand total")


def read_tables(sources: Any, layout: Layout, share: Share = WHOLE) -> Iterator[Table]:
    """The tables of one source or several: paths, xarray Datasets and pandas DataFrames."""
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if isinstance(source, xr.Dataset):
            yield share.of(dataset_table(source))
        elif isinstance(source, pd.DataFrame):
            yield share.of(frame_table(source))
        elif not isinstance(source, str | PathLike):
            raise InputError(f"Cannot read data from a {type(source).__name__}.")
        elif (kind := file_kind(source)) == "netcdf":
            yield from netcdf_tables(source, share)
        elif kind == "matlab":
            raise InputError(f"{source}: this is a MATLAB file, which is read only as a model.")
        elif kind == "text":
            yield share.of(read_text_file(source, layout))
        else:
            yield share.of(cdf_table(source) if kind == "cdf" else geotiff_table(source))


def column_reader(table: Table, layout: Layout) -> ColumnReader:
    """Make a reader for the table, after finding its columns' roles and its decimal mark."""
    roles = assign_roles(table, layout)
    is_text = ("time", "date", *LABELS)
    table.settle_decimal_mark([name for role, name in roles.items() if role not in is_text])
    return ColumnReader(table, roles, layout)


def to_records(
    table: Table, layout: Layout, *, positions_only: bool = False, allow_unplaced: bool = False
) -> pd.DataFrame:
    """Convert a table to geocentric degrees and km, nT in (r, theta, phi) and MJD2000.

    Other known columns are kept too. With `allow_unplaced`, a missing coordinate is NaN rather than
    an error. The frame's attrs["roles"] says which column was used for each role.
    """
    reader = column_reader(table, layout)
    roles, places = reader.roles, PositionReader(reader, allow_unplaced, not positions_only)
    columns, tilt = places.position("")
    if any(role.endswith("_2") and not role.startswith("flags") for role in roles):
        columns |= places.position("_2")[0]
    if (
        any(role in roles for role in TIME_ROLES)
        and (days := read_times(reader, columns)) is not None
    ):
        columns["mjd2000"] = days
    if not positions_only:
        columns |= _vector(reader, AXES, tilt) | _vector(reader, _EXTERNAL_AXES, tilt)
        for role in roles:
            if role.startswith(("total_field", "sigma")):
                columns[role] = reader.field(role)
            elif role in _AS_GIVEN or role.startswith("flags"):
                columns[role] = reader.values(role)
            elif role == "clearance_m":
                columns |= _clearance(reader)
            elif role in LABELS:
                columns[role], reader.used[role] = _labels(table, roles[role]), roles[role]
    _note_columns(reader, positions_only)
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["roles"] = reader.used
    return frame


def named_vector(table: Table, layout: Layout, name: str) -> Array:
    """The columns name_N, name_E and name_C, as [record, (r, theta, phi)]."""
    reader = column_reader(table, layout)
    tilt = PositionReader(reader, allow_unplaced=True, are_data=True).position("")[1]
    plain = {split_name(column)[0]: column for column in table.columns}
    parts = [plain.get(split_name(f"{name}_{axis}")[0]) for axis in "NEC"]
    if None in parts:
        vectors = [column[:-2] for column in table.columns if column.endswith("_C")]
        raise InputError(
            f"{table.source}: there is no vector {name!r} to --subtract, only {vectors}."
        )
    roles: Any = dict(zip(("north", "east", "down"), parts, strict=True))
    vector = _vector(ColumnReader(table, roles, replace(layout, columns=None)), AXES, tilt)
    return np.column_stack([vector[component] for component in COMPONENTS[:3]])


def _vector(reader: ColumnReader, axes: Any, tilt: Array | None) -> dict[str, Array]:
    """Read a vector's components in the geocentric frame (r, theta, phi).

    Each of `axes` lists the roles that can give a component, and the first that the table has is
    used. Geodetic components are rotated by `tilt`, the geodetic minus the geocentric latitude in
    radians.
    """
    vector, is_local = {}, False
    for names in axes:
        if role := next((name for name in names if name in reader.roles), None):
            is_reversed = role.endswith(("down", "north"))
            vector[names[0]] = -reader.field(role) if is_reversed else reader.field(role)
            is_local |= role.endswith(("down", "north", "up"))
    if tilt is None or not is_local:
        return vector
    up, south = (vector.get(names[0], np.full(len(tilt), np.nan)) for names in axes[:2])
    if np.isnan(up + south).all() and np.isfinite([up, south]).any():
        raise InputError(
            f"{reader.table.source}: geodetic X and Z can only be rotated together. If the column "
            "is no field, --ignore it."
        )
    cosine, sine = np.cos(tilt), np.sin(tilt)
    return vector | {axes[0][0]: up * cosine + south * sine, axes[1][0]: south * cosine - up * sine}


def _clearance(reader: ColumnReader) -> dict[str, Array]:
    """A fit can do without it, so a column that cannot be read is refused only if it was named."""
    try:
        return {"clearance_m": reader.values("clearance_m", _METRES)}
    except InputError as error:
        if reader.is_named("clearance_m"):
            raise
        del reader.used["clearance_m"]
        reader.note(f"The clearances are not used. {error}")
        return {}


def _labels(table: Table, name: str) -> pd.Categorical:
    column = table.columns[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        if not table.format.startswith("text"):
            return pd.Categorical(column)
        codes, cells = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, cells = pd.factorize(column, use_na_sentinel=False)
    texts = replace(table, columns={name: pd.Series(cells)}).texts(name)
    if len(codes) > 1 and texts[codes[-1]].lower() in _SUMS and codes[-1] not in codes[:-1]:
        cause = "{value} seems to be a spreadsheet's row of sums. Remove it."
        raise table.fault(name, codes == codes[-1], cause)
    # The apostrophe that keeps a spreadsheet from running a label is not part of it.
    return pd.Categorical(texts.str.replace(r"^'(?=[=+\-@'#%]|//)", "", regex=True))[codes]


def _note_columns(reader: ColumnReader, positions_only: bool) -> None:
    """Note which columns were read under another name, and which were not used."""
    table = reader.table
    shown = {r: n for r, n in reader.used.items() if r not in table.assumed and r != n}
    if shown:
        pairs = (
            f"{name} as {role}" + (f" in {unit}" if (unit := reader.unit(role)) else "")
            for role, name in shown.items()
        )
        reader.note(f"Read {', '.join(pairs)}.")
    rest = [name for name in table.columns if name not in reader.used.values()]
    if rest and not positions_only:
        more = f" and {len(rest) - _MOST_NAMES} more" if len(rest) > _MOST_NAMES else ""
        reader.note(f"Not used: {', '.join(rest[:_MOST_NAMES])}{more}.")
