"""The field of Gauss coefficients as a dense matrix, from SciPy's Legendre functions."""

import numpy as np
from scipy.special import gammaln, lpmv


def green(
    latitude: np.ndarray, longitude: np.ndarray, ratio: np.ndarray, degree: int
) -> np.ndarray:
    """[point, (x, y, z), coefficient] from degree 1, off the poles. `ratio` is a / r."""
    theta, phi, columns = np.radians(90 - latitude), np.radians(longitude), []
    cosine, sine = np.cos(theta), np.sin(theta)
    for n in range(1, degree + 1):
        for m in range(n + 1):
            schmidt = (-1) ** m * np.sqrt(
                (2 - (m == 0)) * np.exp(gammaln(n - m + 1) - gammaln(n + m + 1))
            )
            value, below = (
                schmidt * lpmv(m, k, cosine) * ratio ** (n + 2) if k >= m else 0 for k in (n, n - 1)
            )
            slope = (n * cosine * value - (n + m) * below) / sine
            waves = ((np.cos(m * phi), np.sin(m * phi)), (np.sin(m * phi), -np.cos(m * phi)))
            for wave, turned in waves[: 1 + (m > 0)]:
                columns.append([(n + 1) * value * wave, -slope * wave, m * value * turned / sine])
    return np.einsum("pcx,kcp->pxk", axes(latitude, longitude), np.array(columns))


def axes(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """[point, (r, theta, phi), (x, y, z)]."""
    theta, phi = np.radians(90 - latitude), np.radians(longitude)
    up = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    south = [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    return np.moveaxis([up, south, [-np.sin(phi), np.cos(phi), 0 * phi]], -1, 0)


def cell_means(
    latitude: np.ndarray, longitude: np.ndarray, ratio: np.ndarray, degree: int, side: float
) -> np.ndarray:
    """`green`, averaged over cells of this many degrees."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    return sum(
        a * b / 4 * green(latitude + x * side / 2, longitude + y * side / 2, ratio, degree)
        for x, a in zip(nodes, weights, strict=True)
        for y, b in zip(nodes, weights, strict=True)
    )
