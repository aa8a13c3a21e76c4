"""Maps of the ground, of boundaries and of start models, from any grid, and CRUST1.0."""

import os
import re
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.surfaces import Surface
from jaxmag.io.files import PathLike
from jaxmag.io.kinds import file_kind
from jaxmag.io.netcdf import read_groups
from jaxmag.io.notes import noted
from jaxmag.io.number_rows import number_array, read_number_lines
from jaxmag.io.rasters.reading import read_raster
from jaxmag.io.rasters.surfaces import are_degrees, regular_raster, surface_of
from jaxmag.io.tables.columns import role_of, split_name
from jaxmag.io.tables.grid_tables import axis_roles, grid_axes
from jaxmag.io.tables.units import METRES, unit_from

# The names that a grid's northward axis may have, in order of preference.
_LATITUDE_NAMES = ("latitude", "lat", "y", "northing")
# The same for its eastward axis.
_LONGITUDE_NAMES = ("longitude", "lon", "long", "x", "easting")
# The column of crust1.bnds, counted from 0, that holds the top of the crystalline crust.
_CRUST1_BASEMENT = 5
# The last column holds the Moho.
_CRUST1_MOHO = 8
_KILOMETRES = {"": 1e-3} | {unit: metres / 1000 for unit, metres in METRES.items()}
# No planet's ground departs this far from its reference surface.
_GREATEST_RELIEF_KM = 25


def read_grid(path: PathLike, *, crs: Any = None) -> Surface:
    """Read a map.

    Args:
        path: netCDF with one variable, a GeoTIFF, a Surfer, Geosoft, GXF, ER Mapper or ESRI ASCII
            grid, or text with the columns longitude, latitude and value. A projected grid is
            resampled.
        crs: The system of a grid in map coordinates that names none, such as "EPSG:32754".

    Returns:
        The map, in the file's units.

    Example:
        >>> np.savetxt("map.xyz", [(x, y, 7) for x in (0, 90, 180) for y in (-45, 45)])
        >>> jm.read_grid("map.xyz").values.shape
        (2, 3)
    """
    return _read_grid(path, crs)[0]


def _read_grid(path: PathLike, crs: Any = None, is_smooth: bool = False) -> tuple[Surface, str]:
    """The map, and the unit of its values."""
    if (kind := file_kind(path)) == "netcdf":
        return _netcdf_grid(path, crs, is_smooth)
    if kind == "grid":
        raster = read_raster(path)
        return surface_of(raster, crs, is_smooth), next(iter(raster.units.values()), "")
    lines = read_number_lines(path)
    rows = number_array(path, lines, (3,))
    for line in takewhile(lambda line: not line.numbers, lines):
        names = [split_name(word)[0] for word in re.findall(r"[^\W\d]\w*", line.text)]
        axes = [
            i
            for known in (_LONGITUDE_NAMES, _LATITUDE_NAMES)
            for i, n in enumerate(names)
            if n in known
        ]
        if len(names) == 3 and len(axes) == 2:
            rows = rows[:, [*axes, 3 - sum(axes)]]
            break
    (longitude, column), (latitude, row) = (
        np.unique(axis, return_inverse=True) for axis in rows.T[:2]
    )
    if len(np.unique(row * len(longitude) + column)) != len(rows) or len(rows) != len(
        latitude
    ) * len(longitude):
        raise InputError(
            f"{path}: {len(rows):,} rows do not fill a grid of {len(latitude):,} latitudes and "
            f"{len(longitude):,} longitudes once each. The file is cut short, or is not a grid."
        )
    values = np.empty((len(latitude), len(longitude)))
    values[row, column] = rows[:, 2]
    if not are_degrees(longitude, latitude, np.ptp(longitude[:2]), crs):
        raster = regular_raster(str(path), longitude, latitude, values, None)
        return surface_of(raster, crs, is_smooth), "m"
    return _surface(path, latitude, longitude, values), "m"


def read_terrain(source: PathLike | Surface, crs: Any = None) -> Surface:
    """Ground heights in km, from a grid that has them in metres unless it names another unit.

    `crs` is the run's own system, which serves a grid that names none.
    """
    if not isinstance(source, Surface | str | os.PathLike):
        raise InputError(f"terrain is a grid's file or a Surface, not a {type(source).__name__}.")
    grid, unit = (source, "") if isinstance(source, Surface) else _read_grid(source, crs, True)
    if unit not in _KILOMETRES:
        raise InputError(f"{grid.name} is in {unit}, so it cannot be the height of the ground.")
    heights = _KILOMETRES[unit] * np.asarray(grid.values, float)
    # Files that declare no mark for their gaps use numbers such as -32768.
    return replace(grid, values=np.where(np.abs(heights) < _GREATEST_RELIEF_KM, heights, np.nan))


