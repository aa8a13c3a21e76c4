"""Robust estimates of sigma, for data that come without one.

For each class of data, sigma is the scaled median absolute residual of a first fit:

    sigma = 1.4826 median(|r| / sqrt(1 - h))

The leverage h is the fraction of a data type's degrees of freedom that the fit took up, and so
corrects for residuals being smaller than errors. As h grows to a half, a clipped rms takes the
median's place.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.geometry.bodies import Body
from jaxmag.observations.classes import KINDS, LIGHTS, data_type, light, magnetic_latitude
from jaxmag.observations.data import COMPONENTS, Observations
from jaxmag.processes import Processes
from jaxmag.solvers.evidence import LEAST_SPARE_FREEDOM

# The standard deviation of a normal distribution, over the median of its absolute values.
MEDIAN_TO_SIGMA = 1.4826
# A class needs this many spare degrees of freedom for a sigma of its own. With fewer, the scatter
# of the estimates would itself distort the weights.
_FEWEST = 40
# Widths of the bands of latitude in degrees, tried in turn. Narrow ones resolve the auroral zones,
# and wide ones serve sparse data.
_BAND_WIDTHS = (5, 10, 30, 90)
# Leverages come from noisy random probes. So each data type's mean is drawn toward the overall
# mean, which counts as this many more data.
_PRIOR_DATA = 30


@dataclass(frozen=True)
class SigmaEstimator:
    """Estimates sigmas for the `data` of one process. Every process must make the same calls."""

    data: Observations
    body: Body
    processes: Processes

    @cached_property
    def is_needed(self) -> bool:
        return bool(self.processes.total(int(np.isnan(self.data.sigma).sum())))

    def leverage_by_type(self, leverage: Array) -> Array:
        """The part of each data type's freedom that a fit took up, from noisy values by datum."""
        types, count = self._types
        sums = self.processes.total(np.bincount(types, leverage + np.zeros(len(types)), count))
        counts = self.processes.total(np.bincount(types, minlength=count))
        means = (sums + _PRIOR_DATA * sums.sum() / counts.sum()) / (counts + _PRIOR_DATA)
        return np.clip(means, 0, 1 - LEAST_SPARE_FREEDOM)

    def sigma(self, residuals: Array, leverage: Array | None) -> Array:
        """Each datum's given sigma, or else the size of the residuals of its class.

        A class is a platform, kind, component, illumination and 5 degree band of latitude.
        Classes with too few data take wider bands, then the whole data type, then all the data.
        """
        data = self.data
        latitude = np.minimum(magnetic_latitude(data) + 90, 179.999)
        columns = (np.abs(residuals), self._types[0], light(data, self.body), latitude, data.sigma)
        parts = self.processes.gather(columns)
        sizes, types, lights, latitude, sigma = map(np.concatenate, zip(*parts, strict=True))
        datum_leverage = np.zeros(len(types)) if leverage is None else leverage[types]
        size, lit_types = (
            pd.Series(sizes / np.sqrt(1 - datum_leverage)),
            types * len(LIGHTS) + lights,
        )
        for width in (*_BAND_WIDTHS, None):
            if not np.isnan(sigma).any():
                break
            classes = lit_types * 180 + (latitude // width).astype(int) if width else types
            scale, counts = _scale(size, classes, datum_leverage)
            usable = np.isnan(sigma) & (counts * (1 - datum_leverage) >= _FEWEST) & (scale > 0)
            sigma[usable] = scale[usable]
        if np.isnan(sigma).any():
            overall = _scale(size, 0 * types, np.full(len(types), datum_leverage.mean()))[0][0]
            sigma[np.isnan(sigma)] = overall or size.mean() or 1.0
        first = sum(len(part[0]) for part in parts[: self.processes.index])
        return sigma[first : first + data.size]

    @cached_property
    def _types(self) -> tuple[Array, int]:
        """Each datum's type, numbered as on every other process, and the number of types."""
        data = self.data
        names = sorted(set().union(*self.processes.gather(data.platform_names)))
        codes = np.array([names.index(name) for name in data.platform_names], np.int64)
        renamed = replace(data, platform=codes[data.platform], platform_names=tuple(names))
        return data_type(renamed), len(names) * len(KINDS) * len(COMPONENTS)


def _scale(size: pd.Series, classes: Array, leverage: Array) -> tuple[Array, Array]:
    """For each datum, the robust scale of its class and the number of data in that class.

    The median resists outliers. But where the leverage is high, each residual is a blend of many
    errors and few are independent. There the clipped rms takes over, as it needs fewer data for the
    same precision.
    """
    groups = size.groupby(classes)
    median = MEDIAN_TO_SIGMA * groups.transform("median").to_numpy()
    clipped = pd.Series(np.minimum(size, 4 * median) ** 2).groupby(classes).transform("mean")
    blend = np.minimum(2 * leverage, 1)
    scale = median ** (1 - blend) * clipped.to_numpy() ** (blend / 2)
    return scale, groups.transform("size").to_numpy()
