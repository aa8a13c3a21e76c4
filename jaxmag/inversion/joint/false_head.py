"""The part of a false field that is preconditioned by a dense block, since a diagonal fails there.

Over part of the globe, the lowest degrees are far from orthogonal. Besides, scalar data hardly see
one pattern for each order, which lies along the magnetic equator (Backus 1970). Those patterns are
made of nearly sectoral terms, whose degree is little above their order.
"""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.harmonics.preconditioner import Head
from jaxmag.harmonics.gauss import vector_order
from jaxmag.harmonics.on_host import by_order
from jaxmag.observations.data import COMPONENTS, Observations
from jaxmag.observations.information import thinned

# The block holds every term up to this degree. Its memory grows as the degree's fourth power.
_FULL_DEGREE = 24
# For scalar data it also holds the nearly sectoral terms up to this degree. Few compilations have a
# false field at shorter wavelengths.
_SECTORAL_DEGREE = 72
# Those are the terms whose degree is at most this far above their order. That is enough for a
# magnetic equator that winds as much as the Earth's.
_SECTORAL_WIDTH = 10
# The block is summed over about this many records: many times its terms, yet quick.
_RECORDS = 12_000


def false_head(
    degree: int, radius_km: float, data: Observations, weights: Array, rows: Array, sectoral: bool
) -> Head:
    """For a false field up to `degree` in the marked `rows`, from a sample of them.

    Unless `sectoral` is set, it holds only the lowest degrees.
    """
    sample, weights, _ = thinned(data, weights, rows, _RECORDS)
    is_scalar = np.mean(sample.component == len(COMPONENTS) - 1) > 0.5
    degree = min(degree, _SECTORAL_DEGREE if sectoral and is_scalar else _FULL_DEGREE)
    kind, n, m = vector_order(1, degree)
    terms = np.flatnonzero((n <= _FULL_DEGREE) | (n - m <= _SECTORAL_WIDTH))
    kind, n, m = kind[terms], n[terms], m[terms]

    design, ends = np.zeros((len(terms), sample.size)), sample.rows()
    for site, along in zip(ends.site, ends.along, strict=True):
        points, along = sample.sites[site], along * np.sqrt(weights)[:, None]
        for order, up, south, east in by_order(points, radius_km, degree, _FULL_DEGREE + 1):
            angle = order * np.radians(points.longitude)
            cosine, sine = np.cos(angle), np.sin(angle)
            for is_h, (first, second) in enumerate(((cosine, sine), (sine, -cosine))):
                chosen = np.flatnonzero((m == order) & (kind == is_h))
                used = n[chosen] - order
                even = up[used] * along[:, 0] + south[used] * along[:, 1]
                design[chosen] += even * first + east[used] * (along[:, 2] * second)
    return Head(terms.astype(np.int32), design @ design.T)
