"""Exact harmonic sums in NumPy, for planning and for jobs too small to repay compiling."""

from collections.abc import Iterator

import numpy as np

from jaxmag.arrays import Array, Scalar
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.legendre import legendre_table

# Points times coefficients that take about as long here as compiling their sum would.
_MOST_TERMS = 4e7
# The size of one table of Legendre functions (2 MB). A larger one takes more orders in each NumPy
# call, but no longer fits the cache.
_NUMBERS_PER_TABLE = 2**18
# In radians. Dividing by the sine is then safe at the poles, and the move is below rounding.
_NEAREST_TO_POLE = 1e-17


def is_small(points: int, degree: int) -> bool:
    """Whether a sum is quicker on the host than it is to compile."""
    return points * (degree + 1) ** 2 < _MOST_TERMS


def by_order(
    points: Positions, radius_km: Scalar, degree: int, most_degrees: int | None = None
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Each order m, and the factors of B_r, B_theta and B_phi as [degree from m on, point].

    The first two multiply g cos(m phi) + h sin(m phi), and the last g sin(m phi) - h cos(m phi).
    With `most_degrees`, each order has only its first so many degrees.
    """
    theta = np.maximum(np.radians(90 - np.asarray(points.latitude)), _NEAREST_TO_POLE)
    cosine, cosecant = np.cos(theta), 1 / np.sin(theta)
    degrees = np.arange(degree + 1.0)[:, None]
    decays = np.asarray(radius_km / points.radius_km) ** (degrees + 2)
    for m, legendre in _legendre_orders(theta, degree, most_degrees):
        n, decay = degrees[m : m + len(legendre)], decays[m : m + len(legendre)]
        if m == 0:
            # The general form cancels near the poles, where order 0 does not vanish.
            first = np.vstack([0 * theta, legendre_table(theta, np.array([1]), len(n) - 1)[:, 0]])
            up, south = legendre * decay, np.sqrt(n * (n + 1) / 2) * first * decay
            yield 0, (n + 1) * up, south, np.zeros_like(up)
            continue
        south = legendre * cosine * -n
        south[1:] += np.sqrt(n[1:] ** 2 - m**2) * legendre[:-1]
        over_sine = decay * cosecant
        yield m, legendre * decay * (n + 1), south * over_sine, legendre * over_sine * m


def field_at_points(coefficients: Array, radius_km: float, points: Positions) -> Array:
    """(B_r, B_theta, B_phi) at flat `points`, from Gauss coefficients [2, n, m]."""
    turn = np.exp(1j * np.radians(np.asarray(points.longitude)))
    field, wave = np.zeros((3, points.size)), np.ones(points.size, complex)
    for terms in _fourier_terms(coefficients, radius_km, points):
        field += terms[:, 0] * wave.real + terms[:, 1] * wave.imag
        wave *= turn
    return field.T


def field_on_grid(
    coefficients: Array, radius_km: float, meridian: Positions, longitude: Array
) -> Array:
    """The field as [latitude, longitude, 3], where `meridian` has the rows."""
    terms = np.stack(list(_fourier_terms(coefficients, radius_km, meridian)))
    angle = np.outer(np.arange(len(terms)), np.radians(longitude))
    waves = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    return np.tensordot(terms, waves, ((0, 2), (0, 1))).transpose(1, 2, 0)


def harmonic_moments(values: Array, points: Positions, ratio: Array, degree: int) -> Array:
    """The sum over points of values ratio^n P(n, m) (cos, sin)(m phi), as [2, n, m]."""
    moments, phi = np.zeros((2, degree + 1, degree + 1)), np.radians(points.longitude)
    weights = np.asarray(values) * np.asarray(ratio) ** np.arange(degree + 1)[:, None]
    for m, legendre in _legendre_orders(np.radians(90 - points.latitude), degree):
        moments[:, m:, m] = (
            np.stack([np.cos(m * phi), np.sin(m * phi)]) @ (legendre * weights[m:]).T
        )
    return moments


def _fourier_terms(coefficients: Array, radius_km: float, points: Positions) -> Iterator[Array]:
    """For each order, [component, cos or sin of m phi, point]."""
    coefficients = np.asarray(coefficients)
    for m, up, south, east in by_order(points, radius_km, coefficients.shape[1] - 1):
        g, h = coefficients[:, m:, m]
        yield np.array([[g @ up, h @ up], [g @ south, h @ south], [-h @ east, g @ east]])


def _legendre_orders(
    theta: Array, degree: int, most_degrees: int | None = None
) -> Iterator[tuple[int, Array]]:
    """Each order m, and P(n, m) as [degree from m on, point]."""
    length = most_degrees or degree + 1
    run = max(1, _NUMBERS_PER_TABLE // (len(theta) * length))
    for first in range(0, degree + 1, run):
        orders = np.arange(first, min(first + run, degree + 1))
        table = legendre_table(theta, orders, min(length, degree + 1 - first))
        for index, m in enumerate(orders):
            yield int(m), table[: degree + 1 - m, index]
