"""Observations as a table with one row for each record."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.positions import COORDINATE_LIMITS
from jaxmag.observations.rows import COMPONENTS

if TYPE_CHECKING:
    from jaxmag.observations.data import Observations


def to_frame(data: "Observations") -> pd.DataFrame:
    """A table with one row for each record, in jaxmag's columns, less those that are empty."""

    def by_record(values: Array) -> Array:
        table = np.full((len(COMPONENTS), data.records), np.nan)
        table[data.component, data.record] = values
        return table

    columns = {"mjd2000": data.mjd2000}
    columns |= {name: getattr(data.positions, name) for name in COORDINATE_LIMITS}
    for name in COORDINATE_LIMITS:
        second = getattr(data.sites, name)[data.second_site]
        columns[f"{name}_2"] = np.where(data.second_site >= 0, second, np.nan)
    columns |= zip(COMPONENTS, by_record(data.values), strict=True)
    sigma = by_record(data.sigma)
    shared = np.fmax.reduce(sigma)
    if np.array_equal(shared[data.record], data.sigma, equal_nan=True):
        columns["sigma"] = shared
    else:
        columns |= zip((f"sigma_{name}" for name in COMPONENTS), sigma, strict=True)
    columns["qd_latitude"] = data.qd_latitude
    if data.clearance_km is not None:
        columns["clearance_m"] = 1000 * data.clearance_km
    frame = pd.DataFrame({n: c for n, c in columns.items() if not np.isnan(c).all()}, copy=False)
    if data.line is not None:
        names = pd.Index(dict.fromkeys([*data.line_names, ""]))
        codes = np.where(data.line < 0, names.get_loc(""), data.line)
        frame.insert(int("mjd2000" in frame), "line", pd.Categorical.from_codes(codes, names))
    if any(data.platform_names):
        labels = pd.Categorical.from_codes(data.platform, categories=pd.Index(data.platform_names))
        frame.insert(int("mjd2000" in frame), "platform", labels)
    return frame
