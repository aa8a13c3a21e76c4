"""Map coordinates, through pyproj."""

from typing import Any

import numpy as np
import pyproj

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body, is_earth

# The width of one UTM zone, in degrees of longitude.
_WIDEST_FOR_UTM = 6.0
# UTM is defined from 80 degrees south to 84 degrees north.
_UTM_LATITUDES = (-80, 84)


def reference_system(name: Any) -> pyproj.CRS:
    """From an EPSG code, a PROJ string, WKT or a pyproj CRS."""
    try:
        crs = pyproj.CRS.from_user_input(name).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(f"--crs: {name!r} is not known. Give one such as EPSG:32754.") from None
    if not (crs.is_projected or crs.is_geographic):
        raise InputError(f"--crs: {crs.name} is neither a map projection nor geographic.")
    return crs


def geographic(body: Body) -> pyproj.CRS:
    """Longitude and geodetic latitude."""
    if is_earth(body.reference_radius_km):
        return pyproj.CRS.from_epsg(4326)
    return pyproj.CRS(proj="longlat", **_shape(body))


def usual_projection(body: Body, longitude: float, latitude: float, radius: float) -> pyproj.CRS:
    """For a region of this radius in degrees: its UTM zone, or an azimuthal map of its own."""
    is_narrow = 2 * radius <= _WIDEST_FOR_UTM * np.cos(np.radians(latitude))
    if is_earth(body.reference_radius_km):
        if is_narrow and _UTM_LATITUDES[0] < latitude < _UTM_LATITUDES[1]:
            zone = int((longitude + 180) % 360 // 6) + 1
            return pyproj.CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone)
        shape: dict[str, Any] = {"datum": "WGS84"}
    else:
        shape = _shape(body)
    return pyproj.CRS(proj="aeqd", lon_0=round(longitude, 2), lat_0=round(latitude, 2), **shape)


def transformed(source: pyproj.CRS, target: pyproj.CRS, x: Array, y: Array) -> Array:
    """As [east or longitude, north or latitude], with NaN where the map has no point."""
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError("--crs is not a system of this model's planet.") from None
    result = np.array(transformer.transform(x, y))
    return np.where(np.isfinite(result), result, np.nan)


def _shape(body: Body) -> dict[str, float]:
    radius_m = 1000 * body.equatorial_radius_km
    return {"a": radius_m, "b": radius_m * (1 - body.flattening)}
