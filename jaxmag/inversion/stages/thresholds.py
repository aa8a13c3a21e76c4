"""A robust misfit whose threshold grows where the residuals are large all around.

A survey's residuals are far larger over strong, shallow sources than elsewhere. One threshold
would take those anomalies for outliers and cut their peaks.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.observations.data import Observations
from jaxmag.solvers.misfits import Misfit

_NEIGHBOURS, _QUANTILE, _NORMAL_QUANTILE = 24, 0.75, 1.15
_NO_THRESHOLD = 1e6
# Smaller residuals than this many sigmas have their full weight anyway.
_SMALL = 0.75


class ScaledThresholds(Misfit):
    """`misfit`, with its threshold times a factor for each row."""

    misfit: Misfit
    factors: Any = 1.0

    def cost(self, scaled: Array) -> Array:
        return self.factors**2 * self.misfit.cost(scaled / self.factors)

    def weight(self, scaled: Array) -> Array:
        return self.misfit.weight(scaled / self.factors)

    def start(self) -> Misfit:
        start = self.misfit.start()
        return self if start is self.misfit else replace(self, misfit=start)

    def settings(self) -> dict[str, Any]:
        return self.misfit.settings()


class LocalThresholds(ScaledThresholds):
    """With factors that a stage of the run finds."""

    def suited_to(self, data: Observations, scaled: Array | None) -> "LocalThresholds":
        """Given the residuals of a least-squares fit in sigmas. With none, it is that fit's."""
        if scaled is None:
            return replace(self, factors=np.full(data.size, _NO_THRESHOLD))
        return replace(self, factors=local_sizes(data.sites.cartesian()[data.record], scaled))


def local_sizes(places: Array, scaled: Array) -> Array:
    """The robust rms of the values around each large one, and at least 1."""
    # Every inversion loads this module, and few need SciPy's trees, which load slowly.
    from scipy.spatial import KDTree

    sizes = np.abs(scaled)
    large, factors = np.flatnonzero(sizes > _SMALL), np.ones(len(sizes))
    ranks = np.arange(1, min(_NEIGHBOURS, len(sizes)) + 1)
    near = KDTree(places, balanced_tree=False).query(places[large], ranks, workers=-1)[1]
    typical = np.sort(sizes[near], axis=1)[:, int(_QUANTILE * len(ranks))]
    factors[large] = np.maximum(typical / _NORMAL_QUANTILE, 1)
    return factors
