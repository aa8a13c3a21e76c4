"""The classes by which data are weighted and tabulated: kind, latitude and illumination."""

import numpy as np

from jaxmag.arrays import Array, in_threads
from jaxmag.geometry.bodies import Body, is_earth
from jaxmag.geometry.sun import DARK_ELEVATION, solar_elevation
from jaxmag.observations.data import Observations

POLAR_LATITUDE = 55.0
KINDS = ("field", "difference")
LIGHTS = ("dark", "sunlit", "unknown")
_IN_CACHE = 2**15


def magnetic_latitude(data: Observations) -> Array:
    """By datum: quasi-dipole latitude where it is known, else geocentric latitude."""
    known = np.isfinite(data.qd_latitude)
    return np.where(known, data.qd_latitude, data.positions.latitude)[data.record]


def kind(data: Observations) -> Array:
    """By datum: an index into KINDS."""
    return (data.second_site >= 0).astype(np.int8)[data.record]


def light(data: Observations, body: Body) -> Array:
    """By datum: an index into LIGHTS. The Sun's place is known only for the Earth."""
    if not is_earth(body.reference_radius_km):
        return np.full(data.size, LIGHTS.index("unknown"), np.int8)
    positions, days = data.positions, data.mjd2000
    pieces = (slice(at, at + _IN_CACHE) for at in range(0, max(data.records, 1), _IN_CACHE))
    elevation = np.hstack(in_threads(lambda p: solar_elevation(positions[p], days[p]), pieces))
    index = np.where(np.isnan(elevation), 2, elevation > DARK_ELEVATION)
    return index.astype(np.int8)[data.record]


def data_type(data: Observations) -> Array:
    """By datum: one number for each platform, kind and component."""
    return (data.platform[data.record] * len(KINDS) + kind(data)) * 4 + data.component
