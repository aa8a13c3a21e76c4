"""Spherical harmonics as a basis, with the Gauss coefficients g and h as its parameters.

With a the reference radius, the field is B = -grad V, where

    V = a sum over n, m of (a / r)^(n + 1) (g cos(m phi) + h sin(m phi)) P(n, m)(cos theta).
"""

from typing import ClassVar, Self

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmag.arrays import Array
from jaxmag.bases.basis import REACH_IN_RADIANS, Basis, MatrixFree, Parameters
from jaxmag.bases.harmonics.fields import DirectField, fast_field
from jaxmag.bases.harmonics.preconditioner import HarmonicPreconditioner, data_curvature
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import WGS84, Body
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.band import Band
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree, vector_order
from jaxmag.harmonics.synthesis import design_rows
from jaxmag.memory import block_bytes
from jaxmag.native.library import instruction_set
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.operators import Chain, LinearOperator, Scaled


class Harmonics(Basis):
    """A band of Gauss coefficients. The parameters are in nT, in the order of .shc files.

    Args:
        lowest: The first degree.
        highest: The last degree.
        body: The planet.
    """

    lowest: int = eqx.field(static=True)
    highest: int = eqx.field(static=True)
    body: Body = eqx.field(static=True, default=WGS84, kw_only=True)
    stored_name: ClassVar[str] = "harmonics"
    has_fast_path: ClassVar[bool] = True
    suits_sampled_rows: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_degree(self.highest)
        if not 1 <= self.lowest <= self.highest:
            raise InputError(
                f"The degree band {self.lowest}:{self.highest} must rise from 1 or more."
            )

    @property
    def size(self) -> int:
        return (self.highest + 1) ** 2 - self.lowest**2

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        kind, n, m = vector_order(self.lowest, self.highest)
        return design_rows(points, along, self.body.reference_radius_km, self.highest)[n, kind, m].T

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        radius_km, band = self.body.reference_radius_km, Band(self.lowest, self.highest)
        if method == "direct":
            return Chain(band, DirectField(points, radius_km, self.highest, radial))
        # Every degree is asked to be equally accurate at the lowest point.
        n = np.arange(self.highest + 1)
        amplitude = (n >= self.lowest) * (points.radius_km.min() / radius_km) ** n
        return Chain(band, fast_field(points, radius_km, amplitude, tolerance, radial=radial))

    def _product_cost(
        self, points: Positions, method: MatrixFree, accuracy: float
    ) -> tuple[float, float]:
        seconds = super()._product_cost(points, method, accuracy)[0]
        return seconds / 2, 800.0 * self.size

    def _card_bytes(self, points: Positions, method: MatrixFree, accuracy: float) -> float:
        # The Legendre functions come in blocks of bounded size, of which XLA holds several copies.
        return 1200.0 * self.size + min(8.0 * self.highest**3, 10.0 * block_bytes())

    def _site_reach_km(self, points: Positions) -> Array:
        return REACH_IN_RADIANS * points.radius_km / (self.highest + 2)

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        by_term, planning = (2e-10, 0.5) if instruction_set() else (6e-9, 5)
        return "fast" if uses * by_term * points.size * self.highest**2 > planning else "direct"

    def to_gauss(self, parameters: Parameters, degree: int | None) -> GaussCoefficients:
        coefficients = Band(self.lowest, self.highest).mv(parameters)
        model = GaussCoefficients(coefficients, reference_radius_km=self.body.reference_radius_km)
        return model.to_gauss(degree)

    def preconditioner(
        self, data: Observations, weights: Float[Array, " datum"], surface: Positions | None
    ) -> HarmonicPreconditioner:
        return self._whitened_preconditioner(data, weights, surface, None)

    def _whitened_preconditioner(
        self,
        data: Observations,
        weights: Array,
        surface: Positions | None,
        whitening: Factor | None,
    ) -> HarmonicPreconditioner:
        band, n = Band(self.lowest, self.highest), vector_order(self.lowest, self.highest)[1]
        curvature = data_curvature(band, self.body.reference_radius_km, data, weights, whitening)
        of_surface = None if surface is None else surface.size * (n + 1) ** 2 / (2 * n + 1)
        return HarmonicPreconditioner(self.lowest, *curvature, penalty=of_surface)

    def view(self) -> LinearOperator:
        n = vector_order(self.lowest, self.highest)[1]
        return Scaled((n + 1) / np.sqrt(2 * n + 1))

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        return xr.Dataset(
            {"coefficient": ("term", parameters, {"units": "nT"})},
            attrs={"lowest_degree": self.lowest, "highest_degree": self.highest},
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        band = (int(dataset.attrs[f"{end}_degree"]) for end in ("lowest", "highest"))
        return cls(*band, body=body), dataset["coefficient"].values
