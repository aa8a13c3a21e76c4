"""How a file would be read."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.time import datetime_from_days
from jaxmag.io import indices
from jaxmag.io.checks.main_field import igrf
from jaxmag.io.files import PastLimit, PathLike
from jaxmag.io.grids import read_grid
from jaxmag.io.models import read_model
from jaxmag.io.notes import noted
from jaxmag.io.omni import read_solar_wind
from jaxmag.io.records import read_records
from jaxmag.io.samples import read_samples
from jaxmag.io.sources import read_tables
from jaxmag.io.tables.account import likeness
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import MEASUREMENTS
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.roles import column_reader
from jaxmag.io.tables.table import Table

# Enough rows to check the reading by eye, while the description still fits a screen.
_FIRST_ROWS = 5


def inspect(
    source: PathLike | pd.DataFrame, *, layout: Layout | None = None, epoch: float | None = None
) -> str:
    """Say how a file would be read, as `jaxmag inspect` does.

    Args:
        source: A table of data, a model, a grid or an index file.
        layout: What a table does not say itself.
        epoch: The decimal year of samples with no time, as for `prepare`.

    Returns:
        Lines of text: the format, each column's role and the reason for it, what is assumed, the
        rows that `prepare` would leave out, the ranges and the first rows. If the file cannot be
        used as it is, the error holds as much of that as is known.

    Example:
        >>> table = pd.DataFrame({"lat": [0, 5], "lon": 20, "radius_km": 6800, "br": [1.5, -2]})
        >>> print(jm.inspect(table).splitlines()[0])
        the data frame: table in memory, 2 rows
    """
    layout = replace(layout or Layout(), _epoch=epoch)
    lines: list[str] = []
    try:
        with noted(is_private=True) as notes:
            for table in read_tables(source, layout):
                _describe_table(table, layout, notes, lines)
    except PastLimit:
        raise
    except InputError as error:
        if isinstance(source, pd.DataFrame) or not (other := _describe_other(source)):
            raise InputError("\n".join([str(error), *lines])) from None
        lines = other
    return "\n".join(lines)


def _describe_table(table: Table, layout: Layout, notes: list[str], lines: list[str]) -> None:
    """Append a description to `lines` step by step, so that an error keeps what was known."""
    lines.append(f"{table.source}: {table.format}, {table.rows:,} rows")
    start, reader = len(lines), column_reader(table, layout)
    lines += _roles(reader, reader.roles)
    records, counts = _as_read(reader)
    lines[start:] = _roles(reader, reader.used)
    assumed = [
        text
        for line in notes
        if not (text := line.partition(": ")[2]).startswith(("Read ", "Not used"))
    ]
    if "mjd2000" in records:
        times = pd.DatetimeIndex(datetime_from_days(records["mjd2000"].to_numpy())).round("ms")
        records = records.assign(mjd2000=times).rename(columns={"mjd2000": "time"})
    lines += ["", "Assumed:", *(f"  {text}" for text in assumed or ["nothing"])]
    left_out = [f"{count:>12,}  {cause}" for cause, count in counts.items() if count]
    lines += ["", "Samples:", *left_out] if left_out else []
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


def _as_read(reader: ColumnReader) -> tuple[pd.DataFrame, Counter[str]]:
    """The samples as `prepare` reads them, with its counts. Other tables are only read."""
    counts: Counter[str] = Counter()
    if set(MEASUREMENTS).isdisjoint(reader.roles) or "longitude_2" in reader.roles:
        return read_records(reader, allow_unplaced=True).frame, counts
    core = igrf() if is_earth(reader.layout.reference_radius_km) else None
    samples = read_samples(reader, counts, core=core).frame
    return samples.drop(columns=["has_external", "is_full_field"]), counts


def _roles(reader: ColumnReader, roles: dict[str, str]) -> list[str]:
    table, by_name = reader.table, {name: role for role, name in roles.items()}
    width, lines = max(map(len, table.columns)) + 2, ["", "Columns:"]
    for name in table.columns:
        unit = f" [{table.units[name]}]" if table.units.get(name) else ""
        if name in by_name:
            words = f"{by_name[name]}{unit}, by {table.reasons.get(name, 'its name')}"
        elif like := likeness(reader, name):
            words = f"(not used){unit}, but looks like {like[0]}: {like[1]}"
        else:
            words = f"(not used){unit}"
        lines.append(f"  {name:<{width}}{words}")
    return lines


def _describe_other(path: PathLike) -> list[str]:
    for describe in (_model, _index, _grid):
        try:
            with noted(is_private=True) as notes:
                return [f"{path}: {describe(path)}", *notes]
        except PastLimit:
            raise
        except InputError:
            continue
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
