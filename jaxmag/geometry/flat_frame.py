"""Coordinates in which a region of the planet is flat, and potential theory still holds exactly.

Take the sphere that touches the ellipsoid at the region's centre. Inversion about the opposite
point of that sphere turns it into a plane, and the distance between any two points into
`scale(p) scale(q) |p - q|`. So a source's potential keeps its form (Kelvin's transform).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.positions import Positions

# Flips the third axis. The inversion in a sphere that flattens the ground turns it upside down.
_UPWARD = np.array([1.0, 1.0, -1.0])
_STORED = ("latitude", "longitude", "turn")


@dataclass(frozen=True, kw_only=True)
class FlatFrame:
    """A place is (x, y, z) in km. Near the centre they are east, north and height, if not turned.

    The centre's latitude is geocentric, and `turn` takes x from east toward north, in degrees.
    `local_map` is the system of the user's own metres, in which results are given, if there is one.
    """

    body: Body
    latitude: float
    longitude: float
    turn: float = 0.0
    local_map: str = ""

    @classmethod
    def around(cls, points: Positions, body: Body) -> "FlatFrame":
        """Centred on the points, and turned so that a small rectangle holds them."""
        some = points[:: 1 + points.size // 20_000]
        mean = Positions.from_cartesian(some.unit_vectors().mean(axis=0) + 1e-12)
        rough = cls(body=body, latitude=float(mean.latitude), longitude=float(mean.longitude))
        places, turns = rough.places(some), np.arange(0, 90, 5)
        turned = (places[:, 0] + 1j * places[:, 1]) * np.exp(-1j * np.radians(turns))[:, None]
        areas = np.ptp(turned.real, axis=1) * np.ptp(turned.imag, axis=1)
        best = int(np.argmin(areas * np.where(turns, 1, 0.85)))
        middle = (places.min(axis=0) + places.max(axis=0)) / 2
        centre = rough.positions(middle)
        return cls(
            body=body,
            latitude=float(centre.latitude),
            longitude=float(centre.longitude),
            turn=float(turns[best]),
        )

    @classmethod
    def from_attributes(cls, attributes: Mapping[Any, Any], body: Body) -> "FlatFrame":
        """The inverse of `attributes`."""
        angles = {name: float(attributes[f"frame_{name}"]) for name in _STORED}
        return cls(body=body, local_map=str(attributes.get("local_map", "")), **angles)

    def attributes(self) -> dict[str, Any]:
        """What a file has to hold of it, besides the body."""
        angles = {f"frame_{name}": getattr(self, name) for name in _STORED}
        return angles | ({"local_map": self.local_map} if self.local_map else {})

    @property
    def axes(self) -> Array:
        """The directions of x, y and z at the centre, as rows in the planet's Cartesian frame."""
        return self._sphere[2]

    @cached_property
    def _sphere(self) -> tuple[float, Array, Array]:
        """Its diameter, the point opposite the centre, and the axes as rows."""
        body, squash = self.body, (1 - self.body.flattening) ** 2
        angle = np.radians(self.latitude)
        geodetic = np.arctan2(np.sin(angle), squash * np.cos(angle))
        radius = body.equatorial_radius_km * squash**0.5
        radius /= 1 - (1 - squash) * np.sin(geodetic) ** 2
        cosine, sine = np.cos(np.radians(self.turn)), np.sin(np.radians(self.turn))
        normal = Positions(
            latitude=[np.degrees(geodetic)] * 3, longitude=self.longitude, radius_km=1
        )
        axes = normal.to_cartesian(np.array([[0, -sine, cosine], [0, -cosine, -sine], [1, 0, 0]]))
        ground = body.surface_radius_km(self.latitude)
        centre = Positions(latitude=self.latitude, longitude=self.longitude, radius_km=ground)
        return 2 * radius, centre.cartesian() - 2 * radius * axes[2], axes

    def _from_opposite(self, points: Positions) -> tuple[Array, Array]:
        _, opposite, axes = self._sphere
        rays = (np.asarray(points.cartesian()) - opposite) @ axes.T
        return rays, np.einsum("...i,...i", rays, rays)[..., None]

    def places(self, points: Positions) -> Array:
        """As [*point, 3]."""
        diameter, (rays, squares) = self._sphere[0], self._from_opposite(points)
        return rays * (diameter**2 / squares) * _UPWARD + np.array([0, 0, diameter])

    def positions(self, places: Array) -> Positions:
        """The inverse of `places`."""
        _, opposite, axes = self._sphere
        rays = (places - np.array([0, 0, self._sphere[0]])) * _UPWARD
        return Positions.from_cartesian(rays / self.scale(places)[..., None] ** 2 @ axes + opposite)

    def scale(self, places: Array) -> Array:
        """Its square is how much longer things are here than on the planet."""
        diameter = self._sphere[0]
        return np.linalg.norm(places - np.array([0, 0, diameter]), axis=-1) / diameter

    def upward(self, places: Array) -> Array:
        """The direction of z at places [point, 3], in the planet's Cartesian frame."""
        diameter, opposite, axes = self._sphere
        ground = self.positions(places * np.array([1, 1, 0])).cartesian()
        return (ground - opposite) / (diameter / 2) - axes[2]

    def field_matrices(self, points: Positions) -> Array:
        """[point, 3, 4], from a flat potential's gradient and value to (B_r, B_theta, B_phi)."""
        diameter, axes = self._sphere[0], self._sphere[2]
        rays, squares = self._from_opposite(points)
        scale = diameter / np.sqrt(squares)
        local = np.stack([points.to_local(axis[None]) for axis in axes], axis=-1)
        outward = np.einsum("pij,pj->pi", local, rays) / squares
        mirrored = 2 * outward[:, :, None] * rays[:, None] - local
        gradient = mirrored * (scale**3 * _UPWARD)[:, None]
        return np.concatenate([gradient, (scale * outward)[:, :, None]], axis=2)
