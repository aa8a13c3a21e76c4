"""The covariance of data above endless layers of random sources, in closed form.

Between a point at a distance a from one plane of monopoles and a point at b from another with the
same charges, the potential's covariance is proportional to -log(Z + R). Here Z = a + b, and R^2 is
Z^2 plus the square of their horizontal distance.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.observations.data import Observations


class LayerCovariance(eqx.Module):
    """`ends` is [datum, end, 6]: a place, and the direction along which the field is taken.

    `z` has the top of each layer, which is the bottom of the one before, and then the last
    bottom. A variance of 1 gives the vertical field a variance of 1 at `z_of_data`.
    """

    ends: Array
    z: Array
    z_of_data: Array

    @classmethod
    def of(
        cls, data: Observations, frame: FlatFrame, z: Array, z_of_data: float
    ) -> "LayerCovariance":
        return cls(ends_of(data, frame), z, np.asarray(z_of_data))

    @property
    def places(self) -> Array:
        """Of each datum's first end."""
        return self.ends[:, 0, :3]

    def parts(self, members: Array) -> Array:
        """The covariances [layer, block, member, member] of data [block, member]."""
        between = self._between(members)

        def of_layer(layer: tuple[Array, ...]) -> Array:
            top, bottom, scale = layer
            return scale * (between(2 * top) - 2 * between(top + bottom) + between(2 * bottom))

        return jax.lax.map(of_layer, (self.z[:-1], self.z[1:], self._scales))

    def summed(self, members: Array, variances: Array) -> Array:
        """The parts times their variances. Neighbouring layers share a term."""
        between, scales = self._between(members), variances * self._scales
        z_sums = jnp.concatenate([2 * self.z, self.z[:-1] + self.z[1:]])
        factors = jnp.concatenate([jnp.pad(scales, (0, 1)) + jnp.pad(scales, (1, 0)), -2 * scales])
        return jax.lax.scan(
            lambda so_far, term: (so_far + term[0] * between(term[1]), None),
            jnp.zeros((*members.shape, members.shape[1])),
            (factors, z_sums),
        )[0]

    @property
    def _scales(self) -> Array | float:
        return 1 / vertical_variance(self.z_of_data - self.z[:-1], self.z_of_data - self.z[1:])

    def _between(self, members: Array) -> Callable[[Array], Array]:
        ends = jnp.moveaxis(jnp.asarray(self.ends)[members], (2, 3), (0, 1))
        return lambda z_sum: total(
            _of_planes(a[..., None], b[..., None, :], z_sum) for a in ends for b in ends
        )


def ends_of(data: Observations, frame: FlatFrame) -> Array:
    """[datum, end, 6]: a place in the frame, and the direction along which the field is taken."""
    rows, places = data.rows(), frame.places(data.sites)
    gradient = frame.field_matrices(data.sites)[:, :, :3]
    ends = [
        np.hstack([places[site], np.einsum("di,dij->dj", along, gradient[site])])
        for site, along in zip(rows.site, rows.along, strict=True)
    ]
    return np.stack(ends, axis=1)


def vertical_variance(top: Array | float, bottom: Array | float) -> Array | float:
    """The variance of the vertical field at these distances from a layer's two planes.

    The charges are uncorrelated, with a variance of 1 / (2 pi) for each unit of area.
    """
    return 1 / (2 * top) ** 2 - 2 / (top + bottom) ** 2 + 1 / (2 * bottom) ** 2


def _of_planes(first: Array, second: Array, z_sum: Array) -> Array:
    """The covariance of two field components, from the second derivatives of -log(Z + R).

    `first` and `second` each hold a place and a direction along their first axis. `z_sum` is the
    sum of the heights of the two planes.
    """
    x, y, rise = first[0] - second[0], first[1] - second[1], first[2] + second[2] - z_sum
    squares = x**2 + y**2 + rise**2
    inverse = jax.lax.rsqrt(squares)
    distance = squares * inverse
    spread = 1 / (rise + distance)
    out, back = first[3] * x + first[4] * y, second[3] * x + second[4] * y
    steep = first[5] * (second[5] * rise - back) + out * second[5]
    steep -= out * back * (rise + 2 * distance) * spread**2
    level = (first[3] * second[3] + first[4] * second[4]) * spread
    return (steep * inverse**2 + level) * inverse
