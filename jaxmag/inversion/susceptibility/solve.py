"""Non-negative susceptibility by bounded least squares (Baykiev et al. 2020).

It minimises |G x - d|^2 + |damping (x - start)|^2 + |smoothing D x|^2 with 0 <= x <= upper, by
projected gradients. D takes the differences between neighbouring cells.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, is_traced, to_device
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.compiling import filter_jit
from jaxmag.errors import NotDifferentiableError
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.susceptibility.fit import SusceptibilityFit
from jaxmag.solvers import bounded
from jaxmag.solvers.distance import Trend
from jaxmag.solvers.implicit import stop_gradient
from jaxmag.solvers.operators import apply, norm

SOLVERS = ("accelerated", "projected-gradient")
# Without a penalty many crusts fit exactly, and this share of the data is close enough.
_TARGET_FRACTION = 0.01
# The steps between two reports and checkpoints, at first.
_FEWEST_STEPS = 20
# Later they are the steps so far over this, so that a long run has a short history.
_STRETCHES = 20
# Rounding keeps the distance above about this many times the precision.
_ROUNDING = 1000

_distance = filter_jit(bounded.distance)


@dataclass(frozen=True, kw_only=True)
class CrustSolver:
    """A posed problem with its stopping rule. `invert_susceptibility` describes the fields."""

    crust: Tesseroids
    problem: bounded.BoundedProblem
    start: Array
    solver: str
    target_rms_nt: float | None
    tolerance: float
    max_iterations: int

    def traced(self) -> SusceptibilityFit:
        """In one loop, with the derivatives of the minimiser."""
        problem, fixed, (target, tolerance) = self.problem, self._fixed, self._limits
        if not (problem.is_unique and (is_traced(target) or target == 0)):
            raise NotDifferentiableError(
                "A traced susceptibility inversion needs damping, and no target misfit."
            )
        steps = jnp.int32(self.max_iterations)
        state = bounded.iterate(fixed, self._first, target, tolerance, steps, self._is_accelerated)
        parameters = bounded.bounded_minimiser(problem, (state.parameters, tolerance, steps))
        return SusceptibilityFit(
            Model(self.crust, parameters),
            bounded.is_finished(fixed, state, target, tolerance),
            state.iterations,
            self._rms(problem.values),
            self._rms(problem.forward.mv(problem.project(self.start)) - problem.values),
            self._rms(problem.forward.mv(parameters) - problem.values),
            distance=bounded.distance(fixed, state),
        )

    def solve(self, progress: Progress, on_entry: Callable[[Progress], None]) -> SusceptibilityFit:
        """From `progress`, a stretch of steps at a time. Each adds an entry to the history."""
        state = self._restored(progress) if progress.history else self._first
        while not (progress.history and self._has_ended(state)):
            done = int(state.iterations)
            steps = min(max(_FEWEST_STEPS, done // _STRETCHES), self.max_iterations - done)
            state = bounded.iterate(
                self.problem, state, *self._limits, jnp.int32(steps), self._is_accelerated
            )
            on_entry(progress := self._advanced(progress, state))
        return SusceptibilityFit(
            Model(self.crust, state.parameters),
            self._has_converged(state),
            int(state.iterations),
            float(self._rms(self.problem.values)),
            float(self._rms(self._first.residual)),
            float(self._rms(state.residual)),
            history=progress.history,
            distance=progress.history[-1]["distance"],
            progress=progress,
        )

    @property
    def _is_accelerated(self) -> bool:
        return self.solver == "accelerated"

    @cached_property
    def _fixed(self) -> bounded.BoundedProblem:
        return stop_gradient(self.problem)

    @cached_property
    def _first(self) -> bounded.BoundedState:
        return bounded.begin(self._fixed, stop_gradient(self.start), self._is_accelerated)

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """The target misfit and the tolerance."""
        values, target = self._fixed.values, self.target_rms_nt
        if target is None:
            has_penalty = len(values) > self.problem.data_rows
            target = 0.0 if has_penalty else _TARGET_FRACTION * self._rms(values)
        tolerance = max(self.tolerance, _ROUNDING * float(np.finfo(values.dtype).eps))
        return jnp.asarray(target, values.dtype), jnp.asarray(tolerance, values.dtype)

    def _rms(self, rows: Array) -> Any:
        """Of the data's rows, which are scaled so that their norm is that."""
        return norm(rows[: self.problem.data_rows])

    def _has_converged(self, state: bounded.BoundedState) -> bool:
        return bool(bounded.is_finished(self.problem, state, *self._limits))

    def _has_ended(self, state: bounded.BoundedState) -> bool:
        return self._has_converged(state) or int(state.iterations) >= self.max_iterations

    def _advanced(self, progress: Progress, state: bounded.BoundedState) -> Progress:
        rms, total = float(self._rms(state.residual)), float(norm(state.residual))
        entry = {
            "stage": self.solver,
            "iteration": int(state.iterations),
            "misfit": rms**2,
            "penalty": max(total**2 - rms**2, 0.0),
            "change": float(state.change),
            "distance": float(_distance(self.problem, state)),
        }
        kept = {
            "previous": np.asarray(state.previous, float),
            "anchor": np.asarray(state.anchor[0], float),
            "anchor_iteration": int(state.anchor[2]),
            "trend": np.array(state.trend, float),
            **{name: float(getattr(state, name)) for name in ("momentum", "step", "change")},
        }
        return replace(
            progress,
            parameters=np.asarray(state.parameters, float),
            stage_names=(self.solver,),
            iteration=int(state.iterations),
            history=[*progress.history, entry],
            converged=self._has_converged(state),
            stage_state=kept,
        )

    def _restored(self, progress: Progress) -> bounded.BoundedState:
        """With its momentum, so that the run goes on as if it had never stopped."""
        kept, dtype = progress.stage_state, self.problem.values.dtype

        def with_residual(parameters: Array) -> tuple[Array, Array]:
            parameters = to_device(parameters, dtype)
            return parameters, apply(self.problem.forward, parameters) - self.problem.values

        return bounded.BoundedState(
            *with_residual(progress.parameters),
            *with_residual(kept["previous"]),
            momentum=jnp.asarray(kept["momentum"], dtype),
            step=jnp.asarray(kept["step"], dtype),
            change=jnp.asarray(kept["change"], dtype),
            iterations=jnp.int32(progress.iteration),
            trend=Trend(*jnp.asarray(kept["trend"], dtype)),
            anchor=(*with_residual(kept["anchor"]), jnp.int32(kept["anchor_iteration"])),
        )
