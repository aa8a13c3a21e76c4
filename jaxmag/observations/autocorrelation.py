"""The autocorrelation of residuals along tracks, which shows whether errors are correlated.

For pairs (a, b) of scaled residuals one step apart, the correlation is

    sum(a b) / sqrt(sum(a^2) sum(b^2)).

Crustal field that the model misses also correlates along a track, but it does so between
neighbouring passes too. Only the excess of the first over the second counts as correlated error.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.observations.classes import data_type, magnetic_latitude
from jaxmag.observations.tracks import Tracks

# Residuals are clipped at this many times their median size, so that outliers cannot dominate. For
# normal errors that is three standard deviations.
_CLIP = 4.5
# A spike stands out from its neighbours by this many times their usual change. A much lower value
# would take ordinary noise for spikes.
_GROSS = 10.0
# Records up to this many usual steps apart are neighbours, which allows for one missing sample.
_LONGEST_IN_STEPS = 2.5
# A correlation needs this many pairs. Its standard error is then about 0.1.
_FEWEST_PAIRS = 100
# The search for other passes starts from at most this many data of each type, to bound its time.
_MOST_PAIRS = 6000
# How many nearest data are searched for one on another pass. The very nearest are often on the
# datum's own pass.
_CANDIDATES = 16
# A smaller excess correlation is too little to matter, however many pairs show it.
_LEAST_CORRELATION = 0.1
# The excess must also be this many standard errors, so that chance seldom gives it.
_STANDARD_ERRORS = 4.0
# Each lag of the tabulated autocorrelation uses at most a tenth of this many pairs, to bound
# memory.
_MOST_ROWS = 300_000
# The table ends at this many steps. At 30 s a step, that is more than one low orbit.
_LONGEST_LAG = 300


class Sign(NamedTuple):
    """Evidence of correlated errors in one platform's residuals.

    `along` is the correlation at one step along its tracks, from this many `pairs`. `across` is the
    correlation with data about as far away on other passes.
    """

    platform: int
    pairs: int
    along: float
    across: float = 0.0

    @property
    def excess(self) -> float:
        """How far `along` exceeds `across`. Above 1, it is neither chance nor negligible.

        A field that the model misses belongs to a place, and shows across passes as well.
        """
        least = max(_LEAST_CORRELATION, _STANDARD_ERRORS / self.pairs**0.5)
        return (self.along - max(self.across, 0)) / least


def strongest_sign(tracks: Tracks, residuals: Array) -> Sign | None:
    """The `Sign` of the platform with the largest excess, or None if none has enough pairs."""
    data, scaled, (rows, stream) = tracks.data, _scaled(tracks, residuals), tracks.streams
    platform, lag = data.platform[data.record[rows[1:]]], np.diff(tracks.clock[data.record[rows]])
    is_pair = (np.diff(stream) == 0) & (lag > 0) & (lag < _LONGEST_IN_STEPS * tracks.step[platform])
    signs = []
    for code in np.flatnonzero(np.bincount(platform[is_pair]) >= _FEWEST_PAIRS):
        pair_starts = np.flatnonzero(is_pair & (platform == code))
        first, second = rows[pair_starts], rows[pair_starts + 1]
        sign = Sign(int(code), len(pair_starts), _correlation(scaled[first], scaled[second]))
        if sign.excess > 1:
            sign = sign._replace(across=_across(tracks, scaled, first, second, sign.along))
        signs.append(sign)
    return max(signs, key=lambda sign: sign.excess, default=None)


def autocorrelation(tracks: Tracks, residuals: Array, family: int) -> pd.DataFrame:
    """The columns component, lag and correlation, for the platforms of one family."""
    data, scaled, (rows, stream) = tracks.data, _scaled(tracks, residuals), tracks.streams
    is_in_family = tracks.family[data.platform[data.record[rows]]] == family
    rows, stream = rows[is_in_family], stream[is_in_family]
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
    """By datum, its departure from a running median of five if that is gross, and else 0.

    It needs no model of the errors.
    """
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
    """Residuals over the median size for their type and latitude, with outliers clipped."""
    size = pd.Series(np.abs(residuals)).groupby(_classes(tracks)).transform("median").to_numpy()
    return np.clip(residuals / np.where(size > 0, size, 1), -_CLIP, _CLIP)


def _correlation(left: Array, right: Array) -> float:
    return float(left @ right / (np.sqrt((left @ left) * (right @ right)) + 1e-300))


def _across(tracks: Tracks, scaled: Array, first: Array, second: Array, along: float) -> float:
    """The correlation between residuals and their nearest neighbours on other passes.

    Passes meet mostly near the poles, which are not typical. So the result is scaled by the ratio
    of `along` to the along-track correlation at the places where they meet.
    """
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
        origin, other = np.broadcast_arrays(np.arange(len(rows))[thinned, None], near)
        origin, other = origin[other < len(rows)], other[other < len(rows)]
        is_other = passes[record[origin]] != passes[record[other]]
        origin, nearest = np.unique(origin[is_other], return_index=True)
        found.append([rows[origin], after[origin], rows[other[is_other][nearest]]])
    here, following, beside = scaled[np.hstack(found)]
    if len(here) < _FEWEST_PAIRS // 3:
        return 0.0
    along_at_crossings = max(_correlation(here, following), along / 2)
    return min(_correlation(here, beside) * along / along_at_crossings, 1)
