"""How finely each part of a survey is fitted: its line spacing, and the cells of its means.

The cells double in size from level to level. A datum's level is also that of the finest layer of
sources under it. A place gets the coarsest cells that lose little of its field, beside what is
lost between the lines anyway.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.coverage import local_spacings
from jaxmag.geometry.lattice import cells_of, keys_at, keys_of
from jaxmag.inversion.survey.layout import rounded
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import cell_groups, group_means, joint_codes

# The top layer lies this many cells below the data. The means then hold what its sources can make.
CELLS_PER_DEPTH = 3.0
# The cells are at most this many octaves finer than the line spacing. Finer ones would need a great
# many sources between the lines.
_FINEST_OCTAVE = 3
# They are at least this many finer, or they could not follow what the lines resolve.
_COARSEST_OCTAVE = 1
# Within a cell, the data may stray from a straight line by this share of what they do over two line
# spacings, which is about the error between the lines.
_LOSS = 0.1
# That holds for a survey of this many pools, which is about 150 lines square. A smaller one can
# afford finer cells, and needs them to fix its prior.
_LARGE = 1400
# If cells of twice the size lose less than this many times as much, what is lost is only noise.
_NOISE_RATIO = 1.5
# The loss is pooled over squares of this many octaves more than the line spacing.
_POOLING_OCTAVES = 2
# The cells of data far above the survey are their height above it divided by this.
_CELLS_PER_HEIGHT = 8


@dataclass(frozen=True)
class Resolution:
    """The means, and by record their places, line `spacings` and `levels`.

    Level 0 has cells of the size `cell`. `thinning` has the least and the largest of the survey's
    own means. Lengths are in km.
    """

    data: Observations
    spacings: Array
    levels: Array
    cell: float
    thinning: tuple[float, float]
    is_profile: bool


def resolved(
    data: Observations, places: Array, is_low: Array, cell: float | None, thinning: float | None
) -> Resolution:
    """For records at these places. A given `cell` holds everywhere, as does a given `thinning`."""
    spacings, is_profile = local_spacings(places[is_low, :2], places[:, :2])
    levels = np.zeros(data.records, int)
    if cell is None:
        unit = rounded(float(np.median(spacings[is_low])))
        octaves = np.rint(np.log2(spacings / unit)).astype(int)
        least = int(octaves[is_low].min()) - _FINEST_OCTAVE
        cell, levels = unit * 2.0**least, np.maximum(octaves - least, _FINEST_OCTAVE)
        first = np.flatnonzero(np.diff(data.record, prepend=-1))[is_low]
        line = joint_codes(data.platform[is_low], data.line_codes()[is_low], data.component[first])
        given = (places[is_low], data.values[first], line, levels[is_low])
        levels[is_low] = _coarsest_faithful(*given, cell)
        cell, levels = cell * 2.0 ** int(levels[is_low].min()), levels - levels[is_low].min()
    typical = float(np.median(places[is_low, 2]))
    rise = np.maximum(places[:, 2] - typical, 0) * ~is_low / _CELLS_PER_HEIGHT
    levels = np.maximum(levels, np.log2(1 + rise / cell).astype(int))
    if thinning == 0:
        return Resolution(data, spacings, levels, cell, (0.0, 0.0), is_profile)
    sizes = cell * 2.0**levels if thinning is None else np.maximum(thinning, rise)
    octaves = np.rint(np.log2(sizes / sizes.min())).astype(int)
    # The typical height is the middle of a cell, so that a level line stays whole.
    storey = np.rint((places[:, 2] - typical) / (CELLS_PER_DEPTH * sizes.min() * 2.0**octaves))
    square = pd.factorize(keys_at(places, octaves, sizes.min()))[0]
    group = cell_groups(data, np.column_stack([square, storey]))
    member = np.zeros(group.max() + 1, int)
    member[group] = np.arange(data.records)
    means, span = group_means(data, group), (float(sizes[is_low].min()), float(sizes[is_low].max()))
    return Resolution(means, spacings[member], levels[member], cell, span, is_profile)


def _coarsest_faithful(
    places: Array, values: Array, line: Array, spacing_levels: Array, cell: float
) -> Array:
    """Each record's level, given that whose cells are about its line spacing."""
    pools, pool_keys = pd.factorize(keys_at(places, spacing_levels + _POOLING_OCTAVES, cell))
    of_pool = np.zeros(len(pool_keys), int)
    of_pool[pools] = spacing_levels
    x, y = places[:, :2].T
    # The sums of each cell give those of the next larger one, so the records are read only once.
    sums = [np.ones(len(x)), x, y, values, x * x, y * y, x * values, y * values, values**2]
    cells, losses = cells_of(keys_at(places, 0, cell)), []
    pool = pools
    for _ in range(of_pool.max() + 2):
        group = joint_codes(pd.factorize(keys_of(0, cells))[0], line, pool)
        sums, member = [np.bincount(group, part) for part in sums], np.zeros(group.max() + 1, int)
        member[group] = np.arange(len(group))
        cells, line, pool = cells[member] >> 1, line[member], pool[member]
        squares, freedom = (np.bincount(pool, part) for part in _about_a_line(*sums))
        losses.append(squares / np.maximum(freedom, 1))

    def loss(levels: Array) -> Array:
        return np.array(losses)[levels, np.arange(len(of_pool))]

    # Loud places make most of the error of the whole survey, so they may lose less than quiet ones.
    between = loss(of_pool + 1)
    allowed = _LOSS**2 * np.sqrt(between * np.mean(between[pools]) * min(len(of_pool) / _LARGE, 1))
    chosen = of_pool - _FINEST_OCTAVE
    for octave in range(_FINEST_OCTAVE - 1, _COARSEST_OCTAVE - 1, -1):
        level = of_pool - octave
        is_small = loss(level) <= allowed
        is_noise = loss(level + 1) <= _NOISE_RATIO * loss(level)
        chosen = np.where(is_small | is_noise, level, chosen)
    return chosen[pools]


def _about_a_line(count: Array, x: Array, y: Array, v: Array, *products: Array) -> list[Array]:
    """From a cell's sums: its squared residuals about a straight line, and their freedom."""
    means = (x * x, y * y, x * v, y * v, v * v)
    xx, yy, xv, yv, vv = (a - b / count for a, b in zip(products, means, strict=True))
    explained = np.where(xx > yy, xv, yv) ** 2 / np.maximum(np.maximum(xx, yy), 1e-12)
    return [np.maximum(vv - explained, 0) * (count > 2), np.maximum(count - 2, 0)]
