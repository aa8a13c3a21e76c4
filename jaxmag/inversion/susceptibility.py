"""Non-negative susceptibility from a field model or from point data (Baykiev et al. 2020)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, as_float, is_traced, precision_type, to_device
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids import Tesseroids
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree
from jaxmag.inversion.susceptibility_problem import Terms
from jaxmag.observations.data import Observations
from jaxmag.solvers import bounded
from jaxmag.solvers.implicit import stop_gradient
from jaxmag.solvers.operators import norm

SOLVERS = ("accelerated", "projected-gradient")
_TARGET_SHARE = 0.01
_CHUNK = 20


class SusceptibilityFit(eqx.Module):
    """The model, and the rms in nT of the data, of the start model's misfit and of its own."""

    model: Model
    converged: Any
    iterations: Any
    data_rms_nt: Any
    start_rms_nt: Any
    rms_nt: Any
    history: list[dict[str, Any]] = eqx.field(default_factory=list, kw_only=True)

    def verdict(self) -> list[str]:
        """Whether it converged, and the misfit, in sentences."""
        return [
            f"{'Converged' if self.converged else 'NOT converged'} after "
            f"{self.iterations} iterations.",
            f"{self.model.basis.size:,} cells fit data of {self.data_rms_nt:.4g} nT rms to "
            f"{self.rms_nt:.4g} nT. The start model left {self.start_rms_nt:.4g} nT.",
        ]

    def __repr__(self) -> str:
        return "SusceptibilityFit(traced)" if is_traced(self) else "\n".join(self.verdict())


def invert_susceptibility(
    crust: Tesseroids,
    data: GaussCoefficients | Observations,
    *,
    start: Any,
    degrees: tuple[int, int] = (16, 89),
    altitude_km: float = 400.0,
    outside: Model | None = None,
    upper: Any = np.inf,
    damping: Any = 0.0,
    smoothing: Any = 0.0,
    depth_weighting: float = 0.0,
    solver: str = "accelerated",
    precision: str = "float64",
    target_rms_nt: float | None = None,
    tolerance: float = 1e-7,
    max_iterations: int = 10_000,
    on_iteration: Callable[[dict[str, Any]], None] | None = None,
) -> SusceptibilityFit:
    """Minimise misfit^2 + (damping x rms change from `start`)^2 + (smoothing x rms step)^2.

    For coefficients the misfit is the rms of B_r of the band `degrees` at `altitude_km`. For
    observations it is their weighted rms, without the cells' degrees below the band.

    outside: for a tile, the rest of the crust. Its field is subtracted first.
    depth_weighting: favours deeper layers by (depth / mid-crust depth) to this power.
    target_rms_nt: stop at this misfit. It is 1% of the data's rms if there is no penalty, else 0.
    tolerance: also stop when a step is this small beside the model.

    It can be traced in the data, start, bounds, penalties, and the cells' top and bottom. That
    needs damping, without which the answer depends on the path and is no minimum to differentiate.
    """
    if solver not in SOLVERS:
        raise InputError(f"The solver must be one of {SOLVERS}, not {solver!r}.")
    check_degree(degrees[1])
    if not (1 <= degrees[0] <= degrees[1] >= 2 and altitude_km >= 0 and max_iterations >= 1):
        raise InputError("The band must rise from degree 1, with an altitude of 0 or more.")
    if np.size(start) not in (1, crust.size) or not (is_traced(start) or np.isfinite(start).all()):
        raise InputError(f"The start model needs one finite value, or {crust.size:,}.")
    start = as_float(start).reshape(-1) + np.zeros(crust.size)
    terms = Terms(degrees, altitude_km, outside, upper, damping, smoothing, depth_weighting)
    dtype = precision_type(precision)
    problem, start = to_device((terms.problem(crust, data, start), start), dtype)
    fixed, accelerated = stop_gradient(problem), solver == "accelerated"
    data_rms = norm(fixed.values[: problem.data_rows])
    if target_rms_nt is None:
        target_rms_nt = _TARGET_SHARE * data_rms * (len(problem.values) == problem.data_rows)
    tolerance = max(tolerance, 10 * np.finfo(dtype).eps)
    limits = (jnp.asarray(target_rms_nt, dtype), jnp.asarray(tolerance, dtype))

    def misfit(state: bounded.BoundedState) -> Array:
        return norm(state.residual[: problem.data_rows])

    state = first = bounded.begin(fixed, stop_gradient(start), accelerated)
    if is_traced(problem, start):
        if (
            not (is_traced(damping) or damping > 0)
            or not is_traced(target_rms_nt)
            and target_rms_nt > 0
        ):
            raise NotDifferentiableError(
                "A traced susceptibility inversion needs damping, and no target misfit."
            )
        state = bounded.iterate(fixed, state, *limits, jnp.int32(max_iterations), accelerated)
        parameters = bounded.bounded_minimiser(
            problem, (state.parameters, limits[1], jnp.int32(max_iterations))
        )
        residual = problem.forward.mv(parameters) - problem.values
        start_residual = problem.forward.mv(problem.project(start)) - problem.values
        sizes = [
            norm(vector[: problem.data_rows])
            for vector in (problem.values, start_residual, residual)
        ]
        return SusceptibilityFit(
            Model(crust, parameters),
            bounded.is_finished(fixed, state, *limits),
            state.iterations,
            *sizes,
        )

    history: list[dict[str, Any]] = []
    while True:
        chunk = min(
            max(_CHUNK, int(state.iterations) // 20), max_iterations - int(state.iterations)
        )
        state = bounded.iterate(problem, state, *limits, jnp.int32(chunk), accelerated)
        rms, total = float(misfit(state)), float(norm(state.residual))
        history.append(
            {"stage": solver, "iteration": int(state.iterations), "misfit": rms**2,
             "penalty": max(total**2 - rms**2, 0.0), "change": float(state.change)}
        )  # fmt: skip
        if on_iteration is not None:
            on_iteration(history[-1])
        converged = bool(bounded.is_finished(problem, state, *limits))
        if converged or state.iterations >= max_iterations:
            sizes = [float(data_rms), float(misfit(first)), rms]
            return SusceptibilityFit(
                Model(crust, state.parameters),
                converged,
                int(state.iterations),
                *sizes,
                history=history,
            )
