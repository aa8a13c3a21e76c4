"""Grids in netCDF or xarray, as a table with a row for each node that has a value."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.io.notes import note
from jaxmag.io.tables.columns import LATITUDES, MEASUREMENTS, UNITS, role_of, split_name
from jaxmag.io.tables.table import Table
from jaxmag.memory import require_memory

# The roles of an axis's name, and the letter and the unit that also mark it.
_AXES = (((*LATITUDES, "northing"), "y", "north"), (("longitude", "easting"), "x", "east"))


def grid_axes(dataset: xr.Dataset) -> tuple[Any, Any] | None:
    """The names of the northward and eastward axes, if any variable lies on both."""

    def axis(roles: tuple[str, ...], letter: str, direction: str) -> Any:
        for name in (name for name in dataset.sizes if name in dataset.variables):
            is_marked = str(dataset[name].attrs.get("units", "")).lower() == f"degrees_{direction}"
            if is_marked or role_of(str(name)) in roles or str(name).lower() == letter:
                return name
        return None

    north, east = (axis(*described) for described in _AXES)
    is_grid = any({north, east} <= set(variable.dims) for variable in dataset.data_vars.values())
    return (north, east) if is_grid else None


def grid_table(dataset: xr.Dataset, axes: tuple[Any, Any], source: str) -> Table:
    """Make a table with a row for each node that has a value.

    Variables on one axis or none, such as a height, are repeated for each node.
    """
    dataset = dataset.squeeze(
        [n for n, size in dataset.sizes.items() if size == 1 and n not in axes]
    )
    maps = [v for v in dataset.data_vars.values() if set(axes) <= set(v.dims)]
    if thick := [v for v in maps if v.ndim > 2]:
        raise InputError(
            f"{source}: {thick[0].name!r} has the axes {thick[0].dims}. Choose one level of it."
        )
    require_memory(60.0 * (len(maps) + 1) * maps[0].size, source, "Crop or coarsen it.")
    row, column = np.nonzero(np.any([v.transpose(*axes).notnull() for v in maps], axis=0))
    if not len(row):
        raise InputError(f"{source}: no node has a value.")
    mapping = maps[0].attrs.get("grid_mapping", maps[0].encoding.get("grid_mapping"))
    names, crs = _places(dataset, axes, mapping, source)
    # GMT calls the values of any grid z, which is no vertical component.
    names |= {"z": "grid_z"} if len(maps) == 1 else {}
    columns, units, sizes = {}, {}, {axis: dataset.sizes[axis] for axis in axes}
    for name, variable in dataset.variables.items():
        if set(variable.dims) <= set(axes) and name != mapping:
            shown, stated = names.get(name, str(name)), str(variable.attrs.get("units", ""))
            columns[shown] = pd.Series(variable.set_dims(sizes).values[row, column])
            units[shown] = split_name(shown)[1] or UNITS.get(stated.strip().lower(), "")
    table = Table(
        source, columns, lambda node: f"row {row[node]}, column {column[node]}", units, crs=crs
    )
    values = [names.get(v.name, str(v.name)) for v in maps]
    if len(values) == 1 and role_of(values[0]) not in MEASUREMENTS:
        table.hints["total_field"] = values[0]
    for role in ("radius_km", "height_m"):
        if role in dataset.attrs and role not in columns:
            table.assume(role, float(dataset.attrs[role]))
    # jaxmag's own grids state their height, and hold the field at their nodes.
    table.are_nodes = bool(table.assumed) or "point" in str(maps[0].attrs.get("cell_methods", ""))
    if (gaps := maps[0].size - len(row)) > 0:
        note(source, f"{gaps:,} nodes have no value.")
    return table


def _places(
    dataset: xr.Dataset, axes: tuple[Any, Any], mapping: Any, source: str
) -> tuple[dict[Any, str], str | None]:
    """Column names for axes that have no role of their own, and any coordinate system."""
    stated = dataset[mapping].attrs if mapping in dataset.variables else {}
    crs = stated.get("crs_wkt", stated.get("spatial_ref"))
    north, east = (dataset[axis] for axis in axes)
    is_in_degrees = role_of(str(north.name)) in LATITUDES or "degree" in north.attrs.get(
        "units", ""
    )
    if crs is not None:
        return dict(zip(axes, ("northing", "easting"), strict=True)), crs
    if role_of(str(north.name)) in (*LATITUDES, "northing"):
        return {}, None
    if not is_in_degrees and "units" not in north.attrs:
        is_in_degrees = bool(np.abs(north).max() <= 90 and np.abs(east).max() <= 360)
        if is_in_degrees:
            note(source, f"The axes {axes[0]} and {axes[1]} are taken as latitude and longitude.")
    roles = ("latitude", "longitude") if is_in_degrees else ("northing", "easting")
    return dict(zip(axes, roles, strict=True)), None
