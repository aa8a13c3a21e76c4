"""The forward model of one set of Gauss coefficients that several data sets see."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.basis import MatrixFree
from jaxmag.harmonics.gauss import vector_order
from jaxmag.inversion.joint.operator import joint_operator
from jaxmag.inversion.joint.prior import SpectralPrior
from jaxmag.inversion.problem.forward import ForwardModel, WeightedData
from jaxmag.inversion.progress import Progress
from jaxmag.observations.data import Observations
from jaxmag.solvers.linear.model_space import ModelSpace
from jaxmag.solvers.linear.solver import LinearSolver
from jaxmag.solvers.operators import LinearOperator
from jaxmag.solvers.penalties import Penalty

# Half that of monopoles, since the prior holds the degrees that the data barely see.
_USUAL_AMPLIFICATION = 25
# A grid's node on a pole still stands for a little area.
_LEAST_AREA = 1e-3


@dataclass(frozen=True)
class JointModel(ForwardModel):
    """Its `prior` knows the data sets. Their false fields follow the basis's parameters."""

    prior: SpectralPrior = field(kw_only=True)

    # A prior that varies from place to place has no dense form.
    usual_method: ClassVar[MatrixFree] = "fast"
    # Its minimiser is far less sensitive to the operator's error than that of monopoles.
    step_lenience: ClassVar[float] = 15.0
    # Its data are sorted into sets by their heights, on the host.
    is_traceable: ClassVar[bool] = False
    # The rounds that estimate the prior add about half as many steps as the final solve takes.
    products_factor: ClassVar[float] = 1.5

    @property
    def size(self) -> int:
        return self.basis.size + int(sum(data_set.false_size for data_set in self.prior.sets))

    @property
    def suits_sampled_rows(self) -> bool:
        return False

    def check(self, data: Observations) -> None:
        """The data were checked as they were sorted into sets."""

    def covers(self, data: Observations) -> Array:
        radius_km = self.basis.body.reference_radius_km
        return np.any([data_set.rows(data, radius_km) for data_set in self.prior.sets], axis=0)

    def operator(self, data: Observations, method: str, accuracy: float) -> LinearOperator:
        prior = self.prior
        amplitude = prior.usual_amplitude()
        return joint_operator(prior.basis, prior.sets, data, method, accuracy, amplitude)

    def penalty_weights(self) -> Array:
        """`PriorStage` puts the prior's factors in their place."""
        return np.ones(self.size)

    def area(self, data: Observations) -> Array:
        is_weighted = np.full(data.size, self.area_weights)
        for data_set in self.prior.sets:
            if data_set.is_grid:
                is_weighted |= data_set.rows(data, self.basis.body.reference_radius_km)
        area = np.maximum(np.cos(np.radians(data.positions.latitude)), _LEAST_AREA)
        return np.where(is_weighted, area[data.record], 1.0)

    def solver(self, weighted: WeightedData) -> LinearSolver:
        # The prior's fit needs these weights even where the dense method brings a preconditioner.
        approximate = self.prior.weigh(
            weighted.data, weighted.weights, weighted.whitening, weighted.shortcuts
        )
        return ModelSpace(weighted.exact or approximate)

    def typical_parameters(self) -> Array:
        n = vector_order(self.prior.basis.lowest, self.prior.basis.highest)[1]
        sizes = self.prior.usual_amplitude()[n] / np.sqrt((n + 1) * (2 * n + 1))
        return np.resize(self.basis._typical_parameters() * sizes, self.size)

    def usual_amplification(self, data: Observations, penalty: Penalty, may_whiten: bool) -> float:
        return _USUAL_AMPLIFICATION

    def amplification(self, progress: Progress, sigma: Array, strength: float) -> float:
        return self.prior.amplification(progress, strength)

    def identity(self) -> dict[str, Any]:
        # A file may be renamed or moved between two parts of a run.
        sets = [repr(replace(data_set, name="")) for data_set in self.prior.sets]
        return super().identity() | {"the data sets": sets}
