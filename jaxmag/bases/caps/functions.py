"""The functions of colatitude in a cap, prepared on the host as Chebyshev series.

Each comes as three series in 2 theta / theta0 - 1: the function, its derivative in theta, and m
times the function over sin(theta), which is regular at the centre.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.fft import dct
from scipy.linalg import eigh
from scipy.special import roots_legendre

from jaxmag.arrays import Array


def series_length(half_angle_rad: float, steepest: float) -> int:
    """How many Chebyshev terms resolve degrees, or Mehler's tau, up to `steepest`."""
    phase = steepest * half_angle_rad / 2
    return int(phase + 9 * phase ** (1 / 3) + 20)


def degree_bound(half_angle_rad: float, kmax: int) -> float:
    """A little above the highest degree for this truncation."""
    return (kmax + 1.0) * np.pi / half_angle_rad


def _nodes(half_angle_rad: float, length: int) -> Array:
    return half_angle_rad * (1 + chebyshev.chebpts1(length)[::-1]) / 2


def _series(values: Array) -> Array:
    """The Chebyshev series of a function, from its values at `_nodes` along the last axis."""
    series = dct(values, axis=-1) / values.shape[-1]
    series[..., 0] /= 2
    return series


def _disk_basis(m: int, size: int, fraction: Array) -> tuple[Array, Array]:
    """s^(m/2) (1 - s) times Jacobi polynomials, orthonormal on 0 < s < 1, and their slopes in s."""
    j = np.arange(size + 1.0)
    total = 2 * j + m + 2
    centre = (1 + (m**2 - 4) / (total * (total + 2))) / 2
    link = np.sqrt(j * (j + 2) * (j + m) * (j + m + 2) / (total**2 * (total**2 - 1)))
    values, slopes = np.zeros((2, size + 1, len(fraction)))
    root = np.sqrt((m + 1) * (m + 2) * (m + 3) / 2) * fraction ** (m / 2)
    values[1], slopes[1] = root * (1 - fraction), root * (m * (1 - fraction) / (2 * fraction) - 1)
    for k in range(1, size):
        offset = fraction - centre[k - 1]
        values[k + 1] = (offset * values[k] - link[k - 1] * values[k - 1]) / link[k]
        slopes[k + 1] = (offset * slopes[k] + values[k] - link[k - 1] * slopes[k - 1]) / link[k]
    return values[1:], slopes[1:]


def legendre_functions(
    half_angle_rad: float, m: int, count: int, length: int
) -> tuple[Array, Array]:
    """The first degrees at which P(n, m) vanishes on the rim, and the series [3, count, length].

    Degrees and functions come together from Galerkin's method for the Sturm-Liouville problem,
    in s = (1 - cos theta) / (1 - cos theta0). Each function has a mean square of 1 over the cap
    and is positive near the centre.
    """
    drop = 2 * np.sin(half_angle_rad / 2) ** 2
    size = int(1.7 * count + 0.6 * m + 30)
    place, weight = roots_legendre(size + m // 2 + 25)
    fraction = (1 + place) / 2
    values, slopes = _disk_basis(m, size, fraction)
    sine_squared = drop * fraction * (2 - drop * fraction)
    stiffness = (slopes * (weight * sine_squared / (2 * drop**2))) @ slopes.T
    stiffness += (values * (weight * m**2 / (2 * sine_squared))) @ values.T
    # The largest eigenvalues of the inverse problem keep more digits than the smallest of this.
    inverse, vectors = eigh(np.eye(size), stiffness, subset_by_index=(size - count, size - 1))
    vectors = (vectors / np.linalg.norm(vectors, axis=0)).T[::-1]

    theta = _nodes(half_angle_rad, length)
    values, slopes = (vectors @ a for a in _disk_basis(m, size, 2 * np.sin(theta / 2) ** 2 / drop))
    sign = -np.sign(slopes[:, :1]) * (-1) ** np.arange(count)[:, None]
    functions = sign * np.stack([values, slopes * np.sin(theta) / drop, m * values / np.sin(theta)])
    return np.sqrt(1 / inverse[::-1] + 0.25) - 0.5, _series(functions)


def mehler_functions(half_angle_rad: float, m: int, tau: Array, length: int) -> Array:
    """Series [3, len(tau), length] of the conical functions, scaled to 1 on the rim.

    tau = 0 stands for the p = 0 term, tan^m(theta / 2).
    """
    theta = np.append(_nodes(half_angle_rad, length), half_angle_rad)
    log_z = 2 * np.log(np.sin(theta / 2))
    functions = []
    for value in tau:
        # The hypergeometric terms are all positive, so they are summed in logarithms.
        j = np.arange(int(2 * value * np.tan(half_angle_rad / 2)) + 120 if value else 1)
        growth = np.log(((j[:-1] + 0.5) ** 2 + value**2) / ((j[:-1] + m + 1) * (j[:-1] + 1)))
        terms = (
            np.append(0, np.cumsum(growth))[:, None]
            + j[:, None] * log_z
            + m * np.log(np.tan(theta / 2))
        )
        terms = np.exp(terms - terms[:, -1].max())
        terms /= terms[:, -1].sum()
        over_sine = m * terms.sum(axis=0) / np.sin(theta)
        functions.append([terms.sum(axis=0), over_sine + j @ terms / np.tan(theta / 2), over_sine])
    return _series(np.array(functions)[..., :-1]).swapaxes(0, 1)


@lru_cache(maxsize=4)
def angular_tables(
    half_angle_rad: float, kmax: int, tau: tuple[float, ...], mehler_order: int
) -> tuple[Array, Array]:
    """Degrees [m, k - m] and series [3, m, j, term], with j over k - m and then over p.

    Terms outside the truncation are zero.
    """
    orders = max(kmax, mehler_order) + 1
    length = series_length(half_angle_rad, max(degree_bound(half_angle_rad, orders - 1), *tau))
    degrees = np.zeros((orders, kmax + 1))
    series = np.zeros((3, orders, kmax + 1 + len(tau), length))
    for m in range(kmax + 1):
        count = kmax - m + 1
        degrees[m, :count], series[:, m, :count] = legendre_functions(
            half_angle_rad, m, count, length
        )
    for m in range(mehler_order + 1):
        series[:, m, kmax + 1 :] = mehler_functions(half_angle_rad, m, np.array(tau), length)
    return degrees, series
