"""Block conjugate gradients (O'Leary 1980): many right-hand sides share their searches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, einsum
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.linear.solver import Drawn


class _State(NamedTuple):
    """The `searches` are orthonormal under the matrix, and `images` are the matrix times them."""

    values: Array
    residuals: Array
    searches: Array
    images: Array
    initial: Array
    steps: Array
    solved: Array


def solve_together(
    equations: NormalEquations, right_sides: Array, tolerance: float, max_steps: Array
) -> Drawn:
    """Until the residual of each of [side, parameter] has fallen by the factor `tolerance`."""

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
            jnp.all(energy <= tolerance**2 * initial),
        )

    zeros = jnp.zeros_like(right_sides)
    first = _State(zeros, right_sides, zeros, zeros, zeros[:, 0], jnp.int32(0), jnp.bool_(False))
    end = jax.lax.while_loop(lambda state: ~state.solved & (state.steps < max_steps), step, first)
    return Drawn(end.values, end.steps, end.solved)
