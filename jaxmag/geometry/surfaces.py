"""Values on a latitude-longitude grid, and their resampling by area."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array
from jaxmag.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Surface:
    """A map whose values are the means of the cells around its nodes.

    Args:
        latitude: Rising, in degrees.
        longitude: Rising, in degrees.
        values: In any unit, with NaN in gaps.
        name: For messages.
    """

    latitude: Float[Array, " row"]
    longitude: Float[Array, " column"]
    values: Float[Array, "row column"]
    name: str = "the grid"

    def __post_init__(self) -> None:
        if (
            np.shape(self.values) != (len(self.latitude), len(self.longitude))
            or min(np.shape(self.values)) < 2
        ):
            raise InputError(f"{self.name} needs values [latitude, longitude], at least 2 by 2.")
        if not (np.all(np.diff(self.latitude) > 0) and np.all(np.diff(self.longitude) > 0)):
            raise InputError(f"{self.name} needs rising latitudes and longitudes.")
        if np.abs(self.latitude).max() > 90.001 or np.ptp(self.longitude) > 360.001:
            raise InputError(
                f"{self.name} has axes that are not latitude and longitude in degrees."
            )

    def cell_means(
        self, latitude_edges: Float[Array, " parallel"], longitude_edges: Float[Array, " meridian"]
    ) -> Float[Array, "parallel-1 meridian-1"]:
        """Average by area over other cells. Gaps are left out of the means.

        Args:
            latitude_edges: Rising, in degrees.
            longitude_edges: Rising, in degrees.

        Returns:
            The mean of each cell between the edges.
        """
        sines = np.sin(np.radians(np.clip(_edges(self.latitude), -90, 90)))
        rows = _overlaps(np.sin(np.radians(latitude_edges)), sines)
        # A last column that repeats the first gets no weight.
        meridians = np.minimum(_edges(self.longitude), _edges(self.longitude)[0] + 360)
        columns = sum(_overlaps(longitude_edges, meridians + 360 * turn) for turn in (-2, -1, 0, 1))
        is_known = np.isfinite(self.values)
        area = rows @ is_known @ np.transpose(columns)
        if np.any(
            is_bare := area
            <= 1e-6
            * np.outer(np.diff(np.sin(np.radians(latitude_edges))), np.diff(longitude_edges))
        ):
            row, column = np.argwhere(is_bare)[0]
            raise InputError(
                f"{self.name} has no values in the cell at latitude {latitude_edges[row]:g}, "
                f"longitude {longitude_edges[column]:g}."
            )
        return rows @ np.where(is_known, self.values, 0) @ np.transpose(columns) / area

    def nearest(
        self, latitude: Float[Array, "*#point"], longitude: Float[Array, "*#point"]
    ) -> Float[Array, "*point"]:
        """Look up points.

        Args:
            latitude: Geocentric, in degrees.
            longitude: East, in degrees.

        Returns:
            The value of the cell that holds each point, or NaN off the grid.
        """
        meridians = _edges(self.longitude)
        row = np.searchsorted(
            _edges(self.latitude) + np.r_[-1e-6, 0 * self.latitude[1:], 1e-6], latitude
        )
        column = np.searchsorted(
            meridians, (longitude - meridians[0]) % 360 + meridians[0], "right"
        )
        return np.pad(np.asarray(self.values, float), 1, constant_values=np.nan)[row, column]


def _edges(nodes: Array) -> Array:
    middles = (nodes[1:] + nodes[:-1]) / 2
    return np.concatenate([[2 * nodes[0] - middles[0]], middles, [2 * nodes[-1] - middles[-1]]])


def _overlaps(target: Array, source: Array) -> Array:
    return np.maximum(
        np.minimum(target[1:, None], source[1:]) - np.maximum(target[:-1, None], source[:-1]), 0
    )
