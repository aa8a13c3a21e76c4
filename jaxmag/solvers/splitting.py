"""A round of ADMM iterations for the L1 penalty, at fixed robust weights.

The penalised values get a copy of their own, which is soft-thresholded. The linear system then
keeps one well-preconditioned matrix, where reweighting makes it ever worse conditioned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.solvers.newton import Step
from jaxmag.solvers.operators import dot
from jaxmag.solvers.problem import Problem

ITERATIONS_PER_ROUND = 10
_CG_STEPS = 2
_RELAXATION = 1.7
# The coupling is this many times the reweighting's weight for a value of average size.
_COUPLING = 0.3


class Split(NamedTuple):
    """The thresholded copy, and its multiplier: a subgradient of the magnitudes, in -1 to 1."""

    copy: Array
    sign: Array


def coupling(problem: Problem, penalised: Array) -> Array:
    """ADMM's rho."""
    return _COUPLING * problem.penalty.strength / (jnp.mean(jnp.abs(penalised)) + 1e-12)


def splitting_step(
    problem: Problem, parameters: Array, residual: Array, split: Split
) -> tuple[Step, Split]:
    """Run one round on the quadratic model of the misfit."""
    weights = problem.weights(residual)
    penalised = problem.penalised.mv(parameters)
    rho = coupling(problem, penalised)
    threshold = problem.penalty.strength / rho
    equations = problem.normal_equations(weights, jnp.full_like(penalised, rho))

    def iterate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        direction, _, unmet, target, copy, sign = state
        # The right-hand side moves with the target, and what CG left unsolved is carried on.
        following = copy - threshold * sign
        unmet += rho * problem.penalised.rmv(following - target)
        solution = equations.solve(unmet, 1e-3, _CG_STEPS)
        direction += solution.value
        moved = problem.penalised.mv(direction)
        relaxed = _RELAXATION * (penalised + moved) + (1 - _RELAXATION) * copy + threshold * sign
        sign = jnp.clip(relaxed / threshold, -1, 1)
        return direction, moved, solution.residual, following, relaxed - threshold * sign, sign

    downhill = problem.forward.rmv(weights * residual)
    start = (jnp.zeros_like(parameters), jnp.zeros_like(penalised), downhill, penalised, *split)
    direction, moved, _, _, copy, sign = jax.lax.fori_loop(0, ITERATIONS_PER_ROUND, iterate, start)

    fitted = problem.forward.mv(direction)
    if problem.stand_in is not None:
        # Where the stand-in is softer than the data, the full step would overshoot.
        sampled, shared = equations.forward.mv(direction), rho * dot(moved, moved)
        assumed = dot(sampled, equations.weights * sampled) + shared
        length = jnp.minimum(1, assumed / (dot(fitted, weights * fitted) + shared + 1e-30))
        direction, fitted = length * direction, length * fitted
    steps = jnp.int32(ITERATIONS_PER_ROUND * _CG_STEPS)
    return Step(direction, fitted, steps, jnp.bool_(True)), Split(copy, sign)
