"""The field of dipoles by exact sums over all pairs."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, map_blocks, sum_blocks, total
from jaxmag.memory import block_size

# The numbers that each pair is taken to hold when a block is sized to fit the cache.
_NUMBERS_A_PAIR = 8
# A block has at most this many dipoles, which leaves room for several points.
_DIPOLES_PER_BLOCK = 2048


class DirectDipoles(eqx.Module):
    """The same map as `DipoleField`, from `sources` to `points`, which may be traced."""

    sources: Array
    points: Array

    def mv(self, moments: Array) -> Array:
        return _summed(self.points, self.sources, moments)

    def shifted(self, moments: Array, shifts: Array) -> list[Array]:
        """The field at the points after each of these `shifts` [shift, axis]."""
        return list(
            jax.lax.map(lambda s: _summed(self.points + s[None], self.sources, moments), shifts)
        )

    def rmv(self, field: Array) -> Array:
        return _summed(self.sources, self.points, field)


def pair_fields(points: Array, sources: Array, moments: Array) -> list[Array]:
    """For each axis: the field [point, source] of each dipole alone."""
    rays = [points[:, axis, None] - sources[None, :, axis] for axis in range(3)]
    inverse = jax.lax.rsqrt(total(ray * ray for ray in rays))
    along = 3 * inverse**2 * total(ray * moments[None, :, axis] for axis, ray in enumerate(rays))
    return [inverse**3 * (along * ray - moments[None, :, axis]) for axis, ray in enumerate(rays)]


def _summed(points: Array, sources: Array, moments: Array) -> Array:
    count = min(len(sources), _DIPOLES_PER_BLOCK)

    def of_some(moments: Array, sources: Array) -> Array:
        def at_some(points: Array) -> Array:
            return jnp.stack([a.sum(axis=1) for a in pair_fields(points, sources, moments)], axis=1)

        return map_blocks(at_some, block_size(_NUMBERS_A_PAIR * count), points)

    return sum_blocks(of_some, count, moments, sources)
