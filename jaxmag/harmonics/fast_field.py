"""The magnetic field of Gauss coefficients at fixed points, through the fast transform."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, transpose
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gradient import cartesian_expansions, expansion_entries
from jaxmag.harmonics.shells import POINT, Cell
from jaxmag.harmonics.transform import Transform, plan_transform
from jaxmag.native.library import instruction_set
from jaxmag.native.sparse import SparseRows


class FastField(eqx.Module):
    """From Gauss coefficients [2, n, m] to (B_r, B_theta, B_phi), or with `radial` to B_r alone.

    `amplitude[n]` is the rms field that degree n is expected to have at the reference radius.
    Only its shape matters: it tells the transform which degrees need its accuracy.
    """

    transform: Transform
    # The native copy of `cartesian_expansions`, which spares compiling it.
    to_cartesian: SparseRows | None
    degree: int = eqx.field(static=True)
    is_radial: bool = eqx.field(static=True)

    def __init__(
        self,
        points: Positions,
        *,
        reference_radius_km: float,
        amplitude: Array,
        tolerance: float,
        radial: bool = False,
        cell: Cell = POINT,
    ) -> None:
        self.degree, self.is_radial = len(amplitude) - 1, radial
        exponent = -2.0 - np.arange(0 if radial else -1, self.degree + 1)
        self.transform = plan_transform(
            points,
            reference_radius_km=reference_radius_km,
            exponent=exponent,
            amplitude=amplitude if radial else np.append(0.0, amplitude),
            tolerance=tolerance,
            vector=not radial,
            cell=cell,
        )
        self.to_cartesian = None
        if not radial and (name := instruction_set()):
            index, factors = expansion_entries(self.degree)
            shapes = ((2 * len(amplitude) ** 2,), (3, 2, len(exponent), len(exponent)))
            self.to_cartesian = SparseRows(index, factors[:, None, :, None], shapes, name)

    def mv(self, coefficients: Array) -> Array:
        """The field as [point, component]."""
        return self.transform.mv(self._expansions(coefficients))

    def rmv(self, field: Array) -> Array:
        """The adjoint."""
        shape = (2, self.degree + 1, self.degree + 1)
        return transpose(self._expansions, shape, self.transform.rmv(field))

    def _expansions(self, coefficients: Array) -> Array:
        if self.to_cartesian is not None:
            return self.to_cartesian.mv(coefficients.reshape(-1))
        if not self.is_radial:
            return cartesian_expansions(coefficients)
        factor = jnp.arange(1, self.degree + 2, dtype=coefficients.dtype)
        return (coefficients * factor[None, :, None])[None]
