"""The order in which data were measured: by time, or else by distance along their lines."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.heights import is_near_surface
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.observations.classes import data_type
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes

# How a platform's records are ordered. Any other platform has -1.
ORBIT, TIMED, LINED = range(3)
# Times order a platform's records only if more than this share of them are distinct. Times that
# mostly repeat are the dates of flights.
_LEAST_DISTINCT = 0.2
# Records that are usually this many seconds apart, or more, form no track.
_LONGEST_STEP_S = 3600.0
# To tell whether two satellites fly side by side, records within this many seconds are compared.
_ABREAST_S = 60.0
# They do if they are typically closer than this. Unrelated orbits are mostly thousands of km apart.
_ABREAST_KM = 600.0
# A little over a low satellite's speed. It allows for the distance flown between the two records.
_ORBITAL_KM_PER_S = 8.0
# A pause of this many seconds ends a track. Shorter ones are usually a few rejected samples.
TRACK_GAP_S = 300.0
# Sparse data would break at every record, so a pass also needs a pause of this many usual steps.
_GAP_IN_STEPS = 5


@dataclass(frozen=True)
class Tracks:
    """The track that each record lies on, and its place along that track.

    Errors are correlated only within a track.

    Attributes:
        data: The observations.
        family: By platform, ORBIT, TIMED or LINED, or -1 if its records have no order.
        step: By platform, the usual gap between records, in the units of `clock`.
        track: By record. All satellites share track 0, and -1 means independent errors.
        clock: By record, the time in seconds, or the distance in km along a line.
    """

    data: Observations
    family: Array
    step: Array
    track: Array
    clock: Array

    @classmethod
    def of(cls, data: Observations, reference_radius_km: float) -> "Tracks":
        count, platform = len(data.platform_names), data.platform
        clock = data.mjd2000 * SECONDS_PER_DAY
        step, distinct = _steps(platform, platform, clock, count)
        is_timed = (distinct > _LEAST_DISTINCT) & (step < _LONGEST_STEP_S)
        records = np.maximum(np.bincount(platform, minlength=count), 1)
        mean_radius_km = np.bincount(platform, data.positions.radius_km, count) / records
        is_high = ~is_near_surface(mean_radius_km, reference_radius_km)
        family = np.where(is_timed, np.where(is_high, ORBIT, TIMED), -1)
        is_known = is_timed[platform] & np.isfinite(clock)
        track = np.where(is_known, np.where(is_high[platform], 0, 1 + platform), -1)
        if len(lined := np.flatnonzero(~is_timed[platform] & (data.line_codes() >= 0))):
            line = joint_codes(platform[lined], data.line_codes()[lined])
            track[lined] = 1 + count + line
            clock[lined] = distance_along(line, data.positions[lined].cartesian())
            spacing = _steps(platform[lined], line, clock[lined], count)[0]
            family[np.isfinite(spacing)] = LINED
            step = np.where(family == LINED, spacing, step)
        return cls(data, family, step, np.where(family[platform] < 0, -1, track), clock)

    @property
    def is_tracked(self) -> Array:
        """By datum: whether it lies on a track."""
        return (self.track >= 0)[self.data.record]

    @cached_property
    def order(self) -> Array:
        """The data that are on a track, in the order of measuring."""
        rows = np.flatnonzero(self.is_tracked).astype(np.int32)
        record = self.data.record[rows]
        return rows[np.lexsort((self.clock[record], self.track[record]))]

    @cached_property
    def streams(self) -> tuple[Array, Array]:
        """`order` sorted by type, and a number for each run of one type on one track."""
        types = data_type(self.data)
        # NumPy sorts the narrowest whole numbers several times faster.
        types = types.astype(np.min_scalar_type(types.max(initial=0)))
        rows = self.order[np.argsort(types[self.order], kind="stable")]
        is_new = (np.diff(types[rows]) != 0) | (np.diff(self.track[self.data.record[rows]]) != 0)
        return rows, np.append(np.int32(0), np.cumsum(is_new, dtype=np.int32))[: len(rows)]

    @property
    def rows_per_step(self) -> float:
        """How many data share a track and a moment, typically."""
        record = self.data.record[self.order]
        moments = np.floor(self.clock[record] / self.step[self.data.platform[record]])
        starts = np.flatnonzero(np.diff(moments) * (np.diff(self.track[record]) + 1))
        sizes = np.diff(starts, prepend=-1, append=len(record) - 1)
        return float(sizes @ sizes / sizes.sum())

    @cached_property
    def formation(self) -> Array:
        """By platform: a number that satellites share if they fly side by side."""
        formation, data = np.arange(len(self.family)), self.data
        flying = {
            code: records[np.argsort(self.clock[records])]
            for code in np.flatnonzero(self.family == ORBIT)
            for records in [np.flatnonzero((data.platform == code) & (self.track >= 0))]
        }
        for (first, records), (second, other_records) in combinations(flying.items(), 2):
            records = records[:: 1 + len(records) // 2000]
            times = self.clock[records]
            near = other_records.take(
                np.searchsorted(self.clock[other_records], times - 1), mode="clip"
            )
            lag = np.abs(self.clock[near] - times)
            apart = np.linalg.norm(
                data.sites[records].cartesian() - data.sites[near].cartesian(), axis=1
            )
            beyond = (apart - _ORBITAL_KM_PER_S * lag)[lag < _ABREAST_S]
            if len(beyond) > 0.1 * len(records) and np.median(beyond) < _ABREAST_KM:
                formation[formation == formation[second]] = formation[first]
        return formation

    def passes(self) -> Array:
        """By record: a number for each unbroken stretch, and for each half of an orbit, or -1."""
        data, passes = self.data, np.full(self.data.records, -1)
        order = np.flatnonzero(self.track >= 0)
        if not len(order):
            return passes
        order = order[np.lexsort((self.clock[order], self.track[order], data.platform[order]))]
        platform = data.platform[order]
        longest_gap = np.maximum(_GAP_IN_STEPS * self.step, TRACK_GAP_S)
        passes[order] = split_tracks(
            self.clock[order],
            np.where(self.family == LINED, np.inf, longest_gap)[platform],
            run=joint_codes(platform, self.track[order]),
            latitude=data.positions.latitude[order],
            ends_at_turns=self.family[platform] == ORBIT,
        )
        return passes


def split_tracks(
    clock: Array, longest_gap: Array | float, *, run: Array, latitude: Array, ends_at_turns: Array
) -> Array:
    """Number the unbroken stretches of records that are sorted by `run`, and then by `clock`.

    A stretch ends with its run, at a gap longer than `longest_gap` and, for the records marked in
    `ends_at_turns`, where the latitude turns. That cuts an orbit into halves.
    """
    is_new = np.diff(clock) > np.broadcast_to(longest_gap, clock.shape)[1:]
    is_new |= np.diff(run) != 0
    heading = pd.Series(np.sign(np.diff(latitude))).replace(0, np.nan)
    has_turned = np.abs(heading.mask(is_new).ffill().mask(is_new).diff().to_numpy()) > 0
    return np.append(0, np.cumsum(is_new | has_turned & ends_at_turns[1:]))


def distance_along(line: Array, places: Array) -> Array:
    """Each record's distance along its line, in the units of `places`.

    It is summed in the order of the records. If they seem to be shuffled, it is instead the
    straight distance from one end of the line.
    """
    frame = pd.DataFrame(places)
    groups = frame.groupby(line)
    steps = pd.Series(np.linalg.norm(groups.diff().fillna(0), axis=1)).groupby(line)
    spread = pd.Series(np.linalg.norm(frame - groups.transform("mean"), axis=1)).groupby(line)
    from_end = np.linalg.norm(places - places[spread.transform("idxmax")], axis=1)
    is_shuffled = steps.transform("median") > 0.5 * spread.transform("mean")
    return np.where(is_shuffled, from_end, steps.cumsum())


def _steps(platform: Array, run: Array, clock: Array, count: int) -> tuple[Array, Array]:
    """By platform: the median step within the runs, and the share of records that take one."""
    order = np.lexsort((clock, run))
    steps = np.diff(clock[order])
    is_step = (steps > 0) & (np.diff(run[order]) == 0)
    groups = pd.Series(steps[is_step]).groupby(platform[order[1:]][is_step])
    median, taken = (
        part.reindex(range(count)).to_numpy() for part in (groups.median(), groups.size())
    )
    return median, taken / np.maximum(np.bincount(platform, minlength=count), 1)
