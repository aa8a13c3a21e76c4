"""The fast operator of source layers, by FFT convolution and spline interpolation.

Points are grouped by height. For each group, the layers' potential is found on a few level planes,
at Chebyshev nodes in the logarithm of the distance from the top layer. B-splines within the planes
and a polynomial across them then give its gradient at the points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jaxmag.arrays import Array
from jaxmag.bases.basis import PAIR_SECONDS
from jaxmag.bases.layers.grids import Layer, plan_grid
from jaxmag.bases.layers.spline_gradients import SplineGradients, first_nodes
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.positions import Positions
from jaxmag.memory import require_device_memory
from jaxmag.solvers.operators import Chain, Interleaved, LinearOperator

# The points of a group are at most this many times as far from the top layer as each other.
_HEIGHT_RATIO = 4.0
# Measured with random monopoles: the distance over the lattice's spacing, and the field's error.
_ERRORS = {1: 0.1, 1.5: 2.3e-2, 2: 5.7e-3, 2.5: 1.4e-3, 3: 4e-4, 3.5: 1.1e-4, 4: 3e-5, 5: 3.2e-6,
           6: 4.2e-7, 8: 2e-8, 12: 8e-10, 24: 8e-12}  # fmt: skip
# The time that one node of a plane takes in a product, on two cores.
NODE_SECONDS = 6e-8
# The memory allowed for one node of a plane, in estimates and in the check that a grid fits.
NODE_BYTES = 80


@dataclass(frozen=True)
class Group:
    """Some of the points, and the grid that suits them."""

    rows: Array
    spacing: float
    planes: int
    nodes: float

    def is_quicker_direct(self, sources: int) -> bool:
        """Whether direct sums win, as for a few stray points that would need a huge grid."""
        return (
            self.nodes > 1e6
            and 2 * len(self.rows) * sources * PAIR_SECONDS < self.nodes * NODE_SECONDS
        )


def grouped(layers: tuple[Layer, ...], places: Array, tolerance: float) -> list[Group]:
    """Group the points by height, and set apart those that lie far beside the top layer."""
    top = layers[0]
    distance = places[:, 2] - top.z
    corners = np.array([top.axis(axis)[[0, -1]] for axis in range(2)]).T
    beside = np.abs(places[:, :2] - corners.mean(axis=0)) - np.ptp(corners, axis=0)
    is_beside = beside.max(axis=1) > 10 * distance
    # The bands are set by most of the points, so that a few low ones do not split the rest.
    start = max(distance.min(), np.quantile(distance, 0.01) / 1.5) * (1 - 1e-9)
    key = 2 * np.floor(np.log(distance / start) / np.log(_HEIGHT_RATIO)) + is_beside
    groups = []
    for rows in (np.flatnonzero(key == value) for value in np.unique(key)):
        spacing = _spacing(top, places[rows, 2], tolerance)
        planes = _planes(distance[rows], tolerance / _blueness(top, distance[rows].min()) ** 0.5)
        reach = np.ptp(np.vstack([corners, places[rows, :2]]), axis=0)
        groups.append(Group(rows, spacing, planes, planes * float(np.prod(reach / spacing + 30))))
    return groups


def fast_operator(
    frame: FlatFrame,
    layers: tuple[Layer, ...],
    points: Positions,
    tolerance: float,
    components: int,
    direct: Callable[[Positions], LinearOperator],
) -> LinearOperator:
    """From the parameters to [point, component]. `direct` plans exact sums at some points."""
    places, sources = frame.places(points), sum(layer.size for layer in layers)
    groups, parts = grouped(layers, places, tolerance), []
    for group in groups:
        group_points = points[group.rows]
        if group.is_quicker_direct(sources):
            parts.append(direct(group_points))
            continue
        require_device_memory(
            NODE_BYTES * group.nodes,
            "The grid between these points and the sources",
            "Use a lower accuracy, deeper sources, or points in a smaller area.",
        )
        matrices = frame.field_matrices(group_points)[:, :components]
        parts.append(_through_grid(layers, places[group.rows], matrices, group, tolerance))
    if len(parts) == 1:
        return parts[0]
    return Interleaved(tuple(parts), tuple(group.rows for group in groups))


def _through_grid(
    layers: tuple[Layer, ...], places: Array, matrices: Array, group: Group, tolerance: float
) -> LinearOperator:
    spacing, heights = group.spacing, places[:, 2]
    node, fraction = first_nodes(places[:, :2] / spacing)
    levels, vertical = _vertical(heights - layers[0].z, group.planes)
    matrices = matrices / np.array([spacing, spacing, 1, 1])
    first = node.min(axis=0)
    splines = SplineGradients.planned(node - first, fraction, vertical, matrices)
    window = [range(a, a + n) for a, n in zip(first, splines.shapes[0][:0:-1], strict=True)]
    widest = [_spacing(layer, heights, tolerance) for layer in layers]
    return Chain(
        plan_grid(layers, widest, spacing, window, layers[0].z + levels, tolerance), splines
    )


def _blueness(layer: Layer, distance: Any) -> Any:
    """From afar a pair is a dipole, which has this many times the error of a monopole."""
    return 1.1 + 7 * (distance / (distance + layer.z - layer.bottom)) ** 3


def _spacing(layer: Layer, heights: Array, tolerance: float) -> float:
    """The widest lattice spacing whose rms error at these heights is 0.7 of the tolerance."""
    distance = heights - layer.z
    span = (float(np.log(distance.min())), float(np.log(distance.max())) + 0.01)
    counts, edges = np.histogram(np.log(distance), 32, span)
    nearest = np.exp(edges[:-1])
    shares = counts / nearest**2 / np.sum(counts / nearest**2)
    spacings = nearest[-1] / np.geomspace(1, 200, 500)
    resolutions, errors = np.log(list(_ERRORS.items())).T
    logs = np.interp(np.log(nearest / spacings[:, None]), resolutions, errors, 0)
    is_fine = (np.exp(logs) * _blueness(layer, nearest)) ** 2 @ shares <= (0.7 * tolerance) ** 2
    return float(spacings[np.argmax(is_fine) if is_fine.any() else -1])


def _half_range(distance: Array) -> float:
    return max(float(np.log(distance.max() / distance.min())) / 2, 0.005)


def _planes(distance: Array, tolerance: float) -> int:
    """How many Chebyshev planes interpolate over these distances to the tolerance.

    The potential is analytic in a strip around the logarithm of the distance, so the error falls
    geometrically with their number.
    """
    reach = 1.5 / _half_range(distance)
    return max(2, int(np.ceil(1 + np.log(6 / tolerance) / np.log(reach + np.hypot(reach, 1)))))


def _vertical(distance: Array, planes: int) -> tuple[Array, Array]:
    """The planes' distances from the top layer, and weights [point, (value, slope), plane]."""
    half, nodes = _half_range(distance), chebyshev.chebpts1(planes)
    middle = np.log(distance.max() * distance.min()) / 2
    series = np.linalg.inv(chebyshev.chebvander(nodes, planes - 1))
    terms = chebyshev.chebvander((np.log(distance) - middle) / half, planes - 1)
    slopes = terms[:, :-1] @ chebyshev.chebder(series) / (half * distance[:, None])
    return np.exp(middle + half * nodes), np.stack([terms @ series, slopes], axis=1)
