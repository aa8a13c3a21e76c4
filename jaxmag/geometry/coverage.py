"""How far apart a survey's lines are, and which ground they cover. Places are flat (x, y) in km."""

import equinox as eqx
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.geometry.lattice import cells_of, keys_at

# The line spacing is probed around this many places. More resolve its changes across a survey
# better, and each costs a series of neighbour searches.
_SAMPLED = 1500
# Larger surveys are thinned at random to this many places, so that the search tree stays quick to
# build. Far fewer would open gaps along the lines themselves.
_MOST_IN_TREE = 300_000
# For a map of the spacing, the tree also holds at least one of this many records.
_RECORDS_PER_PLACE_IN_TREE = 10
# Such a map has one more sample for this many records, to show each survey of a compilation.
_RECORDS_PER_SAMPLE = 1000
# More samples than this would take longer than the rest of the design.
_MOST_SAMPLED = 10_000
# If no more than this share of the samples has other lines beside it, the data are one profile.
LEAST_FOUND = 0.1
# The local spacing is the median of this many nearby samples, so that one odd sample does not
# count. Many more would blur the border between dense and sparse lines.
_NEIGHBOURS = 7
# For a map, all samples within this many line spacings count too, since tie lines and turns narrow
# the gaps that near to them.
_POOLED_SPACINGS = 5.0
# But no more than this many, which bounds the time.
_MOST_POOLED = 60
# Such faults only ever narrow a gap, so this quantile is taken in place of the median.
_OPEN_SHARE = 0.6
# A probe is still in a gap while its nearest datum is at least this fraction of the distance that
# it has moved from its starting place.
_EMPTY = 0.8
# Each step moves the probes this factor further out. A smaller factor measures the gap more finely,
# in more steps.
_GROWTH = 1.2
# Between parallel lines, the first probe that is not in the gap lies about this much across it.
_PROBED_SHARE = 0.63
# The coverage map is coarsened to about this many cells, which bounds its memory and time.
_MOST_CELLS = 1_000_000


def line_spacings(places: Array) -> tuple[Array, Array]:
    """Some of the places, and around each the width of the gaps beside it.

    Probes move out both ways in three directions. That needs neither labels nor an order, and
    gives about the spacing of a grid or of scattered stations too. It is NaN on a lone line.
    """
    random = np.random.default_rng(0)
    places = places[random.permutation(len(places))[:_MOST_IN_TREE]]
    return places[:_SAMPLED], _gaps_around(places[:_SAMPLED], places)


