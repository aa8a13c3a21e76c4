"""The R-SCHA normal matrix, averaged around the centre: one block for each order."""

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array, product
from jaxmag.bases.caps.terms import CapTerms
from jaxmag.bases.harmonics.zonal_blocks import RECORDS_PER_BAND, blocks_by_order, invert_used
from jaxmag.geometry.caps import Cap
from jaxmag.observations.data import Observations
from jaxmag.observations.sampling import draw_evenly, record_types
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.cg import Map

_RECORDS_PER_K = 60


class CapPreconditioner(eqx.Module):
    """The inverse blocks."""

    terms: CapTerms
    blocks: Array

    def __call__(self, curvature: Array) -> Map:
        diagonal = self.terms.unpack(curvature)[..., 0]
        inverse = invert_used(self.blocks, self.terms.index[..., 0] >= 0, diagonal)
        return lambda residual: self.terms.pack(product(inverse, self.terms.unpack(residual)))


def cap_preconditioner(
    terms: CapTerms, cap: Cap, data: Observations, weights: Array, whitening: Factor | None
) -> CapPreconditioner:
    """From a sample that gives every type of data a like number, spread evenly in distance."""
    points = data.positions
    distance = cap.distance(points.latitude, points.longitude)
    bottom, top = terms.radii_km
    shell = (8 * (points.radius_km - bottom) / (top - bottom)).astype(int)
    _, group, counts = np.unique(
        record_types(data) * 9 + shell, return_inverse=True, return_counts=True
    )
    # The high orders live in a thin ring at the rim, and the low ones need the centre.
    odds = (1 + cap.half_angle / (3 * distance + 1e-3)) / np.sqrt(counts[group])
    count = _RECORDS_PER_K * max(terms.degrees.shape[1] - 1, 30)
    count //= 1 if whitening is None else RECORDS_PER_BAND
    drawn, scale = draw_evenly(data, odds, count, 100 * shell + distance)
    blocks = blocks_by_order(terms, data, drawn, weights[drawn] * scale, whitening)
    return CapPreconditioner(eqx.tree_at(lambda terms: terms.series, terms, np.zeros(0)), blocks)
