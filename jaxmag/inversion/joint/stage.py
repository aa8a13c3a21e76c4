"""How a joint model's prior is fitted on the way: in turns with the sigmas, and then on its own."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.joint.prior import SpectralPrior
from jaxmag.inversion.limits import ROUGH_CHANGE
from jaxmag.inversion.stages.stage import Stage, unless_cut_short
from jaxmag.inversion.stages.step import Next, Step
from jaxmag.inversion.stages.thresholds import local_sizes, scale_thresholds
from jaxmag.inversion.stages.tuning import NewSigmas, Settled, Tuning
from jaxmag.inversion.state import RunState, data_rms
from jaxmag.observations.data import Observations
from jaxmag.solvers.evidence import LEAST_NOISE

# While the sigmas still fall below this share of the last ones, the model is too damped to tell
# anything of the prior.
_FALL_TO_RETUNE = 0.6
# Once they keep this share, they have settled.
_FALL_TO_END = 0.96
# The prior has settled once its logarithm moves by less than this.
_SETTLED_MOVE = 0.05
# A parameter is ruled out when its prior sigma shrinks by this factor in one round.
_RULED_OUT = 10
# Anomalies are strong where their rms is this many times the median size of their data set's.
_STRONG = 3.0


@dataclass(frozen=True)
class InTurns(Tuning):
    """Sigmas and a fitted prior depend on each other, so they are found in turns."""

    prior: SpectralPrior

    def opening_strength(self, run: RunState) -> float:
        # The user's strength scales the prior only once that is fitted.
        return 1.0

    def after_step(self, run: RunState, step: Step, settled: Settled) -> bool:
        # Only the residuals are wanted, and one step settles those.
        return True

    def after_sigmas(self, run: RunState, sigmas: NewSigmas) -> Next:
        fall = self.prior.largest_fall(run.assembly.data, sigmas.ratio)
        is_exact = np.median(run.sigma) < LEAST_NOISE * data_rms(run.assembly.values)
        has_settled = fall > _FALL_TO_END or is_exact
        if not has_settled and len(run.progress.history) < run.limits.max_iterations:
            if fall > _FALL_TO_RETUNE:
                run.progress = self.prior.retuned(run.progress)[0]
            return Next.AGAIN
        sigmas.find_correlation()
        return Next.ON if has_settled else Next.UNSETTLED


class PriorStage(Stage):
    """After each step, the prior becomes the likeliest one for the present model."""

    name: ClassVar[str] = "prior"

    def __init__(self, prior: SpectralPrior, data: Observations) -> None:
        self._prior = prior
        self._threshold_factors = _threshold_factors(prior, data)
        self._posed_factors: Array | float = np.inf

    def pose(self, run: RunState) -> None:
        scale_thresholds(run, self._threshold_factors)
        run.progress = self._prior.started(run.progress)
        self._pose_prior(run)

    def open(self, run: RunState) -> None:
        run.update(strength=InTurns(self._prior).opening_strength(run))

    def after_step(self, run: RunState, step: Step) -> bool:
        progress, move = self._prior.retuned(run.progress)
        is_done = bool(step.change < ROUGH_CHANGE and move < _SETTLED_MOVE and step.state.solved)
        run.progress = self._prior.settled(progress) if is_done else progress
        self._pose_prior(run)
        return is_done

    def close(self, run: RunState, step: Step) -> Next:
        return unless_cut_short(run)

    def _pose_prior(self, run: RunState) -> None:
        penalised, diagonal = self._prior.penalty(run.progress)
        run.problem = replace(run.problem, penalised=run.assembly.placed_penalty(penalised))
        if diagonal is not None:
            if run.assembly.method == "dense":
                raise InputError("A prior that varies from place to place needs --method fast.")
            run.problem = eqx.tree_at(
                _preconditioners_penalty,
                run.problem,
                run.placement.everywhere(diagonal),
                is_leaf=lambda node: node is None,
            )
        earlier, self._posed_factors = self._posed_factors, self._prior.factors(run.progress)
        # What the prior now rules out would swamp the next step's measure of its own progress.
        if (is_dropped := self._posed_factors > _RULED_OUT * earlier).any():
            parameters = run.progress.parameters
            is_dropped = np.pad(is_dropped, (0, len(parameters) - len(is_dropped)))
            run.set_parameters(np.where(is_dropped, 0, parameters))


def _preconditioners_penalty(problem: Any) -> Any:
    """With offsets or an external field, the basis's preconditioner is wrapped in theirs."""
    outer = problem.solver.preconditioner
    return getattr(outer, "preconditioner", outer).penalty


def _threshold_factors(prior: SpectralPrior, data: Observations) -> Array:
    """Near the surface the misfit's threshold grows with the anomalies all around.

    The prior resists the strongest ones, and a fixed threshold would let it cut their peaks.
    """
    factors = np.ones(data.size)
    for data_set in prior.sets:
        rows = data_set.rows(data, prior.basis.body.reference_radius_km)
        if not data_set.is_in_orbit and (usual := np.median(np.abs(data.values[rows]))):
            places = data.sites[data.record[rows]].cartesian()
            factors[rows] = local_sizes(places, data.values[rows] / (_STRONG * usual))
    return factors
