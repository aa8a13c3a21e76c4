"""Grids in netCDF or xarray, as a table with a row for each node that has a value."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.io.notes import note
from jaxmag.io.tables.columns import LATITUDES, MEASUREMENTS, role_of, split_name
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.units import METRES, unit_from
from jaxmag.memory import require_memory

# The roles of an axis's name, and the letter, the direction and the CF name that also mark it.
_AXES = (
    ((*LATITUDES, "northing"), "y", "north", "latitude"),
    (("longitude", "easting"), "x", "east", "longitude"),
)
_MAPPING_KEYS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
# No planet's map has a false origin of this many km, so a larger one is in metres.
_LARGEST_FALSE_ORIGIN_KM = 50_000


def grid_axes(dataset: xr.Dataset) -> tuple[Any, Any] | None:
    """The names of the northward and eastward axes, if any variable lies on both."""

    def axis(roles: tuple[str, ...], letter: str, direction: str, angle: str) -> Any:
        for name in (name for name in dataset.sizes if name in dataset.variables):
            marks = {
                str(dataset[name].attrs.get(k)).lower() for k in ("units", "standard_name", "axis")
            }
            known = {
                f"degrees_{direction}",
                f"projection_{letter}_coordinate",
                f"grid_{angle}",
                letter,
            }
            if marks & known or role_of(str(name)) in roles or str(name).lower() == letter:
                return name
        return None

    north, east = (axis(*described) for described in _AXES)
    if any({north, east} <= set(variable.dims) for variable in dataset.data_vars.values()):
        return north, east
    # A curved grid has a latitude for each node.
    curved = (v.dims for n, v in dataset.variables.items() if role_of(str(n)) in LATITUDES)
    return next(((dims[0], dims[1]) for dims in curved if len(dims) == 2), None)


def grid_table(dataset: xr.Dataset, axes: tuple[Any, Any], source: str, is_mapped: bool) -> Table:
    """Make a table with a row for each node that has a value.

    Variables on one axis or none, such as a height, are repeated for each node.
    """
    dataset = dataset.squeeze(
        [n for n, size in dataset.sizes.items() if size == 1 and n not in axes]
    )
    on_both = [v for v in dataset.data_vars.values() if set(axes) <= set(v.dims)]
    maps = [v for v in on_both if role_of(str(v.name)) not in (*LATITUDES, "longitude")]
    if not maps:
        raise InputError(f"{source}: the grid has positions, but no values.")
    if thick := [v for v in maps if v.ndim > 2]:
        raise InputError(
            f"{source}: {thick[0].name!r} has the axes {thick[0].dims}. Choose one level of it."
        )
    require_memory(60.0 * (len(maps) + 1) * maps[0].size, source, "Crop or coarsen it.")
    row, column = np.nonzero(np.any([v.transpose(*axes).notnull() for v in maps], axis=0))
    if not len(row):
        raise InputError(f"{source}: no node has a value.")
    names, crs = axis_roles(dataset, axes, maps[0], source, is_mapped)
    # GMT calls the values of any grid z, which is no vertical component.
    names |= {"z": "grid_z"} if len(maps) == 1 else {}
    columns, units, sizes = {}, {}, {axis: dataset.sizes[axis] for axis in axes}
    for name, variable in dataset.variables.items():
        if set(variable.dims) <= set(axes) and not set(_MAPPING_KEYS) & set(variable.attrs):
            shown = names.get(name, str(name))
            columns[shown] = pd.Series(variable.set_dims(sizes).values[row, column])
            units[shown] = unit_from(variable.attrs.get("units")) or split_name(shown)[1]
    table = Table(
        source, columns, lambda node: f"row {row[node]}, column {column[node]}", units, crs=crs,
        is_grid=True,
    )  # fmt: skip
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


def axis_roles(
    dataset: xr.Dataset, axes: tuple[Any, Any], values: xr.DataArray, source: str, is_mapped: bool
) -> tuple[dict[Any, str], str | None]:
    """Column names for axes that have no role of their own, and any coordinate system."""
    if not set(axes) <= set(dataset.variables):
        return {}, None
    north, east = (dataset[axis] for axis in axes)
    role, unit = role_of(str(north.name)), unit_from(north.attrs.get("units"))
    is_mapping_named = "grid_mapping" in {**values.attrs, **values.encoding}
    if (crs := stated_system(dataset, values, source)) and (
        is_mapping_named or role not in LATITUDES
    ):
        return dict(zip(axes, ("northing", "easting"), strict=True)), crs
    if role in (*LATITUDES, "northing"):
        return {}, None
    is_in_degrees = unit == "deg" and north.attrs.get("standard_name") != "grid_latitude"
    if not unit and not is_mapped and np.abs(north).max() <= 90 and np.abs(east).max() <= 360:
        is_in_degrees = True
        note(
            source,
            f"The axes {axes[0]} and {axes[1]} are taken as latitude and longitude. If they are "
            "local metres, give --origin.",
        )
    roles = ("latitude", "longitude") if is_in_degrees else ("northing", "easting")
    return dict(zip(axes, roles, strict=True)), None


def stated_system(dataset: xr.Dataset, values: xr.DataArray | None, source: str) -> str | None:
    """The system of the CF grid mapping that `values` name, or else of the dataset's only one."""
    mappings = {
        n: v.attrs for n, v in dataset.variables.items() if set(_MAPPING_KEYS) & set(v.attrs)
    }
    named = "" if values is None else {**values.encoding, **values.attrs}.get("grid_mapping", "")
    stated = mappings.get(str(named).partition(":")[0].strip())
    if stated is None and len(mappings) == 1:
        (stated,) = mappings.values()
    if stated is None:
        return None
    text = stated.get("crs_wkt") or stated.get("spatial_ref")
    # Plain degrees may be geocentric, so they are left to be read as any latitudes are.
    if not text and stated.get("grid_mapping_name") in ("latitude_longitude", None):
        return None
    # pyproj is slow to load.
    import pyproj

    try:
        with warnings.catch_warnings(action="ignore"):
            system = pyproj.CRS(text) if text else pyproj.CRS.from_cf(_in_metres(stated, dataset))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        note(source, "The file's coordinate system cannot be read, so it is not used.")
        return None
    return system.to_wkt() if system.is_projected or system.is_geographic else None


def _in_metres(mapping: dict[Any, Any], dataset: xr.Dataset) -> dict[Any, Any]:
    """CF gives a false origin in the unit of the axes, and pyproj takes it for metres."""
    axes = grid_axes(dataset)
    unit_m = METRES.get(unit_from(dataset[axes[0]].attrs.get("units")), 1) if axes else 1
    false_origin = {key: float(value) for key, value in mapping.items() if key.startswith("false_")}
    if unit_m > 1 and max(map(abs, false_origin.values()), default=0) > _LARGEST_FALSE_ORIGIN_KM:
        unit_m = 1
    return dict(mapping) | {key: unit_m * value for key, value in false_origin.items()}
