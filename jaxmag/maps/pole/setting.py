"""Where a field is to be explained by rocks, and how those rocks are magnetised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.positions import Positions

#: From flat points to unit vectors in local components (r, theta, phi).
Directions = Callable[[Positions], Array]
#: Above this inclination in degrees, reduction magnifies no wave of the vertical field more than
#: threefold, and so needs no damping.
LEAST_UNDAMPED_INCLINATION = 20.0
# At the equator, this share of the moments' variance is allowed to be vertical, and is not reduced.
# That keeps the magnification at threefold there too.
_UNREDUCED_SHARE = 0.03


class RockDipoles(eqx.Module):
    """Sources with two parameters each. All is [source, axis] along the frame's axes.

    The first parameter is the size of the moment `along` the magnetisation, which is turned
    `downward` at the pole. The second is that of the `unreduced` one, which only damps.
    """

    places: Array
    along: Array
    unreduced: Array
    downward: Array

    def scaled(self, factors: Array) -> "RockDipoles":
        moments = (self.along, self.unreduced, self.downward)
        return RockDipoles(self.places, *(part * factors[:, None] for part in moments))

    def mv(self, parameters: Array) -> Array:
        """From [source, 2] to the moments."""
        return self.along * parameters[:, :1] + self.unreduced * parameters[:, 1:]

    def rmv(self, vectors: Array) -> Array:
        parts = (self.along, self.unreduced)
        return jnp.stack([total(a[:, k] * vectors[:, k] for k in range(3)) for a in parts], axis=1)


class Along(eqx.Module):
    """From vectors [point, axis] to their components along these `directions`."""

    directions: Array

    def mv(self, vectors: Array) -> Array:
        return total(self.directions[:, axis] * vectors[:, axis] for axis in range(3))

    def rmv(self, values: Array) -> Array:
        return self.directions * values[:, None]


class Nodes(NamedTuple):
    """`flat` are their places in the frame, and `spacings` those of the sources that they need.

    `places` and the `core` field's directions are along the frame's axes.
    """

    flat: Array
    spacings: Array
    places: Array
    core: Array


@dataclass(frozen=True)
class Setting:
    """The directions of the `core` field and of the `magnetization`, around a `frame`."""

    frame: FlatFrame
    core: Directions
    magnetization: Directions

    def places(self, points: Positions) -> Array:
        """Along the frame's axes, from its centre."""
        centre = self.frame.positions(np.zeros(3)).cartesian()
        return (points.cartesian() - centre) @ self.frame.axes.T

    def vectors(self, points: Positions, local: Array) -> Array:
        """From local components to those along the frame's axes."""
        return points.to_cartesian(local) @ self.frame.axes.T

    def upward(self, flat: Array) -> Array:
        """At these places of the frame, along its axes."""
        return self.frame.upward(flat) @ self.frame.axes.T

    def nodes(self, points: Positions, spacings: Array) -> Nodes:
        core = self.vectors(points, self.core(points))
        return Nodes(self.frame.places(points), spacings, self.places(points), core)

    def dipoles(self, flat: Array, moments: Array) -> RockDipoles:
        """At these places of the frame, and with these `moments` for a parameter of 1.

        A deep one stands for the rocks above it, so it takes its direction from the surface.
        """
        surface = self.frame.positions(flat * np.array([1, 1, 0]))
        along, upward = self.vectors(surface, self.magnetization(surface)), self.upward(flat)
        unreduced = np.sqrt(unreduced_share(np.sum(along * upward, axis=1)))[:, None] * upward
        sizes = (moments / self.frame.scale(flat) ** 3)[:, None]
        places = self.places(self.frame.positions(flat))
        return RockDipoles(places, sizes * along, sizes * unreduced, -sizes * upward)


def unreduced_share(sines: Array) -> Array:
    """For a magnetisation whose inclination has these sines."""
    least = np.sin(np.radians(LEAST_UNDAMPED_INCLINATION))
    return _UNREDUCED_SHARE * np.maximum(1 - (sines / least) ** 2, 0)
