"""The assembly of one model of Gauss coefficients from several data sets."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.harmonics.gauss import vector_order
from jaxmag.inversion.joint.operator import joint_operator
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.stages.thresholds import ScaledThresholds, local_sizes
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.operators import LinearOperator, Scaled
from jaxmag.solvers.problem import Preconditioner, Problem

# Anomalies are strong where their rms is this many times the median size of their data set's.
_STRONG = 3.0


@dataclass(frozen=True, kw_only=True)
class JointAssembly(Assembly):
    """Its `prior` knows the data sets. Their false fields follow the basis's parameters."""

    _usual_amplification: ClassVar[dict[bool, float]] = {True: 25}

    @property
    def field_size(self) -> int:
        return self.basis.size + int(sum(own.false_size for own in self.prior.sets))

    def checked(self) -> Assembly:
        if self.placement.processes.size > 1:
            raise InputError("--basis harmonics runs in one process, on one device or several.")
        return (
            replace(self, method="fast").checked() if self.method == "auto" else super().checked()
        )

    def plan_forward(self, data: Observations, accuracy: float | None = None) -> LinearOperator:
        prior, accuracy = self.prior, accuracy or self.accuracy * self.refinement
        amplitude = prior.usual_amplitude()
        return joint_operator(prior.basis, prior.sets, data, self.method, accuracy, amplitude)

    def typical_model(self) -> Array:
        n = vector_order(self.prior.basis.lowest, self.prior.basis.highest)[1]
        sizes = self.prior.usual_amplitude()[n] / np.sqrt((n + 1) * (2 * n + 1))
        return np.resize(super().typical_model() * sizes, self.field_size)

    def plan_penalised(self) -> LinearOperator:
        """The run puts the prior's factors in."""
        return Scaled(np.ones(self.field_size))

    def with_prior(self, problem: Problem, at: Progress) -> Problem:
        """The problem, with the prior that the run has come to."""
        penalised, diagonal = self.prior.penalty(at)
        problem = replace(problem, penalised=self.placed_penalty(penalised))
        if diagonal is None:
            return problem
        if self.method == "dense":
            raise InputError("A prior that varies from place to place needs --method fast.")

        def stated(whole: Any) -> Any:
            return getattr(whole.preconditioner, "preconditioner", whole.preconditioner).penalty

        placed = self.placement.everywhere(diagonal)
        return eqx.tree_at(stated, problem, placed, is_leaf=lambda node: node is None)

    def suited(self, misfit: Misfit) -> Misfit:
        """Near the surface the threshold grows with the anomalies all around.

        The prior resists the strongest ones, and a fixed threshold would let it cut their peaks.
        """
        data, factors = self.data, np.ones(self.data.size)
        for own in self.prior.sets:
            rows = own.rows(data, self.basis.body.reference_radius_km)
            if not own.is_in_orbit and (usual := np.median(np.abs(data.values[rows]))):
                places = data.sites[data.record[rows]].cartesian()
                factors[rows] = local_sizes(places, data.values[rows] / (_STRONG * usual))
        return ScaledThresholds(misfit, self.placement.rows(factors, padding=1))

    def _area(self) -> Array:
        data, is_weighted = self.data, np.full(self.data.size, self.area_weights)
        for own in self.prior.sets:
            is_weighted |= own.is_grid and own.rows(data, self.basis.body.reference_radius_km)
        # A node on a pole still stands for a little area.
        area = np.maximum(np.cos(np.radians(data.positions.latitude)), 1e-3)
        return np.where(is_weighted, area[data.record], 1.0)

    def _preconditioner(
        self, data: Observations, weights: Array, whitening: Factor | None
    ) -> Preconditioner:
        own = self.prior.weigh(data, weights, whitening)
        return super()._preconditioner(data, weights, whitening) if self.method == "dense" else own

    @property
    def _is_sampled(self) -> bool:
        return False
