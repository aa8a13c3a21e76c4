"""Baykiev et al. 2020: gridded cell fields, and the projected gradient on a matrix.

A cell is (west, east, south, north, bottom radius, top radius) in degrees and km.
"""

from collections.abc import Iterator

import numpy as np

RADIUS_KM = 6371.2


def cartesian(latitude: np.ndarray, longitude: np.ndarray, radius: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    axes = (np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
    return np.stack(np.broadcast_arrays(*(radius * axis for axis in axes)), axis=-1)


def cell_field(
    points: np.ndarray, cell: np.ndarray, magnetisation: np.ndarray, order: tuple[int, ...]
) -> np.ndarray:
    """The Cartesian field in nT of a Cartesian mu0 M in nT, by one Gauss-Legendre rule."""
    nodes, weights = [], []
    for (low, high), count in zip(np.reshape(cell, (3, 2)), order, strict=True):
        place, weight = np.polynomial.legendre.leggauss(count)
        nodes.append((low + high + (high - low) * place) / 2)
        weights.append(weight * (high - low) / 2)
    longitude, latitude, radius = (a.ravel() for a in np.meshgrid(*nodes, indexing="ij"))
    volume = (
        np.einsum("i,j,k->ijk", *weights).ravel()
        * radius**2
        * np.cos(np.radians(latitude))
        * np.radians(1) ** 2
    )
    offset = points[:, None] - cartesian(latitude, longitude, radius)
    squared = np.sum(offset**2, axis=-1, keepdims=True)
    dipoles = (
        3 * (offset @ magnetisation)[..., None] * offset - squared * magnetisation
    ) / squared**2.5
    return np.einsum("pni,n->pi", dipoles, volume) / (4 * np.pi)


def coefficients_by_gridding(
    cell: np.ndarray,
    magnetisation: np.ndarray,
    degree: int,
    grid_degree: int,
    altitude_km: float,
    order: tuple[int, ...],
) -> np.ndarray:
    """Gauss coefficients [g or h, n, m], from Br on a Driscoll-Healy grid."""
    from pyshtools.expand import SHExpandDH

    rows = 2 * grid_degree + 2
    up = cartesian(
        90 - 180 / rows * np.arange(rows)[:, None], 180 / rows * np.arange(2 * rows), 1
    ).reshape(-1, 3)
    b_r = np.sum(
        up * cell_field(up * (RADIUS_KM + altitude_km), cell, magnetisation, order), axis=1
    )
    n = np.arange(degree + 1)[:, None]
    expanded = SHExpandDH(b_r.reshape(rows, -1), norm=2, sampling=2, lmax_calc=degree)
    return expanded / (n + 1) * (1 + altitude_km / RADIUS_KM) ** (n + 2)


def projected_gradient(
    matrix: np.ndarray, values: np.ndarray, start: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Eqs 7 to 11, without end. Each iterate comes with its residual norm.

    Products with A and A' stand in for the paper's Q = A'A, which is larger here, and slower.
    """
    x, step, residual = start, 1.0, matrix @ start - values
    while True:
        gradient = matrix.T @ residual
        best, is_growing = None, None
        for _ in range(21):
            trial = np.maximum(x - step * gradient, 0)
            image = matrix @ (trial - x)
            is_sufficient = 0.99 * gradient @ (trial - x) + image @ image / 2 <= 0
            is_growing = is_sufficient if is_growing is None else is_growing
            if (
                is_growing
                and best is not None
                and (not is_sufficient or np.array_equal(trial, best[0]))
            ):
                break
            best = (trial, image, step)
            if not is_growing and is_sufficient:
                break
            step *= 10 if is_growing else 0.1
        x, image, step = best
        residual = residual + image
        yield x, float(np.linalg.norm(residual))
