"""The normal equations solved for one multiplier a datum, where the data are very uneven.

With a diagonal penalty C, the solution of (G'WG + C) x = g + G't is x = (g + G'a) / C for the
multipliers a = t - WGx. Conjugate gradients find them from I + sqrt(W) G C^-1 G' sqrt(W). The
length of that system's residual bounds the error of x in the norm of the normal matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, Scalar
from jaxmag.solvers.covariance.vecchia import Vecchia
from jaxmag.solvers.linear.cg import Images, Solution
from jaxmag.solvers.operators import LinearOperator, dot


class _State(NamedTuple):
    value: Array
    fitted: Array
    multipliers: Array
    residual: Array
    direction: Array
    energy: Array
    reduction: Array
    steps: Array


def solve_in_data_space(
    *,
    forward: LinearOperator,
    weights: Array,
    penalised: LinearOperator,
    curvature: Array,
    preconditioner: Vecchia,
    right_side: Array,
    targets: Images | None,
    start: Array | None,
    tolerance: Scalar,
    max_steps: Scalar,
) -> Solution:
    """As `conjugate_gradients`, from the multipliers `start`. `penalised` must be diagonal.

    The first pass applies the start, so that the operator and its adjoint are compiled once.
    """
    zeros = jnp.zeros_like(weights)
    on_data, on_penalty = targets or (zeros, jnp.zeros_like(curvature))
    force = right_side + penalised.rmv(on_penalty)
    stiffness = penalised.rmv(curvature * penalised.mv(jnp.ones_like(force)))
    is_held, root = weights > 0, jnp.sqrt(jnp.maximum(weights, 0))
    inverse_root = jnp.where(is_held, 1 / jnp.where(is_held, root, 1), 0)
    start = jnp.where(is_held, zeros if start is None else start, on_data)

    def step(state: _State) -> _State:
        is_first = state.steps < 0
        push = jnp.where(is_first, start, root * state.direction)
        move = (forward.rmv(push) + jnp.where(is_first, force, 0)) / stiffness
        image = forward.mv(move)
        response = state.direction + root * image
        length = jnp.where(is_first, 1, state.energy / dot(state.direction, response))
        value, fitted = state.value + length * move, state.fitted + length * image
        residual = state.residual - length * response
        search = inverse_root * preconditioner.inverse(inverse_root * residual)
        energy = dot(residual, search)
        size = dot(fitted, weights * fitted) + dot(value, stiffness * value)
        return _State(
            value,
            fitted,
            state.multipliers + length * push,
            residual,
            search + energy / state.energy * state.direction,
            energy,
            jnp.sqrt(dot(residual, residual) / jnp.where(size == 0, 1, size)),
            state.steps + 1,
        )

    def goes_on(state: _State) -> Array:
        return (state.reduction > tolerance) & (state.steps < max_steps)

    one, residual = jnp.ones((), weights.dtype), inverse_root * (on_data - start)
    first = _State(0 * force, zeros, zeros, residual, zeros, one, jnp.inf * one, jnp.int32(-1))
    end = jax.lax.while_loop(goes_on, step, first)
    descent = jnp.maximum(dot(force, end.value) + dot(on_data, end.fitted), 0)
    images = (end.fitted, penalised.mv(end.value))
    return Solution(end.value, images, descent, end.steps, end.reduction, end.multipliers)
