"""Models drawn from a fit's posterior."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.compiling import filter_jit
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.memory import require_memory
from jaxmag.solvers.draws import draw
from jaxmag.solvers.evidence import LEAST_SPARE_FREEDOM
from jaxmag.solvers.problem import Problem

_MOST_TOGETHER, _MOST_STEPS = 32, 500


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
    batches = -(-count // _MOST_TOGETHER)
    seeds = np.arange(batches * -(-count // batches), dtype=np.uint32).reshape(batches, -1)
    at, steps = placement.everywhere(parameters), np.array(_MOST_STEPS, np.int32)
    drawn = [draw(problem, at, residual, own, steps) for own in seeds]
    deviations = np.concatenate([np.asarray(part.deviations, float)[:, :size] for part in drawn])
    if freedom is not None:
        spare = max(
            1 - freedom / placement.processes.total(assembly.data.size), LEAST_SPARE_FREEDOM
        )
        deviations *= np.sqrt(float(_noise_variance(problem, residual)) / spare)
    warning = (
        f"The posterior draws had not converged after {_MOST_STEPS} steps, so the error bars are "
        "too small. A larger strength may help."
    )
    is_solved = all(bool(part.solved) for part in drawn)
    return Posterior(parameters[:size] + deviations[:count], [warning] * (not is_solved))


@filter_jit
def _noise_variance(problem: Problem, residual: Array) -> Array:
    """What reweighting's covariance is short of that of a robust estimate (Huber 1981, 7.6)."""
    scaled, area = residual / problem.sigma, problem.area
    weight, curvature = problem.misfit.weight(scaled), problem.misfit.curvature(scaled)
    pull, held = (jnp.sum(area * values) for values in ((weight * scaled) ** 2, weight))
    return pull * held / jnp.maximum(jnp.sum(area * curvature), 0.3 * held) ** 2
