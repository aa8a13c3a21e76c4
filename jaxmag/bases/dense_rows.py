"""The design matrix G of any basis, with data = G @ parameters, whole or in blocks of rows."""

from functools import partial
from typing import ClassVar, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, map_blocks, sum_blocks, total
from jaxmag.compiling import compiled, filter_jit
from jaxmag.geometry.positions import Positions
from jaxmag.memory import block_size
from jaxmag.observations.rows import Rows


class HasDesign(Protocol):
    """What this module needs of a `Basis`."""

    plans_on_host: ClassVar[bool]

    @property
    def size(self) -> int: ...

    def design(self, points: Positions, along: Array) -> Array: ...


class DesignBlocks(eqx.Module):
    """The field of any basis, from blocks of its design matrix that are made when needed."""

    basis: HasDesign
    points: Positions
    components: int = eqx.field(static=True)

    def mv(self, parameters: Array) -> Array:
        def block(index: Array) -> Array:
            return einsum("pck,k->pc", self._rows(index, parameters.dtype), parameters)

        return map_blocks(block, self._block_size, jnp.arange(self.points.size))

    def rmv(self, field: Array) -> Array:
        def block(field: Array, index: Array) -> Array:
            return einsum("pc,pck->k", field, self._rows(index, field.dtype))

        return sum_blocks(block, self._block_size, field, jnp.arange(self.points.size))

    @property
    def _block_size(self) -> int:
        return block_size(4 * self.components * self.basis.size)

    def _rows(self, index: Array, dtype: np.dtype) -> Array:
        along = jnp.tile(jnp.eye(self.components, 3, dtype=dtype), (len(index), 1))
        rows = self.basis.design(self.points[jnp.repeat(index, self.components)], along)
        return rows.astype(dtype).reshape(len(index), self.components, -1)


def design_matrix(basis: HasDesign, sites: Positions, rows: Rows) -> Array:
    """The whole matrix, as [datum, parameter]."""
    if basis.plans_on_host:
        return _block(basis, sites, *rows.site, *rows.along)
    return _design_matrix(basis, sites, rows)


def column_squares(basis: HasDesign, sites: Positions, rows: Rows, weights: Array) -> Array:
    """The diagonal of the normal matrix."""
    if not basis.plans_on_host:
        is_brief = rows.size * basis.size < 1e8
        return _COLUMN_SQUARES[is_brief](basis, sites, rows, weights)
    size, arrays = 16 * block_size(basis.size), (weights, *rows.site, *rows.along)
    return total(
        _squares(basis, sites, *(array[start : start + size] for array in arrays))
        for start in range(0, rows.size, size)
    )


def _block(basis: HasDesign, sites: Positions, *ends: Array) -> Array:
    """Rows of the matrix. `ends` holds each end's site indices, then each end's directions."""
    pairs = zip(ends[: len(ends) // 2], ends[len(ends) // 2 :], strict=True)
    return total(basis.design(sites[site], along) for site, along in pairs)


def _squares(basis: HasDesign, sites: Positions, weights: Array, *ends: Array) -> Array:
    return jnp.sum(weights[:, None] * _block(basis, sites, *ends) ** 2, axis=0)


@filter_jit
def _design_matrix(basis: HasDesign, sites: Positions, rows: Rows) -> Array:
    return map_blocks(
        partial(_block, basis, sites), block_size(basis.size), *rows.site, *rows.along
    )


def _column_squares(basis: HasDesign, sites: Positions, rows: Rows, weights: Array) -> Array:
    squares = partial(_squares, basis, sites)
    return sum_blocks(squares, block_size(basis.size), weights, *rows.site, *rows.along)


_COLUMN_SQUARES = {brief: compiled(_column_squares, is_brief=brief) for brief in (False, True)}
