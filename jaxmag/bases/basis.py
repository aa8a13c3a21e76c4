"""What every basis offers: a linear map from its parameters to field vectors."""

from typing import ClassVar, Literal

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.solvers.operators import LinearOperator

MatrixFree = Literal["fast", "direct"]


class Basis(eqx.Module):
    """A set of functions whose weighted sum is a magnetic field."""

    body: eqx.AbstractVar[Body]
    # Whether `design` needs concrete points, and so cannot be compiled.
    plans_on_host: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """The number of parameters."""
        raise NotImplementedError

    @property
    def cap(self) -> Cap | None:
        """The region in which a regional basis describes the field."""
        return None

    def design(self, points: Positions, along: Array) -> Array:
        """The field along the local vectors `along` for each parameter, as [point, parameter]."""
        raise NotImplementedError

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        """From parameters to [point, (r, theta, phi)], or with `radial` to [point, (r,)]."""
        raise NotImplementedError

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        """The way that takes less time over this many products, planning included."""
        return "direct"

    def check_points(self, points: Positions) -> None:
        """Refuse points at which the basis does not describe the field."""
        if self.cap is not None and (outside := int(np.sum(~self.covers(points)))):
            raise InputError(
                f"{outside:,} of {points.size:,} points lie outside the model's cone, "
                f"{self.extent()}. A regional model cannot be extrapolated."
            )

    def covers(self, points: Positions) -> Array:
        """Which points lie in the basis's region."""
        if self.cap is None:
            return np.ones(points.shape, bool)
        return self.cap.contains(points.latitude, points.longitude)

    def extent(self) -> str:
        """The region in words."""
        if self.cap is None:
            return "the globe"
        cap = self.cap
        return f"{cap.half_angle:g} degrees around ({cap.latitude:g}, {cap.longitude:g})"

    def constraint(self) -> Array | None:
        """The vector c, if physical parameters x obey c'x = 0."""
        return None

    def penalty_weights(self) -> Array | None:
        """Factors that give the parameters a like expected size, if they need any."""
        return None

    def to_gauss(self, parameters: Array, degree: int | None) -> GaussCoefficients:
        """The Gauss coefficients of the field, by default to the degree that the basis resolves."""
        raise InputError("A regional model has no Gauss coefficients, so it takes no degree band.")
