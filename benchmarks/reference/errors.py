"""Generalised least squares with a dense covariance of errors along an orbit."""

import numpy as np


def covariance(
    seconds: np.ndarray,
    latitude: np.ndarray,
    longitude: np.ndarray,
    component: np.ndarray,
    white: float,
    smooth: tuple[float, float],
    rough: tuple[float, float],
    external: tuple[float, float],
) -> np.ndarray:
    """Of one satellite's data, whose components are 0 to 2. Each pair is an rms and its seconds."""
    lag = np.abs(seconds[:, None] - seconds)
    theta, phi = np.radians(90 - latitude), np.radians(longitude)
    axes = np.array(
        [
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)],
            [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)],
            [-np.sin(phi), np.cos(phi), 0 * phi],
        ]
    )[component, :, np.arange(len(phi))]
    along = smooth[0] ** 2 * np.exp(-0.5 * (lag / smooth[1]) ** 2)
    along += rough[0] ** 2 * np.exp(-lag / rough[1])
    uniform = external[0] ** 2 * np.exp(-lag / external[1]) * (axes @ axes.T)
    return white**2 * np.eye(len(phi)) + along * (component[:, None] == component) + uniform


def posterior(
    design: np.ndarray, values: np.ndarray, errors: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance, for a prior of this diagonal precision."""
    weighed = np.linalg.solve(errors, design)
    spread = np.linalg.inv(design.T @ weighed + np.diag(precision))
    return spread @ (weighed.T @ values), spread
