"""Sums of a radial kernel over all pairs of two point sets, as matrix products."""

from collections.abc import Callable

import jax

from jaxmag.arrays import Array, map_blocks, product, sum_blocks
from jaxmag.memory import block_size

_FEWEST_OTHERS = 512


def squared_distance(point: Array, source: Array) -> Array:
    """Written out by axis, which XLA vectorises over pairs far better than a sum."""
    return sum((point[axis] - source[axis]) ** 2 for axis in range(3))


def pair_sums(
    kernel: Callable[[Array, Array], Array], targets: Array, others: Array, moments: Array
) -> Array:
    """For each target, the sum over the others of kernel(target, other) times their `moments`."""
    pairs = jax.vmap(jax.vmap(kernel, (1, None)), (None, 0))

    def block(targets: Array) -> Array:
        # With the targets along the last axis, kernel and product both run along whole vectors.
        columns = jax.lax.optimization_barrier(targets.T)

        def part(moments: Array, others: Array) -> Array:
            return product(moments.T, pairs(columns, others))

        return sum_blocks(part, _even(len(others), block_size(len(targets))), moments, others).T

    return map_blocks(block, _even(len(targets), block_size(_FEWEST_OTHERS)), targets)


def _even(count: int, largest: int) -> int:
    """The size of the fewest equal blocks, which need almost no padding."""
    return -(-count // -(-count // largest))
