"""Robust estimates of sigma, for data that come without one."""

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

MEDIAN_TO_SIGMA = 1.4826
_FEWEST = 40
_BAND_WIDTHS = (5, 10, 30, 90)
# The probes are noisy, so a data type's leverage counts the overall one as this many more data.
_PRIOR_DATA = 30


@dataclass(frozen=True)
class SigmaEstimator:
    """For the `data` of one process. Every process must make the same calls."""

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
        taken = np.zeros(len(types)) if leverage is None else leverage[types]
        size, lit_types = pd.Series(sizes / np.sqrt(1 - taken)), types * len(LIGHTS) + lights
        for width in (*_BAND_WIDTHS, None):
            if not np.isnan(sigma).any():
                break
            classes = lit_types * 180 + (latitude // width).astype(int) if width else types
            scale, counts = _scale(size, classes, taken)
            usable = np.isnan(sigma) & (counts * (1 - taken) >= _FEWEST) & (scale > 0)
            sigma[usable] = scale[usable]
        if np.isnan(sigma).any():
            overall = _scale(size, 0 * types, np.full(len(types), taken.mean()))[0][0]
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
    """By datum: its class's scale and count.

    The median resists outliers. A residual of high leverage is a blend of many errors, though,
    and few are independent, so there the clipped rms takes over, which wastes less of them.
    """
    groups = size.groupby(classes)
    median = MEDIAN_TO_SIGMA * groups.transform("median").to_numpy()
    clipped = pd.Series(np.minimum(size, 4 * median) ** 2).groupby(classes).transform("mean")
    blend = np.minimum(2 * leverage, 1)
    scale = median ** (1 - blend) * clipped.to_numpy() ** (blend / 2)
    return scale, groups.transform("size").to_numpy()
