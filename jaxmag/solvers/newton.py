"""One Newton step with a line search, for the penalties that have a curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.solvers.operators import dot
from jaxmag.solvers.problem import Problem

# The weights change after each step, so solving further than this is wasted.
FORCING = 0.03
_MAX_HALVINGS = 30


class Step(NamedTuple):
    """A change of the parameters, the change it makes to the fitted data, and its CG work."""

    parameters: Array
    fitted: Array
    cg_steps: Array
    solved: Array


def newton_step(problem: Problem, parameters: Array, residual: Array, max_cg_steps: Array) -> Step:
    """Minimise the quadratic model, then go as far that way as lowers the true objective."""
    weights = problem.weights(residual)
    penalised = problem.penalised.mv(parameters)
    curvature = problem.penalty.curvature(penalised)
    equations, slope = (
        problem.normal_equations(weights, curvature),
        problem.penalty.slope(penalised),
    )
    if problem.stand_in is None:
        pull = (weights * residual, -slope)
        solution = equations.solve(jnp.zeros_like(parameters), FORCING, max_cg_steps, pull)
        fitted, moved = solution.images
    else:
        pull = (jnp.zeros_like(equations.weights), -slope)
        downhill = problem.forward.rmv(weights * residual)
        solution = equations.solve(downhill, FORCING, max_cg_steps, pull)
        fitted, moved = problem.forward.mv(solution.value), solution.images[1]

    direction, descent = solution.value, solution.descent
    bend = dot(fitted, weights * fitted) + dot(moved, curvature * moved)
    start = sum(problem.costs(residual, penalised))
    rounding = 8 * jnp.finfo(residual.dtype).eps * start

    def too_far(state: tuple[Array, Array]) -> Array:
        length, halvings = state
        cost = sum(problem.costs(residual - length * fitted, penalised + length * moved))
        enough = start - 0.2 * (length * descent).astype(float) + rounding
        return (cost > enough) & (halvings < _MAX_HALVINGS)

    length, halvings = jax.lax.while_loop(
        too_far,
        lambda state: (state[0] / 2, state[1] + 1),
        (descent / jnp.where(bend > 0, bend, 1), jnp.int32(0)),
    )
    solved = (solution.reduction <= 10 * FORCING) & (halvings < 8)
    return Step(length * direction, length * fitted, solution.steps, solved)
