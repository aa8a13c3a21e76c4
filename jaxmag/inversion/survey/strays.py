"""Records that cannot belong to a survey: lost positions, lost heights and spikes.

Most are found in the order of the file, as a jump away and a jump back. So shuffled records show
only their grossest faults.
"""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.geometry.bodies import Body
from jaxmag.inversion.survey.region import FEWEST_RECORDS
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes

# A jump is this many times the steps around it. The sharpest anomaly that the records can follow,
# over a source half a step below them, reaches about 13.
_JUMP = 20.0
# On a smooth slope the steps are judged by how they change. A jump must still be this many times
# the slope's own step, or a harmless kink would count.
_OF_SLOPE = 5.0
# A step is compared with this many around it, less the largest two, which a stray itself makes.
_WINDOW = 15
# Two strays close together make four large steps. They show if they are this many times larger.
_BESIDE_ANOTHER = 10.0
# A spike lasts at most this many records. A longer one may be an anomaly.
_LONGEST_SPIKE = 3
# A receiver may lose its fix for this many.
_LONGEST_DROPOUT = 30
# The jump back undoes the jump away, to within this share of it.
_RETURN = 0.3
# A smaller jump of position or height, in km, does no harm, and may be only rounding.
_LEAST_JUMP_KM = 0.02
# Records are no longer consecutive across a step of this many times the usual one.
_GAP = 5.0
# The survey's width is measured without this share of its places at each side.
_MARGIN = 0.05
# Faults are rare. If more than this share of the records look alike, they are meant to be so.
_RARE = 0.05


def stray_causes(data: Observations, is_low: Array, body: Body) -> Array:
    """By record: 0 if it is sound, else 1 for its position, 2 for its height or 3 for a spike."""
    causes = np.zeros(data.records, np.int8)
    line = joint_codes(data.platform, data.line_codes())
    records: Array = np.flatnonzero(is_low & (data.second_site < 0))
    if len(records) < FEWEST_RECORDS:
        return causes
    records = records[np.argsort(line[records], kind="stable")]
    points, line = data.positions[records], line[records]
    places = points.unit_vectors() * body.reference_radius_km
    heights = points.radius_km - body.surface_radius_km(points.latitude)

    def without(is_stray: Array, cause: int) -> list[Array]:
        causes[records[is_stray]] = cause
        return [
            part[~is_stray] if is_stray.any() else part for part in (records, line, places, heights)
        ]

    records, line, places, heights = without(_are_isolated(places), 1)
    records, line, places, heights = without(_are_excursions(places, line), 1)
    is_lost = _are_lost_heights(heights, line)
    is_lost |= _are_spikes(heights, _runs(places, line), _LONGEST_DROPOUT, _LEAST_JUMP_KM)
    records, line, places, heights = without(is_lost, 2)
    runs = _runs(places, line)
    for component in pd.unique(data.component):
        values, rows = np.full(data.records, np.nan), data.component == component
        values[data.record[rows]] = data.values[rows]
        if (has := np.isfinite(values := values[records])).sum() > _WINDOW:
            causes[records[has][_are_spikes(values[has], runs[has], _LONGEST_SPIKE, 0)]] = 3
    return causes


