"""Kother et al. 2015 and Olsen et al. 2017 with dense matrices.

Points are (latitude, longitude, radius) arrays in degrees and km.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

Points = tuple[np.ndarray, np.ndarray, np.ndarray]
Weights = Callable[[np.ndarray], np.ndarray]


def green(points: Points, sources: Points) -> np.ndarray:
    """Kother's eq. A3, as [component, point, source]."""
    theta_i, theta_k = np.radians(90 - points[0])[:, None], np.radians(90 - sources[0])
    turn = np.radians(points[1][:, None] - sources[1])
    r_i, r_k = points[2][:, None], sources[2]
    across = np.sin(theta_k) * np.cos(turn)
    cos_mu = np.cos(theta_i) * np.cos(theta_k) + np.sin(theta_i) * across
    scale = r_k**2 / (r_i**2 + r_k**2 - 2 * r_i * r_k * cos_mu) ** 1.5
    return np.stack(
        [
            scale * (r_i - r_k * cos_mu),
            scale * r_k * (np.sin(theta_i) * np.cos(theta_k) - np.cos(theta_i) * across),
            scale * r_k * np.sin(theta_k) * np.sin(turn),
        ]
    )


def squares(scaled: np.ndarray) -> np.ndarray:
    return np.ones_like(scaled)


def huber(scaled: np.ndarray) -> np.ndarray:
    """Kother's eq. 17."""
    return np.minimum(1, 1.5 / np.maximum(np.abs(scaled), 1e-300))


def tukey(scaled: np.ndarray) -> np.ndarray:
    return np.where(np.abs(scaled) < 4.5, (1 - (scaled / 4.5) ** 2) ** 2, 0)


def normal_matrix(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The upper triangle of G'WG, by BLAS's symmetric update."""
    return dsyrk(1.0, (design * np.sqrt(weights)[:, None]).T)


def _zero_flux_solve(upper: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Kother's eq. 25."""
    factor = cho_factor(upper)
    free, response = cho_solve(factor, right_side), cho_solve(factor, np.ones(len(upper)))
    return free - response * free.sum() / response.sum()


def invert(
    design: np.ndarray,
    values: np.ndarray,
    sigma: np.ndarray,
    *,
    strength: float,
    robust: Weights = huber,
    share: np.ndarray | float = 1.0,
    omega: float | None = None,
    surface: np.ndarray | None = None,
    epsilon: float | None = None,
    start: np.ndarray | None = None,
    tolerance: float = 1e-9,
    iterations: int = 500,
) -> np.ndarray:
    """IRLS with the quadratic penalty, or the entropy of `omega`, or one on `surface` @ q.

    That last is the L2 norm, or with `epsilon` Ekblom's L1 norm.
    """
    q = np.zeros(design.shape[1]) if start is None else start
    for _ in range(iterations):
        weights = share / sigma**2 * robust((values - design @ q) / sigma)
        matrix, right_side = normal_matrix(design, weights), design.T @ (weights * values)
        if omega is not None:  # eqs 22 and 23, halved
            psi = np.sqrt(q**2 + 4 * omega**2)
            alpha, beta = 4 * omega / psi, np.log((psi + q) / (2 * omega))
            matrix += np.diag(strength * alpha / 2)
            right_side += strength * (alpha * q - 4 * omega * beta) / 2
        elif surface is None:
            matrix += strength * np.eye(len(q))
        else:
            flat = np.ones(len(surface))
            matrix += strength * normal_matrix(
                surface, flat if epsilon is None else 1 / np.hypot(surface @ q, epsilon)
            )
        q, previous = _zero_flux_solve(matrix, right_side), q
        if np.linalg.norm(q - previous) < tolerance * np.linalg.norm(q):
            break
    return q
