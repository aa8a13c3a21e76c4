"""Gauss coefficients of any global basis, by Gauss-Legendre quadrature of its radial field.

On a sphere of radius r above the sources, with a the reference radius,

    (g, h)(n, m) = (2n + 1) / (n + 1) (r / a)^(n + 2) mean(B_r P(n, m) (cos, sin)(m phi)).
"""

from typing import Any

import numpy as np
import scipy

from jaxmag.arrays import Array
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree
from jaxmag.harmonics.synthesis import harmonic_moments
from jaxmag.solvers.operators import apply

# On the way up to the sphere, the highest degree falls by exp(-_DECAY). The degrees that alias
# onto it are over twice as far again, and fall by exp(-2 _DECAY) more.
_DECAY = 6.0


def expanded(basis: Any, parameters: Array, degree: int) -> GaussCoefficients:
    """The model's Gauss coefficients up to `degree`. Its sources must lie inside the body."""
    check_degree(degree)
    body, rows = basis.body, 2 * degree + 8
    radius_km = body.equatorial_radius_km * np.exp(_DECAY / (degree + 4))
    sines, weights = scipy.special.roots_legendre(rows)
    points = Positions(
        latitude=np.degrees(np.arcsin(sines))[:, None],
        longitude=np.arange(2 * rows) * 180 / rows,
        radius_km=radius_km,
    ).flatten()
    b_r = apply(basis.operator(points, "direct", 0.0, radial=True), parameters)[:, 0]
    weighted = b_r * np.repeat(weights / (4 * rows), 2 * rows)
    means = harmonic_moments(weighted, points.unit_vectors(), np.ones(points.size), degree)
    n = np.arange(degree + 1)
    scale = (2 * n + 1) / (n + 1) * (radius_km / body.reference_radius_km) ** (n + 2)
    return GaussCoefficients(
        means * scale[None, :, None], reference_radius_km=body.reference_radius_km
    )
