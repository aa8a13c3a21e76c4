"""From a joint model's parameters to its data. The false fields follow the model's own."""

from itertools import accumulate
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, transpose
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.harmonics.fields import DirectField, fast_field
from jaxmag.harmonics.band import Band
from jaxmag.harmonics.shells import POINT, Cell
from jaxmag.inversion.joint.data_sets import DataSet
from jaxmag.observations.data import Observations
from jaxmag.observations.lattices import cell_quadrature
from jaxmag.solvers.operators import Chain, Interleaved, LinearOperator, Matrix, Stacked


class _Seen(eqx.Module):
    """From all `size` parameters to the degrees 1 to `top` that some data see."""

    size: int = eqx.field(static=True)
    lowest: int = eqx.field(static=True)
    top: int = eqx.field(static=True)
    false: range = eqx.field(static=True)

    def mv(self, parameters: Array) -> Array:
        own = parameters[: Band(self.lowest, self.top).size]
        own = jnp.pad(own, (self.lowest**2 - 1, 0))
        false = parameters[self.false.start : self.false.stop]
        return own + jnp.pad(false, (0, len(own) - len(false)))

    def rmv(self, coefficients: Array) -> Array:
        return transpose(self.mv, (self.size,), coefficients)

    def columns(self, matrix: Array) -> Array:
        """A matrix of those degrees, as one of all the parameters."""
        whole, own = np.zeros((len(matrix), self.size)), matrix[:, self.lowest**2 - 1 :]
        whole[:, : own.shape[1]], whole[:, self.false] = own, matrix[:, : len(self.false)]
        return whole


class _Sight(NamedTuple):
    """Data sets that agree in these share one transform."""

    top: int
    false: range
    cell: Cell
    is_in_orbit: bool


def false_ranges(basis: Harmonics, sets: tuple[DataSet, ...]) -> list[range]:
    """Where each set's false field lies among the parameters."""
    ends = list(accumulate((own.false_size for own in sets), initial=basis.size))
    return [range(start, end) for start, end in zip(ends, ends[1:], strict=False)]


def joint_operator(
    basis: Harmonics,
    sets: tuple[DataSet, ...],
    data: Observations,
    method: str,
    accuracy: float,
    amplitude: Array,
) -> LinearOperator:
    """`amplitude` is the rms field that each degree is expected to have."""
    radius_km, ranges = basis.body.reference_radius_km, false_ranges(basis, sets)
    marks: dict[_Sight, Array] = {}
    for own, false in zip(sets, ranges, strict=True):
        if (rows := own.rows(data, radius_km)).any():
            sight = _Sight(own.top_degree, false or range(0), own.cell, own.is_in_orbit)
            marks[sight] = marks.get(sight, False) | rows

    def plan(sight: _Sight, data: Observations) -> LinearOperator:
        seen = _Seen(ranges[-1].stop, basis.lowest, sight.top, sight.false)
        sites, rows, is_radial = data.sites, data.rows(), not data.component.any()
        if method == "fast":
            # A mean is that of the Cartesian components.
            is_radial &= sight.cell == POINT
            field = fast_field(
                sites, radius_km, amplitude[: sight.top + 1], accuracy, radial=is_radial,
                cell=sight.cell,
            )  # fmt: skip
            rows = rows.radial() if is_radial else rows
            return Chain(seen, Band(1, sight.top), field, rows.quickest(accuracy))
        if sight.cell != POINT:
            sites, rows = cell_quadrature(data, sight.cell, sight.top)
        if method == "direct":
            field = DirectField(sites, radius_km, sight.top, radial=False)
            return Chain(seen, Band(1, sight.top), field, rows)
        whole = Harmonics(1, sight.top, body=basis.body)
        return Matrix(seen.columns(np.asarray(design_matrix(whole, sites, rows))))

    if len(marks) == 1:
        return plan(next(iter(marks)), data)
    parts = tuple(plan(sight, data.select(rows)) for sight, rows in marks.items())
    members = tuple(np.flatnonzero(rows).astype(np.int32) for rows in marks.values())
    order = np.concatenate(members)
    if method == "dense":
        return Matrix(np.concatenate([part.entries for part in parts])[np.argsort(order)])  # type: ignore[attr-defined]
    if np.all(np.diff(order) > 0):
        return Stacked(parts, tuple(map(len, members)))
    return Interleaved(parts, members)
