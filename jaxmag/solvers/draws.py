"""Draws from the normal distribution whose inverse covariance is a problem's normal matrix.

Each is the response to random noise in the data and in the penalty (Papandreou and Yuille 2010).
They are solved together by block conjugate gradients (O'Leary 1980), so that each search
direction serves them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, einsum
from jaxmag.compiling import compiled
from jaxmag.solvers.problem import NormalEquations, Problem

# In data space the residual bounds the error itself. Otherwise it understates it.
_REDUCTION, _DATA_SPACE_REDUCTION = 3e-3, 3e-2


class Drawn(NamedTuple):
    """Deviations [draw, parameter] from the minimiser, and the most steps that any took."""

    deviations: Array
    steps: Array
    solved: Array


@compiled
def draw(problem: Problem, parameters: Array, residual: Array, seeds: Array, steps: Array) -> Drawn:
    """One for each seed, with the robust weights and the penalty's curvature at this model."""
    curvature = problem.penalty.resolving_curvature(problem.penalised.mv(parameters))
    equations = problem.normal_equations(problem.weights(residual), curvature, exact=True)

    def noise(seed: Array) -> tuple[Array, ...]:
        keys = jax.random.split(jax.random.key(seed))
        return tuple(
            jnp.sqrt(weights) * jax.random.normal(key, weights.shape, weights.dtype)
            for key, weights in zip(keys, (equations.weights, curvature), strict=True)
        )

    if not problem.in_data_space:
        return _together(
            equations, jax.lax.map(lambda s: equations.adjoint(noise(s)), seeds), steps
        )

    def alone(seed: Array) -> Drawn:
        solution = equations.solve(0 * parameters, _DATA_SPACE_REDUCTION, steps, noise(seed))
        return Drawn(solution.value, solution.steps, solution.reduction <= _DATA_SPACE_REDUCTION)

    each = jax.lax.map(alone, seeds)
    return Drawn(each.deviations, each.steps.max(), each.solved.all())


class _State(NamedTuple):
    """The `searches` are orthonormal under the matrix, and `images` are the matrix times them."""

    values: Array
    residuals: Array
    searches: Array
    images: Array
    initial: Array
    steps: Array
    solved: Array


def _together(equations: NormalEquations, right_sides: Array, max_steps: Array) -> Drawn:
    def inner(left: Array, right: Array) -> Array:
        return einsum("ip,jp->ij", left, right)

    def combined(factors: Array, vectors: Array) -> Array:
        return einsum("ij,jp->ip", factors, vectors)

    def step(state: _State) -> _State:
        residuals, fresh = jax.lax.map(equations.precondition, state.residuals)
        energy = jnp.sum(residuals * fresh, axis=1)
        initial = jnp.where(state.steps == 0, energy, state.initial)
        searches = fresh - combined(inner(fresh, state.images), state.searches)
        images = jax.lax.map(equations.mv, searches)
        sizes, axes = jnp.linalg.eigh(inner(searches, images))
        # Directions that the others nearly span are dropped.
        is_kept = sizes > 100 * jnp.finfo(sizes.dtype).eps * sizes[-1]
        turn = axes.T * jnp.where(is_kept, jax.lax.rsqrt(sizes), 0)[:, None]
        searches, images = combined(turn, searches), combined(turn, images)
        lengths = inner(residuals, searches)
        return _State(
            state.values + combined(lengths, searches),
            residuals - combined(lengths, images),
            searches,
            images,
            initial,
            state.steps + 1,
            jnp.all(energy <= _REDUCTION**2 * initial),
        )

    zeros = jnp.zeros_like(right_sides)
    first = _State(zeros, right_sides, zeros, zeros, zeros[:, 0], jnp.int32(0), jnp.bool_(False))
    end = jax.lax.while_loop(lambda state: ~state.solved & (state.steps < max_steps), step, first)
    return Drawn(end.values, end.steps, end.solved)
