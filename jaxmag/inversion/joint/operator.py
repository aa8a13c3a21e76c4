"""The forward operator of a joint model.

The parameters are the crust's Gauss coefficients, followed by those of each data set's false field:
the spurious long wavelengths that only this set sees.
"""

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
    """Maps all `size` parameters to the coefficients of degrees 1 to `top` that a set sees.

    Those are the crust's, plus the false field at `false_range` among the parameters.
    """

    size: int = eqx.field(static=True)
    lowest: int = eqx.field(static=True)
    top: int = eqx.field(static=True)
    false_range: range = eqx.field(static=True)

    def mv(self, parameters: Array) -> Array:
        crust = parameters[: Band(self.lowest, self.top).size]
        crust = jnp.pad(crust, (self.lowest**2 - 1, 0))
        false_field = parameters[self.false_range.start : self.false_range.stop]
        return crust + jnp.pad(false_field, (0, len(crust) - len(false_field)))

    def rmv(self, coefficients: Array) -> Array:
        return transpose(self.mv, (self.size,), coefficients)

    def columns(self, matrix: Array) -> Array:
        """Rearrange a design matrix of degrees 1 to `top` to have a column for each parameter."""
        whole, crust_columns = np.zeros((len(matrix), self.size)), matrix[:, self.lowest**2 - 1 :]
        whole[:, : crust_columns.shape[1]], whole[:, self.false_range] = (
            crust_columns,
            matrix[:, : len(self.false_range)],
        )
        return whole


class _Sight(NamedTuple):
    """How a data set sees the model. Sets that agree in all of this share one transform."""

    top: int
    false_range: range
    cell: Cell
    is_in_orbit: bool


def false_ranges(basis: Harmonics, sets: tuple[DataSet, ...]) -> list[range]:
    """Where each set's false field lies among the parameters."""
    ends = list(accumulate((data_set.false_size for data_set in sets), initial=basis.size))
    return [range(start, end) for start, end in zip(ends, ends[1:], strict=False)]


def joint_operator(
    basis: Harmonics,
    sets: tuple[DataSet, ...],
    data: Observations,
    method: str,
    accuracy: float,
    amplitude: Array,
) -> LinearOperator:
    """The operator from all the parameters to the data of all the sets.

    `amplitude` is the rms field that each degree is expected to have.
    """
    radius_km, ranges = basis.body.reference_radius_km, false_ranges(basis, sets)
    masks: dict[_Sight, Array] = {}
    for data_set, false_range in zip(sets, ranges, strict=True):
        if (rows := data_set.rows(data, radius_km)).any():
            sight = _Sight(
                data_set.top_degree, false_range or range(0), data_set.cell, data_set.is_in_orbit
            )
            masks[sight] = masks.get(sight, False) | rows

    def plan(sight: _Sight, data: Observations) -> LinearOperator:
        seen = _Seen(ranges[-1].stop, basis.lowest, sight.top, sight.false_range)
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

    if len(masks) == 1:
        return plan(next(iter(masks)), data)
    parts = tuple(plan(sight, data.select(rows)) for sight, rows in masks.items())
    members = tuple(np.flatnonzero(rows).astype(np.int32) for rows in masks.values())
    order = np.concatenate(members)
    if method == "dense":
        return Matrix(np.concatenate([part.entries for part in parts])[np.argsort(order)])  # type: ignore[attr-defined]
    if np.all(np.diff(order) > 0):
        return Stacked(parts, tuple(map(len, members)))
    return Interleaved(parts, members)
