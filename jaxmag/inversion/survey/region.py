"""Which data are a survey, and which region they span."""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.heights import NEAR_SURFACE_KM, is_near_surface
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.regional import at_both_ends
from jaxmag.observations.data import Observations

# Higher data see the survey's crust out to this many of their heights beside it.
_REACH_IN_HEIGHTS = 2.5
# Fewer records than this cannot fix the variances of several layers and of the noise.
FEWEST_RECORDS = 30
# In degrees. Data that spread further around their mean are global rather than regional.
_WIDEST_CAP = 80


def survey_records(data: Observations, body: Body, ceiling_km: float = NEAR_SURFACE_KM) -> Array:
    """Marks the records that are the survey itself, and not the satellites above it."""
    return is_near_surface(data.positions.radius_km, body.reference_radius_km, ceiling_km)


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


def around_survey(data: Observations, body: Body, ceiling_km: float) -> Array:
    """By datum: those near the surface, and the higher ones that see the same crust."""
    is_low = survey_records(data, body, ceiling_km)
    if is_low.all():
        return np.ones(data.size, bool)
    low = data.positions[is_low]
    cap = enclosing_cap(low[:: 1 + low.size // 50_000])
    beside = np.radians(cap.distance(data.sites.latitude, data.sites.longitude) - cap.half_angle)
    height_km = data.sites.radius_km - body.surface_radius_km(data.sites.latitude)
    is_near = beside * body.reference_radius_km <= _REACH_IN_HEIGHTS * height_km
    return is_low[data.record] | at_both_ends(data, is_near)
