"""How a table's positions move from row to row, which tells a vehicle's log from other data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmag.arrays import Array
from jaxmag.passes import in_passes

#: The length of a degree of latitude on the Earth.
METRES_PER_DEGREE = 111_200
#: In metres a second. It is faster than a survey aircraft, and far slower than a satellite.
FASTEST_VEHICLE = 500.0
#: The motion is judged on this many rows, which are minutes of the fastest log.
JUDGED_ROWS = 100_000
# A satellite flies 150 m between samples even at 50 Hz, so closer rows are a survey's.
_LONGEST_SURVEY_STEP_M = 100.0
# A receiver may repeat one fix for a thousand rows. Rows that move less often stand still.
_LEAST_MOVING = 0.0005


@dataclass(frozen=True)
class Track:
    """Latitudes and longitudes in degrees, in the order of the rows. NaN is a row with no fix."""

    latitude: Array
    longitude: Array

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The first rows that have a position, and the metres from each of them to the next."""
        latitude, longitude = self.latitude[:JUDGED_ROWS], self.longitude[:JUDGED_ROWS]
        rows = np.flatnonzero(np.isfinite(latitude + longitude))
        latitude, turn = latitude[rows], (np.diff(longitude[rows]) + 180) % 360 - 180
        east = turn * np.cos(np.radians(latitude[1:]))
        return rows, METRES_PER_DEGREE * np.hypot(np.diff(latitude), east)

    @property
    def is_of_a_survey(self) -> bool:
        """Whether the rows move, and in steps too short for a satellite or a global table."""
        steps = self._steps[1]
        moves = steps[steps > 0]
        is_moving = len(moves) > _LEAST_MOVING * len(steps)
        return bool(is_moving and np.median(moves) < _LONGEST_SURVEY_STEP_M)

    def speeds(self, seconds: Array) -> Array:
        """In metres a second, over each step in which the time goes on."""
        rows, metres = self._steps
        lapses = np.diff(seconds[rows])
        return metres[lapses > 0] / lapses[lapses > 0]

    def moves_like_a_vehicle(self, seconds: Array) -> bool:
        """Whether the rows move at these times, and no faster than an aircraft."""
        speeds = self.speeds(seconds)
        return bool(
            len(speeds) and np.mean(speeds > 0) > 0.05 and np.median(speeds) < FASTEST_VEHICLE
        )

    def metres(self) -> Array:
        """Each row's place east and north of the first, as one complex number."""
        across = np.cos(np.radians(self.latitude[0]))

        def from_first(latitude: Array, longitude: Array) -> Array:
            east = longitude - self.longitude[0]
            east = east - 360 * np.round(east / 360)
            # Single precision still tells centimetres apart at 100 km, and halves the memory.
            places = np.empty(len(east), np.complex64)
            places.real, places.imag = across * east, latitude - self.latitude[0]
            return METRES_PER_DEGREE * places

        return in_passes(from_first, self.latitude, self.longitude)
