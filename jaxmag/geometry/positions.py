"""Points in geocentric coordinates, and their local (r, theta, phi) frames."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, Scalar, as_float, is_traced, namespace
from jaxmag.errors import InputError

# Beyond this, a radius around any rocky body can only be metres.
LARGEST_RADIUS_KM = 1e6
# Derivatives are taken at least this many radians from the polar axis. Closer in, the latitude's
# rounding would spoil them, and further out they would be those of another point.
_LEAST_ANGLE_FROM_AXIS = 1e-9
# One value for each point, or fewer that broadcast to them.
PointValues = Float[ArrayLike, "*#point"]


class Positions(eqx.Module):
    """Points by geocentric latitude and longitude in degrees and radius in km.

    The three are broadcast together. At a pole, the longitude picks the meridian that fixes
    the theta and phi directions.

    Args:
        latitude: Geocentric, in degrees.
        longitude: East, in degrees.
        radius_km: From the planet's centre.
    """

    latitude: Float[Array, "*point"]
    longitude: Float[Array, "*point"]
    radius_km: Float[Array, "*point"]

    def __init__(
        self, *, latitude: PointValues, longitude: PointValues, radius_km: PointValues
    ) -> None:
        coordinates = [as_float(values) for values in (latitude, longitude, radius_km)]
        shapes = [values.shape for values in coordinates]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(f"Coordinates of shapes {shapes} do not broadcast.") from None
        self.latitude, self.longitude, self.radius_km = (
            namespace(values).broadcast_to(values, shape) for values in coordinates
        )

    def __check_init__(self) -> None:
        for name, (low, high) in COORDINATE_LIMITS.items():
            values = getattr(self, name)
            if is_traced(values) or values.size == 0:
                continue
            if not low <= values.min() <= values.max() <= high:
                index = int(np.flatnonzero(~((values >= low) & (values <= high)))[0])
                raise InputError(f"Point {index}: {coordinate_fault(name, values.flat[index])}")

    @classmethod
    def from_cartesian(cls, xyz_km: Float[Array, "*point 3"]) -> "Positions":
        """Make positions from planet-fixed coordinates.

        Args:
            xyz_km: x, y and z on the last axis.

        Returns:
            The positions.
        """
        xp = namespace(xyz_km)
        xyz_km = _beside_the_axis(xyz_km) if is_traced(xyz_km) else xyz_km
        x, y, z = (xyz_km[..., axis] for axis in range(3))
        from_axis = xp.hypot(x, y)
        return cls(
            latitude=xp.degrees(xp.arctan2(z, from_axis)),
            longitude=xp.degrees(xp.arctan2(y, x)),
            radius_km=xp.hypot(from_axis, z),
        )

    @classmethod
    def concatenate(cls, parts: list["Positions"]) -> "Positions":
        """Join flat sets.

        Args:
            parts: The sets, in order.

        Returns:
            One flat set.
        """
        xp = namespace(parts)
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the coordinates share."""
        return tuple(self.latitude.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return int(self.latitude.size)

    def __getitem__(self, index: Any) -> "Positions":
        return jax.tree.map(lambda values: values[index], self)

    def flatten(self) -> "Positions":
        """The same points along one axis."""
        return jax.tree.map(lambda values: values.reshape(-1), self)

    def trigonometry(self) -> tuple[Array, Array, Array, Array]:
        """sin(theta), cos(theta), sin(phi) and cos(phi), with theta the colatitude."""
        xp = namespace(self)
        latitude, longitude = xp.radians(self.latitude), xp.radians(self.longitude)
        return xp.cos(latitude), xp.sin(latitude), xp.sin(longitude), xp.cos(longitude)

    def unit_vectors(self) -> Float[Array, "*point 3"]:
        """Directions from the centre, with x, y and z on the last axis."""
        sin_theta, cos_theta, sin_phi, cos_phi = self.trigonometry()
        return namespace(self).stack([sin_theta * cos_phi, sin_theta * sin_phi, cos_theta], -1)

    def cartesian(self) -> Float[Array, "*point 3"]:
        """Planet-fixed x, y and z in km on the last axis."""
        return self.unit_vectors() * self.radius_km[..., None]

    def to_local(self, cartesian: Float[Array, "*point 3"]) -> Float[Array, "*point 3"]:
        """Rotate vectors at these points into their local frames.

        Args:
            cartesian: Components (x, y, z), in any unit.

        Returns:
            Components (r, theta, phi).
        """
        parts = rotate_to_local(self.trigonometry(), *(cartesian[..., i] for i in range(3)))
        return namespace(self, cartesian).stack(parts, axis=-1)

    def to_cartesian(self, local: Float[Array, "*point 3"]) -> Float[Array, "*point 3"]:
        """Rotate vectors at these points out of their local frames.

        Args:
            local: Components (r, theta, phi), in any unit.

        Returns:
            Components (x, y, z).
        """
        parts = rotate_to_cartesian(self.trigonometry(), *(local[..., i] for i in range(3)))
        return namespace(self, local).stack(parts, axis=-1)


COORDINATE_LIMITS = {
    "latitude": (-90.0, 90.0),
    "longitude": (-360.0, 720.0),
    "radius_km": (1e-9, LARGEST_RADIUS_KM),
}


@jax.custom_jvp
def _beside_the_axis(xyz_km: Array) -> Array:
    """The same points. For a derivative, those on the polar axis are moved 6 mm off it.

    Latitude and longitude have no derivative on the axis, although any field has one.
    """
    return xyz_km


@_beside_the_axis.defjvp
def _moved_off_the_axis(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (xyz_km,), fixed = primals, jax.lax.stop_gradient(primals[0])
    x, y, z = (fixed[..., axis] for axis in range(3))
    shift = jnp.maximum(_LEAST_ANGLE_FROM_AXIS * jnp.abs(z) - jnp.hypot(x, y), 0)
    longitude = jnp.arctan2(y, x)
    move = jnp.stack([shift * jnp.cos(longitude), shift * jnp.sin(longitude), 0 * z], axis=-1)
    return xyz_km + move, tangents[0]


def coordinate_fault(name: str, value: Scalar) -> str:
    """Say what is wrong with a coordinate that is outside COORDINATE_LIMITS."""
    if np.isnan(value):
        return f"{name} is missing (NaN)."
    if name == "radius_km":
        cause = "looks like metres, not km" if value > 0 else "must be positive"
        return f"radius_km is {value:.10g}, which {cause}."
    low, high = COORDINATE_LIMITS[name]
    return f"{name} is {value:.10g}, outside {low:g} to {high:g} degrees."


def rotate_to_local(trigonometry: Any, x: Array, y: Array, z: Array) -> list[Array]:
    """The r, theta and phi components of a Cartesian vector."""
    sin_theta, cos_theta, sin_phi, cos_phi = trigonometry
    outward = x * cos_phi + y * sin_phi
    return [
        outward * sin_theta + z * cos_theta,
        outward * cos_theta - z * sin_theta,
        y * cos_phi - x * sin_phi,
    ]


def rotate_to_cartesian(trigonometry: Any, r: Array, theta: Array, phi: Array) -> list[Array]:
    """The x, y and z components of a local vector."""
    sin_theta, cos_theta, sin_phi, cos_phi = trigonometry
    outward = r * sin_theta + theta * cos_theta
    return [
        outward * cos_phi - phi * sin_phi,
        outward * sin_phi + phi * cos_phi,
        r * cos_theta - theta * sin_theta,
    ]
