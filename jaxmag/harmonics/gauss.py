"""A static internal field as Gauss coefficients."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, as_float, is_traced, namespace
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics import on_host
from jaxmag.harmonics.accuracy import truncation_degree
from jaxmag.harmonics.band import Band
from jaxmag.harmonics.fast_field import FastField
from jaxmag.harmonics.gradient import valid_terms
from jaxmag.harmonics.legendre import MAX_DEGREE
from jaxmag.harmonics.synthesis import field_at_points, field_on_grid
from jaxmag.memory import device_bytes
from jaxmag.native.library import instruction_set

# The fast transform takes this many points at a time. Larger parts need more memory, and smaller
# ones repeat the synthesis of the grid more often.
_POINTS_PER_PLAN = 2_500_000
# No model holds below this share of its reference radius. Even the Moon's small core reaches 0.19,
# so a smaller radius can only be an altitude.
_LEAST_RADIUS = 0.18


class GaussCoefficients(eqx.Module):
    """An internal field as spherical harmonics. Two of them can be added and subtracted.

    Args:
        coefficients: Schmidt semi-normalised, in nT, indexed [g or h, degree, order].
        reference_radius_km: The radius that the coefficients refer to.
    """

    coefficients: Float[Array, "2 degree order"]
    reference_radius_km: float = eqx.field(static=True)

    def __init__(
        self,
        coefficients: Float[ArrayLike, "2 degree order"],
        *,
        reference_radius_km: float = EARTH_RADIUS_KM,
    ) -> None:
        values = as_float(coefficients)
        if values.ndim != 3 or values.shape[0] != 2 or values.shape[1] != values.shape[2]:
            raise InputError(f"Coefficients need the shape (2, N + 1, N + 1), not {values.shape}.")
        check_degree(values.shape[1] - 1)
        if not is_traced(values) and not np.isfinite(values).all():
            raise InputError("Gauss coefficients must be finite.")
        if not reference_radius_km > 0:
            raise InputError(f"The reference radius must be positive, not {reference_radius_km}.")
        keep = valid_terms(values.shape[1] - 1)
        keep[:, 0] = False
        self.coefficients = namespace(values).where(keep, values, 0.0)
        self.reference_radius_km = float(reference_radius_km)

    @classmethod
    def from_vector(
        cls, vector: Float[ArrayLike, " term"], *, reference_radius_km: float = EARTH_RADIUS_KM
    ) -> "GaussCoefficients":
        """Unpack the order of .shc files and ChaosMagPy.

        Args:
            vector: g10, g11, h11, g20, ... in nT.
            reference_radius_km: The radius that the coefficients refer to.

        Returns:
            The model.
        """
        vector = as_float(vector)
        degree = round(np.sqrt(vector.size + 1)) - 1
        if vector.shape != (degree * (degree + 2),):
            raise InputError(
                f"A vector of shape {vector.shape} does not hold whole degrees from 1."
            )
        return cls(Band(1, degree).mv(vector), reference_radius_km=reference_radius_km)

    @classmethod
    def from_pyshtools(cls, model: Any) -> "GaussCoefficients":
        """Convert from pyshtools.

        Args:
            model: An SHMagCoeffs, in any normalisation.

        Returns:
            The model.
        """
        values = model.to_array(normalization="schmidt", csphase=1, errors=False)
        scale = 1e9 if model.units == "T" else 1.0
        return cls(values * scale, reference_radius_km=model.r0 / 1000)

    def to_pyshtools(self) -> Any:
        """As a pyshtools SHMagCoeffs."""
        import pyshtools

        return pyshtools.SHMagCoeffs.from_array(
            np.array(self.coefficients), r0=1000 * self.reference_radius_km, units="nT"
        )

    def to_vector(self) -> Float[Array, " term"]:
        """In the order g10, g11, h11, g20, ..."""
        return self.coefficients[vector_order(1, self.degree)]

    @property
    def degree(self) -> int:
        """The highest degree held."""
        return int(self.coefficients.shape[1] - 1)

    def to_gauss(self, degree: int | None = None) -> "GaussCoefficients":
        """Cut, or pad with zeros.

        Args:
            degree: The highest degree. None keeps it.

        Returns:
            The model.
        """
        return self if degree is None else self.band(1, degree)

    def band(self, lowest: int, highest: int) -> "GaussCoefficients":
        """Keep only some degrees.

        Args:
            lowest: The first one kept.
            highest: The last one kept.

        Returns:
            The model, with zeros below the band.
        """
        check_degree(highest)
        if not 0 <= lowest <= highest:
            raise InputError(f"The degree band {lowest}:{highest} is empty.")
        growth = (0, max(0, highest - self.degree))
        values = namespace(self).pad(self.coefficients, ((0, 0), growth, growth))
        inside = (np.arange(highest + 1) >= lowest)[None, :, None]
        values = namespace(self).where(inside, values[:, : highest + 1, : highest + 1], 0.0)
        return GaussCoefficients(values, reference_radius_km=self.reference_radius_km)

    def with_reference_radius(self, radius_km: float) -> "GaussCoefficients":
        """Expand the same field about another radius.

        Args:
            radius_km: The new reference radius.

        Returns:
            The model.
        """
        scale = (self.reference_radius_km / radius_km) ** (np.arange(self.degree + 1) + 2)
        values = self.coefficients * scale[None, :, None]
        return GaussCoefficients(values, reference_radius_km=radius_km)

    def __add__(self, other: "GaussCoefficients") -> "GaussCoefficients":
        degree, radius_km = max(self.degree, other.degree), self.reference_radius_km
        ours, theirs = (
            self.to_gauss(degree),
            other.with_reference_radius(radius_km).to_gauss(degree),
        )
        total = ours.coefficients + theirs.coefficients
        return GaussCoefficients(total, reference_radius_km=radius_km)

    def __sub__(self, other: "GaussCoefficients") -> "GaussCoefficients":
        return self + eqx.tree_at(lambda model: model.coefficients, other, -other.coefficients)

    def field(self, positions: Positions, *, tolerance: float = 1e-9) -> Float[Array, "*point 3"]:
        """Evaluate the field at points.

        Args:
            positions: Of any shape.
            tolerance: The relative rms error of the fast transform, which large sets go through.
                Small sets, traced calls and a tolerance of 0 use the exact sum.

        Returns:
            (B_r, B_theta, B_phi) in nT on a new last axis.
        """
        points = positions.flatten()
        if points.size == 0:
            return np.zeros((*positions.shape, 3))
        check_radii(points.radius_km, self.reference_radius_km)
        may_plan = tolerance > 0 and not is_traced(self, points)
        if may_plan and self._is_worth_planning(points, tolerance):
            starts = range(0, points.size, _POINTS_PER_PLAN)
            parts = [points[start : start + _POINTS_PER_PLAN] for start in starts]
            field = np.concatenate([self._fast_field(part, tolerance) for part in parts])
        elif not is_traced(self, points) and on_host.is_small(points.size, self.degree):
            radius_km = self.reference_radius_km
            field = jax.device_put(on_host.field_at_points(self.coefficients, radius_km, points))
        else:
            native = None if is_traced(points) else instruction_set()
            field = field_at_points(self.coefficients, self.reference_radius_km, points, native)
        return field.reshape(*positions.shape, 3)

    def grid(
        self,
        *,
        latitude: Float[ArrayLike, " row"],
        longitude: Float[ArrayLike, " column"],
        radius_km: Float[ArrayLike, "#row"],
    ) -> Float[Array, "row column 3"]:
        """Evaluate the field on a grid.

        Args:
            latitude: Geocentric, in degrees.
            longitude: East, in degrees.
            radius_km: One for all, or one for each latitude.

        Returns:
            (B_r, B_theta, B_phi) in nT on a new last axis.
        """
        meridian = Positions(latitude=latitude, longitude=0.0, radius_km=radius_km).flatten()
        check_radii(meridian.radius_km, self.reference_radius_km)
        longitude = as_float(longitude).reshape(-1)
        arguments = (self.coefficients, self.reference_radius_km, meridian, longitude)
        if not is_traced(arguments) and on_host.is_small(meridian.size, self.degree):
            return jax.device_put(on_host.field_on_grid(*arguments))
        return field_on_grid(*arguments)

    def _is_worth_planning(self, points: Positions, tolerance: float) -> bool:
        exact, fixed, by_point = (2e-10, 0.2, 6e-7) if instruction_set() else (6e-9, 4, 4e-6)
        if (spared := exact * points.size * self.degree**2 - fixed - by_point * points.size) <= 0:
            return False
        degree = len(self._felt_amplitude(points, tolerance)) - 1
        spread = degree * np.log(points.radius_km.max() / points.radius_km.min())
        fits = 600 * degree**2 * (3 + spread**0.5) < device_bytes() / 3 and spread < 100
        return bool(fits and spared > (1e-8 * degree + 2e-6) * degree**2)

    def _felt_amplitude(self, points: Positions, tolerance: float) -> Array:
        """The rms field by degree, as far as the degrees reach these points."""
        n = np.arange(self.degree + 1)
        amplitude = np.sqrt((n + 1) * np.sum(np.square(self.coefficients), axis=(0, 2)))
        lowest = amplitude * (self.reference_radius_km / points.radius_km.min()) ** n
        return amplitude[: truncation_degree(lowest, 0.3 * tolerance) + 1]

    def _fast_field(self, points: Positions, tolerance: float) -> Array:
        size = len(amplitude := self._felt_amplitude(points, tolerance))
        if not amplitude.any():
            return np.zeros((points.size, 3))
        operator = FastField(
            points,
            reference_radius_km=self.reference_radius_km,
            amplitude=amplitude,
            tolerance=tolerance,
        )
        return filter_jit(FastField.mv)(operator, self.coefficients[:, :size, :size])


def check_degree(degree: int) -> None:
    """Refuse a degree that the Legendre recurrence cannot reach."""
    if not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"The degree must be from 1 to {MAX_DEGREE:,}, not {degree:,}.")


def check_radii(radius_km: Array, reference_radius_km: float) -> None:
    """Refuse radii that lie so deep in the planet that they must be a mistake."""
    if is_traced(radius_km) or not radius_km.size:
        return
    if (lowest := radius_km.min()) < _LEAST_RADIUS * reference_radius_km:
        raise InputError(
            f"A point has radius_km {lowest:.6g}, deep inside a planet of {reference_radius_km:g} "
            "km. radius_km is the distance from the centre, not the altitude."
        )


def vector_order(lowest: int, highest: int) -> tuple[Array, Array, Array]:
    """Indices into [g or h, n, m] of a band's coefficients, in the order of .shc files."""
    position = np.arange(lowest**2, (highest + 1) ** 2)
    n = np.sqrt(position).astype(int)
    within = position - n**2
    return ((within > 0) & (within % 2 == 0)).astype(int), n, (within + 1) // 2
