"""How a file would be read."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.geometry.time import datetime_from_days
from jaxmag.io import indices
from jaxmag.io.files import PathLike
from jaxmag.io.grids import read_grid
from jaxmag.io.models import read_model
from jaxmag.io.notes import noted
from jaxmag.io.omni import read_solar_wind
from jaxmag.io.records import read_tables, to_records
from jaxmag.io.tables.columns import Layout
from jaxmag.io.tables.roles import assign_roles
from jaxmag.io.tables.table import Table

# Enough rows to check the reading by eye, while the description still fits a screen.
_FIRST_ROWS = 5


def inspect(source: PathLike | pd.DataFrame, *, layout: Layout | None = None) -> str:
    """Say how a file would be read, as `jaxmag inspect` does.

    Args:
        source: A table of data, a model, a grid or an index file.
        layout: What a table does not say itself.

    Returns:
        Lines of text: the format, the columns' roles, what is assumed, the ranges and the first
        rows. If the file cannot be used as it is, the error holds as much of that as is known.

    Example:
        >>> table = pd.DataFrame({"lat": [0, 5], "lon": 20, "radius_km": 6800, "br": [1.5, -2]})
        >>> print(jm.inspect(table).splitlines()[0])
        the data frame: table in memory, 2 rows
    """
    layout = layout or Layout()
    lines: list[str] = []
    try:
        with noted(is_private=True) as notes:
            for table in read_tables(source, layout):
                _describe_table(table, layout, notes, lines)
    except InputError as error:
        if isinstance(source, pd.DataFrame) or not (other := _describe_other(source)):
            raise InputError("\n".join([str(error), *lines])) from None
        lines = other
    return "\n".join(lines)


def _describe_table(table: Table, layout: Layout, notes: list[str], lines: list[str]) -> None:
    """Append a description to `lines` step by step, so that an error keeps what was known."""
    lines.append(f"{table.source}: {table.format}, {table.rows:,} rows")
    start, roles = len(lines), assign_roles(table, layout)
    lines += _roles(table, roles)
    records = to_records(table, layout, allow_unplaced=True)
    lines[start:] = _roles(table, records.attrs["roles"])
    assumed = [
        text
        for line in notes
        if not (text := line.partition(": ")[2]).startswith(("Read ", "Not used"))
    ]
    if "mjd2000" in records:
        times = pd.DatetimeIndex(datetime_from_days(records["mjd2000"].to_numpy())).round("ms")
        records = records.assign(mjd2000=times).rename(columns={"mjd2000": "time"})
    lines += ["", "Assumed:", *(f"  {text}" for text in assumed or ["nothing"])]
    lines += ["", "Ranges, in geocentric degrees, km and nT:"]
    for name, column in records.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            span = f"{column.nunique():,} labels"
        else:
            ends = (column.min(), column.max())
            span = " to ".join(f"{end:.7g}" if isinstance(end, float) else str(end) for end in ends)
        gaps = f", {column.isna().sum():,} missing" if column.hasnans else ""
        lines.append(f"  {name:<22}{span}{gaps}")
    lines += ["", "First rows:", records[:_FIRST_ROWS].to_string(index=False)]


def _roles(table: Table, roles: dict[str, str]) -> list[str]:
    by_name = {name: role for role, name in roles.items()}
    width = max(map(len, table.columns)) + 2
    return ["", "Columns:"] + [
        f"  {name:<{width}}{by_name.get(name, '(not used)')}"
        + (f" [{table.units[name]}]" if table.units.get(name) else "")
        for name in table.columns
    ]


def _describe_other(path: PathLike) -> list[str]:
    for describe in (_model, _index, _grid):
        with suppress(InputError), noted(is_private=True) as notes:
            return [f"{path}: {describe(path)}", *notes]
    return []


def _model(path: PathLike) -> str:
    model: Any = read_model(path)
    radius = f"reference radius {model.reference_radius_km:g} km"
    if hasattr(model, "basis"):
        draws = "" if model.draws is None else f", {len(model.draws)} posterior draws"
        name, size = model.basis.stored_name, model.basis.size
        return f"model of {name}, {size:,} parameters, {radius}, over {model.basis.extent()}{draws}"
    span = "{:.2f} to {:.2f}".format(*model.span) if hasattr(model, "span") else "static"
    first = model.snapshots[0] if hasattr(model, "span") else model.coefficients
    return (
        f"Gauss coefficients to degree {model.degree}, {radius}, {span}, g10 {first[0, 1, 0]:g} nT"
    )


def _index(path: PathLike) -> str:
    readers: dict[str, Any] = {
        "solar wind, Bz": lambda path: read_solar_wind(path).get("imf_bz"),
        "Dst": indices.read_dst,
        "Kp": indices.read_kp,
        "RC": indices.read_rc,
    }
    for name, read in readers.items():
        with suppress(InputError):
            if (index := read(path)) and np.isfinite(index.values).any() and index.is_regular:
                first, last = (str(datetime_from_days(day))[:16] for day in index.starts[[0, -1]])
                ends = f"{np.nanmin(index.values):.3g} to {np.nanmax(index.values):.3g}"
                return f"{name} from {first} to {last}, {len(index.values):,} values of {ends}"
    raise InputError("no index")


def _grid(path: PathLike) -> str:
    grid = read_grid(path)
    axes = (f"{axis[0]:g} to {axis[-1]:g}" for axis in (grid.latitude, grid.longitude))
    return "grid of {} by {}, latitude {}, longitude {}, values {:g} to {:g}".format(
        *grid.values.shape, *axes, np.nanmin(grid.values), np.nanmax(grid.values)
    )
