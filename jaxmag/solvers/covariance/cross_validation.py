"""Cross-validation of the noise level, by predicting data across the gaps between lines.

The likelihood sees mostly how smooth each line is. Errors of level, height and position are smooth
along a line too, and show only between lines. A model that fits them overshoots beside them. So a
sample of the data is predicted by kriging from neighbours d on other lines:

    prediction = k' (K + f^2 N)^-1 d

K is the neighbours' prior covariance, k their covariance with the target, and N their noise
variances. The factor f on the sigmas is chosen by the mean square error of the predictions.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxmag.arrays import Array, in_threads
from jaxmag.solvers.covariance.scattered import NEIGHBOURS, TARGETS, Covariance, one_blas_thread
from jaxmag.solvers.covariance.variance_components import BLOCKS_PER_BATCH, covariance_parts

# The factors that are tried, evenly spaced in their logarithm. Each costs a solve for each target.
FACTORS = np.array([1, 1.6, 2.5, 4, 6.3, 10])
# About this many data are predicted. More would steady the choice, at a cost in proportion.
_SAMPLED = 1000
# They are drawn from this many random data, so that a huge survey needs no more searches.
_SCREENED = 20_000
# The neighbours that are looked up for each target. They must outnumber _FURTHEST, because those on
# the target's line are then hidden.
_CANDIDATES = 700
# The field's roughness at a datum is the variance of this many nearest values: enough for a
# variance, and still local.
_ROUGHNESS_FROM = 32
# A prediction uses this many of the nearest visible data, which carry the short wavelengths.
_NEAREST = 28
# Its other neighbours are ever sparser out to this rank, so that several lines count.
_FURTHEST = 560
# A smaller factor is taken if its mean square error is no more than this much worse.
_AS_GOOD = 1.01


@one_blas_thread
def noise_factor(
    covariance: Covariance,
    variances: Array,
    places: Array,
    values: Array,
    noise: Array,
    rows: Array,
    is_hidden: Callable[[Array, Array], Array],
) -> tuple[float, float]:
    """A factor on the sigmas, from predicting a sample of `rows`, and the sum of squared misses.

    `is_hidden(targets [target, 1], others [target, other])` says which must not help.
    """
    tree = KDTree(places[rows], balanced_tree=False)
    drawn, weights = _targets(tree, values[rows])
    targets, ranks = rows[drawn], np.arange(1, min(_CANDIDATES, len(rows)) + 1)
    near = rows[tree.query(places[targets], ranks, workers=-1)[1]]
    hidden = is_hidden(targets[:, None], near) | (near == targets[:, None])
    near = np.take_along_axis(np.where(hidden, -1, near), np.argsort(hidden, 1, kind="stable"), 1)
    count = NEIGHBOURS + TARGETS - 1
    ranks = np.append(np.arange(_NEAREST), np.geomspace(_NEAREST, _FURTHEST, count - _NEAREST))
    near = np.pad(near, ((0, 0), (0, _CANDIDATES - near.shape[1])), constant_values=-1)
    members = np.column_stack([near[:, ranks.round().astype(int)], targets]).astype(np.int32)

    covariance = jax.device_put(covariance)

    def errors(batch: Array) -> Array:
        """The errors of prediction, as [factor, target]."""
        matrices = np.tensordot(variances, covariance_parts(covariance, batch), (0, 1))
        given = np.where(batch >= 0, values[batch], 0)[:, :-1, None]
        diagonal, known = noise[batch[:, :-1], None] * np.eye(count), matrices[:, :-1, :-1]
        solved = np.stack([np.linalg.solve(known + f**2 * diagonal, given) for f in FACTORS])
        return (matrices[:, -1:, :-1] @ solved)[..., 0, 0] - values[batch[:, -1]]

    batches = np.split(members, range(BLOCKS_PER_BATCH, len(members), BLOCKS_PER_BATCH))
    squares = np.hstack(in_threads(errors, batches)) ** 2 @ weights
    return float(FACTORS[np.argmax(squares <= _AS_GOOD * squares.min())]), float(squares.min())


def _targets(tree: KDTree, values: Array) -> tuple[Array, Array]:
    """Draw the data to predict, and give each its weight in the sum of squared errors.

    Most of the error is where the field is rough, so more are drawn there, each with less weight.
    """
    random = np.random.default_rng(0)
    screened = random.permutation(len(values))[:_SCREENED]
    near = tree.query(tree.data[screened], min(_ROUGHNESS_FROM, len(values)), workers=-1)[1]
    roughness = values[near].var(axis=1) + 1e-30
    chance = np.minimum((0.2 + 0.8 * roughness / roughness.mean()) * _SAMPLED / len(screened), 1)
    is_drawn = random.random(len(screened)) < chance
    return screened[is_drawn], 1 / chance[is_drawn]
