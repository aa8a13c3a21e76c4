"""The statistical spectrum of a crust magnetised by a dipole (Thebault and Vervelidou 2015)."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxmag.arrays import Array, ArrayLike, Scalar, as_float, is_traced, namespace
from jaxmag.bases.tesseroids.basis import MU0_NT_PER_A_M
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree, vector_order
from jaxmag.harmonics.gradient import valid_terms


def depth_factor(degree: Array, thickness_km: Scalar, radius_km: float) -> Array:
    """F of eq. 9 over thickness / radius: 1 for a thin shell, and smooth through degree 1."""
    xp = namespace(degree, thickness_km)
    fraction = thickness_km / radius_km

    def over_argument(function: Any, x: Scalar, series: Any) -> Array:
        is_small = xp.abs(x) < 1e-5
        safe = xp.where(is_small, 0.5, x)
        return xp.where(is_small, series(x), function(safe) / safe)

    stretch = over_argument(lambda x: -xp.log1p(-x), fraction, lambda x: 1 + x / 2 + x**2 / 3)
    decay = (degree - 1) * fraction * stretch
    return stretch * over_argument(lambda x: -xp.expm1(-x), decay, lambda x: 1 - x / 2 + x**2 / 6)


def degree_factor(degree: Array, gamma: Scalar, exact: bool) -> Array:
    """The factor of the spectrum that depends on gamma: eq. 22, or its approximation in eq. 23."""
    n = degree
    above = 3 * n**2 * (n + 1) / ((2 * n + 3) * (2 * n + 1))
    below = n * (n - 1) ** 2 / (3 * (2 * n + 1) * (2 * n - 1))
    if not exact:
        return (n + 1) * n**-gamma * (above + below)
    return (n + 1) * (
        (n + 1) ** -gamma * above + namespace(n).where(n > 1, n - 1, 1.0) ** -gamma * below
    )


def _couplings(degree: int) -> tuple[Array, Array]:
    """alpha and delta of eqs 7 and 8, as [n, m]."""
    n, m = np.ogrid[: degree + 1, : degree + 1]
    above = 3 * n * np.sqrt(np.maximum((n + 1) ** 2 - m**2, 0)) / ((2 * n + 1) * (2 * n + 3))
    below = (n - 1) * np.sqrt(np.maximum(n**2 - m**2, 0)) / ((2 * n + 1) * (2 * n - 1))
    return above, below


def induced_coefficients(
    susceptibility: Float[ArrayLike, "2 degree order"],
    *,
    thickness_km: Scalar,
    dipole_nt: Scalar,
    reference_radius_km: float = EARTH_RADIUS_KM,
) -> GaussCoefficients:
    """The field of a shell in an axial dipole (Thebault and Vervelidou 2015, eq. 10).

    Args:
        susceptibility: Schmidt coefficients in SI, indexed [cos or sin, degree, order].
        thickness_km: Of the shell, which lies just under the surface.
        dipole_nt: The inducing g10.
        reference_radius_km: The radius that the coefficients refer to.

    Returns:
        Gauss coefficients in nT, with one degree less.

    Example:
        >>> uniform = np.zeros((2, 3, 3))
        >>> uniform[0, 0, 0] = 0.02
        >>> field = jm.induced_coefficients(uniform, thickness_km=30, dipole_nt=-3e4)
        >>> bool(field.coefficients.any())  # Runcorn's theorem
        False
    """
    chi = as_float(susceptibility)
    if chi.ndim != 3 or chi.shape[0] != 2 or not chi.shape[1] == chi.shape[2] > 2:
        raise InputError(
            f"Susceptibility needs the shape (2, N + 1, N + 1) with N >= 2, not {chi.shape}."
        )
    degree, xp = chi.shape[1] - 2, namespace(chi, thickness_km, dipole_nt)
    above, below = _couplings(degree)
    lowered = xp.pad(chi[:, :degree, :-1], ((0, 0), (1, 0), (0, 0)))
    depth = depth_factor(np.arange(degree + 1.0), thickness_km, reference_radius_km)
    scale = dipole_nt * thickness_km / reference_radius_km * depth[None, :, None]
    coefficients = scale * (above[None] * chi[:, 1:, :-1] + below[None] * lowered)
    return GaussCoefficients(coefficients, reference_radius_km=reference_radius_km)


class StatisticalCrust(eqx.Module):
    """A shell of random induced magnetization (Thebault and Vervelidou 2015).

    Args:
        magnetization: In A/m, at degree 1.
        thickness_km: Of the shell.
        gamma: The magnetization's power falls as degree^-gamma.
        reference_radius_km: Of the shell's top.
    """

    magnetization: Any
    thickness_km: Any
    gamma: Any
    reference_radius_km: float = eqx.field(static=True, default=EARTH_RADIUS_KM, kw_only=True)

    def __check_init__(self) -> None:
        if not is_traced(self) and not (
            np.all(np.isfinite([*map(np.sum, jax.tree.leaves(self))]))
            and np.all(self.magnetization >= 0)
            and np.all((self.thickness_km >= 0) & (self.thickness_km < self.reference_radius_km))
        ):
            raise InputError(
                "Magnetization and thickness must be 0 or more, finite and inside the body."
            )

    def spectrum(
        self, degrees: Float[ArrayLike, "*degree"], *, exact: bool = False
    ) -> Float[Array, "*degree"]:
        """Give the expected Lowes spectrum.

        Args:
            degrees: 1 or more. They need not be whole.
            exact: Use eq. 22, not its approximation in eq. 26.

        Returns:
            Power in nT^2.
        """
        n = as_float(degrees)
        if not is_traced(n) and not np.all(n >= 1):
            raise InputError("The statistical spectrum starts at degree 1.")
        return self._scale(n) ** 2 * degree_factor(n, self.gamma, exact)

    def rms_nt(self, highest: int = 10_000, *, exact: bool = False) -> Array:
        """Give the expected size of the field at the surface (eq. 27).

        Args:
            highest: The last degree summed.
            exact: Use eq. 22, not its approximation in eq. 26.

        Returns:
            The rms in nT.
        """
        return self.spectrum(np.arange(1.0, highest + 1), exact=exact).sum() ** 0.5

    def variances(self, degree: int) -> Array:
        """Give the variances of the Gauss coefficients (eq. 13).

        Args:
            degree: The highest.

        Returns:
            In nT^2, indexed [g or h, degree, order].
        """
        above, below = _couplings(degree)
        power, n = self._susceptibility_variance(degree + 1), np.arange(degree + 1.0)
        mixed = (
            above**2 * power[1:, None] + below**2 * namespace(self).pad(power[:-2], (1, 0))[:, None]
        )
        return valid_terms(degree) * (self._scale(n)[:, None] ** 2 * mixed)[None]

    def covariance(self, degree: int) -> sparse.csr_array:
        """Give the exact covariance. Only degrees two apart, of one order, are correlated.

        Args:
            degree: The highest.

        Returns:
            A sparse matrix in nT^2, in the order of .shc files.
        """
        kind, n, m = vector_order(1, degree)
        above, below = _couplings(degree + 2)
        scale = self._scale(np.arange(degree + 3.0))
        shared = self._susceptibility_variance(degree + 1)[n + 1] * above[n, m] * below[n + 2, m]
        row = np.flatnonzero(n + 2 <= degree)
        entries = (scale[n] * scale[n + 2] * shared)[row]
        upper = sparse.coo_array((entries, (row, row + 4 * n[row] + 4)), shape=(len(n), len(n)))
        return sparse.csr_array(
            upper + upper.T + sparse.diags_array(self.variances(degree)[kind, n, m])
        )

    def random_field(self, degree: int, *, seed: int = 0) -> GaussCoefficients:
        """Draw one field, whose expected spectrum is the exact one.

        Args:
            degree: The highest.
            seed: Of the draw.

        Returns:
            Gauss coefficients in nT.
        """
        check_degree(degree)
        noise = np.random.default_rng(seed).standard_normal((2, degree + 2, degree + 2))
        deviation = self._susceptibility_variance(degree + 1)[None, :, None] ** 0.5
        return induced_coefficients(
            noise * valid_terms(degree + 1) * deviation,
            thickness_km=self.thickness_km,
            dipole_nt=MU0_NT_PER_A_M * self.magnetization / np.sqrt(2),
            reference_radius_km=self.reference_radius_km,
        )

    def envelope(
        self, degree: int, *, samples: int = 200, level: float = 0.95, seed: int = 0
    ) -> Array:
        """Find how widely the spectra of random fields scatter.

        Args:
            degree: The highest.
            samples: How many fields to draw.
            level: The fraction of them to enclose.
            seed: Of the draws.

        Returns:
            Powers in nT^2, indexed [low or high, degree].
        """
        n = np.arange(degree + 1)
        seeds = np.random.default_rng(seed).integers(2**62, size=samples)
        fields = (self.random_field(degree, seed=int(draw)).coefficients for draw in seeds)
        powers = [(n + 1) * np.einsum("snm,snm->n", field, field) for field in fields]
        return np.quantile(powers, [(1 - level) / 2, (1 + level) / 2], axis=0)

    def _scale(self, degree: Array) -> Array:
        """g10 sigma F, in nT."""
        depth = depth_factor(degree, self.thickness_km, self.reference_radius_km)
        moment = MU0_NT_PER_A_M * self.magnetization * self.thickness_km
        return moment * depth / (np.sqrt(2) * self.reference_radius_km)

    def _susceptibility_variance(self, degree: int) -> Array:
        n = np.arange(degree + 1.0)
        return (n > 0) * np.maximum(n, 1) ** -self.gamma
