"""Operators from Gauss coefficients [g or h, n, m] to the field at points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, is_traced
from jaxmag.geometry.heights import is_near_surface
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.accuracy import truncation_degree
from jaxmag.harmonics.band import Truncated
from jaxmag.harmonics.fast_field import FastField
from jaxmag.harmonics.shells import POINT, Cell
from jaxmag.harmonics.synthesis import field_at_points
from jaxmag.native.library import instruction_set
from jaxmag.solvers.operators import Chain, Interleaved, LinearOperator

# Degree times the range of log(radius), beyond which two transforms take less time than one.
_WIDEST_SPREAD = 16


def fast_field(
    points: Positions,
    radius_km: float,
    amplitude: Array,
    tolerance: float,
    *,
    radial: bool = False,
    cell: Cell = POINT,
) -> LinearOperator:
    """`FastField`, for each range of heights with only the degrees that reach it."""
    degree, is_high = len(amplitude) - 1, ~is_near_surface(points.radius_km, radius_km)
    lowest_km = points.radius_km.min()
    spread = degree * np.log(points.radius_km.max() / lowest_km)
    if spread > _WIDEST_SPREAD and 0 < np.count_nonzero(is_high) < points.size:
        ranges = tuple(map(np.flatnonzero, (~is_high, is_high)))
        parts = (
            fast_field(points[rows], radius_km, amplitude, tolerance, radial=radial, cell=cell)
            for rows in ranges
        )
        return Interleaved(tuple(parts), ranges)
    amplitude_at_lowest = amplitude * (radius_km / lowest_km) ** np.arange(degree + 1)
    kept_degree = truncation_degree(amplitude_at_lowest, 0.3 * tolerance)
    field = FastField(
        points, reference_radius_km=radius_km, amplitude=amplitude[: kept_degree + 1],
        tolerance=tolerance, radial=radial, cell=cell,
    )  # fmt: skip
    return field if kept_degree == degree else Chain(Truncated(degree, kept_degree), field)


class DirectField(eqx.Module):
    """The field by exact summation of every harmonic at every point."""

    points: Positions
    reference_radius_km: float = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    components: int = eqx.field(static=True)
    native: str | None = eqx.field(static=True)

    def __init__(self, points: Positions, radius_km: float, degree: int, radial: bool) -> None:
        self.points, self.reference_radius_km, self.degree = points, radius_km, degree
        self.components = 1 if radial else 3
        self.native = None if is_traced(points) else instruction_set()

    def mv(self, coefficients: Array) -> Array:
        field = field_at_points(coefficients, self.reference_radius_km, self.points, self.native)
        return field[:, : self.components]

    def rmv(self, field: Array) -> Array:
        blank = jnp.zeros((2, self.degree + 1, self.degree + 1), field.dtype)
        return jax.vjp(self.mv, blank)[1](field)[0]
