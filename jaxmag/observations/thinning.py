"""Means of data that lie much closer together than a model resolves."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array, with_fields
from jaxmag.geometry.positions import Positions
from jaxmag.observations.data import COMPONENTS, Observations


def joint_codes(*columns: Array) -> Array:
    """Numbers from 0 for the distinct rows of these whole numbers, in order of appearance."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if (least := column.min()) < (most := column.max()):
            combined = codes * int(most - least + 1) + (column - least).astype(np.int64)
            codes = pd.factorize(combined)[0]
    return codes


def cell_means(data: Observations, cells: Array, on_sphere: bool = False) -> Observations:
    """One record for each cell, platform and line. `cells` is [record, axis]. Differences stay.

    A given sigma shrinks as that of independent errors does. With `on_sphere`, a mean keeps its
    data's radius, and does not sink under their curved surface.
    """
    return group_means(data, cell_groups(data, cells), on_sphere)


def cell_groups(data: Observations, cells: Array) -> Array:
    """By record: the number of its mean in `cell_means`."""
    measured = np.bincount(data.record, 2.0**data.component, data.records)
    alone = np.where(data.second_site >= 0, 1 + np.arange(data.records), 0)
    return joint_codes(*cells.T, data.platform, data.line_codes(), measured, alone)


def group_means(data: Observations, group: Array, on_sphere: bool = False) -> Observations:
    """The rest of `cell_means`, given its `cell_groups`."""
    counts = np.bincount(group)
    if len(counts) == data.records:
        return data
    first = np.full(len(counts), data.records)
    np.minimum.at(first, group, np.arange(data.records))

    def mean(values: Array) -> Array:
        return np.bincount(group, values) / counts

    def mean_vectors(vectors: Array) -> Array:
        return np.stack([mean(column) for column in vectors.T], axis=1)

    second = data.second_site[first]
    paired = second[second >= 0]
    positions = Positions.from_cartesian(mean_vectors(data.positions.cartesian()))
    if on_sphere:
        positions = with_fields(positions, radius_km=mean(data.positions.radius_km))
    direction = data.core_direction
    if direction is not None:
        direction = np.concatenate([mean_vectors(direction[: data.records]), direction[paired]])
    rows, row = np.unique(
        group[data.record] * len(COMPONENTS) + data.component, return_inverse=True
    )
    record, component = np.divmod(rows, len(COMPONENTS))
    return Observations(
        Positions.concatenate([positions, data.sites[paired]]),
        direction,
        np.where(second >= 0, len(counts) + np.cumsum(second >= 0) - 1, -1).astype(np.int32),
        mean(data.mjd2000),
        mean(data.qd_latitude),
        data.platform[first],
        record.astype(np.int32),
        component.astype(np.int8),
        np.bincount(row, data.values) / counts[record],
        np.sqrt(np.bincount(row, data.sigma**2)) / counts[record],
        data.platform_names,
        line=None if data.line is None else data.line[first],
        line_names=data.line_names,
        clearance_km=None if data.clearance_km is None else mean(data.clearance_km),
        _projections=data._projections,
    )
