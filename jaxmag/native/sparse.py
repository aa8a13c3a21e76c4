"""A matrix with equally many entries in each row, planned for the native kernels."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, total
from jaxmag.native.linear import NativeOperator, Shape
from jaxmag.scattering import added_at

# The adjoint is split among at most this many threads. Each but the first needs a spare copy of the
# result.
_MOST_SHARES = 16
# The matrix must have this many entries for each number in the spare copies. With fewer, clearing
# and adding the copies would cost much of what the threads save.
_ENTRIES_PER_SPARE = 16
# With fewer channels, a row is too small a matrix for a matrix product to pay.
_FEWEST_CHANNELS_FOR_PRODUCTS = 4


class SparseRows(NativeOperator):
    """result[row, channel] sums entries[row, channel, k, d] x vector[index[row, k], d].

    `shapes` may leave out the channel or the depth d where there is only one, and `entries` the d.
    The entries are floats, or whole numbers of 16 bits.
    """

    index: Array
    entries: Array
    shapes: tuple[Shape, Shape] = eqx.field(static=True)
    instruction_set: str = eqx.field(static=True)
    handler: ClassVar[str] = "jaxmag_sparse"
    may_be_rounded: ClassVar[str] = "entries"

    def __check_init__(self) -> None:
        rows, channels, width, depth = (*self.entries.shape, 1)[:4]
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
        gathered = vector.reshape(len(vector), -1)[self.index].reshape(len(self.index), -1)
        entries = self._by_channel()
        rows: Array
        if entries.shape[1] < _FEWEST_CHANNELS_FOR_PRODUCTS:
            rows = jnp.sum(entries.astype(vector.dtype) * gathered[:, None], axis=2)
        elif entries.dtype == vector.dtype:
            rows = einsum("rck,rk->rc", entries, gathered)
        else:
            # A matrix product would first convert all the entries, and a sum is slow to do so.
            gathered = jax.lax.optimization_barrier(gathered)
            rows = total(
                entries[:, :, k].astype(vector.dtype) * gathered[:, None, k]
                for k in range(entries.shape[2])
            )
        return rows.reshape(self.shapes[1])

    def adjoint(self, vector: Array) -> Array:
        entries, values = self._by_channel(), vector.reshape(len(self.index), -1)
        # Written out, the sum over the channels needs no array as large as the entries.
        terms = total(
            entries[:, channel].astype(vector.dtype) * values[:, channel, None]
            for channel in range(entries.shape[1])
        )
        terms = jax.lax.optimization_barrier(terms).reshape(*self.index.shape, -1)
        return added_at(self.shapes[0][0], self.index, terms).reshape(self.shapes[0])

    def _by_channel(self) -> Array:
        return jnp.reshape(self.entries, (*self.entries.shape[:2], -1))
