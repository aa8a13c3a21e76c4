"""Idealised near-polar orbits: circular with a ripple in height, decaying and precessing."""

from dataclasses import dataclass

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import SECONDS_PER_DAY, days_from_year

# The Earth's gravitational parameter, GM.
_GRAVITY_KM3_S2 = 398_600.44
# The oblateness of the Earth's gravity field, which makes an orbit's plane precess.
_J2 = 1.08263e-3
# Turns relative to the stars, in a solar day.
_EARTH_TURNS_PER_DAY = 1.00273791
# The height rises and falls by this much in each orbit, which stands in for eccentricity.
_HEIGHT_RIPPLE_KM = 7.0
# The lowest point goes once around the orbit in this time, so each latitude is seen from a range of
# heights.
_PERIGEE_DAYS = 93.0


@dataclass(frozen=True)
class Orbit:
    """`heights_km` are the mean heights at the decimal `years`, which span the mission."""

    inclination: float
    years: tuple[float, ...]
    heights_km: tuple[float, ...]
    longitude_offset: float = 0.0

    @property
    def span_days(self) -> Array:
        """The first and last time as MJD2000."""
        return days_from_year([self.years[0], self.years[-1]])

    def positions(self, days: Array, reference_radius_km: float) -> Positions:
        """Where the satellite is at these MJD2000 times. The timing is the Earth's on any body."""
        knots = np.arange(float(self.span_days[0]), float(self.span_days[1]) + 2)
        heights = np.interp(knots, days_from_year(self.years), self.heights_km)
        axis = 6371.2 + heights
        rate = np.sqrt(_GRAVITY_KM3_S2 / axis**3) * SECONDS_PER_DAY
        tilt = np.radians(self.inclination)
        drift = -1.5 * _J2 * (6378.137 / axis) ** 2 * np.cos(tilt) * rate

        phase = np.interp(days, knots, np.cumsum(rate))
        node = np.interp(days, knots, np.cumsum(drift)) - 2 * np.pi * _EARTH_TURNS_PER_DAY * days
        sine = np.sin(phase)
        longitude = np.degrees(node + np.arctan2(np.cos(tilt) * sine, np.cos(phase)))
        ripple = _HEIGHT_RIPPLE_KM * np.cos(phase + 2 * np.pi * days / _PERIGEE_DAYS)
        return Positions(
            latitude=np.degrees(np.arcsin(np.sin(tilt) * sine)),
            longitude=(longitude + self.longitude_offset + 180) % 360 - 180,
            radius_km=reference_radius_km + np.interp(days, knots, heights) + ripple,
        )


CHAMP_LAST_YEARS = Orbit(87.3, (2009.0, 2010.0, 2010.4, 2010.67), (325, 305, 290, 265))
CHAMP = Orbit(
    87.2, (2006.67, 2009.2, 2009.25, 2010.0, 2010.4, 2010.67), (350, 320, 327, 305, 290, 262)
)
SWARM_A = Orbit(87.4, (2014.25, 2017.0), (473, 447))
SWARM_C = Orbit(87.4, SWARM_A.years, SWARM_A.heights_km, longitude_offset=1.4)
