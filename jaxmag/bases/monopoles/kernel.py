"""The field of a monopole, and direct sums of it (Kother et al. 2015, eqs 2 and 10).

A source of amplitude q nT at s has the potential q |s|^2 / |x - s|.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.bases.pair_sums import pair_sums, squared_distance
from jaxmag.geometry.positions import Positions


def inverse_cube(point: Array, source: Array) -> Array:
    """|x - s|^-3."""
    return jax.lax.rsqrt(squared_distance(point, source)) ** 3


def monopole_field(point: Array, source: Array) -> Array:
    """The Cartesian field in nT of a source of 1 nT. Both positions are Cartesian, in km."""
    return jnp.sum(source**2) * inverse_cube(point, source) * (point - source)


def monopole_rows(points: Array, along: Array, sources: Array) -> Array:
    """The field along Cartesian vectors `along`, as [point, source]."""

    def entry(point: Array, along: Array, source: Array) -> Array:
        reach = sum(along[axis] * (point[axis] - source[axis]) for axis in range(3))
        return jnp.sum(source**2) * inverse_cube(point, source) * reach

    return jax.vmap(jax.vmap(entry, (None, None, 1)), (0, 0, None))(points, along, sources.T)


class DirectMonopoles(eqx.Module):
    """Every source at every point. One product with [q, q s] gives all three components."""

    sources: Array
    points: Positions
    components: int = eqx.field(static=True)

    def mv(self, amplitudes: Array) -> Array:
        charge = (amplitudes * jnp.sum(self.sources**2, axis=1))[:, None]
        points = self.points.cartesian()
        sums = pair_sums(
            inverse_cube, points, self.sources, jnp.hstack([charge, charge * self.sources])
        )
        return self.points.to_local(points * sums[:, :1] - sums[:, 1:])[:, : self.components]

    def rmv(self, field: Array) -> Array:
        field = self.points.to_cartesian(jnp.pad(field, ((0, 0), (0, 3 - self.components))))
        points = self.points.cartesian()
        moments = jnp.hstack([jnp.sum(points * field, axis=1, keepdims=True), field])
        sums = pair_sums(inverse_cube, self.sources, points, moments)
        reach = sums[:, 0] - jnp.sum(self.sources * sums[:, 1:], axis=1)
        return jnp.sum(self.sources**2, axis=1) * reach
