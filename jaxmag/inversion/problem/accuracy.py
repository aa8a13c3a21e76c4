"""How fine the fast operators must be for the model to meet its tolerance."""

import math
from dataclasses import dataclass, replace

# Rounding acts like an error of the operator of about this size.
_ROUNDING = {"float64": 1e-15, "float32": 2e-7}
# No fast operator can be planned finer than this.
_FINEST = {"float64": 1e-10, "float32": 5e-7}
# The data's operator may take up this much of the tolerance. The parts add as squares.
_DATA_SHARE = 0.5
# The penalty's operator may take up this much.
_PENALTY_SHARE = 0.4
# The minimiser moves by about this many times the error of the penalty's operator.
_PENALTY_AMPLIFICATION = 4
# So that operator may be rougher than the data's, by up to this factor.
_PENALTY_LENIENCE = 10
# Beyond this error it would no longer measure the surface field.
_ROUGHEST_PENALTY = 0.01
# A new plan and its compiling are dear, so an error within this factor of the need is let pass.
_REPLANNING_MARGIN = 1.4
# A second, rougher operator shapes the steps once the data's had to be refined by this factor.
_REFINEMENT_WORTH_A_SECOND_PLAN = 0.25
# Newton's steps are solved to 3%. A rough operator that bent them far more would add iterations.
_LARGEST_STEP_ERROR = 0.05
# A rougher operator than this is hardly cheaper, since its grid must still hold every degree.
_ROUGHEST_STEPS = 2e-3


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """Relative rms errors. `stated` is the user's, and `refinement` the factor that it needed.

    Only fast operators have an error beyond rounding. A `tolerance` of 1 asks for no refinement.
    """

    stated: float
    precision: str
    is_fast: bool
    tolerance: float = 1.0
    refinement: float = 1.0
    step_lenience: float = 1.0

    @property
    def of_steps(self) -> float:
        """What an operator that only shapes the steps is planned for."""
        return max(self.stated, min(self.stated * self.step_lenience, _ROUGHEST_STEPS))

    @property
    def of_data(self) -> float:
        """What the data's operator is planned for."""
        return self.stated * self.refinement

    @property
    def of_penalty(self) -> float:
        """What the operator of a surface penalty is planned for."""
        needed = _PENALTY_SHARE * self.tolerance / _PENALTY_AMPLIFICATION
        needed = max(needed, _FINEST[self.precision])
        return min(_PENALTY_LENIENCE * self.stated, _ROUGHEST_PENALTY, needed)

    @property
    def error(self) -> float:
        """That of the data's operator, with rounding."""
        return max(self.of_data if self.is_fast else 0, _ROUNDING[self.precision])

    def suits_rough_steps(self, uses_splitting: bool) -> bool:
        """Whether an operator of the accuracy `of_steps` should shape the steps.

        The gradient still comes from the fine one, so the minimiser is the same. The steps for L1
        are far rougher than Newton's, and do not mind how much its error is amplified.
        """
        if self.refinement > _REFINEMENT_WORTH_A_SECOND_PLAN:
            return False
        amplification = _DATA_SHARE * self.tolerance / self.of_data
        is_at_finest = self.of_data < _REPLANNING_MARGIN * _FINEST[self.precision]
        is_close = amplification * self.of_steps <= _LARGEST_STEP_ERROR and not is_at_finest
        return uses_splitting or is_close

    def distance(self, amplification: float, has_surface_penalty: bool) -> float:
        """How far the operators' errors move the minimiser."""
        is_rough = self.is_fast and has_surface_penalty
        of_penalty = _PENALTY_AMPLIFICATION * self.of_penalty if is_rough else 0
        return math.hypot(amplification * self.error, of_penalty)

    def refined(self, amplification: float) -> "Accuracy":
        """Fine enough for an error that is amplified so much. Itself, if it is already."""
        needed = max(_DATA_SHARE * self.tolerance / max(amplification, 1), _FINEST[self.precision])
        if not self.is_fast or self.error <= _REPLANNING_MARGIN * needed:
            return self
        return replace(self, refinement=needed / self.stated)
