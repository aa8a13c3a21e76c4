"""Preconditioned conjugate gradients, with an optional linear constraint."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.solvers.operators import dot

Map = Callable[[Array], Array]


class Solution(NamedTuple):
    """`reduction` is the residual over the right-hand side, in the preconditioner's norm."""

    value: Array
    steps: Array
    reduction: Array


class _State(NamedTuple):
    value: Array
    residual: Array
    direction: Array
    energy: Array
    initial: Array
    steps: Array
    goes_on: Array


def conjugate_gradients(
    matrix: Map,
    right_side: Array,
    precondition: Callable[[Array], tuple[Array, Array]],
    tolerance: Array,
    max_steps: Array,
) -> Solution:
    """Solve from zero. `precondition` comes from `constrained`."""

    # The loop opens with the preconditioner, so that it is compiled once and not twice.
    def step(state: _State) -> _State:
        residual, search = precondition(state.residual)
        energy = dot(residual, search)
        initial = jnp.where(state.steps == 0, energy, state.initial)
        search += jnp.where(state.steps == 0, 0, energy / state.energy) * state.direction
        goes_on = (energy > tolerance**2 * initial) & (state.steps < max_steps)
        image = jax.lax.cond(goes_on, matrix, jnp.zeros_like, search)
        length = jnp.where(goes_on, energy / dot(search, image), 0)
        return _State(
            state.value + length * search,
            residual - length * image,
            search,
            energy,
            initial,
            state.steps + goes_on,
            goes_on,
        )

    zeros, one = jnp.zeros_like(right_side), jnp.ones((), right_side.dtype)
    start = _State(zeros, right_side, zeros, one, one, jnp.int32(0), jnp.bool_(True))
    end = jax.lax.while_loop(lambda state: state.goes_on, step, start)
    reduction = jnp.sqrt(jnp.abs(end.energy) / jnp.where(end.initial, end.initial, 1))
    return Solution(end.value, end.steps, reduction)


def constrained(
    inverse: Map, constraint: Array | None, response: Array | None = None
) -> Callable[[Array], tuple[Array, Array]]:
    """Map a residual to itself less the Lagrange term, and to a direction that keeps c'x = 0.

    CG then reaches the constrained minimum of the matrix it is given (Gould et al. 2001),
    with no second solve for the multiplier. `response` is a multiple of inverse(c), if it is known.
    """
    if constraint is None:
        return lambda residual: (residual, inverse(residual))
    if response is None:
        response = inverse(constraint)

    def precondition(residual: Array) -> tuple[Array, Array]:
        residual -= constraint * (dot(response, residual) / dot(response, constraint))
        direction = inverse(residual)
        # Only rounding is removed here, which would otherwise add up over the steps.
        drift = dot(constraint, direction) / dot(constraint, response)
        return residual, direction - drift * response

    return precondition
