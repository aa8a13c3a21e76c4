"""Models drawn from a fit's posterior."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, refusing_derivatives
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.memory import require_memory
from jaxmag.solvers.draws import draw
from jaxmag.solvers.evidence import LEAST_SPARE_FREEDOM
from jaxmag.solvers.linear.solver import Drawn
from jaxmag.solvers.operators import apply
from jaxmag.solvers.problem import Problem

# Draws that are solved together share their search directions, but each needs its own vectors.
_MOST_TOGETHER = 32
# Far more than a sound problem takes, so a draw that reaches it is reported.
_MOST_STEPS = 500
# A misfit whose curvature is under this share of its weights would inflate the variance unduly.
_LEAST_CURVATURE = 0.3


class Posterior(NamedTuple):
    """`draws` are [draw, parameter] of the basis."""

    draws: Array
    warnings: list[str]


def check_room(assembly: Assembly, count: int) -> None:
    """Before any long work."""
    needed = 8.0 * assembly.size * (3 * count + 8 * min(count, _MOST_TOGETHER))
    require_memory(
        needed, f"{count:,} draws of {assembly.size:,} parameters", "Use fewer --samples."
    )


def posterior(
    assembly: Assembly,
    problem: Problem,
    parameters: Array,
    residual: Array,
    count: int,
    freedom: float | None,
) -> Posterior:
    """With the `freedom` of an automatic strength, the residuals set the size of the noise.

    That strength is only a ratio of the noise's variance to the prior's.
    """
    placement, size = assembly.placement, assembly.basis.size
    drawn = _in_batches(problem, placement.everywhere(parameters), residual, count)
    deviations = np.concatenate([np.asarray(part.deviations, float)[:, :size] for part in drawn])
    if freedom is not None:
        spare = max(
            1 - freedom / placement.processes.total(assembly.data.size), LEAST_SPARE_FREEDOM
        )
        deviations *= np.sqrt(float(_noise_variance(problem, residual)) / spare)
    deviations += assembly.forward_model.hidden_errors(len(deviations))
    warning = (
        f"The posterior draws had not converged after {_MOST_STEPS} steps, so the error bars are "
        "too small. A larger strength may help."
    )
    is_solved = all(bool(part.solved) for part in drawn)
    return Posterior(parameters[:size] + deviations[:count], [] if is_solved else [warning])


def traced_draws(problem: Problem, parameters: Array, count: int) -> Array | None:
    """[draw, parameter] around a minimiser that may be traced. NaN if they did not converge."""
    if not (isinstance(count, int | np.integer) and count >= 0):
        raise InputError(f"samples must be a whole number, 0 or more, not {count!r}.")
    if not count:
        return None
    # Stopping the gradient would give the error bars a wrong derivative of zero.
    problem, parameters = refusing_derivatives(
        (problem, parameters), "Posterior draws have no derivative. Solve without samples."
    )
    residual = problem.values - apply(problem.forward, parameters)
    drawn = _in_batches(problem, parameters, residual, int(count))
    deviations = [jnp.where(batch.solved, batch.deviations, jnp.nan) for batch in drawn]
    return parameters[None] + jnp.concatenate(deviations)[:count]


def _in_batches(problem: Problem, parameters: Array, residual: Array, count: int) -> list[Drawn]:
    """At least `count` draws, in batches of one size so that they are compiled once."""
    batches = -(-count // _MOST_TOGETHER)
    seeds = np.arange(batches * -(-count // batches), dtype=np.uint32).reshape(batches, -1)
    steps = np.array(_MOST_STEPS, np.int32)
    return [draw(problem, parameters, residual, batch, steps) for batch in seeds]


@filter_jit
def _noise_variance(problem: Problem, residual: Array) -> Array:
    """What reweighting's covariance is short of that of a robust estimate (Huber 1981, 7.6)."""
    scaled, area = residual / problem.sigma, problem.area
    weight, curvature = problem.misfit.weight(scaled), problem.misfit.curvature(scaled)
    pull, weights = (jnp.sum(area * values) for values in ((weight * scaled) ** 2, weight))
    return pull * weights / jnp.maximum(jnp.sum(area * curvature), _LEAST_CURVATURE * weights) ** 2
