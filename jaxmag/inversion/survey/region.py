"""Which data are a survey, and which region they span."""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.regional import at_both_ends
from jaxmag.observations.data import Observations

# Data below this height are the survey. Higher ones count out to this many heights beside it.
NEAR_SURFACE_KM, _REACH_IN_HEIGHTS = 100.0, 2.5
FEWEST_RECORDS = 30
_WIDEST_CAP = 80


def height_km(points: Positions, body: Body) -> Array:
    return points.radius_km - body.surface_radius_km(points.latitude)


def is_near_surface(data: Observations, body: Body) -> Array:
    """By record."""
    return height_km(data.positions, body) < NEAR_SURFACE_KM


def enclosing_cap(points: Positions, margin: float = 0.0) -> Cap:
    """Around the points' mean, and wider than they need by the fraction `margin`."""
    units = points.unit_vectors()
    mean = units.mean(axis=0)
    cosine = (units @ mean).min() / (float(np.linalg.norm(mean)) + 1e-30)
    angle = np.degrees(np.arccos(min(cosine, 1))) + 1e-6
    if angle > _WIDEST_CAP:
        raise InputError(
            "The data spread over half the globe. Give the region with --latitude, --longitude "
            "and --half-angle, or use jaxmag invert."
        )
    centre = Positions.from_cartesian(mean)
    return Cap(
        latitude=float(centre.latitude),
        longitude=float(centre.longitude),
        half_angle=float(np.clip(angle * (1 + margin), 0.5, 90)),
    )


def around_survey(data: Observations, body: Body) -> Array:
    """By datum: those near the surface, and the higher ones that see the same crust."""
    is_low = is_near_surface(data, body)
    if is_low.all():
        return np.ones(data.size, bool)
    low = data.positions[is_low]
    cap = enclosing_cap(low[:: 1 + low.size // 50_000])
    beside = np.radians(cap.distance(data.sites.latitude, data.sites.longitude) - cap.half_angle)
    is_near = beside * body.reference_radius_km <= _REACH_IN_HEIGHTS * height_km(data.sites, body)
    return is_low[data.record] | at_both_ends(data, is_near)
