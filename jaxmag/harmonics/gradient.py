"""Cartesian components of a harmonic field, as expansions of their own.

The gradient of an external solid harmonic of degree n has degree n + 1. Its Cartesian
components are smooth at the poles, where B_theta and B_phi are not.
"""

import numpy as np

from jaxmag.arrays import Array, namespace


def ladder_factors(degree: int) -> Array:
    """How (n, m) feeds the orders m, m + 1 and m - 1 of degree n + 1; indexed [3, n, m]."""
    n, m = np.ogrid[: degree + 1, : degree + 1]
    gap = np.maximum(n - m, 0)
    same = np.sqrt((gap + 1) * (n + m + 1))
    up = np.sqrt((n + m + 1) * (n + m + 2) * np.where(m == 0, 2, 1)) / 2
    down = np.sqrt((gap + 1) * (gap + 2) * np.select([m == 0, m == 1], [0, 2], 1)) / 2
    return np.stack([same, up, down]) * (m <= n)


def valid_terms(degree: int) -> Array:
    """Which entries of a [g or h, n, m] array are coefficients."""
    n, m = np.ogrid[: degree + 1, : degree + 1]
    return np.stack([m <= n, (m <= n) & (m > 0)])


def cartesian_expansions(coefficients: Array) -> Array:
    """From Gauss coefficients [2, n, m] to those of B_x, B_y and B_z, [3, 2, n + 1, m + 1].

    B_i is the sum of (a / r)^(n + 1) times the surface harmonics of degree n of expansion i.
    """
    degree, xp = coefficients.shape[1] - 1, namespace(coefficients)
    factors = ladder_factors(degree)[:, None] * valid_terms(degree)[None]
    same, up, down = xp.asarray(factors, coefficients.dtype) * coefficients[None]
    same = xp.pad(same, ((0, 0), (1, 0), (0, 1)))
    up = xp.pad(up, ((0, 0), (1, 0), (1, 0)))
    down = xp.pad(down[:, :, 1:], ((0, 0), (1, 0), (0, 2)))
    both = up + down
    return xp.stack([up - down, xp.stack([-both[1], both[0]]), same])


def expansion_entries(degree: int) -> tuple[Array, Array]:
    """`cartesian_expansions` as two entries for each result: their flat index, and their factor."""
    size = degree + 1
    same, up, down = ladder_factors(degree)[:, None] * valid_terms(degree)[None]
    place = np.arange(2 * size**2, dtype=np.int32).reshape(2, size, size)

    def moved(by_term: Array, orders: int) -> Array:
        padded = np.pad(by_term, ((0, 0), (1, 0), (1, 2)))
        return padded[:, :, 1 - orders : size + 2 - orders]

    index, sign = [moved(place, orders) for orders in (0, 1, -1)], np.array([-1, 1])[:, None, None]
    same, up, down = moved(same, 0), moved(up, 1), moved(down, -1)
    indices = [index[1:], [index[1][::-1], index[2][::-1]], [index[0], index[0]]]
    factors = [[up, -down], [sign * up[::-1], sign * down[::-1]], [same, 0 * same]]
    where, what = (np.moveaxis(np.array(part), 1, -1).reshape(-1, 2) for part in (indices, factors))
    return where, what
