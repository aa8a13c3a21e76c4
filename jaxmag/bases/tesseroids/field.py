"""The field of tesseroids at points, by Gauss-Legendre quadrature of the dipole field.

Every cell acts on every point as a few dipoles at fixed nodes. Where a point is too close to a cell
for that coarse rule, a stored correction from `refinement` is added.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, map_blocks, total, transpose
from jaxmag.bases.pair_sums import pair_sums
from jaxmag.bases.tesseroids.kernel import FAR_ORDER, dipole_field, inverse_fifth, quadrature
from jaxmag.bases.tesseroids.refinement import near_corrections
from jaxmag.compiling import jit
from jaxmag.geometry.positions import Positions
from jaxmag.scattering import added_to


class TesseroidField(eqx.Module):
    """The coarse rule for all pairs, corrected for the near ones."""

    points: Positions
    nodes: Array
    moments: Array
    near_point: Array
    near_cell: Array
    near_field: Array
    components: int = eqx.field(static=True)

    def __init__(
        self, cells: Array, magnetisation: Array, points: Positions, components: int
    ) -> None:
        self.points, self.components = points, components
        self.nodes, self.moments = _far_dipoles(cells, magnetisation)
        parts = list(near_corrections(cells, magnetisation, points))
        self.near_point, self.near_cell, self.near_field = map(
            np.concatenate, zip(*parts, strict=True)
        )

    def mv(self, susceptibility: Array) -> Array:
        points = self.points.cartesian()
        field = _combine(
            points, pair_sums(inverse_fifth, points, self.nodes, self._weigh(susceptibility))
        )
        near = self.near_field * susceptibility[self.near_cell, None]
        field = added_to(field, self.near_point, near)
        return self.points.to_local(field)[:, : self.components]

    def rmv(self, field: Array) -> Array:
        field = self.points.to_cartesian(jnp.pad(field, ((0, 0), (0, 3 - self.components))))
        points = self.points.cartesian()
        weights = transpose(partial(_combine, points), (len(points), 15), field)
        far = transpose(
            self._weigh,
            self.moments.shape[:1],
            pair_sums(inverse_fifth, self.nodes, points, weights),
        )
        near = jnp.sum(self.near_field * field[self.near_point], axis=1)
        return added_to(far, self.near_cell, near)

    def matrix(self, along: Array) -> Array:
        """The field along local vectors, as [point, cell]."""
        points, along = self.points.cartesian(), self.points.to_cartesian(along)
        near = jnp.sum(self.near_field * along[self.near_point], axis=1)
        far = _far_rows(points, along, self.nodes, self.moments)
        return added_to(far, (self.near_point, self.near_cell), near)

    def _weigh(self, susceptibility: Array) -> Array:
        return (self.moments * susceptibility[:, None, None]).reshape(-1, 15)


@jit
def _far_dipoles(cells: Array, magnetisation: Array) -> tuple[Array, Array]:
    """The dipole field is |x - s|^-5 times a polynomial in x. These are its 15 factors from s."""
    nodes, volume = jax.vmap(partial(quadrature, order=FAR_ORDER))(cells)
    moment = volume[..., None] * magnetisation[:, None]
    along = jnp.sum(moment * nodes, axis=-1, keepdims=True)
    constant = 3 * along * nodes - jnp.sum(nodes**2, axis=-1, keepdims=True) * moment
    outer = moment[..., :, None] * nodes[..., None, :]
    linear = (
        2 * outer - 3 * jnp.swapaxes(outer, 2, 3) - 3 * along[..., None] * np.eye(3)[None, None]
    )
    factors = [moment, linear.reshape(*volume.shape, 9), constant]
    return nodes.reshape(-1, 3), jnp.concatenate(factors, axis=-1)


def _combine(points: Array, sums: Array) -> Array:
    """The field at the points, from the sums of the 15 factors of `_far_dipoles`."""
    moment, linear, constant = sums[:, :3], sums[:, 3:12].reshape(-1, 3, 3), sums[:, 12:]
    along = jnp.sum(moment * points, axis=1, keepdims=True)
    square = 3 * along * points - jnp.sum(points**2, axis=1, keepdims=True) * moment
    return square + jnp.sum(linear * points[:, None], axis=2) + constant


@jit
def _far_rows(points: Array, along: Array, nodes: Array, moments: Array) -> Array:
    def entry(point: Array, along: Array, node: Array, moment: Array) -> Array:
        field = dipole_field(point, node, moment)
        return total(along[axis] * field[axis] for axis in range(3))

    def block(points: Array, along: Array) -> Array:
        entries = jax.vmap(jax.vmap(entry, (None, None, 1, 1)), (0, 0, None, None))
        rows = entries(points, along, nodes.T, moments[..., :3].reshape(-1, 3).T)
        return rows.reshape(len(points), len(moments), -1).sum(axis=2)

    return map_blocks(block, 8, points, along)
