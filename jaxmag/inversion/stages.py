"""The way to the final objective: sigmas, strength and a start model come first."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.assembly import Assembly
from jaxmag.inversion.progress import Progress
from jaxmag.observations.uncertainties import robust_sigma
from jaxmag.solvers import irls
from jaxmag.solvers.evidence import first_strength, next_strength
from jaxmag.solvers.misfits import Huber, Misfit, Tukey
from jaxmag.solvers.operators import apply
from jaxmag.solvers.penalties import Absolute, Entropy, Penalty, Quadratic
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import Split

# Kother et al.'s omegas are about this share of the rms of their quadratic models.
_OMEGA_SHARE = 0.4
ROUGH_TOLERANCE = 0.1


def start_strength(l1_strength: Array, values: Array) -> Array:
    """The quadratic strength that starts an L1 model: its weight for ten times the data's size."""
    return l1_strength / (10 * jnp.sqrt(jnp.mean(values**2, where=values != 0)))


@dataclass
class Run:
    """One inversion, taken an iteration at a time so that it can report and be resumed."""

    assembly: Assembly
    problem: Problem
    misfit: Misfit
    penalty: Penalty
    tolerance: float
    max_iterations: int
    max_cg_steps: int
    progress: Progress
    on_iteration: Callable[[Progress], None] | None
    _latest: Array | None = field(default=None, init=False)

    def solve(self) -> Array:
        """Go through the stages that remain, and return the residuals."""
        self._clock = time.perf_counter()
        unknown = int(np.isnan(self.assembly.data.sigma).sum())
        self._lacks_sigma = self.assembly.placement.team.total(unknown) > 0
        self._weigh()
        stages = self._stages()
        while self.progress.stage < len(stages):
            self._run_stage(stages[self.progress.stage])
        self.problem = self._posed("final")
        return self._residual()

    def _stages(self) -> list[str]:
        needs_start = isinstance(self.misfit, Tukey) or not isinstance(self.penalty, Quadratic)
        stages = ["sigma"] if self._lacks_sigma else []
        if self.penalty.is_automatic:
            stages.append("strength")
        elif needs_start:
            stages.append("start")
        return [*stages, "final"]

    def _weigh(self) -> None:
        data, parameters = self.assembly.data, self.progress.sigma_parameters
        sigma, placement = data.sigma, self.assembly.placement
        if self._lacks_sigma:
            residuals = data.values
            if parameters is self.progress.parameters:
                residuals = placement.by_datum(self._residual())
            elif parameters is not None:
                residuals = placement.by_datum(self._residual_of(parameters))
            sigma = robust_sigma(data, residuals, placement.team)
        self.problem = self.assembly.weighted(self.problem, sigma)

    def _number(self, value: object) -> Array:
        return self.assembly.placement.everywhere(np.asarray(value, float))

    def _residual(self) -> Array:
        """Of the present parameters. The iterations keep it up to date."""
        if self._latest is None:
            self._latest = self._residual_of(self.progress.parameters)
        return self._latest

    def _residual_of(self, parameters: Array) -> Array:
        if not np.any(parameters):
            return self.problem.values
        return self.problem.values - apply(self.problem.forward, self._number(parameters))

    def _penalised(self) -> Array:
        return np.asarray(apply(self.problem.penalised, self._number(self.progress.parameters)))

    def _state(self, stage: str) -> irls.State:
        at = self.progress
        split = Split(at.split_copy, at.split_sign)
        if at.split_copy is None and irls.uses_splitting(self._posed(stage)):
            split = Split(copy := self._penalised(), np.sign(copy))
        state = irls.begin(self._number(at.parameters), self._residual(), split)
        return self.assembly.placement.everywhere(state)

    def _is_tuned(self, stage: str) -> bool:
        """Whether the strength follows the evidence."""
        return stage != "final" and self.penalty.is_automatic

    def _posed(self, stage: str) -> Problem:
        """The problem of a stage. All before the last are convex and quadratic in the penalty."""
        at, misfit, penalty = self.progress, self.misfit, self.penalty
        strength = self._number(at.strength or 0.0)
        if stage != "final" or isinstance(penalty, Quadratic):
            penalty = Quadratic(strength)
        elif isinstance(penalty, Entropy):
            penalty = Entropy(strength, self._number(at.omega))
        else:
            penalty = replace(penalty, strength=strength)
        if stage != "final" and isinstance(misfit, Tukey):
            misfit = Huber()
        return replace(self.problem, misfit=misfit, penalty=penalty)

    def _open_stage(self, stage: str) -> None:
        at = self.progress
        if not self.penalty.is_automatic:
            strength = self.penalty.strength
            if stage != "final" and isinstance(self.penalty, Absolute):
                strength = start_strength(strength, self.problem.values)
            at = replace(at, strength=float(strength))
        elif at.strength is None:
            at = replace(at, strength=float(first_strength(self._posed(stage))))
        elif stage == "final" and isinstance(self.penalty, Absolute):
            # The same penalty for scaling the model up as the evidence gave the squares.
            values = self._penalised()
            at = replace(at, strength=float(at.strength * (values @ values) / np.abs(values).sum()))
        if stage == "final" and isinstance(self.penalty, Entropy):
            rms = float(np.sqrt(np.mean(np.square(at.parameters))))
            at = replace(at, omega=float(self.penalty.omega or _OMEGA_SHARE * rms))
        self.progress = at

    def _run_stage(self, stage: str) -> None:
        if self.progress.iteration == 0:
            self._open_stage(stage)
        state = self._state(stage)
        tolerance = self.tolerance
        if stage != "final":
            tolerance = max(tolerance, 1e-3) if self._is_tuned(stage) else ROUGH_TOLERANCE
        finished = False
        while not finished:
            state, converged = self._iterate(stage, state, tolerance)
            finished = converged or self.progress.iteration >= self.max_iterations
            if finished:
                self._close_stage(stage, converged)
            if self.on_iteration is not None:
                self.on_iteration(self.progress)

    def _iterate(self, stage: str, state: irls.State, tolerance: float) -> tuple[irls.State, bool]:
        at, problem = self.progress, self._posed(stage)
        is_final_objective = True
        if isinstance(problem.penalty, Entropy):
            # omega falls by thirds from where the entropy is still nearly quadratic.
            ceiling = 2 * np.sqrt(np.mean(np.square(at.parameters))) / 3.0 ** min(at.iteration, 50)
            is_final_objective = bool(ceiling <= at.omega)
            omega = self._number(max(ceiling, at.omega or 0.0))
            problem = replace(problem, penalty=replace(problem.penalty, omega=omega))

        steps = np.int32(self.max_cg_steps)
        earlier_steps = int(state.cg_steps)
        state = irls.iterate(problem, state, self._number(0.0), np.int32(1), steps)
        if not np.isfinite(state.misfit):
            raise InputError("The inversion overflowed. Check the units of the data and sigmas.")
        converged = bool(state.converged(tolerance)) and is_final_objective
        entry = {
            "stage": stage,
            "misfit": float(state.misfit),
            "penalty": float(state.penalty),
            "change": float(state.change),
            "cg_steps": int(state.cg_steps) - earlier_steps,
            "strength": at.strength,
        }
        if self._is_tuned(stage):
            strength, freedom = map(float, next_strength(problem, state, steps))
            at, move = _retuned(at, float(problem.penalty.strength), strength)
            converged &= abs(move) < 3 * tolerance
            at = replace(at, degrees_of_freedom=freedom)
        if irls.uses_splitting(problem):
            copy, sign = map(np.asarray, state.split)
            at = replace(at, split_copy=copy, split_sign=sign)
        self._latest = state.residual
        self._clock, earlier = time.perf_counter(), self._clock
        self.progress = replace(
            at,
            parameters=np.asarray(state.parameters, float),
            iteration=at.iteration + 1,
            history=[*at.history, {**entry, "seconds": self._clock - earlier}],
        )
        return state, bool(converged)

    def _close_stage(self, stage: str, converged: bool) -> None:
        at, warnings = self.progress, self.progress.warnings
        if not converged and stage == "strength":
            note = "The automatic strength did not settle. The data may hold no signal; set one."
            warnings = [*warnings, note]
        elif not converged and stage == "final":
            note = (
                f"Not converged: after {at.iteration} iterations the model still changed by "
                f"{at.history[-1]['change']:.2g}, against a tolerance of {self.tolerance:g}. "
                "Raise max_iterations or max_cg_steps, or use a larger strength."
            )
            warnings = [*warnings, note]
        at = replace(at, stage=at.stage + 1, iteration=0, converged=converged, warnings=warnings)
        self.progress = replace(at, sigma_parameters=at.parameters) if stage == "sigma" else at
        if stage == "sigma":
            self._weigh()


def _retuned(at: Progress, present: float, proposed: float) -> tuple[Progress, float]:
    """Move log(strength) toward the proposal, further if a secant says that it only creeps."""
    pull = float(np.log(proposed / present))
    move = pull
    if at.iteration > 1 and pull * at.strength_pull > 0 and abs(pull) < abs(at.strength_pull):
        last_move = np.log(present / at.history[-1]["strength"])
        move *= float(np.clip(last_move / (at.strength_pull - pull), 0.5, 3))
    move = float(np.clip(move, -3, 3))
    return replace(at, strength=present * float(np.exp(move)), strength_pull=pull), move
