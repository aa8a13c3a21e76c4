"""The matrix from parameters to data, written out."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, map_blocks, sum_blocks
from jaxmag.bases.basis import Basis
from jaxmag.geometry.positions import Positions
from jaxmag.memory import block_size
from jaxmag.observations.rows import Rows


def design_matrix(basis: Basis, sites: Positions, rows: Rows) -> Array:
    """[datum, parameter]."""
    if basis.plans_on_host:
        return _block(basis, sites, *rows.site, *rows.along)
    return _design_matrix(basis, sites, rows)


def column_squares(basis: Basis, sites: Positions, rows: Rows, weights: Array) -> Array:
    """The diagonal of the normal matrix."""
    if not basis.plans_on_host:
        return _column_squares(basis, sites, rows, weights)
    size, arrays = 16 * block_size(basis.size), (weights, *rows.site, *rows.along)
    return sum(
        _squares(basis, sites, *(array[start : start + size] for array in arrays))
        for start in range(0, rows.size, size)
    )


def _block(basis: Basis, sites: Positions, *ends: Array) -> Array:
    """The rows whose `ends` are the site indices of each end, then their directions."""
    pairs = zip(ends[: len(ends) // 2], ends[len(ends) // 2 :], strict=True)
    return sum(basis.design(sites[site], along) for site, along in pairs)


def _squares(basis: Basis, sites: Positions, weights: Array, *ends: Array) -> Array:
    return jnp.sum(weights[:, None] * _block(basis, sites, *ends) ** 2, axis=0)


@eqx.filter_jit
def _design_matrix(basis: Basis, sites: Positions, rows: Rows) -> Array:
    return map_blocks(
        partial(_block, basis, sites), block_size(basis.size), *rows.site, *rows.along
    )


@eqx.filter_jit
def _column_squares(basis: Basis, sites: Positions, rows: Rows, weights: Array) -> Array:
    squares = partial(_squares, basis, sites)
    return sum_blocks(squares, block_size(basis.size), weights, *rows.site, *rows.along)
