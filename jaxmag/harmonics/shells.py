"""The surface that the fast transform's grid lies on, and the cells that it averages over.

At degree 720 the field at one height differs tenfold between the equator and the poles, merely
through the Earth's flattening. On spheres that takes five radial terms, and on the ellipsoid one.
"""

from dataclasses import dataclass

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.bodies import WGS84
from jaxmag.geometry.positions import Positions
from jaxmag.passes import in_passes

# The extent of a cell in latitude and longitude, in degrees.
Cell = tuple[float, float]
POINT: Cell = (0.0, 0.0)


def level_height_km(points: Positions) -> float | None:
    """The points' mean height above WGS84, if they follow that much better than a sphere."""
    height = points.radius_km - in_passes(WGS84.surface_radius_km, points.latitude)
    return float(height.mean()) if np.ptp(height) < 0.7 * np.ptp(points.radius_km) else None


def relative_radius(height_km: float | None, latitude: Array) -> Array:
    """Of the surface at a `level_height_km`, over its radius at 45 degrees."""
    if height_km is None:
        return np.ones(np.shape(latitude))
    middle = WGS84.surface_radius_km(45.0)
    return (WGS84.surface_radius_km(latitude) + height_km) / (middle + height_km)


@dataclass(frozen=True)
class Shell:
    """For functions whose degree n goes as radius^(`exponent` + `slope` n).

    The shape adds `bandwidth` to their wavenumbers along a meridian.
    """

    height_km: float | None = None
    exponent: float = 0.0
    slope: float = 0.0
    bandwidth: int = 0
    cell: Cell = POINT

    @classmethod
    def under(cls, points: Positions, exponent: Array, tolerance: float, cell: Cell) -> "Shell":
        """The exponents must be evenly spaced."""
        if not exponent.any() or (height_km := level_height_km(points)) is None:
            return cls(cell=cell)
        # The Fourier terms of exp(a cos 2 theta) fall as (a / 2)^j / j!.
        half, j = np.abs(exponent).max() * WGS84.flattening / 4, np.arange(1, 60)
        count = 2 + np.sum(j * np.log(half) - np.cumsum(np.log(j)) > np.log(0.1 * tolerance))
        first, second = map(float, exponent[:2])
        return cls(height_km, first, second - first, 2 * int(count), cell)

    def factors(self, latitude: Array) -> tuple[Array, Array]:
        """That of degree 0, and that of each further degree."""
        radius = relative_radius(self.height_km, latitude)
        return radius**self.exponent, radius**self.slope
