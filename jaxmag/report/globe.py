"""The whole globe on one equal-area sheet: Hammer's map, with Lambert's view of each pole."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from jaxmag.arrays import Array

# The polar views reach down to this latitude, so that they hold the auroral zones.
_POLAR_LATITUDE = 50.0
# This makes the sheet about 900 pixels wide, close to its size in the report.
_PIXELS_PER_UNIT = 130
# Hammer's map of the unit sphere is an ellipse with this half-width.
_HALF_WIDTH = np.sqrt(8)
# The ellipse is half as high as it is wide.
_HALF_HEIGHT = np.sqrt(2)
# The radius of a polar view, at the same scale of area.
_RADIUS = 2 * np.sin(np.radians(90 - _POLAR_LATITUDE) / 2)
# The polar views are centred this far to the right, where they just clear the ellipse.
_POLE_X = 3.3
# Their outer edges are level with the top and the bottom of the ellipse.
_POLE_Y = _HALF_HEIGHT - _RADIUS
EXTENT = (-_HALF_WIDTH - 0.02, _POLE_X + _RADIUS + 0.02, -_HALF_HEIGHT - 0.02, _HALF_HEIGHT + 0.02)
POLE_LABELS = {
    "N": (_POLE_X - _RADIUS, _HALF_HEIGHT - 0.12),
    "S": (_POLE_X - _RADIUS, 0.12 - _HALF_HEIGHT),
}


@cache
def pixel_places() -> tuple[Array, Array]:
    """The latitude and longitude [row, column] of each pixel from the bottom up, or NaN."""
    edges = (
        np.linspace(a, b, round((b - a) * _PIXELS_PER_UNIT)) for a, b in (EXTENT[:2], EXTENT[2:])
    )
    x, y = np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in edges))
    is_inside = (x / _HALF_WIDTH) ** 2 + (y / _HALF_HEIGHT) ** 2 < 1
    z = np.sqrt(np.where(is_inside, 1 - (x / 4) ** 2 - (y / 2) ** 2, np.nan))
    latitude, longitude = np.arcsin(z * y), 2 * np.arctan2(z * x, 2 * (2 * z**2 - 1))
    for pole in (1, -1):
        east, north = x - _POLE_X, y - pole * _POLE_Y
        in_polar_view = np.hypot(east, north) < _RADIUS
        latitude[in_polar_view] = pole * (
            np.pi / 2 - 2 * np.arcsin(np.hypot(east, north)[in_polar_view] / 2)
        )
        longitude[in_polar_view] = np.arctan2(east, -pole * north)[in_polar_view]
    return np.degrees(latitude), np.degrees(longitude)


def projected(lines: list[Array]) -> Array:
    """Lines of (longitude, latitude) in all three views, as x and y with NaN in the gaps."""
    gap = np.full((1, 2), np.nan)
    points = np.concatenate([gap, *(part for line in lines for part in (line, gap))])
    longitude, latitude = np.radians(points).T
    views: list[Callable[[Array, Array], Array]] = [_hammer, _north, _south]
    return np.hstack([view(longitude, latitude) for view in views])


def graticule() -> list[Array]:
    """Return lines at every 30 degrees of latitude and 60 of longitude, the map's edge included."""
    along = np.linspace(-1, 1, 181)
    lines: list[Any] = [
        np.column_stack(np.broadcast_arrays(180 * along, latitude))
        for latitude in range(-60, 61, 30)
    ]
    return lines + [
        np.column_stack(np.broadcast_arrays(longitude, 90 * along))
        for longitude in range(-180, 181, 60)
    ]


def outlines() -> Array:
    """Return x and y of the edges of the three views, with NaN between them."""
    turn = np.append(np.linspace(0, 2 * np.pi, 200), np.nan)
    circle = np.stack([np.cos(turn), np.sin(turn)])
    poles = [_RADIUS * circle + np.array([[_POLE_X], [y]]) for y in (_POLE_Y, -_POLE_Y)]
    return np.hstack([circle * np.array([[_HALF_WIDTH], [_HALF_HEIGHT]]), *poles])


def _hammer(longitude: Array, latitude: Array) -> Array:
    scale = 1 / np.sqrt(1 + np.cos(latitude) * np.cos(longitude / 2))
    x = _HALF_WIDTH * np.cos(latitude) * np.sin(longitude / 2)
    return scale * np.stack([x, _HALF_HEIGHT * np.sin(latitude)])


def _north(longitude: Array, latitude: Array) -> Array:
    distance = 2 * np.sin(np.pi / 4 - latitude / 2)
    distance = np.where(distance <= _RADIUS, distance, np.nan)
    return np.stack(
        [_POLE_X + distance * np.sin(longitude), _POLE_Y - distance * np.cos(longitude)]
    )


def _south(longitude: Array, latitude: Array) -> Array:
    return _north(longitude, -latitude) * np.array([[1], [-1]])
