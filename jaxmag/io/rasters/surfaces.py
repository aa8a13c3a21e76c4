"""A grid on any map, as a surface in latitude and longitude."""

from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.surfaces import Surface
from jaxmag.io.notes import note
from jaxmag.io.rasters.raster import Raster

# A grid of the ground under a survey has cells of less than this many degrees, or of more metres.
_FINEST_LOCAL_CELL = 0.05


def are_degrees(x: Array, y: Array, cell: float, crs: Any) -> bool:
    """Whether a grid that names no system is in degrees. `crs` is the run's own, or None."""
    if np.abs(x).max() > 360 + cell or np.abs(y).max() > 90 + cell:
        return False
    if crs is None:
        return True
    from jaxmag.geometry.projections import is_local

    return not is_local(crs) or cell < _FINEST_LOCAL_CELL


def regular_raster(source: str, x: Array, y: Array, values: Array, crs: str | None) -> Raster:
    """From values [y, x] at the nodes of two evenly spaced axes."""
    if min(len(x), len(y)) < 2:
        raise InputError(f"{source} needs at least 2 by 2 values.")
    dx, dy = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (x, y))
    if not (np.allclose(np.diff(x), dx, rtol=0.02) and np.allclose(np.diff(y), dy, rtol=0.02)):
        raise InputError(f"{source}: a grid in map coordinates must be evenly spaced.")
    placing: Any = (dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
    return Raster(source=source, format="grid", bands={"values": values}, placing=placing, crs=crs)


def surface_of(raster: Raster, crs: Any, is_smooth: bool) -> Surface:
    """Take the first band. `crs` serves a grid that names no system of its own.

    A projected grid is resampled at about its own spacing: by nearest pixels, or between them if it
    `is_smooth`, as the ground is.
    """
    from jaxmag.geometry.projections import reference_system

    values, placing = next(iter(raster.bands.values())), raster.placing
    rows, columns = values.shape
    x, y = raster.places(np.array([0, columns, 0, columns]), np.array([0, 0, rows, rows]))
    system: Any = raster.crs
    if system is None and not are_degrees(x, y, np.hypot(placing[0], placing[3]), crs):
        if (system := crs) is None:
            raise InputError(
                f"{raster.source}: this grid is in map coordinates, and names no system. Give it "
                "with --crs or --origin (crs= in Python)."
            )
        note(
            raster.source,
            f"The grid names no system, and is taken to be in {reference_system(crs).name}.",
        )
    system = reference_system(system or "EPSG:4326")
    if not system.is_geographic or system.is_derived or placing[1] or placing[3]:
        values, placing = _in_degrees(
            raster, system, (x.min(), y.min(), x.max(), y.max()), is_smooth
        )
    latitude = placing[5] + placing[4] * (np.arange(values.shape[0]) + 0.5)
    longitude = placing[2] + placing[0] * (np.arange(values.shape[1]) + 0.5)
    north, east = np.argsort(latitude), np.argsort(longitude)
    axes = {"latitude": latitude[north], "longitude": longitude[east]}
    return Surface(**axes, values=values[north][:, east], name=raster.source)


def _in_degrees(
    raster: Raster, system: Any, bounds: tuple[float, ...], is_smooth: bool
) -> tuple[Array, tuple[float, ...]]:
    import rasterio
    from rasterio import warp
    from rasterio._err import CPLE_BaseError

    projected, source = next(iter(raster.bands.values())), system.to_wkt()
    is_of_earth = is_earth(system.ellipsoid.semi_major_metre / 1000)
    globe = "EPSG:4326" if is_of_earth else system.geodetic_crs.to_wkt()
    try:
        placing, *size = warp.calculate_default_transform(
            source, globe, *projected.shape[::-1], *bounds
        )
        values = np.full(size[::-1], np.nan)
        warp.reproject(
            projected, values, src_transform=rasterio.Affine(*raster.placing), src_crs=source,
            dst_transform=placing, dst_crs=globe, src_nodata=np.nan, dst_nodata=np.nan,
            resampling=warp.Resampling.bilinear if is_smooth else warp.Resampling.nearest,
        )  # fmt: skip
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, CPLE_BaseError):
        raise InputError(f"{raster.source}: the grid is not on the map of {system.name}.") from None
    resampling = "between its pixels" if is_smooth else "by nearest pixels"
    note(raster.source, f"The map is resampled to latitude and longitude, {resampling}.")
    return values, tuple(placing[:6])
