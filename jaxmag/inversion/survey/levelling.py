"""Levelling errors that show only along whole lines: offsets, and slow drifts.

The likelihood of neighbouring data hardly sees them. They show where the pieces of a line that are
predicted from other lines all err to the same side. Tie lines are always taken to have an offset.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.geometry.stations import cells_of_sizes
from jaxmag.observations.thinning import joint_codes

# The usual heading is that within a square of this many line spacings, which holds about one tie.
_SQUARE = 10.0
# The data of a square have a usual heading if the mean of their doubled angles is this long. Then
# at most a third of them run across it.
_CLEAR_HEADING = 1 / 3
# The errors of stretches of this many line spacings share nothing but their line's offset.
_STRETCH = 8.0
# A line shares the variance of its offset with this many near it, which are mostly of one survey.
_POOLED_LINES = 24
# That variance must be this many of its standard errors, or chance would give lines offsets.
_POOLED_SIGNIFICANCE = 2.5
# One line alone needs more, since there are many to choose from.
_OWN_SIGNIFICANCE = 6.0
# The errors of geology are hardly alike at this many line spacings along a line.
_SLOW_LAG = 3
# If their correlation there is above this, the errors are mostly those of slow drifts.
_SLOW_CORRELATION = 0.35
# An error of more than this many of its sigmas counts less and less.
_OUTLYING = 3.0
# A prediction carries the offsets of the lines beside it, which about doubles the variance seen.
_WITH_NEIGHBOURS = 2.0


class HiddenErrors(NamedTuple):
    """Some `data`, the `errors` with which other lines predict them, and their `variances`."""

    data: Array
    errors: Array
    variances: Array


def on_tie_lines(places: Array, line: Array, spacings: Array) -> Array:
    """For data at places [datum, 2] on these numbered lines, with the line spacing around each."""
    points = np.dot(places, [1, 1j])
    headings = np.exp(1j * np.angle(_means((points - _means(points, line)[line]) ** 2, line)))[line]
    square = pd.factorize(cells_of_sizes(places, _SQUARE * spacings))[0]
    agreement = headings * _means(headings, square)[square].conj()
    return _means(agreement, line).real[line] < -_CLEAR_HEADING


def offset_variances(hidden: HiddenErrors, places: Array, line: Array, spacings: Array) -> Array:
    """By datum: that of its line's offset, or 0 if none shows. The line -1 takes no part."""
    data, errors, variances = (part[line[hidden.data] >= 0] for part in hidden)
    if not len(data):
        return np.zeros(len(line))
    number, used = pd.factorize(line[data])
    square = pd.factorize(cells_of_sizes(places[data], _STRETCH * spacings[data]))[0]
    stretch = joint_codes(number, square)
    of_stretch = np.zeros(stretch.max() + 1, int)
    of_stretch[stretch] = number
    errors, variances = (_means(part, stretch).real for part in (errors, variances))
    weights = _weights(errors, variances)

    def products(values: Array) -> Array:
        """By line: their sum over all pairs of different stretches."""
        return np.bincount(of_stretch, values) ** 2 - np.bincount(of_stretch, values**2)

    # The last is the variance that the first would have by chance.
    of_lines = np.array(
        [products(weights * errors), products(weights), 2 * products((weights * errors) ** 2)]
    )
    found = np.zeros(line.max() + 2)
    pooled = _pooled(of_lines, places[data], number)
    found[used] = np.maximum(
        _if_significant(of_lines, _OWN_SIGNIFICANCE),
        _if_significant(pooled, _POOLED_SIGNIFICANCE) / _WITH_NEIGHBOURS,
    )
    return found[line]


def slow_variances(hidden: HiddenErrors, places: Array, line: Array, knot: Array) -> Array:
    """By datum: that of errors which last for several line spacings, or 0 if they do not rule.

    `knot` counts the line spacings along all the lines, one line after another.
    """
    data, errors, variances = (part[line[hidden.data] >= 0] for part in hidden)
    if not len(data):
        return np.zeros(len(line))
    (number, used), (step, knots) = pd.factorize(line[data]), pd.factorize(knot[data])
    of_step = np.zeros(len(knots), int)
    of_step[step] = number
    errors, variances = (_means(part, step).real for part in (errors, variances))
    weights, later = _weights(errors, variances), pd.Index(knots).get_indexer(knots + _SLOW_LAG)
    pairs = weights * weights[later] * (later >= 0) * (of_step[later] == of_step)
    parts = (errors * errors[later], (errors**2 + errors[later] ** 2) / 2, 1)
    of_lines = np.array([np.bincount(of_step, pairs * part) for part in parts])
    products, squares, weights = _pooled(of_lines, places[data], number)
    found = np.zeros(line.max() + 2)
    is_slow = products > _SLOW_CORRELATION * squares
    found[used] = is_slow * products / np.maximum(weights, 1e-300) / _WITH_NEIGHBOURS
    return found[line]


def _weights(errors: Array, variances: Array) -> Array:
    """An anomaly that only one line crosses must not pass for an error of its level."""
    # The variances do not know of these errors yet, so they may all be far too small.
    variances = variances * max(float(np.mean(np.minimum(errors**2 / variances, 100))), 1)
    return 1 / (variances + np.median(variances) / 4 + errors**2 / _OUTLYING**2)


def _pooled(sums: Array, places: Array, line: Array) -> Array:
    """Each of the sums [sum, line], over the lines around, for data at these places."""
    middles = _means(np.dot(places, [1, 1j]), line)
    tree = KDTree(np.column_stack([middles.real, middles.imag]))
    near = tree.query(tree.data, np.arange(1, min(_POOLED_LINES, len(middles)) + 1))[1]
    return sums[:, near].sum(axis=2)


def _if_significant(sums: Array, times: float) -> Array:
    products, weights, chance = sums
    is_significant = (products > times * np.sqrt(np.abs(chance))) & (weights > 0)
    return np.divide(products, weights, out=np.zeros(len(products)), where=is_significant)


def _means(values: Array, group: Array) -> Array:
    sums = np.bincount(group, values.real) + 1j * np.bincount(group, values.imag)
    return sums / np.bincount(group)
