"""Power spectra, and comparisons of two models degree by degree. Results are indexed by degree."""

import numpy as np

from jaxmag.arrays import Array, namespace
from jaxmag.harmonics.gauss import GaussCoefficients


def power_spectrum(model: GaussCoefficients, *, radius_km: float | None = None) -> Array:
    """The Lowes spectrum in nT^2: each degree's mean |B|^2 at the surface, or at `radius_km`."""
    n = np.arange(model.degree + 1)
    ratio = 1.0 if radius_km is None else model.reference_radius_km / radius_km
    return (n + 1) * ratio ** (2 * n + 4) * _inner(model, model)


def degree_correlation(first: GaussCoefficients, second: GaussCoefficients) -> Array:
    """Kother et al. 2015, eq. 8, over the degrees that both hold. NaN where one has no power."""
    first, second = _common(first, second)
    scale = namespace(first, second).sqrt(_inner(first, first) * _inner(second, second))
    return _inner(first, second) / _nan_for_zero(scale)


def coefficient_differences(model: GaussCoefficients, reference: GaussCoefficients) -> Array:
    """Differences in per cent of the reference's rms coefficient of that degree (their eq. 9).

    Indexed [g or h, degree, order].
    """
    model, reference = _common(model, reference)
    typical = (_inner(reference, reference) / (2 * np.arange(model.degree + 1) + 1)) ** 0.5
    return 100 * (model - reference).coefficients / _nan_for_zero(typical)[None, :, None]


def _inner(first: GaussCoefficients, second: GaussCoefficients) -> Array:
    return (first.coefficients * second.coefficients).sum(axis=(0, 2))


def _nan_for_zero(values: Array) -> Array:
    return namespace(values).where(values > 0, values, np.nan)


def _common(
    first: GaussCoefficients, second: GaussCoefficients
) -> tuple[GaussCoefficients, GaussCoefficients]:
    degree = min(first.degree, second.degree)
    second = second.to_gauss(degree).with_reference_radius(first.reference_radius_km)
    return first.to_gauss(degree), second
