"""A block-diagonal preconditioner for R-SCHA.

Averaging the normal matrix G'WG around the cap's centre uncouples the orders m. That leaves one
small block for each order, which is estimated from a sample of the data and inverted exactly.
"""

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

# Records sampled for each unit of kmax. A block has about 2 kmax rows, so too few records leave it
# singular, and more take longer to sum.
_RECORDS_PER_K = 60


class CapPreconditioner(eqx.Module):
    """Adds the penalty's curvature to the data's `blocks` [m, j, j'], and inverts them."""

    terms: CapTerms
    blocks: Array

    def __call__(self, curvature: Array) -> Map:
        diagonal = self.terms.unpack(curvature)[..., 0]
        inverse = invert_used(self.blocks, self.terms.index[..., 0] >= 0, diagonal)
        return lambda residual: self.terms.pack(product(inverse, self.terms.unpack(residual)))


def cap_preconditioner(
    terms: CapTerms, cap: Cap, data: Observations, weights: Array, whitening: Factor | None
) -> CapPreconditioner:
    """Build the blocks from a sample that covers each type of data and all distances."""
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
