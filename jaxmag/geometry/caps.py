"""Spherical caps, and the frame whose north pole is a cap's centre."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxmag.arrays import Array, ArrayLike, namespace
from jaxmag.errors import InputError
from jaxmag.geometry.positions import PointValues, Positions


@dataclass(frozen=True, kw_only=True)
class Cap:
    """The points within an angle of a centre, which may be anywhere.

    Args:
        latitude: Of the centre, geocentric, in degrees.
        longitude: Of the centre, in degrees.
        half_angle: From 0.5 to 90 degrees.
    """

    latitude: float
    longitude: float
    half_angle: float

    def __post_init__(self) -> None:
        if not (abs(self.latitude) <= 90 and abs(self.longitude) <= 360):
            raise InputError(f"({self.latitude}, {self.longitude}) is no latitude and longitude.")
        if not 0.5 <= self.half_angle <= 90:
            raise InputError(
                f"A cap's half-angle is from 0.5 to 90 degrees, not {self.half_angle}."
            )

    @property
    def axes(self) -> Array:
        """Rows x, y and z of the cap's frame: south, east and up at its centre."""
        centre = Positions(latitude=[self.latitude] * 3, longitude=self.longitude, radius_km=1)
        return centre.to_cartesian(np.eye(3)[[1, 2, 0]])

    def rotate_in(self, vectors: Float[Array, "*point 3"]) -> Float[Array, "*point 3"]:
        """Turn into the cap's frame.

        Args:
            vectors: Planet-fixed Cartesian components.

        Returns:
            Components along `axes`.
        """
        return namespace(vectors).sum(vectors[..., None, :] * _like(self.axes, vectors), axis=-1)

    def rotate_out(self, vectors: Float[Array, "*point 3"]) -> Float[Array, "*point 3"]:
        """The inverse of `rotate_in`.

        Args:
            vectors: Components along `axes`.

        Returns:
            Planet-fixed Cartesian components.
        """
        return namespace(vectors).sum(vectors[..., None, :] * _like(self.axes.T, vectors), axis=-1)

    def place(self, points: Positions) -> Positions:
        """Move points into the frame whose north pole is the centre.

        Args:
            points: Any positions.

        Returns:
            The positions in that frame.
        """
        places = self.rotate_in(points.cartesian())
        # A nudge of a micrometre gives the centre itself a longitude, and a derivative.
        is_centre = namespace(places).abs(places[..., :2]).sum(axis=-1, keepdims=True) < 1e-9
        return Positions.from_cartesian(places + is_centre * np.array([1e-9, 0, 0], places.dtype))

    def view(
        self, points: Positions, vectors: Float[Array, "*point 3"]
    ) -> tuple[Positions, Float[Array, "*point 3"]]:
        """Move points and vectors into the cap's frame.

        Args:
            points: Any positions.
            vectors: Local components (r, theta, phi) at them.

        Returns:
            Both, in that frame.
        """
        inside = self.place(points)
        return inside, inside.to_local(self.rotate_in(points.to_cartesian(vectors)))

    def distance(self, latitude: PointValues, longitude: PointValues) -> Float[Array, "*point"]:
        """Measure from the centre.

        Args:
            latitude: Geocentric, in degrees.
            longitude: East, in degrees.

        Returns:
            Angles in degrees.
        """
        unit = Positions(latitude=latitude, longitude=longitude, radius_km=1).unit_vectors()
        return 90 - Positions.from_cartesian(self.rotate_in(unit)).latitude

    def contains(self, latitude: PointValues, longitude: PointValues) -> Bool[Array, "*point"]:
        """Test points.

        Args:
            latitude: Geocentric, in degrees.
            longitude: East, in degrees.

        Returns:
            True inside the cap and on its rim.
        """
        return self.distance(latitude, longitude) <= self.half_angle + 1e-9

    def spiral(self, count: int, radius_km: Float[ArrayLike, "#point"]) -> Positions:
        """Cover the cap evenly, on a Fibonacci spiral.

        Args:
            count: How many points.
            radius_km: One for all, or one for each.

        Returns:
            The points.
        """
        step = np.arange(count) + 0.5
        cosine = 1 - (1 - np.cos(np.radians(self.half_angle))) * step / count
        local = Positions(
            latitude=np.degrees(np.arcsin(cosine)),
            longitude=step * 180 * (3 - np.sqrt(5)) % 360,
            radius_km=radius_km,
        )
        return Positions.from_cartesian(self.rotate_out(local.cartesian()))

    def crop(
        self, latitude: Float[Array, " row"], longitude: Float[Array, " column"]
    ) -> tuple[Array, Array]:
        """Cut global axes down to the cap.

        Args:
            latitude: Evenly spaced, in degrees.
            longitude: From -180 to 180 degrees.

        Returns:
            The two axes. Longitudes rise on past the date line.
        """
        rows = np.abs(latitude - self.latitude) <= self.half_angle + (latitude[1] - latitude[0]) / 2
        if abs(self.latitude) + self.half_angle >= 90:
            return latitude[rows], longitude
        reach = np.arcsin(np.sin(np.radians(self.half_angle)) / np.cos(np.radians(self.latitude)))
        turns = np.concatenate([longitude[:-1] + 360 * turn for turn in (-1, 0, 1)])
        offset = np.abs(turns - ((self.longitude + 180) % 360 - 180))
        return latitude[rows], turns[
            offset <= np.degrees(reach) + (longitude[1] - longitude[0]) / 2
        ]


def _like(matrix: Array, vectors: Array) -> Array:
    return matrix.astype(vectors.dtype).reshape((1,) * (vectors.ndim - 1) + (3, 3))
