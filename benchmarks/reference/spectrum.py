"""Thebault and Vervelidou 2015, one spectrum at a time, over the degrees 16 to 650."""

import numpy as np
from scipy.optimize import least_squares

DEGREES, RADIUS_KM = np.arange(16.0, 651), 6371.2
FACTOR = np.log(
    (DEGREES + 1)
    / 2
    * DEGREES
    * (20 * DEGREES**3 + 8 * DEGREES**2 - 13 * DEGREES + 3)
    / (3 * (2 * DEGREES + 3) * (4 * DEGREES**2 - 1))
)


def fit(power: np.ndarray) -> np.ndarray:
    """Eqs 26 and 28, with an analytic Jacobian and Levenberg-Marquardt, SciPy's fastest choice."""
    target, log_degree = np.log(power) - FACTOR, np.log(DEGREES)

    def residuals(x: np.ndarray) -> np.ndarray:
        kept = (1 - np.exp(x[1]) / RADIUS_KM) ** (DEGREES - 1)
        return (
            2 * (x[0] + np.log(400 * np.pi * (1 - kept) / (DEGREES - 1)))
            - x[2] * log_degree
            - target
        )

    def jacobian(x: np.ndarray) -> np.ndarray:
        kept = (1 - np.exp(x[1]) / RADIUS_KM) ** (DEGREES - 1)
        slope = 2 * (DEGREES - 1) * kept / (1 - kept) / (RADIUS_KM / np.exp(x[1]) - 1)
        return np.stack([np.full(len(kept), 2.0), slope, -log_degree], axis=1)

    x = least_squares(residuals, [np.log(0.5), np.log(25), 1.4], jacobian, method="lm").x
    return np.array([*np.exp(x[:2]), x[2]])
