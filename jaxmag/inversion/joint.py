"""The assembly of one model of Gauss coefficients from several data sets."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.assembly import Assembly
from jaxmag.inversion.joint_operator import joint_operator
from jaxmag.observations.data import Observations
from jaxmag.solvers.operators import LinearOperator, Scaled
from jaxmag.solvers.problem import Preconditioner
from jaxmag.solvers.whitening import Factor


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

    def plan_penalised(self) -> LinearOperator:
        """The run puts the prior's factors in."""
        return Scaled(np.ones(self.field_size))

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
