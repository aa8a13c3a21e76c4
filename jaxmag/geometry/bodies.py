"""Reference surfaces: spheres and ellipsoids of revolution."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, namespace
from jaxmag.errors import InputError

EARTH_RADIUS_KM = 6371.2


def body_of_radius(reference_radius_km: float) -> "Body":
    """The Earth's ellipsoid, or the sphere of another planet."""
    return WGS84 if is_earth(reference_radius_km) else Body.sphere(reference_radius_km)


def is_earth(radius_km: float) -> bool:
    """Whether a reference radius is one of those in use for the Earth."""
    return abs(radius_km - EARTH_RADIUS_KM) <= 20


@dataclass(frozen=True, kw_only=True)
class Body:
    """A planet's surface, and the reference radius of its Gauss coefficients.

    Args:
        reference_radius_km: The radius that the coefficients refer to.
        equatorial_radius_km: Of the surface.
        flattening: 1 less the polar radius over the equatorial one.
    """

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
        """Make a spherical body.

        Args:
            radius_km: Of the surface, and the reference radius too.

        Returns:
            The body.
        """
        return cls(reference_radius_km=radius_km, equatorial_radius_km=radius_km)

    def surface_radius_km(self, latitude: Float[ArrayLike, "*point"]) -> Float[Array, "*point"]:
        """Find the surface.

        Args:
            latitude: Geocentric, in degrees.

        Returns:
            Its distance from the centre in km.
        """
        xp = namespace(latitude)
        stretch = 1 / (1 - self.flattening) ** 2 - 1
        return self.equatorial_radius_km / xp.sqrt(1 + stretch * xp.sin(xp.radians(latitude)) ** 2)

    def geocentric(
        self, geodetic_latitude: Float[Array, "*point"], height_km: Float[Array, "*point"]
    ) -> tuple[Array, Array]:
        """Convert a position that is given above this surface.

        Args:
            geodetic_latitude: In degrees.
            height_km: Along the surface's normal.

        Returns:
            Geocentric latitude in degrees, and radius in km.
        """
        angle = np.radians(geodetic_latitude)
        sine = np.sin(angle)
        eccentricity_squared = self.flattening * (2 - self.flattening)
        normal = self.equatorial_radius_km / np.sqrt(1 - eccentricity_squared * sine**2)
        from_axis = (normal + height_km) * np.cos(angle)
        along_axis = (normal * (1 - eccentricity_squared) + height_km) * sine
        return np.degrees(np.arctan2(along_axis, from_axis)), np.hypot(from_axis, along_axis)


SPHERE = Body.sphere()
WGS84 = Body(
    reference_radius_km=EARTH_RADIUS_KM, equatorial_radius_km=6378.137, flattening=1 / 298.257223563
)
