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
from jaxmag.observations.data import COMPONENTS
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
# A datum on another pass counts within this many steps, so that it is about as far as the next one.
_REACH_IN_STEPS = 1.5
# A smaller excess correlation is too little to matter, however many pairs show it.
_LEAST_CORRELATION = 0.1
# The excess must also be this many standard errors, so that chance seldom gives it.
_STANDARD_ERRORS = 4.0
# The correlation between passes rests on fewer pairs, so it is taken as this many of its own
# standard errors larger.
_DOUBTS = 1.0
# Each lag of the tabulated autocorrelation uses at most a tenth of this many pairs, to bound
# memory.
_MOST_ROWS = 300_000
# The table ends at this many steps. At 30 s a step, that is more than one low orbit.
_LONGEST_LAG = 300
# Its bins are this fine in the logarithm of the lag, which is enough for a smooth curve.
_BINS_PER_E_FOLD = 6


class Sign(NamedTuple):
    """Evidence of correlated errors in one platform's residuals.

    `along` is the correlation at one step along its tracks, from this many `pairs`. `across` is the
    correlation with data about as far away on other passes, and `doubt` its standard error.
    """

    platform: int
    pairs: int
    along: float
    across: float = 0.0
    doubt: float = 0.0

    @property
    def excess(self) -> float:
        """How far `along` exceeds `across`. Above 1, it is neither chance nor negligible.

        A field that the model misses belongs to a place, and shows across passes as well.
        """
        return (self.along - max(self.across, 0) - _DOUBTS * self.doubt) / self._least

    @property
    def shows_missed_field(self) -> bool:
        """Whether the residuals correlate along the tracks, but mostly as between passes."""
        return self.along > self._least and self.across > self.along / 2

    @property
    def _least(self) -> float:
        return max(_LEAST_CORRELATION, _STANDARD_ERRORS / self.pairs**0.5)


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
            across, doubt = _across(tracks, scaled, first, second, sign.along)
            sign = sign._replace(across=across, doubt=doubt)
        signs.append(sign)
    return max(signs, key=lambda sign: sign.excess, default=None)


def autocorrelation(tracks: Tracks, residuals: Array, family: int) -> pd.DataFrame:
    """The columns component, lag and correlation, for the platforms of one family."""
    data, scaled, (rows, stream) = tracks.data, _scaled(tracks, residuals), tracks.streams
    is_in_family = tracks.family[data.platform[data.record[rows]]] == family
    rows, stream = rows[is_in_family], stream[is_in_family]
    clock, step = tracks.clock[data.record[rows]], np.min(tracks.step[tracks.family == family])
    starts = np.arange(0, len(rows), 1 + 10 * len(rows) // _MOST_ROWS)
    values, component, parts = scaled[rows], data.component[rows], []
    for shift in np.unique(np.geomspace(1, _LONGEST_LAG, 50).round().astype(int)):
        first = starts[starts + shift < len(rows)]
        lag = clock[first + shift] - clock[first]
        is_pair = (stream[first] == stream[first + shift]) & (lag > 0) & (lag < step * _LONGEST_LAG)
        left, right = values[first[is_pair]], values[first[is_pair] + shift]
        parts.append([component[first[is_pair]], lag[is_pair], left * right, left**2 + right**2])
    components, lag, product, squares = np.hstack(parts)
    steps = np.round(_BINS_PER_E_FOLD * np.log(lag / step))
    bins = (steps - steps.min(initial=0)).astype(int) * len(COMPONENTS) + components.astype(int)
    counts, lag, product, squares = (np.bincount(bins, w) for w in (None, lag, product, squares))
    used = np.flatnonzero(counts >= _FEWEST_PAIRS)
    table = {"component": used % len(COMPONENTS), "lag": lag[used] / counts[used]}
    table["correlation"] = 2 * product[used] / squares[used]
    return pd.DataFrame(table).sort_values(["component", "lag"], ignore_index=True)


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
    return data_type(tracks.data) * 40 + np.floor(magnetic_latitude(tracks.data) / 10).astype(int)


def _scaled(tracks: Tracks, residuals: Array) -> Array:
    """Residuals over the median size for their type and latitude, with outliers clipped."""
    size = pd.Series(np.abs(residuals)).groupby(_classes(tracks)).transform("median").to_numpy()
    return np.clip(residuals / np.where(size > 0, size, 1), -_CLIP, _CLIP)


def _correlation(left: Array, right: Array) -> float:
    return float(left @ right / (np.sqrt((left @ left) * (right @ right)) + 1e-300))


def _across(
    tracks: Tracks, scaled: Array, first: Array, second: Array, along: float
) -> tuple[float, float]:
    """The part of the correlation `along` the tracks that shows between passes, and its error.

    Passes meet mostly near the poles, where noise may drown a field that stands out elsewhere. So
    each meeting is compared with the along-track correlation of its own class, by least squares.
    """
    here, beside = _meetings(tracks, first, second)
    if len(here) < _FEWEST_PAIRS // 3:
        return 0.0, 0.0
    classes = pd.factorize(_classes(tracks)[first])[0]
    pairs = np.bincount(classes)
    squares = (scaled[first] ** 2 + scaled[second] ** 2) / 2
    variance = np.bincount(classes, squares) / pairs + 1e-300
    found = np.bincount(classes, scaled[first] * scaled[second]) / variance
    # A class with few pairs is drawn toward the mean of all.
    expected = ((found + _FEWEST_PAIRS * along) / (pairs + _FEWEST_PAIRS))[classes[here]]
    products = scaled[first[here]] * scaled[beside] / variance[classes[here]]
    share = expected @ products / (expected @ expected)
    # Most meetings are found twice, once from each pass.
    return float(min(share * along, 1)), float(along * np.sqrt(2 / (expected @ expected)))


def _meetings(tracks: Tracks, first: Array, second: Array) -> tuple[Array, Array]:
    """Places among `first`, and for each the nearest datum of its type on another pass.

    That lies not much further away than the `second` datum of its pair.
    """
    from scipy.spatial import KDTree

    data, types, passes = tracks.data, data_type(tracks.data)[first], tracks.passes()
    found: list[list[Array]] = []
    searched: Array = np.zeros(0, int)
    for kind in np.flatnonzero(np.bincount(types)):
        of_type = np.flatnonzero(types == kind)
        record = data.record[first[of_type]]
        # The components of vectors share their records, and so their search.
        if not np.array_equal(record, searched):
            starts = np.arange(0, len(record), 1 + len(record) // _MOST_PAIRS)
            places, searched = data.sites[record].unit_vectors(), record
            ahead = data.sites[data.record[second[of_type[starts]]]].unit_vectors()
            reach = _REACH_IN_STEPS * np.median(np.linalg.norm(places[starts] - ahead, axis=1))
            tree = KDTree(places, balanced_tree=False, compact_nodes=False)
            near = tree.query(places[starts], _CANDIDATES, distance_upper_bound=reach)[1]
            origin, other = np.broadcast_arrays(starts[:, None], near)
            origin, other = origin[other < len(record)], other[other < len(record)]
            is_other = passes[record[origin]] != passes[record[other]]
            origin, nearest = np.unique(origin[is_other], return_index=True)
            other = other[is_other][nearest]
        found.append([of_type[origin], first[of_type[other]]])
    here, beside = np.hstack(found)
    return here, beside
