"""Where the Sun stands, from the Astronomical Almanac's low-precision series (0.01 degrees)."""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.positions import Positions

# The papers call a sample dark when the Sun is at least this far below the horizon.
DARK_ELEVATION = -10.0


def subsolar_point(days: Array) -> tuple[Array, Array]:
    """Latitude and longitude under the Sun, in degrees, at MJD2000 times."""
    since_noon = days - 0.5
    anomaly = np.radians(357.528 + 0.9856003 * since_noon)
    mean_longitude = 280.460 + 0.9856474 * since_noon
    ecliptic = np.radians(mean_longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * since_noon)
    ascension = np.degrees(np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic)))
    declination = np.degrees(np.arcsin(np.sin(obliquity) * np.sin(ecliptic)))
    return declination, (ascension - mean_longitude - 360 * since_noon + 180) % 360 - 180


def solar_elevation(positions: Positions, days: Array) -> Array:
    """The Sun's angle above the horizon in degrees."""
    declination, longitude = np.radians(subsolar_point(days))
    latitude = np.radians(positions.latitude)
    hour_angle = np.radians(positions.longitude) - longitude
    sine = np.sin(latitude) * np.sin(declination)
    sine += np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    return np.degrees(np.arcsin(np.clip(sine, -1, 1)))


def local_time(positions: Positions, days: Array) -> Array:
    """Apparent solar time in hours."""
    return (12 + (positions.longitude - subsolar_point(days)[1]) / 15) % 24