def _are_isolated(places: Array) -> Array:
    """Those few places that lie further from the rest than the rest are wide."""
    place = pd.factorize(np.dot(places, [1, 2**0.5, np.pi]))[0]
    distinct = np.empty((place.max() + 1, 3))
    distinct[place] = places
    some = distinct[:: 1 + len(distinct) // 20_000]
    edges = np.quantile(some, [_MARGIN, 1 - _MARGIN], axis=0, method="nearest")
    width = max(float(np.linalg.norm(edges[1] - edges[0])), _LEAST_JUMP_KM)
    few = np.clip(int(_RARE * len(distinct)), 1, FEWEST_RECORDS - 1)
    cell = joint_codes(*np.floor(distinct / (width / 4)).T)
    centres, counts = np.empty((cell.max() + 1, 3)), np.bincount(cell)
    centres[cell] = distinct
    distances, nearest = KDTree(centres).query(centres, np.arange(1, min(few + 1, len(counts)) + 1))
    reach = np.where(np.cumsum(counts[nearest], axis=1) > few, distances, np.inf).min(axis=1)
    # Many lone places are a sparse survey around a dense one, and set a width of their own.
    usual = np.sort(reach[cell[reach[cell] > width / 4]])[: -few or None]
    return (reach > max(width, 4 * usual.max(initial=0)))[cell][place]


def _are_excursions(places: Array, line: Array) -> Array:
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    is_jump = (steps > np.maximum(_JUMP * _usual(steps), _LEAST_JUMP_KM)) & (np.diff(line) == 0)
    away, back = _pairs(is_jump, line, _LONGEST_DROPOUT)
    returns = np.linalg.norm(places[back + 1] - places[away], axis=1) < _RETURN * steps[away]
    is_away = _between(away[returns], back[returns], len(places))
    return is_away & (is_away.mean() <= _RARE)


def _are_lost_heights(heights: Array, line: Array) -> Array:
    """Heights of 0, however many follow each other, on a line that otherwise keeps well off it."""
    is_zero = np.abs(heights) < 1e-6
    if not 0 < is_zero.mean() <= _RARE:
        return np.zeros(len(heights), bool)
    nearest = pd.Series(np.abs(heights)).mask(is_zero).groupby(line).transform("min").to_numpy()
    return is_zero & (nearest > _LEAST_JUMP_KM)


def _are_spikes(values: Array, runs: Array, longest: int, least: float) -> Array:
    is_inside = np.diff(runs) == 0
    steps = np.diff(values) * is_inside
    slopes = _usual(np.abs(steps))
    steps -= ndimage.median_filter(steps, _WINDOW, mode="mirror")
    sizes = np.abs(steps) * is_inside
    # Rounded values stand still in quiet places, so the whole survey's steps count too.
    moving = sizes[sizes > 0]
    usual = np.maximum(_usual(sizes), np.median(moving) if len(moving) > _RARE * len(sizes) else 0)
    is_jump = sizes > np.maximum(np.maximum(_JUMP * usual, _OF_SLOPE * slopes), least)
    away, back = _pairs(is_jump, runs, longest)
    returns = np.abs(steps[away] + steps[back]) < _RETURN * sizes[away]
    is_spike = _between(away[returns], back[returns], len(values))
    # At either end of a run, a spike makes only one jump.
    is_jump &= ~is_spike[:-1] & ~is_spike[1:]
    is_spike[:-1] |= is_jump & ~np.append(False, is_inside[:-1])
    is_spike[1:] |= is_jump & ~np.append(is_inside[1:], False)
    return is_spike & (is_spike.mean() <= _RARE)


def _runs(places: Array, line: Array) -> Array:
    """Numbers for the stretches of records that follow each other closely."""
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    return np.cumsum(np.append(0, (steps > _GAP * _usual(steps) + 1e-9) | (np.diff(line) != 0)))


def _usual(sizes: Array) -> Array:
    third, fifth = (ndimage.rank_filter(sizes, -rank, _WINDOW, mode="constant") for rank in (3, 5))
    return np.minimum(third, _BESIDE_ANOTHER * fifth)


def _pairs(is_jump: Array, runs: Array, longest: int) -> tuple[Array, Array]:
    """Each jump and the next, if that follows soon in the same run."""
    jumps = np.flatnonzero(is_jump)
    is_pair = (np.diff(jumps) <= longest) & (np.diff(runs[jumps]) == 0)
    return jumps[:-1][is_pair], jumps[1:][is_pair]


def _between(away: Array, back: Array, count: int) -> Array:
    is_between = np.zeros(count, bool)
    for first, last in zip(away, back, strict=True):
        # The jump back from one stray is not also the jump away to another.
        is_between[first + 1 : last + 1] = not is_between[first]
    return is_between
