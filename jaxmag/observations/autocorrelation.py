"""How residuals resemble those that follow them along a track, and those of other passes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.observations.classes import data_type, magnetic_latitude
from jaxmag.observations.tracks import Tracks

_CLIP, _GROSS, _LONGEST_IN_STEPS = 4.5, 10.0, 2.5
_FEWEST_PAIRS, _MOST_PAIRS, _CANDIDATES = 100, 6000, 16
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.1, 4.0
_MOST_ROWS, _LONGEST_LAG = 300_000, 300


class Sign(NamedTuple):
    """A platform's correlation at one step along its tracks, and as far off on other passes."""

    platform: int
    pairs: int
    along: float
    across: float = 0.0

    @property
    def excess(self) -> float:
        """In units of what could be chance, or too little to matter.

        A field that the model misses belongs to a place, and shows across passes as well.
        """
        least = max(_LEAST_CORRELATION, _STANDARD_ERRORS / self.pairs**0.5)
        return (self.along - max(self.across, 0)) / least


def strongest_sign(tracks: Tracks, residuals: Array) -> Sign | None:
    """Of the platform that shows most correlation. None if none has enough pairs."""
    data, scaled, (rows, stream) = tracks.data, _scaled(tracks, residuals), tracks.streams
    platform, lag = data.platform[data.record[rows[1:]]], np.diff(tracks.clock[data.record[rows]])
    is_pair = (np.diff(stream) == 0) & (lag > 0) & (lag < _LONGEST_IN_STEPS * tracks.step[platform])
    signs = []
    for code in np.flatnonzero(np.bincount(platform[is_pair]) >= _FEWEST_PAIRS):
        own = np.flatnonzero(is_pair & (platform == code))
        first, second = rows[own], rows[own + 1]
        sign = Sign(int(code), len(own), _correlation(scaled[first], scaled[second]))
        if sign.excess > 1:
            sign = sign._replace(across=_across(tracks, scaled, first, second, sign.along))
        signs.append(sign)
    return max(signs, key=lambda sign: sign.excess, default=None)


def autocorrelation(tracks: Tracks, residuals: Array, family: int) -> pd.DataFrame:
    """The columns component, lag and correlation, for the platforms of one family."""
    data, scaled, (rows, stream) = tracks.data, _scaled(tracks, residuals), tracks.streams
    is_own = tracks.family[data.platform[data.record[rows]]] == family
    rows, stream = rows[is_own], stream[is_own]
    clock, step = tracks.clock[data.record[rows]], np.min(tracks.step[tracks.family == family])
    parts, starts = [], np.arange(0, len(rows), 1 + 10 * len(rows) // _MOST_ROWS)
    for shift in np.unique(np.geomspace(1, _LONGEST_LAG, 50).round().astype(int)):
        first = starts[starts + shift < len(rows)]
        first = first[
            (stream[first] == stream[first + shift]) & (clock[first] < clock[first + shift])
        ]
        left, right = scaled[rows[first]], scaled[rows[first + shift]]
        columns = {"lag": clock[first + shift] - clock[first], "product": left * right}
        columns |= {"square": (left**2 + right**2) / 2, "component": data.component[rows[first]]}
        parts.append(pd.DataFrame(columns))
    pairs = pd.concat(parts).query(f"lag < {step * _LONGEST_LAG}")
    groups = pairs.groupby(["component", np.round(6 * np.log(pairs["lag"] / step)).rename("bin")])
    means = groups.mean()[groups.size() >= _FEWEST_PAIRS].reset_index()
    return means.assign(correlation=means["product"] / means["square"])[
        ["component", "lag", "correlation"]
    ]


def gross_spikes(tracks: Tracks, residuals: Array) -> Array:
    """What stands far out from the median of its neighbours, and 0 for most. It needs no model."""
    from scipy.ndimage import median_filter

    rows, stream = tracks.streams
    series, is_gap = residuals[rows], np.diff(stream) != 0
    steps = np.diff(tracks.clock[tracks.data.record[rows]])
    is_gap |= (
        steps > _LONGEST_IN_STEPS * tracks.step[tracks.data.platform[tracks.data.record[rows[1:]]]]
    )
    is_inside = np.convolve(is_gap, np.ones(4))[1 : len(rows) + 1] == 0
    usual = (
        pd.Series(np.abs(np.gradient(series))).groupby(_classes(tracks)[rows]).transform("median")
    )
    excess, spikes = series - median_filter(series, 5), np.zeros(len(residuals))
    # Beside a gap, the neighbours' own size is all that is known.
    size = pd.Series(np.abs(series)).groupby(_classes(tracks)[rows]).transform("median")
    spikes[rows] = excess * (np.abs(excess) > _GROSS * np.where(is_inside, usual, size))
    return spikes


def _classes(tracks: Tracks) -> Array:
    return data_type(tracks.data) * 40 + magnetic_latitude(tracks.data) // 10


def _scaled(tracks: Tracks, residuals: Array) -> Array:
    """Over the median size of their type and latitude, with outliers cut back."""
    size = pd.Series(np.abs(residuals)).groupby(_classes(tracks)).transform("median").to_numpy()
    return np.clip(residuals / np.where(size > 0, size, 1), -_CLIP, _CLIP)


def _correlation(left: Array, right: Array) -> float:
    return float(left @ right / (np.sqrt((left @ left) * (right @ right)) + 1e-300))


def _across(tracks: Tracks, scaled: Array, first: Array, second: Array, along: float) -> float:
    """Passes meet mostly near the poles, so it is scaled by what holds along the track there."""
    from scipy.spatial import KDTree

    data, types, passes = tracks.data, data_type(tracks.data), tracks.passes()
    found = []
    for kind in np.unique(types[first]):
        rows, after = first[types[first] == kind], second[types[first] == kind]
        record, thinned = data.record[rows], slice(None, None, 1 + len(rows) // _MOST_PAIRS)
        places = data.sites[record].unit_vectors()
        ahead = data.sites[data.record[after[thinned]]].unit_vectors()
        reach = 1.5 * np.median(np.linalg.norm(places[thinned] - ahead, axis=1))
        tree = KDTree(places, balanced_tree=False)
        near = tree.query(places[thinned], _CANDIDATES, distance_upper_bound=reach)[1]
        own, other = np.broadcast_arrays(np.arange(len(rows))[thinned, None], near)
        own, other = own[other < len(rows)], other[other < len(rows)]
        is_other = passes[record[own]] != passes[record[other]]
        own, nearest = np.unique(own[is_other], return_index=True)
        found.append([rows[own], after[own], rows[other[is_other][nearest]]])
    here, following, beside = scaled[np.hstack(found)]
    if len(here) < _FEWEST_PAIRS // 3:
        return 0.0
    there = max(_correlation(here, following), along / 2)
    return min(_correlation(here, beside) * along / there, 1)
