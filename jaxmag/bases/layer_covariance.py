"""The covariance of data above endless layers of random sources, in closed form.

Between two points whose distances from a layer sum to Z, the potential's covariance is
proportional to -log(Z + R), with R^2 = Z^2 + their horizontal distance^2.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.observations.data import Observations

# A layer lies only under data that are at most this many of its depths above it.
REACH_IN_DEPTHS = 12.0


class LayerCovariance(eqx.Module):
    """`ends` is [datum, end, 6]: a place, and the direction along which the field is taken.

    Each layer has its `z`, and adds nothing to data above its `ceiling`. A variance of 1 gives
    the vertical field a variance of 1 at `z_of_data`.
    """

    ends: Array
    z: Array
    ceiling: Array
    z_of_data: Array

    @classmethod
    def of(
        cls, data: Observations, frame: FlatFrame, z: Array, z_of_data: float
    ) -> "LayerCovariance":
        rows, places = data.rows(), frame.places(data.sites)
        gradient = frame.field_matrices(data.sites)[:, :, :3]
        ends = [
            np.hstack([places[site], np.einsum("di,dij->dj", along, gradient[site])])
            for site, along in zip(rows.site, rows.along, strict=True)
        ]
        return cls(np.stack(ends, axis=1), *levels(z, z_of_data))

    @property
    def places(self) -> Array:
        """Of each datum's first end."""
        return self.ends[:, 0, :3]

    def parts(self, members: Array) -> list[Array]:
        """For each layer, the covariances [block, member, member] of data [block, member]."""
        ends = jnp.moveaxis(jnp.asarray(self.ends)[members], (2, 3), (0, 1))
        return [
            total(
                _between(first[..., None], second[..., None, :], z, ceiling)
                for first in ends
                for second in ends
            )
            * (2 * (self.z_of_data - z)) ** 2
            for z, ceiling in zip(self.z, self.ceiling, strict=True)
        ]


def levels(z: Array, z_of_data: float) -> tuple[Array, Array, Array]:
    """The last three fields of a `LayerCovariance`."""
    ceiling = z + REACH_IN_DEPTHS * (z_of_data - z)
    return z, np.append(ceiling[:-1], np.inf), np.asarray(z_of_data)


def _between(first: Array, second: Array, z: Array, ceiling: Array) -> Array:
    x, y, rise = first[0] - second[0], first[1] - second[1], first[2] + second[2] - 2 * z
    squares = x**2 + y**2 + rise**2
    inverse = jax.lax.rsqrt(squares)
    distance = squares * inverse
    spread = 1 / (rise + distance)
    out, back = first[3] * x + first[4] * y, second[3] * x + second[4] * y
    steep = first[5] * (second[5] * rise - back) + out * second[5]
    steep -= out * back * (rise + 2 * distance) * spread**2
    level = (first[3] * second[3] + first[4] * second[4]) * spread
    is_seen = (first[2] <= ceiling) & (second[2] <= ceiling)
    return jnp.where(is_seen, (steep * inverse**2 + level) * inverse, 0)