def _netcdf_grid(path: PathLike, crs: Any, is_smooth: bool) -> tuple[Surface, str]:
    maps = [
        (group, variable.squeeze())
        for group in read_groups(path).values()
        for variable in group.data_vars.values()
    ]
    maps = [(group, v) for group, v in maps if v.ndim == 2 and all(d in v.coords for d in v.dims)]
    if len(maps) != 1:
        names = [variable.name for _, variable in maps]
        raise InputError(f"{path}: expected one variable on two axes, found {names}.")
    ((dataset, grid),) = maps
    if (axes := grid_axes(dataset)) is None or set(axes) != set(grid.dims):
        raise InputError(
            f"{path}: the axes {grid.dims} are not latitude and longitude, or y and x."
        )
    with noted(is_private=True):
        roles, stated = axis_roles(dataset, axes, grid, str(path), is_mapped=True)
    grid, unit = grid.transpose(*axes).sortby(list(axes)), unit_from(grid.attrs.get("units"))
    (y, x), values = (grid[axis].values.astype(float) for axis in axes), grid.values.astype(float)
    size = METRES.get(unit_from(grid[axes[0]].attrs.get("units")))
    is_projected = role_of(roles.get(axes[0], str(axes[0]))) == "northing"
    if stated is not None:
        is_projected = not _is_in_degrees(stated)
    elif is_projected and size is None:
        is_projected = not are_degrees(x, y, np.ptp(x[:2]), crs)
    if not is_projected:
        return _surface(path, y, x, values), unit
    if size is not None and (stated or crs):
        x, y = (size / _unit_m(stated or crs) * axis for axis in (x, y))
    return surface_of(regular_raster(str(path), x, y, values, stated), crs, is_smooth), unit


def _is_in_degrees(crs: str) -> bool:
    from jaxmag.geometry.projections import reference_system

    return reference_system(crs).is_geographic and not reference_system(crs).is_derived


def _unit_m(crs: Any) -> float:
    from jaxmag.geometry.projections import reference_system

    return reference_system(crs).axis_info[0].unit_conversion_factor


def _surface(path: PathLike, latitude: Array, longitude: Array, values: Array) -> Surface:
    steps = np.diff(longitude)
    if len(steps) > 1 and steps.max() > 1.5 * np.median(steps):
        # Sorting splits a region that crosses the 180 or 360 degree seam, so rejoin its two pieces.
        start = int(steps.argmax()) + 1
        longitude = np.append(longitude[start:] - 360, longitude[:start])
        values = np.roll(values, -start, axis=1)
    return Surface(latitude=latitude, longitude=longitude, values=values, name=str(path))


def read_boundaries(*paths: PathLike) -> list[Surface]:
    """Read the boundaries of a crust.

    Text grids are in metres, as magnetic-tesseroids has them. A netCDF grid without units is in
    whichever of metres and km gives the whole stack a thickness that a crust can have.

    Args:
        paths: CRUST1.0's crust1.bnds, for its basement and Moho, or a grid of heights for each
            boundary from the top down.

    Returns:
        Heights in km, positive up.

    Example:
        >>> for name, metres in (("top.xyz", -2000), ("moho.xyz", -30_000)):
        ...     np.savetxt(name, [(x, y, metres) for x in (0, 180) for y in (-45, 45)])
        >>> print(jm.read_boundaries("top.xyz", "moho.xyz")[1].values.min())
        -30.0
    """
    if len(paths) == 1:
        if file_kind(paths[0]) != "text":
            raise InputError(
                f"{paths[0]} is one surface. Give the top and the bottom, each with --crust."
            )
        rows = number_array(paths[0], read_number_lines(paths[0]), (9,))
        if len(rows) != 180 * 360:
            raise InputError(
                f"{paths[0]}: crust1.bnds has 64,800 rows, and this has {len(rows):,}."
            )
        axes = np.arange(-89.5, 90), np.arange(-179.5, 180)
        return [
            _surface(paths[0], *axes, rows[:, i].reshape(180, 360)[::-1])
            for i in (_CRUST1_BASEMENT, _CRUST1_MOHO)
        ]
    grids = [_read_grid(path) for path in paths]
    sizes = [np.nanmax(np.abs(grid.values)) for grid, _ in grids]
    surfaces = []
    for (grid, unit), size in zip(grids, sizes, strict=True):
        if not unit and 0 < size <= 500 < max(sizes):
            raise InputError(
                f"{grid.name} could be in metres or km. Give its variable a units attribute."
            )
        if unit == "m" and max(sizes) <= 500:
            raise InputError(
                f"{grid.name} is read as metres, but no boundary passes 500 m. Is it in km?"
            )
        if unit not in _KILOMETRES:
            raise InputError(f"{grid.name} is in {unit}, so it cannot be the height of a boundary.")
        scale = _KILOMETRES[unit] if unit or size > 500 else 1.0
        surfaces.append(_surface(grid.name, grid.latitude, grid.longitude, scale * grid.values))
    return surfaces
