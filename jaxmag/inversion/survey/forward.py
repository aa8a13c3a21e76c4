"""The forward model of a survey's layers."""

from dataclasses import dataclass, field

from jaxmag.inversion.problem.forward import ForwardModel, WeightedData
from jaxmag.solvers.covariance.scattered import ScatteredFactor


@dataclass(frozen=True)
class SurveyModel(ForwardModel):
    """Its `factor` of the data's covariance has the drifts and offsets, unlike the basis's."""

    factor: ScatteredFactor = field(kw_only=True)

    def preconditioner(self, weighted: WeightedData) -> ScatteredFactor:
        return self.factor
