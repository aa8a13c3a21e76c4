"""The stages that learn the data's errors from the residuals of rough models."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxmag.inversion.limits import ROUGH_CHANGE
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.stages.stage import Stage
from jaxmag.inversion.stages.step import Next, Step
from jaxmag.inversion.stages.tuning import NewSigmas, Settled, Tuning, evidence_of
from jaxmag.inversion.state import RunState

# The sigmas rest only on the residuals, which move ten times less than the model does.
_SIGMA_TOLERANCE = 1e-2
# The error model is estimated twice, so each time log(strength) may still move by this much.
_ROUGH_MOVE = 0.3
# The degrees of freedom only scale the error model by their share of the data's, so that share may
# be out by this much.
_SHARE_ERROR = 0.01


@dataclass(frozen=True)
class _Tuned(Stage):
    """A stage that leaves the penalty to a `Tuning`."""

    tuning: Tuning

    def open(self, run: RunState) -> None:
        run.update(strength=self.tuning.opening_strength(run))

    def after_step(self, run: RunState, step: Step) -> bool:
        return self.tuning.after_step(run, step, Settled(ROUGH_CHANGE, _ROUGH_MOVE))


class SigmaStage(_Tuned):
    """Estimates the sigmas that the data lack, and tests the errors for correlation."""

    name: ClassVar[str] = "sigma"

    def is_needed(self, run: RunState) -> bool:
        return run.sigmas.is_needed

    def after_step(self, run: RunState, step: Step) -> bool:
        settled = Settled.within(max(run.limits.tolerance, _SIGMA_TOLERANCE))
        return self.tuning.after_step(run, step, settled)

    def close(self, run: RunState, step: Step) -> Next:
        leverage, earlier = step.probed[1], run.sigma
        leverage = run.placement.by_datum(leverage) if np.ndim(leverage) else np.asarray(leverage)
        is_first_estimate = run.progress.sigma_parameters is None
        run.update(
            sigma_parameters=run.progress.parameters,
            leverage=run.sigmas.leverage_by_type(leverage),
        )
        run.update_sigma()
        sigmas = NewSigmas(
            run.sigma / earlier, is_first_estimate, lambda: _find_correlation(run, step)
        )
        following = self.tuning.after_sigmas(run, sigmas)
        run.reweigh()
        return following if run.progress.converged else Next.UNSETTLED

    def reopened(self, progress: Progress) -> Progress:
        return replace(progress, error_model={})


class IndependentStage(_Tuned):
    """Where all the sigmas are given: a fit with independent errors, to test for correlation."""

    name: ClassVar[str] = "independent"

    def is_needed(self, run: RunState) -> bool:
        return run.errors.tracked is not None and not run.sigmas.is_needed

    def close(self, run: RunState, step: Step) -> Next:
        if _find_correlation(run, step):
            run.reweigh()
        return Next.ON


class CorrelatedStage(_Tuned):
    """Estimates the error model again, since a fit with independent errors took up part of them."""

    name: ClassVar[str] = "correlated"

    def is_needed(self, run: RunState) -> bool:
        return run.errors.tracked is not None

    def is_due(self, run: RunState) -> bool:
        return bool(run.progress.error_model)

    def close(self, run: RunState, step: Step) -> Next:
        _estimate_error_model(run, step)
        run.reweigh()
        return Next.ON


def _find_correlation(run: RunState, step: Step) -> bool:
    if run.errors.tracked is None:
        return False
    run.progress, is_correlated = run.errors.tested(run.progress, run.residuals())
    if is_correlated:
        _estimate_error_model(run, step)
    return is_correlated


def _estimate_error_model(run: RunState, step: Step) -> None:
    def freedom() -> float:
        error = _SHARE_ERROR * step.sums.rows / run.assembly.size
        return evidence_of(run, step, error).freedom + run.problem.free_terms

    run.progress = run.errors.estimated(run.progress, run.residuals(), run.sigma, freedom)
