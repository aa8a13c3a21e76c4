"""A matrix with equally many entries in each row, planned for the native kernels."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.native.linear import NativeOperator, Shape

# The adjoint is split among at most this many threads. Each but the first needs a spare copy of the
# result.
_MOST_SHARES = 16
# The matrix must have this many entries for each number in the spare copies. With fewer, clearing
# and adding the copies would cost much of what the threads save.
_ENTRIES_PER_SPARE = 16


class SparseRows(NativeOperator):
    """result[row, channel] sums entries[row, channel, k, d] x vector[index[row, k], d].

    `shapes` may leave out the channel or the depth d where there is only one.
    """

    index: Array
    entries: Array
    shapes: tuple[Shape, Shape] = eqx.field(static=True)
    instruction_set: str = eqx.field(static=True)
    handler: ClassVar[str] = "jaxmag_sparse"
    may_be_rounded: ClassVar[str] = "entries"

    def __check_init__(self) -> None:
        rows, channels, width, depth = self.entries.shape
        given, made = self.shapes
        sizes = (math.prod(given), math.prod(made), self.index.shape, self.index.dtype)
        if sizes != (given[0] * depth, rows * channels, (rows, width), np.int32):
            raise ValueError("The arrays of a sparse matrix do not match its shapes.")
        if not 0 <= self.index.min() <= self.index.max() < given[0]:
            raise ValueError("A sparse matrix has an entry outside its columns.")

    @property
    def scratch(self) -> Shape:
        """The adjoint's threads each need a result of their own, which pays only if it is small."""
        size = math.prod(self.shapes[0])
        return min(_MOST_SHARES - 1, self.entries.size // (_ENTRIES_PER_SPARE * size)), size

    def definition(self, vector: Array) -> Array:
        gathered = vector.reshape(len(vector), -1)[self.index]
        return jnp.sum(self.entries.astype(vector.dtype) * gathered[:, None], axis=(2, 3)).reshape(
            self.shapes[1]
        )
