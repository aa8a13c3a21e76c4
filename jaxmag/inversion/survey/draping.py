"""Where the sources of an adaptive prior lie: under which data, and at what height.

A layer follows the ground if that is known, and else the lowest lines. The deeper it is, the
smoother. It lies only under the data that are fine enough, and near enough, to see it.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.bases.draped.strike import DEPTH_IN_SPACINGS
from jaxmag.geometry.lattice import AROUND, Lattice, cells_of, keys_at, keys_of, widened
from jaxmag.geometry.stations import Stations, lowest_in_cells, smooth_heights
from jaxmag.inversion.survey.ground import Ground
from jaxmag.memory import require_memory

# Sources are laid in squares of 2 to this power on a side, which are quicker to plan than each one.
_PATCH_OCTAVES = 2
# No layer lies deeper than this, so that the sources stay well inside the planet.
_DEEPEST_KM = 2500.0
# A layer extends beyond each datum by this many times the datum's height above it, since sources
# outside the survey add to the field at its edge.
_MARGIN = 2.0
# It also extends this many line spacings, so that it bridges a missing line.
_BRIDGE = 0.9
# A layer lies under satellites that are at most this many of its depths above it. Its short
# wavelengths have faded higher up.
_REACH_IN_DEPTHS = 8.0
# A source lies at least this share of its layer's depth below any datum beside it.
_LEAST_CLEARANCE = 0.6
# The layers' depths are measured from this quantile of the data's heights above the ground, since
# the lowest data see the finest detail.
_CLEARANCE_QUANTILE = 0.25
# The bytes that a source takes while a fit is designed and solved.
_BYTES_PER_SOURCE = 1500


class Covered(NamedTuple):
    """By site: its place, the finest level of sources under it, and the line spacing there.

    The spacing is 0 for sites far above the survey.
    """

    places: Array
    levels: Array
    spacings: Array


def laid_out(sites: Covered, spacing: float) -> Lattice:
    """The nodes of all layers, down to one as deep as the data are wide."""
    places, first_depth = sites.places, DEPTH_IN_SPACINGS * spacing
    deepest = min(float(np.hypot(*np.ptp(places[:, :2], axis=0))), _DEEPEST_KM)
    count = max(int(np.log2(max(deepest / first_depth, 1))), int(sites.levels.min()) + 1) + 1
    is_low = sites.spacings > 0
    rise = (places[:, 2] - np.median(places[is_low, 2])) * ~is_low
    patches = []
    for level in range(count):
        depth, width = first_depth * 2**level, spacing * 2 ** (level + _PATCH_OCTAVES)
        sees = np.where(is_low, sites.levels <= level, rise <= _REACH_IN_DEPTHS * depth)
        sees |= level == count - 1
        margin = np.maximum(_MARGIN * (depth + rise[sees]), _BRIDGE * sites.spacings[sees])
        reach = np.ceil(margin / width - 1e-6).astype(int)
        patches.append(widened(keys_at(places[sees], 0, width), reach))
    inside = np.indices((2**_PATCH_OCTAVES,) * 2).reshape(2, -1).T
    needed = _BYTES_PER_SOURCE * len(inside) * sum(map(len, patches))
    require_memory(needed, "The survey's sources", "Use a larger --depth.")
    keys = [
        keys_of(level, (cells_of(some)[:, None] << _PATCH_OCTAVES) + inside).ravel()
        for level, some in enumerate(patches)
    ]
    return Lattice(np.sort(np.concatenate(keys)), spacing)


def draped(lattice: Lattice, stations: Stations, places: Array, ground: Ground | None) -> Array:
    """The heights of the nodes, which clear the data at all these places."""
    nodes, depths = lattice.places(), DEPTH_IN_SPACINGS * lattice.spacings
    lowest = stations.places
    followed: Any = np.empty(lattice.size)
    clearance = 0.0
    if ground is not None:
        above = lowest[:, 2] - ground.heights(lowest[:, :2])
        clearance = float(np.nanquantile(above, _CLEARANCE_QUANTILE))
    for level in np.unique(lattice.levels):
        in_layer = lattice.levels == level
        sizes = np.maximum(stations.spacings, depths[in_layer][0])
        points = lowest[lowest_in_cells(lowest, sizes)]
        followed[in_layer] = _on_every_other_node(
            points, lattice.keys[in_layer], lattice.spacing * 2**level
        )
    if ground is not None:
        known = ground.heights(nodes) + clearance
        # A layer does not follow relief that is narrower than its depth.
        followed = lattice.blurred(np.where(np.isnan(known), followed, known), 2)
    # On a slope the depth is measured square to it.
    heights = followed - depths * lattice.secants(followed)
    return np.minimum(heights, _lowest_beside(lattice, places) - _LEAST_CLEARANCE * depths)


def _on_every_other_node(points: Array, keys: Array, spacing: float) -> Array:
    """`smooth_heights` at the nodes of one level. It is smooth enough to be interpolated."""
    cells = np.asarray(cells_of(keys))
    corners = [(cells + step) >> 1 for step in ((0, 0), (0, 1), (1, 0), (1, 1))]
    codes, used = pd.factorize(keys_of(0, np.concatenate(corners)))
    heights = smooth_heights(points, (2 * cells_of(used) + 0.5) * spacing)
    return heights[codes].reshape(4, -1).mean(axis=0)


def _lowest_beside(lattice: Lattice, places: Array) -> Array:
    """By node: the least height of the places in its cell and in the eight around it."""
    lowest = np.full(lattice.size + 1, np.inf)
    cells = pd.Series(places[:, 2]).groupby(keys_at(places, 0, lattice.spacing)).min()
    for level in range(lattice.levels[-1] + 1):
        keys, heights = cells.index.to_numpy(), cells.to_numpy()
        for step in AROUND:
            found = lattice.find(keys + step)
            lowest[found] = np.minimum(lowest[found], heights)
        cells = cells.groupby(keys_of(level + 1, cells_of(keys) >> 1)).min()
    return lowest[:-1]
