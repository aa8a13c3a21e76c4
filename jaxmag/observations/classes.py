"""The classes by which data are weighted and tabulated: kind, latitude and illumination."""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.bodies import Body, is_earth
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.sun import DARK_ELEVATION, solar_elevation
from jaxmag.observations.data import Observations
from jaxmag.passes import in_passes

# Beyond this quasi-dipole latitude, in degrees, currents of the auroral zones disturb the data.
# Selection rules and statistics treat those data apart.
POLAR_LATITUDE = 55.0
KINDS = ("field", "difference")
LIGHTS = ("dark", "sunlit", "unknown")


def magnetic_latitude(data: Observations) -> Array:
    """By datum: quasi-dipole latitude where it is known, else geocentric latitude."""

    def of(record: Array) -> Array:
        magnetic = data.qd_latitude[record]
        return np.where(np.isfinite(magnetic), magnetic, data.sites.latitude[record])

    return in_passes(of, data.record)


def kind(data: Observations) -> Array:
    """By datum: an index into KINDS."""
    return (data.second_site >= 0).astype(np.int8)[data.record]


def light(data: Observations, body: Body) -> Array:
    """By datum: an index into LIGHTS. The Sun's place is known only for the Earth."""
    if not is_earth(body.reference_radius_km):
        return np.full(data.size, LIGHTS.index("unknown"), np.int8)

    def of(days: Array, positions: Positions) -> Array:
        elevation = solar_elevation(positions, days)
        return np.where(np.isnan(elevation), 2, elevation > DARK_ELEVATION).astype(np.int8)

    return in_passes(of, data.mjd2000, data.positions)[data.record]


def data_type(data: Observations) -> Array:
    """By datum: one number for each platform, kind and component."""
    return (data.platform[data.record] * len(KINDS) + kind(data)) * 4 + data.component
