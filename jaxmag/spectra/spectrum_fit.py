"""Magnetization, thickness and gamma from a spectrum, with their uncertainties."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxmag.arrays import Array, ArrayLike, as_float, require_concrete
from jaxmag.compiling import jit
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.spectra.spectrum_search import best_parameters
from jaxmag.spectra.statistical import StatisticalCrust

PARAMETERS = ("magnetization", "thickness_km", "gamma")
Range = float | tuple[float, float] | None
# The (low, high) limits of each of PARAMETERS, in A/m, km and no unit. They are wide, so that the
# spectrum and not a limit decides the fit wherever it can.
_DEFAULT_BOUNDS = ((1e-4, 100.0), (0.1, 110.0), (0.0, 3.0))
# The uncertainties allow for correlation between residuals up to this many degrees apart. Longer
# lags are estimated poorly from one spectrum, and would add mostly noise.
_LONGEST_LAG = 8


@dataclass(frozen=True)
class SpectrumFit:
    """The best fit to one spectrum, or to each of a batch. `fit_spectrum` makes it.

    Attributes:
        degrees: Those fitted.
        power: The observed spectrum, in nT^2.
        parameters: Magnetization in A/m, thickness in km and gamma, on the last axis.
        bounds: Their lowest and highest values.
        exact: Whether eq. 22 was fitted.
        reference_radius_km: Of the spectrum.
    """

    degrees: Array
    power: Array
    parameters: Array
    bounds: Array
    exact: bool
    reference_radius_km: float

    @property
    def crust(self) -> StatisticalCrust:
        """The fitted model. In a batch its parameters have the shape [spectrum, 1]."""
        values = self.parameters if self.parameters.ndim == 1 else self.parameters.T[..., None]
        return StatisticalCrust(*values, reference_radius_km=self.reference_radius_km)

    @property
    def residuals(self) -> Array:
        """log(observed / expected)."""
        return np.log(self.power / self.crust.spectrum(self.degrees, exact=self.exact))

    @property
    def is_free(self) -> Array:
        """Which parameters were not fixed."""
        return self.bounds[:, 0] < self.bounds[:, 1]

    @property
    def on_bound(self) -> Array:
        """Which free parameters ended on a bound."""
        return self.is_free & np.isclose(self.parameters[..., None], self.bounds, rtol=1e-6).any(
            axis=-1
        )

    @cached_property
    def covariance(self) -> Array:
        """Of log magnetization, log thickness and gamma, which shows their trade-off.

        The scatter of log power is taken to fall as 1 / sqrt(2n + 1). Its size, and its
        correlation between nearby degrees, come from the residuals.
        """
        batch = np.atleast_2d(self.parameters), np.atleast_2d(self.residuals)
        covariance = _covariances(
            *batch, self.degrees, self.is_free, self.reference_radius_km, self.exact
        )
        return np.asarray(covariance).reshape(*self.parameters.shape, 3)

    def intervals(self, level: float = 0.95) -> Array:
        """Give confidence intervals. They count the spectrum's scatter, not errors of the theory.

        Args:
            level: Their coverage.

        Returns:
            Values in the parameters' units, indexed [parameter, low or high].
        """
        freedom = max(len(self.degrees) - self.is_free.sum(), 1)
        error = np.sqrt(np.abs(np.diagonal(self.covariance, axis1=-2, axis2=-1)))
        reach = np.minimum(stats.t.ppf((1 + level) / 2, freedom) * error, 50)[..., None] * [-1, 1]
        values = self.parameters[..., None]
        return np.where(
            np.array([True, True, False])[:, None], values * np.exp(reach), values + reach
        )

    def misfit_surface(
        self,
        magnetization: Float[ArrayLike, "*#trial"],
        thickness_km: Float[ArrayLike, "*#trial"],
        gamma: Float[ArrayLike, "*#trial"] | None = None,
    ) -> Array:
        """Evaluate the misfit of eq. 28 for parameters that broadcast together.

        Args:
            magnetization: In A/m.
            thickness_km: Of the shell.
            gamma: The default is the fitted one.

        Returns:
            Sums of squared log ratios.
        """
        values = (magnetization, thickness_km, self.parameters[2] if gamma is None else gamma)
        crust = StatisticalCrust(
            *(as_float(v)[..., None] for v in values), reference_radius_km=self.reference_radius_km
        )
        return np.sum(
            np.log(self.power / crust.spectrum(self.degrees, exact=self.exact)) ** 2, axis=-1
        )

    def ks_test(self, *, reject_outliers: bool = False) -> tuple[float, int]:
        """Test that the residuals are normal, after Kolmogorov and Smirnov.

        Args:
            reject_outliers: First drop those outside their 99% interval, as the paper does.

        Returns:
            The p-value, and how many residuals were dropped.
        """
        residuals = self.residuals
        limit = stats.norm.ppf(0.995) * residuals.std() if reject_outliers else np.inf
        kept = residuals[np.abs(residuals) <= limit]
        return float(stats.kstest(kept / (kept.std() or 1), "norm").pvalue), len(residuals) - len(
            kept
        )

    def warnings(self) -> list[str]:
        """For one spectrum: parameters that ended on a bound, and a lower misfit on one."""
        notes = [
            f"{name} ended on its bound, {value:.4g}: this band does not fix it, or the bound is "
            "too tight. Widen the band or the bound, or fix gamma."
            for name, value, is_bound in zip(
                PARAMETERS, self.parameters, self.on_bound, strict=True
            )
            if is_bound
        ]
        if self.is_free[1] and not self.on_bound[1]:
            limits: dict[str, Any] = dict(zip(PARAMETERS, map(tuple, self.bounds), strict=True))
            limits["thickness_km"] = thickest = self.bounds[1, 1]
            edge = fit_spectrum(
                self.degrees,
                self.power,
                **limits,
                exact=self.exact,
                reference_radius_km=self.reference_radius_km,
            )
            if (edge_misfit := np.sum(edge.residuals**2)) < (misfit := np.sum(self.residuals**2)):
                notes.append(
                    "This is the best minimum inside the bounds, with a misfit of "
                    f"{misfit:.3g}. On the "
                    f"bound of {thickest:g} km the misfit is lower, {edge_misfit:.3g}, with gamma "
                    f"{edge.parameters[2]:.2f}. The thickness rests on what you assume for gamma."
                )
        return notes


def fit_spectrum(
    degrees: Float[ArrayLike, " degree"],
    power: Float[ArrayLike, "*spectrum degree"],
    *,
    magnetization: Range = None,
    thickness_km: Range = None,
    gamma: Range = None,
    exact: bool = False,
    reference_radius_km: float = EARTH_RADIUS_KM,
) -> SpectrumFit:
    """Fit the statistical spectrum (Thebault and Vervelidou 2015).

    Give a parameter as a number to fix it, or as (low, high) to bound it.

    Args:
        degrees: They need not be whole.
        power: A Lowes spectrum in nT^2, or many.
        magnetization: In A/m. The default bounds are 0.0001 and 100.
        thickness_km: The default bounds are 0.1 and 110.
        gamma: The default bounds are 0 and 3.
        exact: Use eq. 22, not its approximation in eq. 26.
        reference_radius_km: Of the spectrum.

    Returns:
        The parameters, with their uncertainties.

    Example:
        >>> n = np.arange(16, 200)
        >>> power = jm.StatisticalCrust(0.7, 21.0, 1.48).spectrum(n)
        >>> jm.fit_spectrum(n, power, gamma=1.48).parameters.round(2)
        array([ 0.7 , 21.  ,  1.48])
    """
    require_concrete(
        "fit_spectrum", "Differentiate StatisticalCrust.spectrum instead.", degrees, power
    )
    degrees, power = as_float(degrees), as_float(power)
    given = (magnetization, thickness_km, gamma)
    bounds = np.array(
        [
            np.broadcast_to(d if g is None else g, 2)
            for g, d in zip(given, _DEFAULT_BOUNDS, strict=True)
        ],
        float,
    )
    if not (
        np.isfinite(bounds).all() and np.all(bounds[:, 0] <= bounds[:, 1]) and bounds[:2].min() > 0
    ):
        raise InputError(
            "Bounds must be finite and rise, with magnetization and thickness above 0."
        )
    if bounds[1, 1] > reference_radius_km / 4 or np.abs(bounds[2]).max() > 20:
        raise InputError(
            "The thickness must be under a quarter of the radius, and gamma under 20 in size."
        )
    if degrees.ndim != 1 or power.shape[-1:] != degrees.shape or power.ndim > 2:
        raise InputError(
            f"Power of shape {power.shape} does not match degrees of shape {degrees.shape}."
        )
    if len(np.unique(degrees)) < 4 or not 1 <= degrees.min() <= degrees.max() <= 1e5:
        raise InputError("A fit needs at least 4 degrees, each from 1 to 100,000.")
    if not 0 < power.min() <= power.max() < np.inf:
        empty = degrees[~np.all(np.atleast_2d((power > 0) & (power < np.inf)), axis=0)]
        raise InputError(
            f"There is no power at {len(empty)} of the degrees, from {empty.min():g} to "
            f"{empty.max():g}. The fit takes logarithms, so choose a band without them."
        )
    near = float(np.clip(1.5, *bounds[2])) if exact else None
    for _ in range(2 if exact else 1):
        parameters = best_parameters(
            degrees, np.atleast_2d(power), bounds, reference_radius_km, near
        )
        near = float(np.median(parameters[:, 2]))
    parameters = np.clip(parameters, *bounds.T).reshape(*power.shape[:-1], 3)
    return SpectrumFit(degrees, power, parameters, bounds, exact, reference_radius_km)


def describe_fit(fit: SpectrumFit, reject_outliers: bool = False) -> dict[str, Any]:
    """A fit as plain values."""
    p_value, outliers = fit.ks_test(reject_outliers=reject_outliers)
    scale = (fit.covariance[0, 0] * fit.covariance[1, 1]) ** 0.5
    return {
        **dict(zip(PARAMETERS, fit.parameters.tolist(), strict=True)),
        "rms_nt": float(fit.crust.rms_nt(exact=fit.exact)),
        "intervals_95": dict(zip(PARAMETERS, fit.intervals().tolist(), strict=True)),
        "thickness_magnetization_correlation": float(fit.covariance[0, 1] / scale)
        if scale > 0
        else None,
        "misfit": float((fit.residuals**2).sum()),
        "ks_p_value": p_value,
        "ks_outliers": outliers,
        "warnings": fit.warnings(),
    }


@partial(jit, static_argnames=("radius_km", "exact"))
def _covariances(
    parameters: Array,
    residuals: Array,
    degrees: Array,
    is_free: Array,
    radius_km: float,
    exact: bool,
) -> Array:
    scatter, lags = (2 * degrees + 1) ** -0.5, min(_LONGEST_LAG, len(degrees) // 20)

    def log_spectrum(around: Array) -> Callable[[Array], Array]:
        def function(move: Array) -> Array:
            values = (*(around[:2] * jnp.exp(move[:2])), around[2] + move[2])
            return jnp.log(
                StatisticalCrust(*values, reference_radius_km=radius_km).spectrum(
                    degrees, exact=exact
                )
            )

        return function

    def one(parameters: Array, residuals: Array) -> Array:
        jacobian = jax.jacfwd(log_spectrum(parameters))(jnp.zeros(3)) * is_free[None]
        gain = jnp.linalg.solve(jacobian.T @ jacobian + jnp.diag(1.0 - is_free), jacobian.T)
        # Newey and West's long-run variance, over the fraction of the scatter that the fit leaves.
        even = residuals / scatter
        total = even @ even + sum(
            2 * (1 - k / (lags + 1)) * even[k:] @ even[:-k] for k in range(1, lags + 1)
        )
        unit = (gain * scatter[None] ** 2) @ gain.T
        whitened = jacobian / scatter[:, None]
        left = len(degrees) - 2 * is_free.sum() + jnp.sum((whitened @ unit) * whitened)
        return total / jnp.maximum(left, 1) * unit

    return jax.vmap(one)(parameters, residuals)
