"""The field of tesseroids whose bounds, or whose points, are traced.

The adaptive quadrature of `refinement.py` has a shape that depends on the geometry, so JAX cannot
trace it. This one has a fixed shape. A uniformly magnetised cell acts as poles of the density M . n
on its six faces. Each face is split under the point, and a sinh substitution crowds the nodes there
(Johnston and Elliott 2005). Far cells take the coarse rule of `kernel.py`.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, map_blocks, split_blocks, sum_blocks, total
from jaxmag.bases.tesseroids.kernel import FAR_ORDER, dipole_field, quadrature
from jaxmag.bases.tesseroids.refinement import FAR_ANGLE, FAR_RATIO
from jaxmag.compiling import jit
from jaxmag.geometry.positions import Positions

# Nodes on each side of the point, along each axis. They keep the error near 1e-4 down to a distance
# of a thousandth of the cell's size.
_NODES = 10
# Closer than this share of the cell's size they are too few, and the field is NaN.
_LEAST_DISTANCE = 1e-5
# This many cells in a row take the same rule. More would give the dear one to many far cells.
_CELLS_PER_BLOCK = 16
# So do this many points, for the same reason.
_POINTS_PER_BLOCK = 4


class TracedTesseroidField(eqx.Module):
    """As `TesseroidField`, but NaN at a point that is inside a cell or touches it."""

    cells: Array
    magnetisation: Array
    points: Positions
    components: int = eqx.field(static=True)

    def mv(self, susceptibility: Array) -> Array:
        def block(index: Array) -> Array:
            return einsum("pck,c->pk", self._fields(index), susceptibility)

        field = map_blocks(block, _POINTS_PER_BLOCK, jnp.arange(self.points.size))
        return self.points.to_local(field)[:, : self.components]

    def rmv(self, field: Array) -> Array:
        def block(field: Array, index: Array) -> Array:
            return einsum("pck,pk->c", self._fields(index), field)

        field = self.points.to_cartesian(jnp.pad(field, ((0, 0), (0, 3 - self.components))))
        return sum_blocks(block, _POINTS_PER_BLOCK, field, jnp.arange(self.points.size))

    def matrix(self, along: Array) -> Array:
        """The field along local vectors, as [point, cell]."""

        def block(along: Array, index: Array) -> Array:
            return einsum("pck,pk->pc", self._fields(index), along)

        along = self.points.to_cartesian(along)
        return map_blocks(block, _POINTS_PER_BLOCK, along, jnp.arange(self.points.size))

    def _fields(self, index: Array) -> Array:
        points = jax.tree.map(lambda values: jnp.asarray(values)[index], self.points)
        return _cell_fields(points, self.cells, self.magnetisation)


@jit
def _cell_fields(points: Positions, cells: Array, magnetisation: Array) -> Array:
    """Cartesian, as [point, cell, axis]."""

    def of_pairs(rule: Callable[..., Array], cells: Array, magnetisation: Array) -> Array:
        return jax.vmap(jax.vmap(rule, (None, 0, 0)), (0, None, None))(points, cells, magnetisation)

    @jax.checkpoint
    def block(some: tuple[Array, Array]) -> Array:
        is_near = jnp.any(of_pairs(_is_near, *jax.lax.stop_gradient(some)))
        rules = (partial(of_pairs, rule) for rule in (_of_faces, _of_far_cell))
        return jax.lax.cond(is_near, *rules, *some)

    size = min(_CELLS_PER_BLOCK, len(cells))
    fields = jax.lax.map(block, (split_blocks(cells, size), split_blocks(magnetisation, size)))
    return jnp.swapaxes(fields, 0, 1).reshape(points.size, -1, 3)[:, : len(cells)]


def _is_near(point: Positions, cell: Array, magnetisation: Array) -> Array:
    extent, middle = cell[1::2] - cell[::2], (cell[1::2] + cell[::2]) / 2
    size = jnp.maximum(jnp.radians(extent[:2].max()) * cell[5], extent[2])
    distance = jnp.linalg.norm(point.cartesian() - jnp.stack(_cartesian(*middle)))
    return (distance < FAR_RATIO * size) | (extent[:2].max() > FAR_ANGLE)


def _of_far_cell(point: Positions, cell: Array, magnetisation: Array) -> Array:
    nodes, volume = quadrature(cell, FAR_ORDER)
    fields = jax.vmap(dipole_field, (None, 0, None))(point.cartesian(), nodes, magnetisation)
    return einsum("na,n->a", fields, volume)


def _of_faces(point: Positions, cell: Array, magnetisation: Array) -> Array:
    # The nodes follow the point in a derivative too, which is then far more exact close to a face.
    fractions, weights, is_outside = _crowded_nodes(point, cell)
    low, extent, place = cell[::2], cell[1::2] - cell[::2], point.cartesian()
    nodes = low[:, None] + extent[:, None] * fractions
    steps = weights * (extent * np.array([np.pi / 180, np.pi / 180, 1]))[:, None]
    field = jnp.zeros(3)
    for axis, side in product(range(3), range(2)):
        first, second = (other for other in range(3) if other != axis)
        on_face = {axis: cell[2 * axis + side], first: nodes[first][:, None]}
        on_face[second] = nodes[second][None]
        coordinates = [on_face[k] for k in range(3)]
        normal = _scaled_normal(axis, *coordinates)
        poles = total(magnetisation[k] * normal[k] for k in range(3))
        poles *= (2 * side - 1) * steps[first][:, None] * steps[second][None]
        rays = [place[k] - source for k, source in enumerate(_cartesian(*coordinates))]
        poles *= jax.lax.rsqrt(total(ray**2 for ray in rays)) ** 3
        field += jnp.stack([jnp.sum(poles * ray) for ray in rays])
    return field * jnp.where(is_outside, 1 / (4 * np.pi), jnp.nan)


def _crowded_nodes(point: Positions, cell: Array) -> tuple[Array, Array, Array]:
    """Nodes from 0 to 1 and their weights, as [axis, node], and whether the point is outside."""
    low, high = cell[::2], cell[1::2]
    middle = (low[0] + high[0]) / 2
    longitude = middle + (point.longitude - middle + 180) % 360 - 180
    nearest = jnp.clip(jnp.stack([longitude, point.latitude, point.radius_km]), low, high)
    distance = jnp.linalg.norm(point.cartesian() - jnp.stack(_cartesian(*nearest)))
    narrowing = jnp.sqrt(jnp.cos(jnp.radians(point.latitude)) * jnp.cos(jnp.radians(nearest[1])))
    km_per_degree, extent = jnp.radians(nearest[2]), high - low
    lengths = extent * jnp.stack([km_per_degree * narrowing, km_per_degree, jnp.ones(())])
    # Beyond the cell's own length the substitution hardly differs from a straight line.
    scale = (distance / jnp.maximum(lengths, distance))[:, None]
    split = ((nearest - low) / jnp.where(extent > 0, extent, 1))[:, None]
    place, weight = np.polynomial.legendre.leggauss(_NODES)
    ends = jnp.repeat(jnp.arcsinh(jnp.hstack([-split, 1 - split]) / scale), _NODES, axis=1)
    angles = ends * np.tile((place + 1) / 2, 2)[None]
    weights = scale * jnp.cosh(angles) * ends * np.append(-weight, weight)[None] / 2
    return split + scale * jnp.sinh(angles), weights, scale.min() > _LEAST_DISTANCE


def _cartesian(longitude: Array, latitude: Array, radius: Array) -> list[Array]:
    longitude, latitude = jnp.radians(longitude), jnp.radians(latitude)
    outward = radius * jnp.cos(latitude)
    return [outward * jnp.cos(longitude), outward * jnp.sin(longitude), radius * jnp.sin(latitude)]


def _scaled_normal(axis: int, longitude: Array, latitude: Array, radius: Array) -> list[Array]:
    """The direction in which that coordinate grows, times the face's area for unit steps."""
    narrowing = jnp.cos(jnp.radians(latitude))
    if axis == 0:
        return _cartesian(longitude + 90, 0 * latitude, radius)
    if axis == 1:
        return _cartesian(longitude, latitude + 90, radius * narrowing)
    return _cartesian(longitude, latitude, radius**2 * narrowing)
