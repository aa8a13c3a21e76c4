"""Positions and heights between GPS fixes, for logs in which the field is sampled more often.

Between two fixes a logger leaves the cells blank, or repeats the last fix.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.motion import Track
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.io.tables.cartesian import HIGHEST_FLIGHT_KM
from jaxmag.io.tables.positions import Coordinates
from jaxmag.passes import in_passes

# A column is logged more slowly if it is new in at most this share of the rows. Fewer gaps are
# dropouts, whose rows are left out.
_MOST_NEW = 0.6
# Receivers report at least this often, in seconds. A longer stay is a station, and no old fix.
_LONGEST_INTERVAL_S = 2.5
# A gap of more than this many usual intervals is a lost signal, and is not bridged.
_LONGEST_GAP = 2.5
# Repeated positions show a regular rhythm of fixes only if there are at least this many.
_FEWEST_HELD_FIXES = 5
# Rows with one position are of several sensors, unless this share of rows has its own time.
_LEAST_TIMED = 0.99


def filled_between_fixes(coordinates: Coordinates, days: Array | None) -> Coordinates:
    """Interpolate the coordinates, if they were logged more slowly than the rows."""
    horizontal, vertical, reader = coordinates.horizontal, coordinates.vertical, coordinates.reader
    latitude, longitude = horizontal.track.latitude, horizontal.track.longitude
    heights = vertical.kilometres
    if reader.table.is_grid or vertical.is_radius or np.any(heights > HIGHEST_FLIGHT_KM):
        return coordinates
    is_new = np.isfinite(latitude) & np.isfinite(longitude)
    if is_repeating := is_new.mean() > _MOST_NEW:
        is_new[1:] &= (latitude[1:] != latitude[:-1]) | (longitude[1:] != longitude[:-1])
    has_height = np.isfinite(heights)
    if min(is_new.mean(), has_height.mean()) > _MOST_NEW:
        return coordinates
    clock = _Clock(days, len(heights))
    is_regular = clock.is_timed and is_new.sum() >= _FEWEST_HELD_FIXES or not is_repeating
    if is_regular and (bridged := clock.bridged(is_new)).any():
        turns = np.unwrap(longitude[is_new], period=360)
        east = clock.filled(longitude, is_new, bridged, turns)
        if np.any(turns != longitude[is_new]):
            east = np.where(bridged, (east + 180) % 360 - 180, east)
        horizontal = horizontal._replace(track=Track(clock.filled(latitude, is_new, bridged), east))
        reader.note(f"The positions of {bridged.sum():,} rows are interpolated between GPS fixes.")
        is_held = np.all((heights[1:] == heights[:-1]) | ~bridged[1:])
        if is_repeating and is_held and has_height[is_new].all():
            heights = clock.filled(heights, is_new, bridged)
    if (bridged := clock.bridged(has_height)).any():
        heights = clock.filled(heights, has_height, bridged)
        reader.note(f"The heights of {bridged.sum():,} rows are interpolated between those logged.")
    return replace(
        coordinates, horizontal=horizontal, vertical=vertical._replace(kilometres=heights)
    )


class _Clock:
    """The rows' times in seconds if they tell the rows apart, and otherwise their numbers."""

    def __init__(self, days: Array | None, rows: int) -> None:
        self.seconds = None if days is None else days * SECONDS_PER_DAY
        self.is_timed = is_strict = False
        if self.seconds is not None:
            goes_on = self.seconds[1:] > self.seconds[:-1]
            self.is_timed, is_strict = bool(goes_on.mean() > _LEAST_TIMED), bool(goes_on.all())
        self.ticks: Any = self.seconds if is_strict else np.arange(float(rows))

    def bridged(self, is_known: Array) -> Array:
        """By row: whether it lies between two known rows that follow each other as usual."""
        known = np.flatnonzero(is_known)
        is_bridged = np.zeros(len(is_known), bool)
        if len(known) < 2 or is_known.mean() > _MOST_NEW:
            return is_bridged
        gaps = np.diff(self.ticks[known])
        is_short = gaps <= _LONGEST_GAP * np.median(gaps)
        if self.seconds is not None:
            lapses = np.abs(np.diff(self.seconds[known]))
            is_short &= ~(lapses > _LONGEST_GAP * _LONGEST_INTERVAL_S)
            is_short &= not np.median(lapses) > _LONGEST_INTERVAL_S
        elif np.median(gaps) < 2:
            return is_bridged
        is_bridged[known[0] : known[-1]] = np.repeat(is_short, np.diff(known))
        return is_bridged & ~is_known

    def filled(
        self, values: Array, is_known: Array, is_bridged: Array, known: Array | None = None
    ) -> Array:
        """The values, with those of the bridged rows interpolated between the `known` ones."""
        ticks, known = self.ticks[is_known], values[is_known] if known is None else known

        def fill(values: Array, is_bridged: Array, at: Array) -> Array:
            return np.where(is_bridged, np.interp(at, ticks, known), values)

        return in_passes(fill, values, is_bridged, self.ticks)
