"""Robust estimates of sigma, for data that come without one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.observations.classes import LIGHTS, data_type, light, magnetic_latitude
from jaxmag.observations.data import Observations
from jaxmag.team import ALONE, Team

_MEDIAN_TO_SIGMA = 1.4826
_FEWEST = 40
_BAND_WIDTHS = (5, 10, 30, 90)


def robust_sigma(data: Observations, residuals: Array, team: Team = ALONE) -> Array:
    """Each datum's given sigma, or else the scaled median size of the residuals of its class.

    A class is a platform, kind, component, illumination and 5 degree band of latitude. Classes
    with too few data take wider bands, then the whole data type, then all the data.
    """
    columns = (
        np.abs(np.asarray(residuals, float)),
        data_type(_by_common_platform(data, team)),
        light(data),
        np.minimum(magnetic_latitude(data) + 90, 179.999),
        data.sigma,
    )
    parts = team.gather(columns)
    sizes, types, lights, latitude, sigma = map(np.concatenate, zip(*parts, strict=True))
    size, lit_types = pd.Series(sizes), types * len(LIGHTS) + lights
    for width in (*_BAND_WIDTHS, None):
        if not np.isnan(sigma).any():
            break
        groups = size.groupby(lit_types * 180 + (latitude // width).astype(int) if width else types)
        median = groups.transform("median").to_numpy()
        usable = np.isnan(sigma) & (groups.transform("size").to_numpy() >= _FEWEST) & (median > 0)
        sigma[usable] = _MEDIAN_TO_SIGMA * median[usable]
    overall = _MEDIAN_TO_SIGMA * size.median() or size.mean() or 1.0
    first = sum(len(part[0]) for part in parts[: team.index])
    return np.where(np.isnan(sigma), overall, sigma)[first : first + data.size]


def _by_common_platform(data: Observations, team: Team) -> Observations:
    """With its platforms numbered as on every other process."""
    names = sorted(set().union(*team.gather(data.platform_names)))
    codes = np.array([names.index(name) for name in data.platform_names], np.int64)
    return replace(data, platform=codes[data.platform], platform_names=tuple(names))
