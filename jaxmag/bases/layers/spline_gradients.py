"""From a potential's B-spline coefficients on a few level planes to the field at points."""

from functools import cache
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline

from jaxmag.arrays import Array, total
from jaxmag.native.library import instruction_set
from jaxmag.native.linear import NativeOperator, Shape
from jaxmag.scattering import taken

# The B-splines span this many nodes along each axis. A higher order allows a coarser lattice, but
# each point reads the square of this many nodes in every plane.
ORDER = 8
# Bands of rows that are not neighbours share no node, so threads can add to them at once.
_BAND_ROWS = 2 * ORDER


@cache
def spline_pieces() -> Array:
    """[power, node]: the weights of the nodes around a place, as polynomials in its fraction."""
    fractions = (1 - np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)) / 2
    spline = BSpline.basis_element(np.arange(ORDER + 1))
    weights = spline(fractions[:, None] + ORDER - 1 - np.arange(ORDER))
    return polynomial.polyfit(fractions, weights, ORDER - 1)


def first_nodes(places: Array) -> tuple[Array, Array]:
    """For places in units of the spacing: the first node that each weighs, and its fraction."""
    whole = np.floor(places)
    return whole.astype(np.int64) - (ORDER // 2 - 1), places - whole


class SplineGradients(NativeOperator):
    """It takes [plane, row, column] and gives [point, component].

    The points are sorted by band, and `index` has their original order. Nodes and fractions are
    (x, y). `vertical` weighs the planes for the value and for its derivative. `matrices` take
    the derivatives along the columns, rows and height, and the value.
    """

    index: Array
    node: Array
    fraction: Array
    vertical: Array
    matrices: Array
    band_ends: Array
    pieces: Array
    shapes: tuple[Shape, Shape] = eqx.field(static=True)
    instruction_set: str = eqx.field(static=True)
    handler: ClassVar[str] = "jaxmag_splines"

    @classmethod
    def planned(
        cls, node: Array, fraction: Array, vertical: Array, matrices: Array
    ) -> "SplineGradients":
        """The grid is the smallest that holds these nodes, none of which may be negative."""
        columns, rows = (int(last) + ORDER for last in node.max(axis=0))
        band = node[:, 1] // _BAND_ROWS
        order = np.argsort(band * columns + node[:, 0], kind="stable")
        return cls(
            order.astype(np.int32),
            node[order].astype(np.int32),
            fraction[order],
            vertical[order],
            matrices[order],
            np.cumsum(np.bincount(band), dtype=np.int32),
            spline_pieces(),
            ((vertical.shape[2], rows, columns), matrices.shape[:2]),
            instruction_set() or "",
        )

    def definition(self, vector: Array) -> Array:
        planes, _, columns = vector.shape
        by_node = jnp.asarray(vector).reshape(planes, -1).T
        across, down = (self._weights(self.fraction[:, axis]) for axis in range(2))
        first = (
            self.node[:, 1:] * columns + self.node[:, :1] + np.arange(ORDER, dtype=np.int32)[None]
        )

        def along_row(row: tuple[Array, Array, Array]) -> Array:
            number, weight, slope = row
            patch = taken(by_node, first + number * columns)
            value, tilt = (total(w[j][:, None] * patch[:, j] for j in range(ORDER)) for w in across)
            level, rise = self.vertical[:, 0], self.vertical[:, 1]
            value, tilt, lift = (
                jnp.sum(a * b, axis=1) for a, b in ((value, level), (tilt, level), (value, rise))
            )
            return jnp.stack([weight * tilt, slope * value, weight * lift, weight * value], axis=1)

        parts = jax.lax.map(along_row, (np.arange(ORDER, dtype=np.int32), *down)).sum(axis=0)
        field = jnp.sum(self.matrices * parts[:, None], axis=2)
        return jnp.zeros_like(field).at[self.index].add(field, unique_indices=True)

    def _weights(self, fraction: Array) -> tuple[Array, Array]:
        """The weights and their derivatives, as [node, point]."""
        weight = slope = jnp.zeros((ORDER, len(fraction)), fraction.dtype)
        for piece in self.pieces[::-1]:
            weight, slope = (
                weight * fraction[None] + piece[:, None],
                slope * fraction[None] + weight,
            )
        return weight, slope
