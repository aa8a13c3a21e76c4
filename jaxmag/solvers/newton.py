"""One damped Newton step, for the penalties that have a curvature.

With the residuals r and their robust weights W, conjugate gradients roughly solve

    (G'HG + A'CA) dx = G'Wr - A's

s and C are half the penalty's first and second derivatives at A x. H is half the misfit's second
derivative, but at least a fraction of W. The result is combined with the step before, and then
halved until the objective falls enough (Armijo's rule).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.solvers.operators import dot
from jaxmag.solvers.problem import Problem

# After this many halvings the step is a billionth of its length, and cannot matter.
_MAX_HALVINGS = 30
# A step that needed this many halvings says nothing of the distance from the minimiser.
_SUSPECT_HALVINGS = 8
# Nor does one whose linear solve ran out of steps with more than this much of its residual left.
_SUSPECT_REDUCTION = 0.3


class Step(NamedTuple):
    """A change of the parameters, the change it makes to the fitted data, and its CG work.

    `optimality` is the size of the optimality conditions' residual where the step began.
    """

    parameters: Array
    fitted: Array
    cg_steps: Array
    optimality: Array
    solved: Array
    multipliers: Array | None = None


def newton_step(
    problem: Problem,
    parameters: Array,
    residual: Array,
    last: tuple[Array, Array],
    caution: Array,
    max_cg_steps: Array,
    multipliers: Array | None = None,
) -> Step:
    """Minimise the quadratic model, then go as far that way as lowers the true objective.

    `last` is the step before and what it fitted. The optimality is the Newton decrement.
    """
    weights, force = problem.step_weights(residual, caution), problem.weights(residual) * residual
    # One loop for both compiles the operator once.
    penalised, last_moved = jax.lax.map(
        lambda vector: problem.penalised.mv(vector), jnp.stack([parameters, last[0]])
    )
    slope, curvature = problem.penalty.slope(penalised), problem.penalty.curvature(penalised)
    equations = problem.normal_equations(weights, curvature)
    forcing = problem.solver.forcing
    if problem.sample is None:
        zeros, targets = jnp.zeros_like(parameters), (force, -slope)
        solution = equations.solve(zeros, forcing, max_cg_steps, targets, multipliers)
        fitted, moved = solution.images
    else:
        targets = (jnp.zeros_like(equations.weights), -slope)
        solution = equations.solve(problem.forward.rmv(force), forcing, max_cg_steps, targets)
        fitted, moved = problem.forward.mv(solution.value), solution.images[1]

    def bend(left: tuple[Array, ...], right: tuple[Array, ...]) -> Array:
        return dot(left[1], weights * right[1]) + dot(left[2], curvature * right[2])

    # Each solve starts anew and forgets the slow directions, which the last step still holds.
    # So the step is the best in the plane of the two.
    new, old = (solution.value, fitted, moved), (*last, last_moved)
    new_curvature = bend(new, new) + jnp.finfo(residual.dtype).tiny
    overlap = bend(new, old) / new_curvature
    # The next two are of the part of the old step that is conjugate to the new one.
    old_curvature = bend(old, old) - overlap**2 * new_curvature
    old_descent = dot(force, old[1]) - dot(slope, old[2]) - overlap * solution.descent
    of_old = jnp.where(old_curvature > 1e-3 * bend(old, old), old_descent / old_curvature, 0)
    of_new = solution.descent / new_curvature - of_old * overlap
    direction, fitted, moved = (of_new * a + of_old * b for a, b in zip(new, old, strict=True))
    descent = solution.descent * (solution.descent / new_curvature) + of_old * old_descent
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
        (jnp.ones_like(descent), jnp.int32(0)),
    )
    solved = (solution.reduction <= _SUSPECT_REDUCTION) & (halvings < _SUSPECT_HALVINGS)
    move = (length * direction, length * fitted)
    return Step(*move, solution.steps, jnp.sqrt(descent), solved, solution.multipliers)
