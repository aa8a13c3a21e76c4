"""The way to the final objective: sigmas, errors, strength and a start model come first."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.compiling import jit
from jaxmag.errors import InputError
from jaxmag.inversion.errors.correlated import ErrorChoice
from jaxmag.inversion.errors.sigmas import SigmaEstimator
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.operator_error import amplification, weights_of
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.stages.strength import bound_warnings, retuned
from jaxmag.inversion.stages.thresholds import LocalThresholds
from jaxmag.memory import release_freed_memory
from jaxmag.solvers import irls
from jaxmag.solvers.covariance.vecchia import Vecchia
from jaxmag.solvers.distance import Trend
from jaxmag.solvers.evidence import Evidence, evidence, first_strength
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.operators import Chain, apply
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import Split

# A start model is good enough once it changes by this little.
ROUGH_CHANGE = 0.1
# A model moves by about a third as much as its strength, and by a tenth of its last step. The
# sigmas rest only on its residuals, which move ten times less again.
_TUNED_CHANGE = {"sigma": 1e-2, "strength": 1e-3}
# The error model rests on the residuals too, and is estimated twice.
_ROUGH_STAGES, _ROUGH_MOVE = ("independent", "correlated"), 0.3
# With a misfit that is not convex, the start picks the minimum, and Newton's steps can shrink on
# a plateau. So a start under the final penalty is closer, and distances get a margin.
_CLOSE_START_CHANGE, _PLATEAU_MARGIN = 0.01, 3.0
_NEGLIGIBLE_ERROR = 1e-14
# A given strength damps harder while the sigmas are too large. If they fall by the first ratio,
# they are estimated again, until they fall by less than the second.
_SIGMA_FALLS = (0.5, 0.9)


@dataclass(frozen=True)
class Limits:
    """When to stop."""

    tolerance: float
    max_iterations: int
    max_cg_steps: int

    def __post_init__(self) -> None:
        if not (0 < self.tolerance < 1 and self.max_iterations >= 1 and self.max_cg_steps >= 1):
            raise InputError(
                "tolerance must lie between 0 and 1, and iteration limits be 1 or more."
            )


@jit
def data_rms(values: Array) -> Array:
    """Without the zeros that pad shards."""
    return jnp.sqrt(jnp.mean(values**2, where=values != 0))


class Run:
    """One inversion, taken an iteration at a time so that it can report and be resumed."""

    # A subclass's stages, which come before the strength's.
    _own_stages: tuple[str, ...] = ()

    def __init__(
        self,
        assembly: Assembly,
        misfit: Misfit,
        penalty: Penalty,
        errors: ErrorChoice,
        limits: Limits,
        progress: Progress,
        on_iteration: Callable[[Progress], None],
    ) -> None:
        self._clock = time.perf_counter()
        self._assembly, self._misfit, self._penalty = assembly, misfit, penalty
        self._limits, self.progress, self._on_iteration = limits, progress, on_iteration
        self._placement, self._errors = assembly.placement, errors
        self._sigmas = SigmaEstimator(assembly.data, assembly.basis.body, self._placement.processes)
        self._start = penalty.start(float(data_rms(assembly.values)))
        self._stages = ["sigma"] if self._sigmas.is_needed else []
        if errors.tracked is not None:
            self._stages = [*(self._stages or ["independent"]), "correlated"]
        if isinstance(misfit, LocalThresholds):
            self._stages.append("thresholds")
        self._stages += self._own_stages
        if penalty.is_automatic:
            self._stages.append("strength")
        elif self._start is not penalty or misfit.start() is not misfit:
            self._stages.append("start")
        self._stages.append("final")
        self._residual = self._plain_residual(progress.parameters)
        self._amplification: float | None = None
        self._multipliers: Array | None = None
        self._set_thresholds()
        self._weigh()

    def solve(self) -> tuple[Problem, Array]:
        """Go through the stages that remain. It returns the final problem and its residuals."""
        self._reopen()
        while self.progress.stage < len(self._stages):
            self._run_stage(self._stages[self.progress.stage])
        return self._posed("final"), self._residual

    def _reopen(self) -> None:
        """Go back to a stage that earlier limits cut short, if the present ones allow more."""
        at, limits = self.progress, self._limits

        def entries(index: int) -> list[dict[str, Any]]:
            return [entry for entry in at.history if entry["stage"] == self._stages[index]]

        if at.unsettled_stage is not None:
            done = entries(at.unsettled_stage)
            if len(done) < limits.max_iterations:
                self.progress = replace(
                    at, stage=at.unsettled_stage, iteration=0, strength=done[-1]["strength"],
                    split_copy=None, split_sign=None, unsettled_stage=None, warnings=[],
                )  # fmt: skip
                if at.error_model and self._stages[at.unsettled_stage] == "sigma":
                    self.progress = replace(self.progress, error_model={})
                    self._residual = self._plain_residual(at.parameters)
                    self._weigh()
                return
        if at.stage < len(self._stages):
            return
        if not (at.converged and at.history[-1].get("distance", np.inf) < limits.tolerance):
            stages = [entry["stage"] for entry in reversed(at.history)]
            done_last = next((i for i, stage in enumerate(stages) if stage != "final"), len(stages))
            is_spent = done_last >= limits.max_iterations
            self.progress = replace(at, converged=False)
            if not is_spent:
                self.progress = replace(self.progress, stage=at.stage - 1, iteration=done_last)

    def _weigh(self) -> None:
        """Pose the problem for the sigmas and the error model that `progress` holds."""
        at, self.sigma = self.progress, self._plain_sigma()
        whitening = self._errors.factor(at, self.sigma)
        self._problem = self._assembly.problem(self.sigma, self._misfit, self._penalty, whitening)
        self._gains: Array | float = 1.0
        if whitening is not None:
            self._gains, self._residual = whitening.gains, self._residual_of(at.parameters)

    def _plain_sigma(self) -> Array:
        at = self.progress
        if not self._sigmas.is_needed:
            return self._assembly.data.sigma
        is_present = at.sigma_parameters is at.parameters and not at.error_model
        rows = self._residual if is_present else self._plain_residual(at.sigma_parameters)
        return self._sigmas.sigma(self._placement.by_datum(rows), at.leverage)

    def residuals(self) -> Array:
        """By datum, in nT."""
        at = self.progress
        rows = self._plain_residual(at.parameters) if at.error_model else self._residual
        return self._placement.by_datum(rows)

    def _set_thresholds(self) -> None:
        """From the residuals of their stage's model, once there is one."""
        if isinstance(self._misfit, LocalThresholds):
            at, data, scaled = self.progress, self._assembly.data, None
            if at.sigma_parameters is not None:
                is_present = at.sigma_parameters is at.parameters
                rows = self._residual if is_present else self._plain_residual(at.sigma_parameters)
                scaled = self._placement.by_datum(rows) / data.sigma
            self._misfit = self._placement.everywhere(self._misfit.suited_to(data, scaled))

    def _refactorised(self, problem: Problem) -> Problem:
        """With a preconditioner that suits the present weights, if it is one that needs that."""
        if not isinstance(known := problem.preconditioner, Vecchia):
            return problem
        weights = np.maximum(np.asarray(weights_of(problem, self._residual)), 1e-100)
        fresh = known.factorised(float(problem.penalty.strength) / weights)
        self._problem = replace(self._problem, preconditioner=fresh)
        return replace(problem, preconditioner=fresh)

    def _number(self, value: object) -> Array:
        return self._placement.everywhere(np.asarray(value, float))

    def _residual_of(self, parameters: Array) -> Array:
        return self._problem.values - apply(self._problem.forward, self._number(parameters))

    def _plain_residual(self, parameters: Array | None) -> Array:
        """Before any whitening."""
        values = self._assembly.values
        if parameters is None or not np.any(parameters):
            return values
        return values - apply(self._assembly.forward, self._number(parameters))

    def _penalised(self) -> Array:
        return np.asarray(apply(self._problem.penalised, self._number(self.progress.parameters)))

    def _given_strength(self, stage: str) -> float:
        return float(self._start.strength)

    def _penalty_of(self, stage: str) -> Penalty:
        at = self.progress
        penalty = with_fields(self._penalty, **at.chosen) if stage == "final" else self._start
        return with_fields(penalty, strength=at.strength or 0.0)

    def _posed(self, stage: str, penalty: Penalty | None = None) -> Problem:
        """The problem of a stage. All before the last are convex and quadratic in the penalty."""
        return replace(
            self._problem,
            misfit=self._misfit if stage == "final" else self._misfit.start(),
            penalty=self._placement.numbers(penalty or self._penalty_of(stage)),
        )

    def _open_stage(self, stage: str) -> None:
        at = self.progress
        if not self._penalty.is_automatic:
            at = replace(at, strength=self._given_strength(stage))
        elif at.strength is None:
            at = replace(at, strength=float(first_strength(self._posed(stage), self._residual)))
        if stage == "final":
            is_open = not self._penalty.is_complete
            start = with_fields(self._start, strength=at.strength)
            chosen = self._penalty.choose(start, self._penalised()) if is_open else {}
            own = self._penalty.strength
            at = replace(at, chosen=chosen, strength=float(chosen.get("strength", own)))
        self.progress = at

    def _state(self, stage: str) -> irls.State:
        at, trend = self.progress, Trend.empty()
        split = Split(at.split_copy, at.split_sign)  # type: ignore[arg-type]
        if at.split_copy is None and self._penalty_of(stage).uses_splitting:
            split = Split(copy := self._penalised(), np.sign(copy))
        for entry in at.history[len(at.history) - at.iteration :]:
            if "optimality" in entry:
                trend = trend.after(entry["change"], entry["optimality"])
        state = irls.begin(self._number(at.parameters), self._residual, split, trend)
        if at.iteration and at.last_step is not None:
            step = self._number(at.last_step)
            state = state._replace(last=(step, apply(self._problem.forward, step)))
        if self._problem.in_data_space:
            is_cold = self._multipliers is None
            state = state._replace(multipliers=0 * self._residual if is_cold else self._multipliers)
        return self._placement.everywhere(state)

    def _run_stage(self, stage: str) -> None:
        if self.progress.iteration == 0:
            self._open_stage(stage)
        # A finer operator is best planned before this stage is compiled. Other penalties than
        # smooth ones move too far from their start for that, and are planned finely anyway.
        if stage == "final" and self._penalty.is_smooth and self.progress.history:
            self._gauge(self._posed(stage), self._number(self.progress.parameters))
            self._refine()
        state, finished = self._state(stage), False
        while not finished:
            release_freed_memory()
            state, converged, found = self._iterate(stage, state)
            finished = converged or self.progress.iteration >= self._limits.max_iterations
            if finished:
                self._close_stage(stage, state, converged, found)
            self._on_iteration(self.progress)
            if not finished and self._refine():
                state = self._state(stage)._replace(trend=state.trend)

    def _iterate(self, stage: str, state: irls.State) -> tuple[irls.State, bool, Evidence | None]:
        at, easier, found = self.progress, None, None
        penalty = self._penalty_of(stage)
        if type(penalty).continuation is not Penalty.continuation:
            easier = penalty.continuation(at.iteration, self._penalised())
        problem, earlier_steps = self._refactorised(self._posed(stage, easier)), int(state.cg_steps)
        max_cg_steps = np.array(self._limits.max_cg_steps, np.int32)
        state = irls.iterate(problem, state, self._number(0.0), np.int32(1), max_cg_steps)
        if not np.isfinite(float(state.misfit) + float(state.penalty)):
            raise InputError("The inversion overflowed. Check the units of the data and sigmas.")
        self._residual, trend = state.residual, Trend(*map(np.asarray, state.trend))
        self._multipliers = state.multipliers
        may_plateau = problem.misfit.start() is not problem.misfit and not penalty.uses_splitting
        entry: dict[str, Any] = {
            "stage": stage,
            "misfit": float(state.misfit),
            "penalty": float(state.penalty),
            "change": float(trend.lengths[0]),
            "optimality": float(trend.residuals[0]),
            "distance": float(trend.distance()) * (_PLATEAU_MARGIN if may_plateau else 1),
            "cg_steps": int(state.cg_steps) - earlier_steps,
            "strength": at.strength,
        }
        if stage == "final":
            converged = easier is None and self._is_close(entry, problem, state)
        else:
            state, converged, found = self._tune(stage, problem, state, entry["change"])
        at = self.progress
        if penalty.uses_splitting:
            copy, sign = map(np.asarray, state.split)
            at = replace(at, split_copy=copy, split_sign=sign)
        self._clock, earlier = time.perf_counter(), self._clock
        self.progress = replace(
            at,
            parameters=np.asarray(state.parameters, float),
            last_step=np.asarray(state.last[0], float),
            iteration=at.iteration + 1,
            history=[*at.history, {**entry, "seconds": self._clock - earlier}],
        )
        return state, bool(converged and state.solved), found

    def _tune(
        self, stage: str, problem: Problem, state: irls.State, change: float
    ) -> tuple[irls.State, bool, Evidence | None]:
        """After an iteration before the final stage: move the strength, and say if it is done."""
        if not self._penalty.is_automatic:
            is_close = stage == "start" and self._start is self._penalty
            return state, change < (_CLOSE_START_CHANGE if is_close else ROUGH_CHANGE), None
        steps = np.array(self._limits.max_cg_steps, np.int32)
        found = evidence(problem, state.parameters, state.residual, steps)
        self.progress, move = retuned(self.progress, float(problem.penalty.strength), found)
        if stage in _ROUGH_STAGES:
            return state, change < ROUGH_CHANGE and abs(move) < _ROUGH_MOVE, found
        tolerance = max(self._limits.tolerance, _TUNED_CHANGE[stage])
        return state, change < 10 * tolerance and abs(move) < 3 * tolerance, found

    def _is_close(self, entry: dict[str, Any], problem: Problem, state: irls.State) -> bool:
        """Add the operators' part to the entry's distance, and hold that against the tolerance."""
        own, tolerance = entry["distance"], self._limits.tolerance
        assembly = self._assembly
        self._gauge(problem, state.parameters)
        of_operators = assembly.operator_distance(self._amplification or 0)
        entry["distance"] = float(np.hypot(own, of_operators))
        if assembly.refined(self._amplification or 0) is not assembly:
            return False
        # If the operators can get no finer, the verdict says how far they leave the model.
        return bool((own if of_operators > 0.9 * tolerance else entry["distance"]) < tolerance)

    def _gauge(self, problem: Problem, parameters: Array) -> None:
        """Find, once, how much the operator's error matters."""
        if self._amplification is None and self._assembly.operator_error > _NEGLIGIBLE_ERROR:
            self._amplification = amplification(
                self._assembly, problem, parameters, self._residual, self._gains
            )

    def _refine(self) -> bool:
        """Plan a finer operator if the tolerance calls for one."""
        finer = self._assembly.refined(self._amplification or 0)
        if finer is self._assembly:
            return False
        self._assembly, forward = finer, finer.forward
        if self.progress.error_model:
            forward = Chain(forward, self._problem.forward.steps[-1])  # type: ignore[attr-defined]
        self._problem = replace(self._problem, forward=forward)
        self._residual = self._residual_of(self.progress.parameters)
        return True

    def _close_stage(
        self, stage: str, state: irls.State, converged: bool, found: Evidence | None
    ) -> None:
        at = self.progress
        if not converged and stage in ("sigma", "strength", "prior") and at.unsettled_stage is None:
            at = replace(at, unsettled_stage=at.stage)
        if found is not None and stage == "strength":
            at = replace(at, warnings=[*at.warnings, *bound_warnings(found)])
        self.progress = replace(at, stage=at.stage + 1, iteration=0, converged=converged)
        if stage == "sigma":
            self._estimate_sigmas(state, found)
        elif stage in _ROUGH_STAGES:
            self._estimate_errors(stage, state, found)
        elif stage == "thresholds":
            self.progress = replace(self.progress, sigma_parameters=at.parameters)
            self._set_thresholds()

    def _estimate_sigmas(self, state: irls.State, found: Evidence | None) -> None:
        at, placement = self.progress, self._placement
        found = found or self._evidence("sigma", state)
        by_datum = placement.by_datum if np.ndim(found.leverage) else np.asarray
        leverage = self._sigmas.leverage_by_type(by_datum(found.leverage))
        self.progress = replace(at, sigma_parameters=at.parameters, leverage=leverage)
        self._use_sigmas(at, state, found)

    def _use_sigmas(self, at: Progress, state: irls.State, found: Evidence) -> None:
        """Go on with the new sigmas, or go round again. `at` is from before their estimate."""
        before = self.sigma
        if self._errors.tracked is not None:
            self.sigma = self._plain_sigma()
            if self._estimate_errors("sigma", state, found):
                return
        self._weigh()
        if not self._penalty.is_automatic and at.strength and at.converged:
            logs = np.log(self.sigma / before)[np.isnan(self._assembly.data.sigma)]
            total, count = self._placement.processes.total(np.array([logs.sum(), len(logs)]))
            fall = np.exp(total / count)
            is_spent = len(at.history) >= self._limits.max_iterations
            if fall < _SIGMA_FALLS[at.sigma_parameters is not None] and not is_spent:
                self.progress = replace(self.progress, stage=at.stage - 1)

    def _evidence(self, stage: str, state: irls.State) -> Evidence:
        steps = np.array(self._limits.max_cg_steps, np.int32)
        return evidence(self._posed(stage), state.parameters, state.residual, steps)

    def _estimate_errors(self, stage: str, state: irls.State, found: Evidence | None) -> bool:
        """Whether they are correlated. If not, their stage is left out."""
        residuals = self.residuals()
        if stage != "correlated":
            self.progress, is_correlated = self._errors.tested(self.progress, residuals)
            if not is_correlated:
                self.progress = replace(self.progress, stage=self.progress.stage + 1)
                return False

        def freedom() -> float:
            return float((found or self._evidence(stage, state)).freedom) + self._problem.free_terms

        self.progress = self._errors.estimated(self.progress, residuals, self.sigma, freedom)
        self._weigh()
        return True
