"""Reference surfaces: spheres and ellipsoids of revolution."""

from dataclasses import dataclass

import numpy as np

from jaxmag.arrays import Array, namespace
from jaxmag.errors import InputError

EARTH_RADIUS_KM = 6371.2


@dataclass(frozen=True, kw_only=True)
class Body:
    """A planet's surface, and the reference radius of its Gauss coefficients."""

    reference_radius_km: float
    equatorial_radius_km: float
    flattening: float = 0.0

    def __post_init__(self) -> None:
        if not (self.reference_radius_km > 0 and self.equatorial_radius_km > 0):
            raise InputError("A body's radii must be positive.")
        if not 0 <= self.flattening < 0.5:
            raise InputError("A body's flattening must be from 0 to below 0.5.")

    @classmethod
    def sphere(cls, radius_km: float = EARTH_RADIUS_KM) -> "Body":
        """A spherical body."""
        return cls(reference_radius_km=radius_km, equatorial_radius_km=radius_km)

    def surface_radius_km(self, latitude: Array) -> Array:
        """Distance from the centre to the surface at a geocentric latitude."""
        xp = namespace(latitude)
        stretch = 1 / (1 - self.flattening) ** 2 - 1
        return self.equatorial_radius_km / xp.sqrt(1 + stretch * xp.sin(xp.radians(latitude)) ** 2)

    def geocentric(self, geodetic_latitude: Array, height_km: Array) -> tuple[Array, Array]:
        """Geocentric latitude and radius of a point given above this surface."""
        angle = np.radians(geodetic_latitude)
        eccentricity_squared = self.flattening * (2 - self.flattening)
        normal = self.equatorial_radius_km / np.sqrt(1 - eccentricity_squared * np.sin(angle) ** 2)
        from_axis = (normal + height_km) * np.cos(angle)
        along_axis = (normal * (1 - eccentricity_squared) + height_km) * np.sin(angle)
        return np.degrees(np.arctan2(along_axis, from_axis)), np.hypot(from_axis, along_axis)


SPHERE = Body.sphere()
WGS84 = Body(
    reference_radius_km=EARTH_RADIUS_KM, equatorial_radius_km=6378.137, flattening=1 / 298.257223563
)
