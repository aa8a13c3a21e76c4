"""A robust misfit whose threshold grows where the values are large all around.

With a factor f for each datum, the cost of a scaled residual r is f^2 cost(r / f). A survey's
residuals are far larger over strong, shallow sources than elsewhere. One threshold would take
those anomalies for outliers and cut their peaks.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxmag.arrays import Array
from jaxmag.inversion.stages.stage import Stage
from jaxmag.inversion.stages.step import Next, Step
from jaxmag.inversion.state import RunState
from jaxmag.solvers.misfits import Misfit

# Enough neighbours that a few spikes among them do not count, and few enough to follow one anomaly.
_NEIGHBOURS = 24
# Their typical size is this quantile of their magnitudes, which ignores the largest quarter.
_QUANTILE = 0.75
# That quantile of the magnitude of a standard normal variable.
_NORMAL_QUANTILE = 1.15
# A factor so large that the misfit is least squares.
_NO_THRESHOLD = 1e6
# Smaller residuals than this many sigmas have their full weight anyway.
_SMALL = 0.75


class LocalThresholds(Misfit):
    """`misfit`, with its threshold times a factor for each row."""

    misfit: Misfit
    factors: Array

    def cost(self, scaled: Array) -> Array:
        return self.factors**2 * self.misfit.cost(scaled / self.factors)

    def weight(self, scaled: Array) -> Array:
        return self.misfit.weight(scaled / self.factors)

    def curvature(self, scaled: Array) -> Array:
        return self.misfit.curvature(scaled / self.factors)

    def start(self) -> Misfit:
        start = self.misfit.start()
        return self if start is self.misfit else replace(self, misfit=start)

    def settings(self) -> dict[str, Any]:
        return self.misfit.settings()


class ThresholdStage(Stage):
    """A least-squares fit, whose residuals set the factors."""

    name: ClassVar[str] = "thresholds"

    def is_needed(self, run: RunState) -> bool:
        return run.errors.is_robust

    def pose(self, run: RunState) -> None:
        data, fitted = run.assembly.data, run.progress.sigma_parameters
        factors: Array = np.full(data.size, _NO_THRESHOLD)
        if fitted is not None:
            places = data.sites.cartesian()[data.record]
            factors = local_sizes(places, run.residuals_of(fitted) / run.sigma)
        scale_thresholds(run, factors)

    def close(self, run: RunState, step: Step) -> Next:
        run.update(sigma_parameters=run.progress.parameters)
        self.pose(run)
        return Next.ON


def scale_thresholds(run: RunState, factors: Array) -> None:
    """Give the run's problem these factors, one for each datum."""
    misfit = LocalThresholds(run.misfit, run.placement.rows(factors, padding=1))
    run.problem = replace(run.problem, misfit=misfit)


def local_sizes(places: Array, scaled: Array) -> Array:
    """The robust rms of the values around each large one, and at least 1."""
    # Few inversions need SciPy's trees, which load slowly.
    from scipy.spatial import KDTree

    sizes = np.abs(scaled)
    large, factors = np.flatnonzero(sizes > _SMALL), np.ones(len(sizes))
    ranks = np.arange(1, min(_NEIGHBOURS, len(sizes)) + 1)
    near = KDTree(places, balanced_tree=False).query(places[large], ranks, workers=-1)[1]
    typical = np.sort(sizes[near], axis=1)[:, int(_QUANTILE * len(ranks))]
    factors[large] = np.maximum(typical / _NORMAL_QUANTILE, 1)
    return factors
