"""The Fisher information that data give on each degree, by place and by direction of the wave.

This approximates the diagonal of the normal matrix G'WG without forming G. Over a few wavelengths a
harmonic of high degree n is a plane wave. With a the reference radius, a datum of weight w at
radius r then adds

    w (a / r)^(2n + 4) (n + 1) / (2n + 1) ((n + 1) u_r^2 + n u_k^2),

where u_r and u_k are the parts of its direction that point up and along the wave.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import j0

from jaxmag.arrays import Array
from jaxmag.geometry.grids import equal_area_grid
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.gauss import vector_order
from jaxmag.harmonics.shells import POINT, Cell
from jaxmag.observations.data import Observations

# The information is found at this many places, about 3 degrees apart. More would follow the edges
# of a data set more closely, and enlarge every table.
_PLACE_COUNT = 4000
_LATITUDE, _LONGITUDE = equal_area_grid(_PLACE_COUNT)
PLACES = Positions(latitude=_LATITUDE, longitude=_LONGITUDE, radius_km=1.0)
# From the meridian, as [place, direction]. Each place has its own, so that together they are even.
_AZIMUTH = (np.arange(8) + np.arange(len(_LATITUDE))[:, None] * 0.618034 % 1) * np.pi / 8
# The order over the degree of a harmonic that passes there in that direction.
_SLANT = np.cos(np.radians(_LATITUDE))[:, None] * np.sin(_AZIMUTH)
# Larger data sets are sampled down to about this many records, as each degree takes a pass over
# them.
_MOST_RECORDS = 100_000
# Bins are widened until they hold this many records on average. With far fewer, the density would
# show the luck of the sample.
_RECORDS_IN_A_BIN = 24
# The information is averaged in this many bins of order over degree, and interpolated between them.
# More bins follow it more closely, but each averages fewer places.
_ORDER_BINS = 12
# The numbers of latitude bands that are tried for the bins, from fine to coarse. Each about doubles
# a bin's area.
_BANDS = (45, 32, 23, 16, 11, 8, 6, 4)


class Information(NamedTuple):
    """`density` [place, direction, degree] is in nT^-2 for one coefficient.

    It and the `number` of data by place are as if the whole globe were covered as that place is.
    """

    degrees: Array
    density: Array
    number: Array

    def diagonal(self, lowest: int, highest: int) -> Array:
        """The diagonal of the normal matrix for these degrees, in the order of .shc files."""
        return by_coefficient(self.density, self.degrees, lowest, highest)


def by_coefficient(values: Array, degrees: Array, lowest: int, highest: int) -> Array:
    """The mean of [place, direction, degree] that each harmonic meets, in the order of .shc files.

    Order m of degree n runs along the great circles that reach the colatitude asin(m / n).
    """
    slant = _SLANT.ravel()
    bins = np.digitize(slant, np.quantile(slant, np.arange(1, _ORDER_BINS) / _ORDER_BINS))
    members = np.eye(_ORDER_BINS)[bins].T
    members /= members.sum(axis=1, keepdims=True)
    values = np.broadcast_to(values, (*_SLANT.shape, len(degrees))).reshape(len(slant), -1)
    logs = np.log(members @ values + 1e-300)
    by_degree = np.array([np.interp(np.arange(highest + 1), degrees, row) for row in logs])
    _, n, m = vector_order(lowest, highest)
    place = np.interp(m / (n + 0.5), members @ slant, np.arange(_ORDER_BINS))
    below = np.minimum(place.astype(int), _ORDER_BINS - 2)
    step = by_degree[below + 1, n] - by_degree[below, n]
    return np.exp(by_degree[below, n] + (place - below) * step)


def degree_edges(highest: int, *breaks: int) -> Array:
    """The first degrees of groups that are narrow enough to count as one, and then the end."""
    edges = [1]
    while edges[-1] <= highest:
        edges.append(edges[-1] + max(3, int(0.06 * edges[-1])))
    return np.unique(np.clip([*edges, *breaks], 1, highest + 1))


def thinned(
    data: Observations, weights: Array, rows: Array, most: int = _MOST_RECORDS
) -> tuple[Observations, Array, float]:
    """A random sample of these rows, its weights, and how many rows each stands for."""
    records = np.count_nonzero(np.bincount(data.record[rows]))
    scale = max(records / most, 1)
    drawn = rows & (np.random.default_rng(0).random(data.records) * scale < 1)[data.record]
    return data.select(drawn), weights[drawn] * scale, scale


def local_information(
    data: Observations,
    weights: Array,
    rows: Array,
    radius_km: float,
    degrees: Array,
    cell: Cell = POINT,
) -> Information:
    """The information in the marked `rows` at these `degrees`. They may be means over a `cell`."""
    data, weights, scale = thinned(data, weights, rows)
    ends, points = data.rows(), data.positions
    for bands in _BANDS:
        bins, area = _bins(points.latitude, points.longitude, bands)
        if data.records >= _RECORDS_IN_A_BIN * len(np.unique(bins)):
            break
    places = _bins(_LATITUDE, _LONGITUDE, bands)[0]

    def by_place(values: Array) -> Array:
        return (np.bincount(bins[data.record], values, len(area)) / area)[places]

    up, south, east = ends.along[0].T
    sites = [data.sites[site] for site in ends.site]
    is_paired, apart = (data.second_site >= 0)[data.record], sites[0].unit_vectors()
    apart = np.linalg.norm(apart - sites[-1].unit_vectors(), axis=1)
    cosine, sine = np.cos(_AZIMUTH), np.sin(_AZIMUTH)
    patterns = np.stack([1 + 0 * sine, cosine**2, 2 * cosine * sine, sine**2])
    moments = weights * np.stack([up**2, south**2, south * east, east**2])
    density = np.empty((*_AZIMUTH.shape, len(degrees)))
    for index, n in enumerate(degrees):
        first, last = ((radius_km / site.radius_km) ** (n + 2) for site in (sites[0], sites[-1]))
        gain = first**2
        if is_paired.any():
            gain += is_paired * last * (last - 2 * first * j0((n + 0.5) * apart))
        sums = np.stack([by_place(moment * gain) for moment in moments], axis=1)
        blur = np.sinc(n * cosine * cell[0] / 360) * np.sinc(n * _SLANT * cell[1] / 360)
        by_direction = np.einsum("pk,kpd->pd", sums * [n + 1, n, n, n], patterns)
        density[..., index] = by_direction * blur**2 * (n + 1) / (2 * n + 1)
    return Information(degrees, np.maximum(density, 0), by_place(np.full(data.size, scale)))


def _bins(latitude: Array, longitude: Array, bands: int) -> tuple[Array, Array]:
    """Each point's bin among about square ones, and each bin's share of the sphere."""
    edges = np.radians(np.linspace(-90, 90, bands + 1))
    columns = np.ceil(2 * bands * np.cos((edges[1:] + edges[:-1]) / 2)).astype(int)
    band = np.minimum((latitude + 90) * bands / 180, bands - 1).astype(int)
    column = (longitude % 360 * columns[band] / 360).astype(int) % columns[band]
    area = np.repeat(np.diff(np.sin(edges)) / (2 * columns), columns)
    return (np.cumsum(columns) - columns)[band] + column, area
