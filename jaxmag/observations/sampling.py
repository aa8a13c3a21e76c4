"""Importance sampling of the data, so that a sample's normal matrix is close to that of all.

Record i is drawn with a chance p_i that grows with its share of the information in its region, and
its weight is then multiplied by 1 / p_i. So sums over the sample are unbiased.
"""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from jaxmag.arrays import Array, total
from jaxmag.geometry.positions import Positions
from jaxmag.observations.data import Observations
from jaxmag.passes import in_passes, sort_order, summed_passes
from jaxmag.solvers.systematic import capped_chances, systematic_sample

# Regions are 4 by 8 degrees, and this many lie along each axis.
_CELLS = 46


def sample_rows(
    data: Observations, weights: Array, count: int, degree: int, *, bands: Positions | None = None
) -> tuple[Array, Array]:
    """Mark the rows of about `count` records, and give the factors that make their sums unbiased.

    A record is the likelier the larger its part of its region's information, taken at low,
    middle and high degrees up to `degree`. The draw is systematic along a path through the
    data, so that it covers them evenly. With `bands`, the records' positions in
    some frame, the regions are whole bands of that frame's latitude.
    """
    if count >= data.records:
        return np.ones(data.size, bool), np.ones(data.size)
    zonal, points = bands is not None, data.positions if bands is None else bands
    weight = np.bincount(data.record, weights, data.records)
    lowest, strips = points.radius_km.min(), 720 if zonal else degree

    def region_of(latitude: Array, longitude: Array) -> Array:
        sector = 0 if zonal else (_east(longitude) / 8).astype(np.int32)
        return ((latitude + 90) / 4).astype(np.int32) * _CELLS + sector

    def information(weight: Array, radius_km: Array) -> Iterator[Array]:
        decay = (lowest / radius_km) ** degree
        return (weight * factor + 1e-300 for factor in (1, decay, decay**2))

    def by_region(region: Array, *records: Array) -> Array:
        return np.stack(
            [np.bincount(region, by_record, _CELLS**2) for by_record in information(*records)]
        )

    def chance_of(region: Array, *records: Array) -> Array:
        shares = zip(information(*records), region_totals, strict=True)
        return area[region] * total(by_record / totals[region] for by_record, totals in shares)

    def place_of(latitude: Array, longitude: Array) -> Array:
        return np.floor((latitude + 90) * strips / 180) * 361 + _east(longitude)

    band = np.arange(_CELLS**2) // _CELLS
    area = np.maximum(np.cos(np.radians(4 * band - 88)), 1 if zonal else 0.05)
    records = (in_passes(region_of, points.latitude, points.longitude), weight, points.radius_km)
    region_totals = summed_passes(by_region, *records)
    place = in_passes(place_of, points.latitude, points.longitude)
    return draw_evenly(data, in_passes(chance_of, *records), count, place)


def _east(longitude: Array) -> Array:
    """Longitude from 0 to 360. NumPy's remainder takes ten times as long."""
    return np.maximum(longitude - 360 * np.floor(longitude / 360), 0)


def row_labels(data: Observations) -> Array:
    """A hash of each datum, so that its random probes do not depend on which device holds it."""

    def of_records(days: Array, *coordinates: Array) -> Array:
        frame = pd.DataFrame(dict(enumerate((*coordinates, np.nan_to_num(days)))), copy=False)
        return pd.util.hash_pandas_object(frame, index=False).to_numpy()

    def of_data(record: Array, component: Array) -> Array:
        return pd.util.hash_array(by_record[record] + component.astype(np.uint64)).astype(np.uint32)

    by_record = in_passes(of_records, data.mjd2000, *jax.tree.leaves(data.positions))
    return in_passes(of_data, data.record, data.component)


def record_types(data: Observations) -> Array:
    """One number for each platform, kind and set of components."""
    present = np.zeros((data.records, 8), bool)
    present[data.record, data.component] = True
    present[:, 4] = data.second_site >= 0
    return 32 * data.platform.astype(np.int64) + np.packbits(present, bitorder="little")


def draw_evenly(data: Observations, odds: Array, count: int, place: Array) -> tuple[Array, Array]:
    """Draw records by their `odds`, systematically by type and then by `place` along a path."""
    chance, length = capped_chances(odds, count), place.max() + 1
    path = sort_order(
        in_passes(lambda kind, along_path: kind * length + along_path, record_types(data), place)
    )
    is_drawn = np.zeros(data.records, bool)
    is_drawn[path[systematic_sample(in_passes(chance.take, path))]] = True
    rows = is_drawn[data.record]
    return rows, 1 / chance[data.record[rows]]
