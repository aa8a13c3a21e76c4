"""Latitude-longitude grids: netCDF, GeoTIFF, lists of longitude latitude value, and CRUST1.0."""

import os
import re
from dataclasses import replace
from itertools import takewhile

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.surfaces import Surface
from jaxmag.io.files import PathLike, file_kind
from jaxmag.io.formats.geotiff import geotiff_grid
from jaxmag.io.netcdf import read_groups
from jaxmag.io.number_rows import number_array, read_number_lines
from jaxmag.io.tables.columns import UNITS, split_name

# The names that a grid's northward axis may have, in order of preference.
_LATITUDE_NAMES = ("latitude", "lat", "y")
# The same for its eastward axis.
_LONGITUDE_NAMES = ("longitude", "lon", "long", "x")
# The column of crust1.bnds, counted from 0, that holds the top of the crystalline crust.
_CRUST1_BASEMENT = 5
# The last column holds the Moho.
_CRUST1_MOHO = 8
_KILOMETRES = {"": 1e-3, "m": 1e-3, "km": 1.0, "ft": 0.3048e-3}
# No planet's ground departs this far from its reference surface.
_GREATEST_RELIEF_KM = 25


def read_grid(path: PathLike) -> Surface:
    """Read a map.

    Args:
        path: netCDF with one variable on latitude and longitude, a GeoTIFF, or text with the
            columns longitude, latitude and value. A projected GeoTIFF is resampled.

    Returns:
        The map, in the file's units.

    Example:
        >>> np.savetxt("map.xyz", [(x, y, 7) for x in (0, 90, 180) for y in (-45, 45)])
        >>> jm.read_grid("map.xyz").values.shape
        (2, 3)
    """
    return _read_grid(path)[0]


def _read_grid(path: PathLike, is_smooth: bool = False) -> tuple[Surface, str]:
    if file_kind(path) == "netcdf":
        return _netcdf_grid(path)
    if file_kind(path) == "tiff":
        return geotiff_grid(path, is_smooth)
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
    return _surface(path, latitude, longitude, values), "m"


def read_terrain(source: PathLike | Surface) -> Surface:
    """Ground heights in km, from a grid that has them in metres unless it names another unit."""
    if not isinstance(source, Surface | str | os.PathLike):
        raise InputError(f"terrain is a grid's file or a Surface, not a {type(source).__name__}.")
    grid, unit = (source, "") if isinstance(source, Surface) else _read_grid(source, True)
    if unit not in _KILOMETRES:
        raise InputError(f"{grid.name} is in {unit}, so it cannot be the height of the ground.")
    heights = _KILOMETRES[unit] * np.asarray(grid.values, float)
    # Files that declare no mark for their gaps use numbers such as -32768.
    return replace(grid, values=np.where(np.abs(heights) < _GREATEST_RELIEF_KM, heights, np.nan))


def _netcdf_grid(path: PathLike) -> tuple[Surface, str]:
    maps = [v.squeeze() for group in read_groups(path).values() for v in group.data_vars.values()]
    maps = [v for v in maps if v.ndim == 2 and all(d in v.coords for d in v.dims)]
    if len(maps) != 1:
        raise InputError(
            f"{path}: expected one variable on latitude and longitude, found "
            f"{[v.name for v in maps]}."
        )
    names = {split_name(str(dimension))[0]: dimension for dimension in maps[0].dims}
    axes = [
        next((names[n] for n in known if n in names), None)
        for known in (_LATITUDE_NAMES, _LONGITUDE_NAMES)
    ]
    if None in axes:
        raise InputError(f"{path}: the axes {maps[0].dims} are not latitude and longitude.")
    grid = maps[0].transpose(*axes).sortby(axes)
    latitude, longitude = (grid[axis].values.astype(float) for axis in axes)
    unit = UNITS.get(str(grid.attrs.get("units", "")).lower(), "")
    return _surface(path, latitude, longitude, grid.values.astype(float)), unit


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
        scale = 1e-3 if unit == "m" or not unit and size > 500 else 1.0
        surfaces.append(_surface(grid.name, grid.latitude, grid.longitude, scale * grid.values))
    return surfaces
