"""Sums of a radial kernel over all pairs of two point sets, as matrix products."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmag.arrays import Array, map_blocks, product, sum_blocks, total
from jaxmag.memory import block_size

# A block of pairs has room for at least this many others for each target. Blocks that fit the
# cache, with rows of whole SIMD vectors, were the quickest measured.
_FEWEST_OTHERS = 256
# The numbers that each pair is taken to hold when a block is sized to fit the cache.
_NUMBERS_A_PAIR = 4


def squared_distance(point: Array, source: Array) -> Array:
    """Written out by axis, which XLA vectorises over pairs far better than a sum."""
    return total((point[axis] - source[axis]) ** 2 for axis in range(3))


def pair_sums(
    kernel: Callable[[Array, Array], Array], targets: Array, others: Array, moments: Array
) -> Array:
    """For each target, the sum over the others of kernel(target, other) times their `moments`."""
    pairs: Callable[..., Array] = jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))
    most_pairs = block_size(_NUMBERS_A_PAIR)
    size = _even(len(targets), most_pairs // _FEWEST_OTHERS)

    # With an array for each axis, the kernel reads the others' coordinates without a stride.
    def part(moments: Array, *axes: Array) -> Array:
        return map_blocks(lambda block: product(pairs(block, axes), moments), size, targets)

    return sum_blocks(part, 2 ** int(np.log2(most_pairs / size)), moments, *others.T)


def _even(count: int, largest: int) -> int:
    """The size of the fewest equal blocks, which need almost no padding."""
    return -(-count // -(-count // largest))