def local_spacings(places: Array, wanted: Array) -> tuple[Array, bool]:
    """The line spacing around each `wanted` place, and whether the places are a single profile."""
    random, extent = np.random.default_rng(0), float(np.hypot(*np.ptp(places, axis=0)))
    most = max(_MOST_IN_TREE, len(places) // _RECORDS_PER_PLACE_IN_TREE)
    some = places[random.choice(len(places), min(most, len(places)), replace=False)]
    count = min(_SAMPLED + len(places) // _RECORDS_PER_SAMPLE, _MOST_SAMPLED)
    # Half are spread by area, since a coarse survey beside a fine one has few of the records.
    squares = pd.Series(keys_at(some, 0, extent / count**0.5))
    sampled = np.vstack(
        [some[: count // 2], some[count // 2 :][~squares[count // 2 :].duplicated()]]
    )
    found = _gaps_around(sampled, some)
    if (is_found := np.isfinite(found)).mean() <= LEAST_FOUND:
        return np.full(len(wanted), profile_spacing(places)), True
    tree, found = KDTree(sampled[is_found]), found[is_found]
    distances, near = tree.query(tree.data, np.arange(1, min(_MOST_POOLED, len(found)) + 1))
    around = found[near]
    reach = _POOLED_SPACINGS * np.quantile(around[:, : 3 * _NEIGHBOURS], _OPEN_SHARE, axis=1)
    around[:, _NEIGHBOURS:][distances[:, _NEIGHBOURS:] > reach[:, None]] = np.nan
    smooth = np.nanquantile(around, _OPEN_SHARE, axis=1)
    cell, used = pd.factorize(keys_at(wanted, 0, size := smooth.min()))
    return smooth[tree.query((cells_of(used) + 0.5) * size, workers=-1)[1]][cell], False


def profile_spacing(places: Array) -> float:
    """What stands for the line spacing of a lone profile, which has only its length."""
    return float(np.hypot(*np.ptp(places, axis=0)) / min(len(places) / 4, 300))


def _gaps_around(sampled: Array, places: Array) -> Array:
    tree = KDTree(places, balanced_tree=False)
    extent = float(np.hypot(*np.ptp(places, axis=0)))
    angles = np.radians([0, 60, 120, 180, 240, 300])
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    reach = np.maximum(tree.query(sampled, 2)[0][:, 1] / 2, 1e-5 * extent + 1e-9)
    is_open, found = np.ones((len(sampled), 3), bool), np.full(len(sampled), np.nan)
    while len(active := np.flatnonzero(is_open.any(axis=1) & (reach < extent / 2))):
        probes = sampled[active, None] + reach[active, None, None] * directions
        nearest = tree.query(probes, eps=0.02, workers=-1)[0]
        is_open[active] &= (nearest >= _EMPTY * reach[active, None]).reshape(-1, 2, 3).all(axis=1)
        closed = active[~is_open[active].any(axis=1)]
        found[closed] = reach[closed] / _PROBED_SHARE
        reach[active] *= _GROWTH
    return found


class Coverage(eqx.Module):
    """`gaps` [row, column] is how far each cell lies outside the covered ground, in km."""

    gaps: Array
    corner: tuple[float, float] = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    @classmethod
    def of(cls, places: Array, sampled: Array, spacings: Array) -> "Coverage":
        """Data cover the ground to the local line spacing, which `line_spacings` has sampled."""
        sides, rim = np.ptp(places, axis=0), float(np.median(spacings))
        size = max(np.quantile(spacings, 0.1) / 3, np.sqrt(np.prod(sides + 4 * rim) / _MOST_CELLS))
        corner = places.min(axis=0) - 2 * rim
        is_empty = np.ones(((sides + 4 * rim) / size + 2).astype(int)[::-1], bool)
        is_empty[tuple(np.rint((places - corner) / size).astype(int).T[::-1])] = False
        distance, nearest = ndimage.distance_transform_edt(is_empty, size, return_indices=True)
        count, tree = min(_NEIGHBOURS, len(sampled)), KDTree(sampled)
        smooth = np.median(spacings[tree.query(sampled, np.arange(1, count + 1))[1]], axis=1)
        reach = np.zeros(is_empty.shape)
        reach[~is_empty] = smooth[tree.query(np.argwhere(~is_empty)[:, ::-1] * size + corner)[1]]
        gaps = np.maximum(distance - 1.25 * reach[tuple(nearest)] - size, 0)
        return cls(gaps.astype(np.float32), (float(corner[0]), float(corner[1])), float(size))

    def gap_km(self, places: Array) -> Array:
        """For places [*point, 2]. It is 0 on covered ground."""
        cells = np.rint((places - np.array(self.corner)) / self.spacing)
        inside = np.clip(cells, 0, np.array(self.gaps.shape[::-1]) - 1).astype(int)
        beyond = self.spacing * np.linalg.norm(cells - inside, axis=-1)
        return np.asarray(self.gaps)[inside[..., 1], inside[..., 0]] + beyond

    def covered_places(self, most: int) -> Array:
        """An even sample of the covered ground."""
        cells = np.argwhere(np.asarray(self.gaps) == 0)[:, ::-1]
        cells = cells[np.random.default_rng(0).permutation(len(cells))[:most]]
        return cells * self.spacing + np.array(self.corner)
