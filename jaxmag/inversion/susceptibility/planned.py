"""A susceptibility inversion behind the interface of `Inversion`."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, is_traced, to_device
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.susceptibility.problem import Terms
from jaxmag.inversion.susceptibility.solve import CrustSolver
from jaxmag.inversion.traced.changes import Changes, Solved, by_datum, checked_weights
from jaxmag.inversion.traced.inversion import Inversion
from jaxmag.observations.data import Observations


@dataclass(frozen=True, kw_only=True, eq=False)
class CrustPlan:
    """The arguments of `invert_susceptibility`. `stopping` has those that `CrustSolver` takes."""

    crust: Tesseroids
    data: GaussCoefficients | Observations
    start: Array
    terms: Terms
    dtype: Any
    stopping: dict[str, Any]

    def posed(self) -> CrustSolver:
        problem = self.terms.problem(self.crust, self.data, self.start)
        problem, start = to_device((problem, self.start), self.dtype)
        return CrustSolver(crust=self.crust, problem=problem, start=start, **self.stopping)

    def inversion(self) -> Inversion:
        return Inversion._of(_PlannedCrust(self), "direct")

    def changed(self, changes: Changes) -> "CrustPlan":
        unused = ("omega", "penalty", "errors")
        if changes.samples or any(getattr(changes, name) is not None for name in unused):
            raise InputError("A susceptibility inversion has no omega, penalty, errors or samples.")
        crust: Any = changes.basis or self.crust
        if (crust.stored_name, crust.size) != (self.crust.stored_name, self.crust.size):
            raise InputError(f"The basis must keep its {self.crust.size} tesseroids.")
        return replace(self, crust=crust, data=self._data(changes), terms=self._terms(changes))

    def _data(self, changes: Changes) -> GaussCoefficients | Observations:
        data = self.data
        if isinstance(data, Observations):
            return data.updated(values=changes.values, sigma=changes.sigma, sites=changes.sites)
        if changes.sigma is not None or changes.sites is not None:
            raise InputError("These data are Gauss coefficients, which have no sigmas or sites.")
        if changes.values is None:
            return data
        vector = by_datum("values", changes.values, len(data.to_vector()), float)
        return GaussCoefficients.from_vector(vector, reference_radius_km=data.reference_radius_km)

    def _terms(self, changes: Changes) -> Terms:
        terms = self.terms
        if not terms.damping and changes.penalty_weights is not None:
            raise InputError("penalty_weights act on the damping, and this fit has none.")
        if changes.penalty_weights is not None:
            weights = checked_weights(changes.penalty_weights, self.crust.size, float)
            terms = replace(terms, cell_weights=weights)
        if changes.strength is None:
            return terms
        if not (terms.damping or terms.smoothing):
            raise InputError("strength scales the damping and smoothing, and this fit has neither.")
        root = changes.strength**0.5
        return replace(
            terms,
            damping=terms.damping and root * terms.damping,
            smoothing=terms.smoothing and root * terms.smoothing,
        )


class _PlannedCrust(eqx.Module):
    plan: CrustPlan = eqx.field(static=True)

    @property
    def penalty_positions(self) -> Positions:
        return self.plan.crust.centres

    @property
    def reach_km(self) -> Array:
        data = self.plan.data
        return np.full(data.sites.size if isinstance(data, Observations) else 0, np.inf)

    def solve(self, changes: Changes) -> Solved:
        posed = self.plan.changed(changes).posed()
        if is_traced(posed.problem):
            fit = posed.traced()
        else:
            fit = posed.solve(Progress(self.plan.start), lambda progress: None)
        status = map(jnp.asarray, (fit.converged, fit.iterations, 0, fit.distance))
        return Solved(fit.model, *status)
