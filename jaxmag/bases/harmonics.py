"""Gauss coefficients as a basis."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmag.arrays import Array, is_traced
from jaxmag.bases.basis import Basis, MatrixFree, Parameters
from jaxmag.bases.zonal_blocks import apply_blocks, invert_used, zonal_blocks
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import WGS84, Body
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.fast_field import FastField
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree, unpack, vector_order
from jaxmag.harmonics.synthesis import design_rows, field_at_points
from jaxmag.native.library import instruction_set
from jaxmag.observations.data import Observations
from jaxmag.solvers.cg import Map
from jaxmag.solvers.operators import Chain, LinearOperator, Scaled
from jaxmag.solvers.whitening import Factor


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
            native, components = (
                None if is_traced(points) else instruction_set(),
                1 if radial else 3,
            )
            return Chain(band, _DirectField(points, radius_km, self.highest, components, native))
        # Every degree is asked to be equally accurate at the lowest point.
        n = np.arange(self.highest + 1)
        amplitude = (n >= self.lowest) * (points.radius_km.min() / radius_km) ** n
        field = FastField(
            points,
            reference_radius_km=radius_km,
            amplitude=amplitude,
            tolerance=tolerance,
            radial=radial,
        )
        return Chain(band, field)

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        by_term, planning = (2e-10, 0.5) if instruction_set() else (6e-9, 5)
        return "fast" if uses * by_term * points.size * self.highest**2 > planning else "direct"

    def to_gauss(self, parameters: Parameters, degree: int | None) -> GaussCoefficients:
        coefficients = unpack(parameters, self.lowest, self.highest)
        model = GaussCoefficients(coefficients, reference_radius_km=self.body.reference_radius_km)
        return model.to_gauss(degree)

    def preconditioner(
        self, data: Observations, weights: Float[Array, " datum"], surface: Positions | None
    ) -> "HarmonicPreconditioner":
        return self._whitened_preconditioner(data, weights, surface, None)

    def _whitened_preconditioner(
        self,
        data: Observations,
        weights: Array,
        surface: Positions | None,
        whitening: Factor | None,
    ) -> "HarmonicPreconditioner":
        n, radius_km = np.arange(self.highest + 1), self.body.reference_radius_km
        blocks = zonal_blocks(data, weights, radius_km, self.highest, None, whitening)
        penalty = np.ones(len(n)) if surface is None else surface.size * (n + 1) ** 2 / (2 * n + 1)
        return HarmonicPreconditioner(Band(self.lowest, self.highest), blocks, penalty)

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


class Band(eqx.Module):
    """From a band's coefficients in .shc order to [g or h, n, m]."""

    lowest: int = eqx.field(static=True)
    highest: int = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        return unpack(vector, self.lowest, self.highest)

    def rmv(self, coefficients: Array) -> Array:
        return coefficients[vector_order(self.lowest, self.highest)]


class HarmonicPreconditioner(eqx.Module):
    """The inverse zonal blocks, for a basis of Gauss coefficients."""

    band: Band
    blocks: Array
    penalty: Array

    def inverse_blocks(self, curvature: Array) -> Array:
        """[m, n, n'], with 1 on the diagonal where there is no such coefficient."""
        n = np.arange(len(self.blocks))
        inside = (n[None] >= n[:, None]) & (n[None] >= self.band.lowest)
        return invert_used(self.blocks, inside, jnp.mean(curvature) * self.penalty[None])

    def __call__(self, curvature: Array) -> Map:
        blocks = self.inverse_blocks(curvature)
        return lambda residual: self.band.rmv(apply_blocks(blocks, self.band.mv(residual)))


class _DirectField(eqx.Module):
    points: Positions
    reference_radius_km: float = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    components: int = eqx.field(static=True)
    native: str | None = eqx.field(static=True)

    def mv(self, coefficients: Array) -> Array:
        field = field_at_points(coefficients, self.reference_radius_km, self.points, self.native)
        return field[:, : self.components]

    def rmv(self, field: Array) -> Array:
        blank = jnp.zeros((2, self.degree + 1, self.degree + 1), field.dtype)
        return jax.vjp(self.mv, blank)[1](field)[0]
