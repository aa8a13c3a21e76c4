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


def conjugate_gradients(
    matrix: Map,
    right_side: Array,
    precondition: Callable[[Array], tuple[Array, Array]],
    tolerance: Array,
    max_steps: Array,
) -> Solution:
    """Solve from zero. `precondition` comes from `constrained`."""
    residual, direction = precondition(right_side)
    initial = dot(residual, direction)

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, energy, steps = state
        return (energy > tolerance**2 * initial) & (steps < max_steps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        value, residual, direction, energy, steps = state
        image = matrix(direction)
        length = energy / dot(direction, image)
        residual, search = precondition(residual - length * image)
        following = dot(residual, search)
        search += following / energy * direction
        return value + length * direction, residual, search, following, steps + 1

    start = (jnp.zeros_like(right_side), residual, direction, initial, jnp.int32(0))
    value, _, _, energy, steps = jax.lax.while_loop(unfinished, step, start)
    return Solution(value, steps, jnp.sqrt(jnp.abs(energy) / jnp.where(initial, initial, 1)))


def constrained(inverse: Map, constraint: Array | None) -> Callable[[Array], tuple[Array, Array]]:
    """Map a residual to itself less the Lagrange term, and to a direction that keeps c'x = 0.

    CG then reaches the constrained minimum of the matrix it is given (Gould et al. 2001),
    with no second solve for the multiplier.
    """
    if constraint is None:
        return lambda residual: (residual, inverse(residual))
    response = inverse(constraint)

    def precondition(residual: Array) -> tuple[Array, Array]:
        residual -= constraint * (dot(response, residual) / dot(response, constraint))
        direction = inverse(residual)
        # Only rounding is removed here, which would otherwise add up over the steps.
        drift = dot(constraint, direction) / dot(constraint, response)
        return residual, direction - drift * response

    return precondition
