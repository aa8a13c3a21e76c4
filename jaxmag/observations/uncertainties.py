"""Robust estimates of sigma, for data that come without one."""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.observations.classes import LIGHTS, data_type, light, magnetic_latitude
from jaxmag.observations.data import Observations

_MEDIAN_TO_SIGMA = 1.4826
_FEWEST = 40
_BAND_WIDTHS = (5, 10, 30, 90)


def robust_sigma(data: Observations, residuals: Array) -> Array:
    """Each datum's given sigma, or else the scaled median size of the residuals of its class.

    A class is a platform, kind, component, illumination and 5 degree band of latitude. Classes
    with too few data take wider bands, then the whole data type, then all the data.
    """
    size = pd.Series(np.abs(np.asarray(residuals, float)))
    types = data_type(data).astype(np.int64)
    lit_types = types * len(LIGHTS) + light(data)
    latitude = np.minimum(magnetic_latitude(data) + 90, 179.999)
    sigma = np.array(data.sigma)
    for width in (*_BAND_WIDTHS, None):
        if not np.isnan(sigma).any():
            break
        groups = size.groupby(lit_types * 180 + (latitude // width).astype(int) if width else types)
        median = groups.transform("median").to_numpy()
        usable = np.isnan(sigma) & (groups.transform("size").to_numpy() >= _FEWEST) & (median > 0)
        sigma[usable] = _MEDIAN_TO_SIGMA * median[usable]
    overall = _MEDIAN_TO_SIGMA * size.median() or size.mean() or 1.0
    return np.where(np.isnan(sigma), overall, sigma)
