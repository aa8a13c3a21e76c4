"""Vervelidou et al. 2018 with mpmath's functions and a dense matrix, for a cap at the north pole.

The terms are the paper's eqs 1 to 5, and the Mehler terms take every order up to `orders`.
"""

from collections.abc import Callable, Iterator

import mpmath
import numpy as np
from scipy.optimize import brentq
from scipy.special import hyp2f1

Function = Callable[[np.ndarray], np.ndarray]


def _legendre(n: float, m: int, theta: np.ndarray) -> np.ndarray:
    return np.tan(theta / 2) ** m * hyp2f1(-n, n + 1, m + 1, np.sin(theta / 2) ** 2)


def _mehler(tau: float, m: int, theta: np.ndarray) -> np.ndarray:
    series = [
        mpmath.fp.hyp2f1(0.5 - 1j * tau, 0.5 + 1j * tau, m + 1, z).real
        for z in np.sin(theta / 2) ** 2
    ]
    return np.tan(theta / 2) ** m * np.array(series)


def _terms(
    half_angle: float, alpha: float, beta: float, kmax: int, pmax: int, orders: int
) -> Iterator[tuple[int, Function, Function]]:
    for m in range(kmax + 1):
        trials = np.arange(m + 0.01, (kmax + 2) * np.pi / half_angle, 0.5)
        crossings = np.flatnonzero(np.diff(np.sign(_legendre(trials, m, half_angle))))
        for i in crossings[: kmax - m + 1]:
            n = brentq(_legendre, trials[i], trials[i + 1], (m, half_angle), xtol=1e-13)
            for power in (-n - 1, n):
                yield (
                    m,
                    lambda r, power=power: (r / alpha) ** power,
                    lambda t, n=n, m=m: _legendre(n, m, t),
                )
    for m in range(orders + 1):
        if m:
            yield m, np.ones_like, lambda t, m=m: np.tan(t / 2) ** m
        for tau in np.arange(1, pmax + 1) * np.pi / np.log(beta / alpha):

            def radial(r: np.ndarray, tau: float = tau) -> np.ndarray:
                x = np.log(r / alpha)
                return np.sqrt(alpha / r) * (2 * tau * np.cos(tau * x) + np.sin(tau * x))

            yield m, radial, lambda t, tau=tau, m=m: _mehler(tau, m, t)


def design(r: np.ndarray, theta: np.ndarray, phi: np.ndarray, *truncation: float) -> np.ndarray:
    """[component, point, term] with columns of unit length. Angles are in radians."""

    def slope(function: Function, x: np.ndarray, h: float) -> np.ndarray:
        return (
            8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h)
        ) / (12 * h)

    columns = []
    for m, radial, angular in _terms(*truncation):
        value, up, south = angular(theta), slope(radial, r, 0.5), slope(angular, theta, 1e-4)
        for shift in (0, np.pi / 2)[: 1 + (m > 0)]:
            wave, turn = np.cos(m * phi - shift), -m * np.sin(m * phi - shift)
            columns.append(
                [
                    -up * value * wave,
                    -radial(r) / r * south * wave,
                    -radial(r) / r * value * turn / np.sin(theta),
                ]
            )
    matrix = np.transpose(columns, (1, 2, 0))
    return matrix / np.linalg.norm(matrix, axis=(0, 1))


def invert(
    matrix: np.ndarray, values: np.ndarray, sigma: np.ndarray, iterations: int = 100
) -> np.ndarray:
    """Eqs 7 and 8."""
    weights = 1 / sigma**2
    for _ in range(iterations):
        model = np.linalg.solve(
            matrix.T @ (weights[:, None] * matrix), matrix.T @ (weights * values)
        )
        weights = np.minimum(1.5 * sigma / np.abs(values - matrix @ model), 1) / sigma**2
    return model
