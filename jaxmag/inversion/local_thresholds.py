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


class LocalThresholds(Misfit):
    """`misfit`, with its threshold times a factor for each datum."""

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

    def suited_to(self, data: Observations, scaled: Array | None) -> "LocalThresholds":
        """Given the residuals of a least-squares fit in sigmas. With none, it is that fit's."""
        # Every inversion loads this module, and few need SciPy's trees, which load slowly.
        from scipy.spatial import KDTree

        if scaled is None:
            return replace(self, factors=np.full(data.size, _NO_THRESHOLD))
        places, sizes = data.sites.cartesian()[data.record], np.abs(scaled)
        large, factors = np.flatnonzero(sizes > _SMALL), np.ones(data.size)
        ranks = np.arange(1, min(_NEIGHBOURS, data.size) + 1)
        near = KDTree(places, balanced_tree=False).query(places[large], ranks, workers=-1)[1]
        typical = np.sort(sizes[near], axis=1)[:, int(_QUANTILE * len(ranks))]
        factors[large] = np.maximum(typical / _NORMAL_QUANTILE, 1)
        return replace(self, factors=factors)
