"""The field of uniformly magnetised tesseroids, as dipoles at Gauss-Legendre nodes.

Cells are arrays [..., 6] of west, east, south and north in degrees, and bottom and top radius
in km. A magnetisation is mu0 M in nT, constant in the planet-fixed Cartesian frame.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum
from jaxmag.bases.pair_sums import squared_distance

# Nodes along each axis of a distant cell. Every pair of point and cell costs the cube of this, and
# a lower order would leave more pairs to be refined.
FAR_ORDER = 2


def dipole_field(point: Array, source: Array, moment: Array) -> Array:
    """In nT, for a moment of mu0 M dV / 4 pi in nT km^3."""
    offset = point - source
    along = sum(moment[axis] * offset[axis] for axis in range(3))
    return inverse_fifth(point, source) * (
        3 * along * offset - squared_distance(point, source) * moment
    )


def inverse_fifth(point: Array, source: Array) -> Array:
    """|x - s|^-5."""
    # The floor only matters on a cell of no thickness, whose moment is zero.
    return jax.lax.rsqrt(squared_distance(point, source) + 1e-12) ** 5


def quadrature(cell: Array, order: int) -> tuple[Array, Array]:
    """One cell's Cartesian nodes [node, 3] and their volumes over 4 pi."""
    place, weight = (jnp.asarray(a, cell.dtype) for a in np.polynomial.legendre.leggauss(order))
    half = (cell[1::2] - cell[::2]) / 2
    longitude, latitude, radius = (cell[::2] + half)[:, None] + half[:, None] * place[None]
    longitude, latitude = jnp.radians(longitude)[None, None], jnp.radians(latitude)[None, :, None]
    radius = radius[:, None, None]
    outward = radius * jnp.cos(latitude)
    axes = (outward * jnp.cos(longitude), outward * jnp.sin(longitude), radius * jnp.sin(latitude))
    volume = einsum("i,j,k->ijk", weight, weight, weight) * radius * outward * jnp.prod(half)
    nodes = jnp.stack(jnp.broadcast_arrays(*axes), axis=-1).reshape(-1, 3)
    return nodes, volume.reshape(-1) * (np.pi / 180) ** 2 / (4 * np.pi)
