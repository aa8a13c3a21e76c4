"""A basis with values for its parameters."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, as_float, is_traced
from jaxmag.bases.basis import Basis
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.solvers.operators import apply


class Model(eqx.Module):
    """A magnetic field: a basis with values for its parameters.

    Args:
        basis: Any basis.
        parameters: In the basis's own units.
    """

    basis: Basis
    parameters: Float[Array, " parameter"] = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        if self.parameters.shape != (self.basis.size,):
            raise InputError(
                f"The basis has {self.basis.size} parameters, not {self.parameters.shape}."
            )

    @property
    def reference_radius_km(self) -> float:
        """The radius that Gauss coefficients and altitudes refer to."""
        return self.basis.body.reference_radius_km

    def field(self, positions: Positions, *, tolerance: float = 1e-6) -> Float[Array, "*point 3"]:
        """Evaluate the field at points.

        Args:
            positions: Of any shape.
            tolerance: The relative rms error of the basis's fast path, which large sets take. Small
                sets, traced geometry and a tolerance of 0 use direct sums.

        Returns:
            (B_r, B_theta, B_phi) in nT on a new last axis.
        """
        points = positions.flatten()
        if points.size == 0:
            return np.zeros((*positions.shape, 3))
        method: Any = "direct"
        if not is_traced(self.basis, points):
            self.basis.check_points(points)
            if tolerance > 0 and not is_traced(self):
                method = self.basis.quicker_method(points, 1)
        field = apply(self.basis.operator(points, method, tolerance), self.parameters)
        return field.reshape(*positions.shape, 3)

    def to_gauss(self, degree: int | None = None) -> GaussCoefficients:
        """Expand a global model in spherical harmonics.

        Args:
            degree: The highest. The default is the highest that the basis resolves.

        Returns:
            Gauss coefficients in nT.
        """
        return self.basis.to_gauss(self.parameters, degree)


FieldModel = Model | GaussCoefficients


def is_of_survey(model: Any) -> bool:
    """Whether its basis is `SourceLayers`, whose module is slow to load."""
    return hasattr(getattr(model, "basis", None), "is_near_data")


def field_options(model: Any) -> dict[str, Any]:
    """For tables and grids. Each further digit of a survey's field needs a much larger lattice."""
    return {"tolerance": 1e-5} if is_of_survey(model) else {}
