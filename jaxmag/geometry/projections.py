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


def system_of_origin(latitude: float, longitude: float, azimuth: float, radius_km: float) -> str:
    """A map of local metres from this place, whose y axis has this azimuth east of true north."""
    shape = "+datum=WGS84" if is_earth(radius_km) else f"+R={1000 * radius_km:.10g}"
    longitude, turn = (longitude + 180) % 360 - 180, (180 - azimuth) % 360 - 180
    projection = f"+proj=tmerc +lat_0={latitude:.12g} +lon_0={longitude:.12g}"
    if turn:
        # This is the one common projection that can be turned. Its own axis stays on the meridian.
        projection = f"+proj=omerc +lat_0={latitude:.12g} +lonc={longitude:.12g} +alpha=0"
        projection += f" +gamma={turn:.12g}"
    return f"{projection} {shape} +title=local +type=crs"


def is_local(crs: Any) -> bool:
    """Whether a system is one of jaxmag's own for local metres."""
    return reference_system(crs).name == "local"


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
