"""The ground that a survey covers and the surface that it was flown on, from some of its places."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.geometry.lattice import keys_at

# Data cover the ground to this many line spacings beside them, which bridges a missing line.
_REACH = 1.25
# A height is that of a plane through this many points, which lie within about two cells.
_PLANE_POINTS = 12
# That plane's slopes are damped by this share of the points' spread, since they may lie in a row.
_SLOPE_DAMPING = 0.02
# Heights are found for this many places at a time, which bounds the memory.
_PLACES_PER_PASS = 20_000


class Stations(eqx.Module):
    """`places` [station, 3] in a flat frame, and the line `spacings` around them, in km."""

    places: Array
    spacings: Array

    @classmethod
    def of(cls, places: Array, spacings: Array) -> "Stations":
        """The lowest of these data in each cell of about half a line spacing."""
        kept = lowest_in_cells(places, spacings / 2)
        return cls(places[kept], spacings[kept])

    def nearest(self, places: Array) -> tuple[Array, Array]:
        """For places [point, 2 or 3]: the level distance to the nearest station, and its number."""
        return KDTree(self.places[:, :2], balanced_tree=False).query(places[:, :2], workers=-1)

    def are_near(self, places: Array) -> Array:
        """The higher a place [point, 3] is above the data, the further beside them it may lie."""
        distance, nearest = self.nearest(places)
        rise = np.maximum(places[:, 2] - self.places[nearest, 2], 0)
        return distance <= _REACH * self.spacings[nearest] + rise

    def surround(self, places: Array) -> Array:
        """Whether places [point, 2 or 3] lie on or between the lines, and not outside the last.

        They do if all the ground within a line spacing is near some station.
        """
        distance, nearest = self.nearest(places)
        spacings = self.spacings[nearest]
        is_inside = distance <= _REACH * spacings
        unsure = np.flatnonzero(is_inside & (distance > (_REACH - 1) * spacings))
        # If it is outside, the ground straight away from its station is the furthest from any.
        away = places[unsure, :2] - self.places[nearest[unsure], :2]
        beyond = places[unsure, :2] + away * (spacings / distance.clip(1e-30))[unsure, None]
        is_inside[unsure] = self.are_near(np.insert(beyond, 2, -np.inf, axis=1))
        return is_inside

    def covered_places(self, most: int) -> Array:
        """A sample [point, 2] of the ground on and between the lines."""
        random = np.random.default_rng(0)
        some = np.resize(random.permutation(len(self.places)), min(most, 8 * len(self.places)))
        shifts = random.uniform(-0.5, 0.5, (len(some), 2)) * self.spacings[some, None]
        return self.places[some, :2] + shifts

    def flight_heights(self, places: Array) -> Array:
        """The smooth surface of the lowest lines, at places [point, 2]."""
        return smooth_heights(self.places[lowest_in_cells(self.places, self.spacings)], places)


def cells_of_sizes(places: Array, sizes: Any) -> Array:
    """For each place, the key of a cell of about its own size, within a factor of root 2."""
    sizes = np.broadcast_to(sizes, len(places))
    # The usual size is kept exactly.
    usual = float(np.median(sizes))
    octaves = np.rint(np.log2(sizes / usual)).astype(int)
    return keys_at(places, octaves - octaves.min(), usual * 2.0 ** octaves.min())


def lowest_in_cells(places: Array, sizes: Any) -> Array:
    """The numbers of the places that are the lowest in their cells, of about these sizes."""
    return pd.Series(places[:, 2]).groupby(cells_of_sizes(places, sizes)).idxmin().to_numpy()


def smooth_heights(points: Array, places: Array) -> Array:
    """At places [place, 2]: the height of a plane through the nearest points [point, 3].

    It is kept within their own heights, so that a slope is not carried on beyond the points.
    """
    tree = KDTree(points[:, :2], balanced_tree=False)
    ranks, heights = np.arange(1, min(_PLANE_POINTS, len(points)) + 1), np.empty(len(places))
    for start in range(0, len(places), _PLACES_PER_PASS):
        part = places[start : start + _PLACES_PER_PASS]
        distance, near = tree.query(part, ranks, workers=-1)
        # The furthest point has next to no weight, so the surface does not jump where it changes.
        weights = (1 - (distance / (1.01 * distance[:, -1:] + 1e-12)) ** 2) ** 2
        weights /= weights.sum(axis=1, keepdims=True)

        def mean(values: Array, weights: Array = weights) -> Array:
            return np.einsum("pk,pk->p", weights, values)

        x, y, z = (points[:, axis][near] for axis in range(3))
        centre, least, most = (mean(x), mean(y), mean(z)), z.min(axis=1), z.max(axis=1)
        x, y, z = (values - at[:, None] for values, at in zip((x, y, z), centre, strict=True))
        xx, xy, yy, xz, yz = mean(x * x), mean(x * y), mean(y * y), mean(x * z), mean(y * z)
        damping = _SLOPE_DAMPING * (xx + yy) + 1e-30
        xx, yy = xx + damping, yy + damping
        rise = (yy * xz - xy * yz) * (part[:, 0] - centre[0])
        rise += (xx * yz - xy * xz) * (part[:, 1] - centre[1])
        found = np.clip(centre[2] + rise / (xx * yy - xy**2), least, most)
        heights[start : start + _PLACES_PER_PASS] = found
    return heights
