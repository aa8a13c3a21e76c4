"""The minimiser of any of the objectives, from dense matrices, to many digits.

Reweighting with exact solves. For the L1 norm each solve is a primal-dual Newton step (Chan,
Golub and Mulet 1999) on a rounded norm, whose rounding falls to nothing.
"""

import numpy as np

from benchmarks.reference.monopoles import Weights


def minimiser(
    design: np.ndarray,
    values: np.ndarray,
    sigma: np.ndarray,
    *,
    strength: float,
    robust: Weights,
    penalised: np.ndarray,
    kind: str = "quadratic",
    omega: float = 0.0,
    zero_flux: bool = False,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """`kind` is "quadratic", "entropy" or "l1", on `penalised` @ parameters."""
    size, scaled, data = design.shape[1], design / sigma[:, None], values / sigma
    x = np.zeros(size) if start is None else start
    z = penalised @ x
    rounding = np.abs(z).mean()
    dual = z / np.hypot(z, rounding or 1)
    for _ in range(2000):
        if kind == "l1":
            rounded = np.hypot(z, rounding)
            slope, curvature = z / rounded, (1 - dual * z / rounded) / rounded
        elif kind == "entropy":
            slope, curvature = (
                2 * omega * np.arcsinh(z / (2 * omega)),
                1 / np.hypot(1, z / (2 * omega)),
            )
        else:
            slope, curvature = z, np.ones(len(z))
        residual = data - scaled @ x
        weights = robust(residual)
        rooted = np.vstack(
            [scaled * np.sqrt(weights)[:, None], penalised * np.sqrt(strength * curvature)[:, None]]
        )
        downhill = scaled.T @ (weights * residual) - strength * penalised.T @ slope
        step, response = np.linalg.solve(rooted.T @ rooted, np.c_[downhill, np.ones(size)]).T
        if zero_flux:
            step = step - response * step.sum() / response.sum()
        moved = penalised @ step
        x, z, dual = x + step, z + moved, np.clip(slope + curvature * moved, -1, 1)
        change = np.linalg.norm(moved) / np.linalg.norm(z)
        is_sharp = kind != "l1" or rounding < 1e-7 * np.abs(z).mean()
        if is_sharp and change < 1e-7:
            return x
        if not is_sharp and np.linalg.norm(moved) < rounding * np.sqrt(len(z)):
            rounding /= 2.5
    raise RuntimeError("The reference did not converge.")
