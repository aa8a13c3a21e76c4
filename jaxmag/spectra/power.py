"""Power spectra, and comparisons of two models degree by degree. Results are indexed by degree."""

import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, namespace
from jaxmag.harmonics.gauss import GaussCoefficients


def power_spectrum(
    model: GaussCoefficients, *, radius_km: float | None = None
) -> Float[Array, " degree"]:
    """The mean square field of each degree over a sphere (Lowes 1974).

    Args:
        model: Gauss coefficients. Other global models have `to_gauss`.
        radius_km: Of the sphere. The default is the reference radius.

    Returns:
        Power in nT^2, indexed by degree from 0.

    Example:
        >>> dipole = jm.GaussCoefficients.from_vector([3.0, 0.0, 0.0])
        >>> jm.power_spectrum(dipole)
        array([ 0., 18.])
    """
    n = np.arange(model.degree + 1)
    ratio = 1.0 if radius_km is None else model.reference_radius_km / radius_km
    return (n + 1) * ratio ** (2 * n + 4) * _inner(model, model)


def degree_correlation(
    first: GaussCoefficients, second: GaussCoefficients
) -> Float[Array, " degree"]:
    """Correlate two models degree by degree (Kother et al. 2015, eq. 8).

    Args:
        first: One model.
        second: The other, at any reference radius.

    Returns:
        Values from -1 to 1 for the degrees that both hold, from 0. NaN where one has no power.

    Example:
        >>> crust = jm.read_model("wmmhr", epoch=2025).band(16, 18)
        >>> jm.degree_correlation(crust, crust + crust)[15:].round(6)
        array([nan,  1.,  1.,  1.])
    """
    first, second = _common(first, second)
    scale = namespace(first, second).sqrt(_inner(first, first) * _inner(second, second))
    return _inner(first, second) / _nan_for_zero(scale)


def coefficient_differences(
    model: GaussCoefficients, reference: GaussCoefficients
) -> Float[Array, "2 degree order"]:
    """Compare two models coefficient by coefficient (Kother et al. 2015, eq. 9).

    Args:
        model: The one to judge.
        reference: The one to subtract.

    Returns:
        Differences in per cent of the reference's rms coefficient of that degree, indexed [g or h,
        degree, order].

    Example:
        >>> old, new = (jm.GaussCoefficients.from_vector([g, 1.0, 1.0]) for g in (1.0, 1.1))
        >>> print(jm.coefficient_differences(new, old)[0, 1, 0].round())
        10.0
    """
    model, reference = _common(model, reference)
    typical = (_inner(reference, reference) / (2 * np.arange(model.degree + 1) + 1)) ** 0.5
    return 100 * (model - reference).coefficients / _nan_for_zero(typical)[None, :, None]


def error_spectrum(errors: list[GaussCoefficients], radius_km: float | None = None) -> Array:
    """The mean power of these draws of a model's error."""
    return np.mean([power_spectrum(error, radius_km=radius_km) for error in errors], axis=0)


def degrees_with_signal(power: Array, error: Array) -> tuple[int, int] | None:
    """The first and last of the degrees where the power exceeds its error, or None if none does.

    Outside the band that the data hold, the power is mostly error, and may pass its estimate by
    chance. So this is the stretch with the largest margin, each coefficient counting once.
    """
    degrees = np.arange(len(power))
    margin = (2 * degrees + 1) * np.log((power + 1e-300) / (error + 1e-300))
    if not (margin[1:] > 0).any():
        return None
    # The total up to each degree, from 0.
    totals = np.append(0, np.cumsum(margin[1:]))
    last = int(np.argmax(totals - np.minimum.accumulate(totals)))
    return last - int(np.argmin(totals[:last][::-1])), last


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
