"""The gradient of a field, from the field a little way beside each point.

Outside its sources a field has neither curl nor divergence. So its changes along two level axes
give the whole tensor, and no point has to move down toward the sources.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.geometry.positions import Positions
from jaxmag.solvers.operators import LinearOperator

#: A point itself, and a step to each side of it along two axes.
STEPS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
#: Most of the gradient comes from waves with this many radians to a point's height above the rocks.
RADIANS_PER_CLEARANCE = 2.0
# The directions of theta, phi and r in local components. The level ones come first.
_LEVEL_FIRST = np.roll(np.eye(3), -1, axis=0)


def step_in_radians(error: float) -> float:
    """The step at which a central difference of a wave with this relative error errs least."""
    return (3 * error) ** (1 / 3)


def with_tensor(field: Array, first: Array, second: Array, axes: Array) -> Array:
    """The field and then its gradient, as [point, 4, 3] in local components.

    `field` and its derivatives along the `first` and the `second` axis are [point, axis], and
    `axes` [point, component, axis] takes them to the local components.
    """
    across = (first[:, 1] + second[:, 0]) / 2
    tensor = [
        [first[:, 0], across, first[:, 2]],
        [across, second[:, 1], second[:, 2]],
        [first[:, 2], second[:, 2], -first[:, 0] - second[:, 1]],
    ]

    def turned(vector: list[Array]) -> list[Array]:
        return [total(axes[:, i, k] * vector[k] for k in range(3)) for i in range(3)]

    half_turned = zip(*map(turned, tensor), strict=True)
    rows = [turned(list(field.T)), *(turned(list(row)) for row in half_turned)]
    return jnp.stack([jnp.stack(row, axis=1) for row in rows], axis=1)


class CentralDifferences(eqx.Module):
    """From the field [step x point, axis] at the `STEPS` around points to `with_tensor`."""

    steps_km: Array
    axes: Array

    def mv(self, values: Array) -> Array:
        field, *beside = values.reshape(len(STEPS), -1, 3)
        first, second = ((beside[k] - beside[k + 1]) / (2 * self.steps_km[:, None]) for k in (0, 2))
        return with_tensor(field, first, second, self.axes)


class Gradient(eqx.Module):
    """From a basis's parameters to `with_tensor`, in nT and nT/km."""

    around: LinearOperator
    differences: "CentralDifferences | Cross"

    def mv(self, parameters: Array) -> Array:
        return self.differences.mv(self.around.mv(parameters))


class Cross(eqx.Module):
    """The `STEPS` southward and eastward of the `centres`, whose `places` are [step, point]."""

    centres: Positions
    places: Positions
    steps_km: Array

    @classmethod
    def around(cls, points: Positions, steps_km: Array) -> "Cross":
        level = np.stack([points.to_cartesian(axis[None]) for axis in _LEVEL_FIRST[:2]])
        moves = np.einsum("sk,kpa->spa", STEPS, level) * steps_km[:, None]
        return cls(points, Positions.from_cartesian(points.cartesian() + moves), steps_km)

    def mv(self, values: Array) -> Array:
        """From the local components at the flat `places` to `with_tensor`."""
        field = self.places.to_cartesian(values.reshape(*self.places.shape, 3))
        field = jnp.stack([jnp.roll(self.centres.to_local(part), -1, axis=1) for part in field])
        return CentralDifferences(self.steps_km, _LEVEL_FIRST.T[None]).mv(field)
