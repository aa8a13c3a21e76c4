"""Weighted samples of the data whose normal matrix is close to that of all the data."""

import jax
import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.positions import Positions
from jaxmag.observations.data import Observations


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
    band = ((points.latitude + 90) / 4).astype(np.int32)
    longitude = points.longitude % 360
    region = band if zonal else band * 46 + (longitude / 8).astype(np.int32)
    area = 1.0 if zonal else np.maximum(np.cos(np.radians(4 * band - 88)), 0.05)
    decay = np.log(points.radius_km.min() / points.radius_km)
    chance = np.zeros(data.records)
    for n in (0, degree / 2, degree):
        information = weight * np.exp(2 * n * decay) + 1e-300
        chance += area * information / np.bincount(region, information)[region]
    strips = 720 if zonal else degree
    return draw_evenly(
        data, chance, count, np.floor((points.latitude + 90) * strips / 180) * 361 + longitude
    )


def row_labels(data: Observations) -> Array:
    """A hash of each datum, so that its random probes do not depend on which device holds it."""
    columns = (*jax.tree.leaves(data.positions), np.nan_to_num(data.mjd2000))
    by_record = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    return pd.util.hash_array(
        by_record.to_numpy()[data.record] + data.component.astype(np.uint64)
    ).astype(np.uint32)


def record_types(data: Observations) -> Array:
    """One number for each platform, kind and set of components."""
    components = np.bincount(data.record, 2.0**data.component, data.records).astype(np.int64)
    return components + 16 * (2 * data.platform.astype(np.int64) + (data.second_site >= 0))


def draw_evenly(data: Observations, odds: Array, count: int, place: Array) -> tuple[Array, Array]:
    """Draw records by their `odds`, systematically by type and then by `place` along a path."""
    chance = odds
    for _ in range(4):
        chance = np.minimum(chance * count / chance.sum(), 1)
    path = np.argsort(record_types(data) * (place.max() + 1) + place)
    is_drawn = np.zeros(data.records, bool)
    is_drawn[path] = np.diff(np.floor(np.cumsum(chance[path]) + 0.5), prepend=0) > 0
    rows = is_drawn[data.record]
    return rows, 1 / chance[data.record[rows]]
