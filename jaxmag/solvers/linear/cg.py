"""Preconditioned conjugate gradients, with an optional linear constraint."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, Scalar, for_any_member
from jaxmag.solvers.operators import dot

Map = Callable[[Array], Array]
Images = tuple[Array, ...]


class Gram(Protocol):
    """The matrix B'DB. The images of B are tuples of vectors."""

    def forward_images(self, vector: Array, /) -> Images:
        """B vector."""

    def weighed(self, images: Images, /) -> Images:
        """D images."""

    def adjoint(self, images: Images, /) -> Array:
        """B' images."""


class Solution(NamedTuple):
    """`reduction` is the residual over the right-hand side, in the preconditioner's norm.

    `images` is B value, and `descent` the right-hand side times the value. A solve in
    data space has `multipliers`, from which a later one can start.
    """

    value: Array
    images: Images
    descent: Array
    steps: Array
    reduction: Array
    multipliers: Array | None = None


class _State(NamedTuple):
    solution: Solution
    residual: Array
    # What B' is yet to add to the residual.
    pending: Images
    direction: Array
    energy: Array
    initial: Array
    goes_on: Array


def conjugate_gradients(
    matrix: Gram,
    right_side: Array,
    precondition: Callable[[Array], tuple[Array, Array]],
    tolerance: Scalar,
    max_steps: Scalar,
    targets: Images | None = None,
) -> Solution:
    """Solve B'DB x = right_side + B' targets from zero. `precondition` comes from `constrained`.

    The loop is turned so that B', the preconditioner and B each stand in it once and nowhere
    else, since XLA would compile every further use anew.
    """
    zeros, one = jnp.zeros_like(right_side), jnp.ones((), right_side.dtype)
    shapes = jax.eval_shape(lambda vector: matrix.forward_images(vector), right_side)
    zero_images = tuple(jnp.zeros(shape.shape, shape.dtype) for shape in shapes)

    def step(state: _State) -> _State:
        value, images, descent, steps = state.solution[:4]
        is_pending = (steps > 0) | (targets is not None)
        added = jax.lax.cond(
            for_any_member(is_pending), lambda: matrix.adjoint(state.pending), lambda: zeros
        )
        residual, search = precondition(state.residual + added)
        energy = dot(residual, search)
        initial = jnp.where(steps == 0, energy, state.initial)
        search += jnp.where(steps == 0, 0, energy / state.energy) * state.direction

        goes_on = (energy > tolerance**2 * initial) & (steps < max_steps)
        moved = jax.lax.cond(
            for_any_member(goes_on), lambda: matrix.forward_images(search), lambda: zero_images
        )
        weighed = matrix.weighed(moved)
        length = jnp.where(goes_on, energy / sum(map(dot, moved, weighed)), 0)
        solution = Solution(
            value + length * search,
            tuple(image + length * change for image, change in zip(images, moved, strict=True)),
            descent + length * energy,
            steps + goes_on,
            jnp.sqrt(jnp.abs(energy) / jnp.where(initial, initial, 1)),
        )
        following = tuple(-length * part for part in weighed)
        return _State(solution, residual, following, search, energy, initial, goes_on)

    first = Solution(zeros, zero_images, 0 * one, jnp.int32(0), one)
    start = _State(first, right_side, targets or zero_images, zeros, one, one, jnp.bool_(True))
    return jax.lax.while_loop(lambda state: state.goes_on, step, start).solution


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
