"""Sums of a radial kernel over all pairs of two point sets, as matrix products."""

from collections.abc import Callable

import jax

from jaxmag.arrays import Array, map_blocks, product, sum_blocks
from jaxmag.memory import block_size

_LONGEST_SUM = 65_536


def squared_distance(point: Array, source: Array) -> Array:
    """Written out by axis, which XLA vectorises over pairs far better than a sum."""
    return sum((point[axis] - source[axis]) ** 2 for axis in range(3))


def pair_sums(
    kernel: Callable[[Array, Array], Array], targets: Array, others: Array, moments: Array
) -> Array:
    """For each target, the sum over the others of kernel(target, other) times their `moments`."""
    pairs = jax.vmap(jax.vmap(kernel, (None, 1)), (0, None))

    def part(moments: Array, others: Array) -> Array:
        columns, size = others.T, block_size(len(others) / 4)
        return map_blocks(lambda block: product(pairs(block, columns), moments), size, targets)

    parts = -(-len(others) // _LONGEST_SUM)
    return sum_blocks(part, -(-len(others) // parts), moments, others)
