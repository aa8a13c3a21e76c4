"""A survey's errors along its lines, as random curves that are estimated with the field.

A survey is solved in data space, where whitening would undo the preconditioner. So its
correlated errors are nuisance terms: quadratic B-splines along each line, with a prior.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmag.arrays import Array, total
from jaxmag.inversion.problem.nuisance import Terms
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.observations.tracks import distance_along
from jaxmag.solvers.covariance.scattered import SummedCovariance

# The mean along a line of the sum of the squared quadratic B-splines, which is 11 / 20.
_MEAN_SQUARE = 0.55
NO_LINES = "A survey's errors are correlated along its lines: it needs a line column."


def drift_terms(data: Observations, is_low: Array, knots_km: Any) -> Terms | None:
    """The drifts' splines on the records in `is_low` that have a line, or None if none has.

    `knots_km` may differ by record, and each line takes its median. They are scaled so that
    independent coefficients with an rms of 1 give a drift with an rms of 1.
    """
    rows = np.flatnonzero((is_low & (data.line_codes() >= 0))[data.record])
    if not len(rows):
        return None
    record = data.record[rows]
    line = joint_codes(data.platform[record], data.line_codes()[record], data.component[rows])
    knots = pd.Series(np.broadcast_to(knots_km, data.records)[record]).groupby(line).median()
    place = distance_along(line, data.sites[record].cartesian()) / knots.to_numpy()[line]
    knot, offset = np.round(place).astype(int), place - np.round(place)
    counts = pd.Series(knot).groupby(line).max().to_numpy() + 3
    first, entries = np.full(data.size, -1, np.int32), np.zeros((data.size, 3))
    first[rows] = (np.cumsum(counts) - counts)[line] + knot
    entries[rows] = np.column_stack(
        [(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2]
    )
    return Terms(
        "drifts", first, entries / _MEAN_SQUARE**0.5, pd.DataFrame(index=range(counts.sum()))
    )


class WithDrifts(eqx.Module):
    """A covariance with one more part for each set of drifts.

    `first` [part, datum] and `entries` [part, datum, 3] are those of the drifts' `Terms`.
    """

    covariance: SummedCovariance
    first: Array
    entries: Array

    @classmethod
    def of(cls, covariance: SummedCovariance, drifts: list[Terms]) -> SummedCovariance:
        if not drifts:
            return covariance
        return cls(
            covariance, *(np.stack([getattr(d, n) for d in drifts]) for n in ("first", "entries"))
        )

    def parts(self, members: Array) -> Array:
        return jnp.concatenate([self.covariance.parts(members), self._drift_parts(members)])

    def summed(self, members: Array, variances: Array) -> Array:
        other_variances, drift_variances = jnp.split(variances, [len(variances) - len(self.first)])
        drifts = jnp.sum(drift_variances[:, None, None, None] * self._drift_parts(members), axis=0)
        return self.covariance.summed(members, other_variances) + drifts

    def _drift_parts(self, members: Array) -> Array:
        first, entries = (jnp.asarray(part)[:, members] for part in (self.first, self.entries))
        apart = first[..., :, None] - first[..., None, :]
        return total(
            jnp.where(apart == j - i, entries[..., :, None, i] * entries[..., None, :, j], 0)
            for i in range(3)
            for j in range(3)
        )
