"""How the penalty is kept or tuned while the sigmas and the error model are being found.

An automatic strength maximises the evidence, by the fixed-point iteration of MacKay (1992):
strength = noise variance x degrees of freedom / sum of the squared parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array
from jaxmag.inversion.limits import ROUGH_CHANGE
from jaxmag.inversion.stages.step import Next, Step
from jaxmag.inversion.state import RunState
from jaxmag.solvers.evidence import Evidence, Freedom, evidence, first_strength
from jaxmag.solvers.penalties import Penalty

# A model with fewer degrees of freedom is as good as zero.
LEAST_FREEDOM = 0.05
# In log(strength). The evidence of a model that is far from settled is not to be trusted further.
_LARGEST_MOVE = 3.0
# A secant may scale the proposed move within these limits, since the probes make it noisy.
_SECANT_FACTORS = (0.5, 3)
# A given strength damps harder while the sigmas are too large. So they are estimated again if
# the first estimate takes them below this share of the data's size.
_FIRST_SIGMA_FALL = 0.5
# And from then on, until they no longer fall below this share of the last estimate.
_LATER_SIGMA_FALL = 0.9
# The key in `Progress.stage_state` of the last probes, after the name of their stage.
_FREEDOM = "freedom"


class Settled(NamedTuple):
    """The field's relative `change` and the `move` of log(strength) that end a stage."""

    change: float
    move: float

    @classmethod
    def within(cls, tolerance: float) -> "Settled":
        """A model has about a tenth of its last step to go, and moves a third as its strength."""
        return cls(10 * tolerance, 3 * tolerance)


class NewSigmas(NamedTuple):
    """`ratio` is each datum's new sigma over its old one.

    `find_correlation` tests the errors, fits their model if they are correlated, and says so.
    """

    ratio: Array
    is_first_estimate: bool
    find_correlation: Callable[[], bool]


def evidence_of(run: RunState, step: Step, error: float) -> Evidence:
    """From the stage's last probes, if they give the degrees of freedom to this relative error."""
    kept = run.progress.stage_state.get(_FREEDOM)
    freedom = Freedom(*kept[1:]) if kept and kept[0] == step.entry["stage"] else None
    allowed = error if run.assembly.shortcuts else 0
    if freedom is None or not freedom.error_at(step.sums.damping) < allowed:
        freedom = step.probed[0]
        kept = [step.entry["stage"], *freedom]
        run.update(stage_state=run.progress.stage_state | {_FREEDOM: kept})
    return evidence(step.sums, freedom, step.problem.free_terms)


class Tuning:
    """A way to treat the penalty in the early stages."""

    def opening_strength(self, run: RunState) -> float:
        """That with which a stage begins."""
        raise NotImplementedError

    def after_step(self, run: RunState, step: Step, settled: Settled) -> bool:
        """Tune the penalty if need be, and say whether the stage is done."""
        raise NotImplementedError

    def after_sigmas(self, run: RunState, sigmas: NewSigmas) -> Next:
        """Whether they are final. If so, `sigmas.find_correlation` must have been called."""
        sigmas.find_correlation()
        return Next.ON


class GivenStrength(Tuning):
    """The user's strength, or what the penalty makes of it for its start model."""

    def opening_strength(self, run: RunState) -> float:
        return float(run.start_penalty.strength)

    def after_step(self, run: RunState, step: Step, settled: Settled) -> bool:
        return step.change < ROUGH_CHANGE

    def after_sigmas(self, run: RunState, sigmas: NewSigmas) -> Next:
        # A model of correlated errors takes the place of the sigmas.
        if sigmas.find_correlation() or not (run.progress.strength and run.progress.converged):
            return Next.ON
        logs = np.log(sigmas.ratio)[np.isnan(run.assembly.data.sigma)]
        total, count = run.placement.processes.total(np.array([logs.sum(), len(logs)]))
        limit = _FIRST_SIGMA_FALL if sigmas.is_first_estimate else _LATER_SIGMA_FALL
        has_room = len(run.progress.history) < run.limits.max_iterations
        return Next.AGAIN if np.exp(total / count) < limit and has_room else Next.ON


class ByEvidence(Tuning):
    """The strength takes one step of MacKay's iteration after each step of the model."""

    def opening_strength(self, run: RunState) -> float:
        if run.progress.strength is not None:
            return run.progress.strength
        return float(first_strength(run.posed(*run.rough_objective()), run.residual))

    def after_step(self, run: RunState, step: Step, settled: Settled) -> bool:
        present, found = float(step.problem.penalty.strength), evidence_of(run, step, settled.move)
        freedom, proposed = found.freedom, float(np.log(found.strength / present))
        move = proposed * _lengthening(run, present, proposed, found.slope)
        move = float(np.clip(move, -_LARGEST_MOVE, 0 if freedom < LEAST_FREEDOM else _LARGEST_MOVE))
        strength = present * float(np.exp(move))
        run.update(strength=strength, proposed_change=proposed, degrees_of_freedom=freedom)
        return step.change < settled.change and abs(move) < settled.move


def _lengthening(run: RunState, present: float, proposed: float, slope: float) -> float:
    """The proposals only creep toward their fixed point, so each move is this many times one."""
    progress, earlier = run.progress, run.progress.proposed_change
    if progress.iteration > 0 and proposed * earlier > 0 and abs(proposed) < abs(earlier):
        last_move = np.log(present / progress.history[-1]["strength"])
        # A proposal from a model that was still far from settled would mislead the secant.
        if progress.history[-1]["change"] < ROUGH_CHANGE or not run.assembly.shortcuts:
            return float(np.clip(last_move / (earlier - proposed), *_SECANT_FACTORS))
    # For a model that is typical of its prior, a proposal goes 1 + slope of the way.
    return 1 / max(1 + slope, 1 / _SECANT_FACTORS[1]) if run.assembly.shortcuts else 1


def usual_tuning(penalty: Penalty) -> Tuning:
    """That of a plan which names none."""
    return ByEvidence() if penalty.is_automatic else GivenStrength()
