"""The stages of a joint model, whose prior is fitted to the data on the way."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.run import ROUGH_CHANGE, Run, data_rms
from jaxmag.solvers import irls
from jaxmag.solvers.evidence import LEAST_NOISE, Evidence
from jaxmag.solvers.problem import Problem

# The prior joins in once the sigmas fall by less than the first, and at the second both end.
_FALLS = (0.6, 0.96)
# It has settled once its logarithm moves by less than this.
_MOVE, _RULED_OUT = 0.05, 10


class RunWithPrior(Run):
    """For a `JointAssembly`."""

    _assembly: Any
    _own_stages = ("prior",)
    _factors: Any = np.inf

    def _weigh(self) -> None:
        super()._weigh()
        self._set_prior(self._assembly.prior.started(self.progress))

    def _set_prior(self, at: Progress) -> None:
        """Put the prior that it holds into the problem, and make it the run's progress."""
        self._problem = self._assembly.with_prior(self._problem, at)
        before, self._factors = self._factors, self._assembly.prior.factors(at)
        # What it now rules out would swamp the next step's measure of its own progress.
        if (is_dropped := self._factors > _RULED_OUT * before).any():
            is_dropped = np.pad(is_dropped, (0, len(at.parameters) - len(is_dropped)))
            at = replace(at, parameters=np.where(is_dropped, 0, at.parameters))
            self._residual = self._residual_of(at.parameters)
        self.progress = at

    def _given_strength(self, stage: str) -> float:
        """It scales the prior only once that is fitted."""
        return super()._given_strength(stage) if stage in ("start", "final") else 1.0

    def _tune(
        self, stage: str, problem: Problem, state: irls.State, change: float
    ) -> tuple[irls.State, bool, Evidence | None]:
        if stage == "start":
            return super()._tune(stage, problem, state, change)
        if stage != "prior":
            # Only the residuals are wanted, and one step settles those.
            return state, True, None
        prior, parameters = self._assembly.prior, np.asarray(state.parameters, float)
        at, move = prior.retuned(replace(self.progress, parameters=parameters))
        converged = bool(change < ROUGH_CHANGE and move < _MOVE and state.solved)
        self._set_prior(prior.settled(at) if converged else at)
        start = self._number(self.progress.parameters)
        return state._replace(parameters=start, residual=self._residual), converged, None

    def _gauge(self, problem: Problem, parameters: Array) -> None:
        if self._amplification is None:
            strength = float(self._start.strength)
            self._amplification = self._assembly.prior.amplification(self.progress, strength)

    def _use_sigmas(self, at: Progress, state: irls.State, found: Evidence) -> None:
        before, self.sigma = self.sigma, self._plain_sigma()
        if self._goes_round_again(self.sigma / before):
            return
        if self._errors.tracked is None or not self._estimate_errors("sigma", state, found):
            self._weigh()

    def _goes_round_again(self, ratio: Array) -> bool:
        """Sigmas and a fitted prior depend on each other, so they are found in turns."""
        at, prior = self.progress, self._assembly.prior
        fall = prior.largest_fall(self._assembly.data, ratio)
        is_exact = np.median(self.sigma) < LEAST_NOISE * data_rms(self._assembly.values)
        if fall > _FALLS[1] or is_exact:
            return False
        if len(at.history) >= self._limits.max_iterations:
            self.progress = replace(at, unsettled_stage=at.stage - 1)
            return False
        at = prior.retuned(at)[0] if fall > _FALLS[0] else at
        self.progress = replace(at, stage=at.stage - 1)
        self._weigh()
        return True
