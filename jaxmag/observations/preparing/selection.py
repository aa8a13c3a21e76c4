"""Quiet-time selection of samples, by single rules or as the papers do it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.sun import local_time, solar_elevation
from jaxmag.geometry.time import SECONDS_PER_DAY, year_from_days
from jaxmag.observations.classes import POLAR_LATITUDE
from jaxmag.observations.frames import positions_of
from jaxmag.observations.preparing.indices import ActivityIndex

_SOURCES = {
    "kp": "--kp",
    "dst": "--dst",
    "rc_rate": "--rc",
    "merging_field": "--solar-wind",
    "imf_bz": "--solar-wind",
}
# Kp comes in thirds, which files round in several ways.
_KP_ROUNDING = 0.05
Rule = tuple[str, Callable[[pd.DataFrame], Array]]


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Rules that keep quiet, dark samples, for `prepare`. None switches a rule off.

    Polar means beyond 55 degrees of quasi-dipole latitude.

    Args:
        years: The first and last decimal year.
        every_s: Keep one sample in this many seconds.
        max_sun_elevation: In degrees.
        sunlit_along_track: Whether scalar along-track differences may be sunlit beyond 10 degrees.
        local_time: The first and last hour, such as (23, 5).
        max_kp: At non-polar latitudes.
        max_dst: The size of Dst, in nT.
        max_dst_change: Over the last three hours, in nT.
        max_rc_rate: In nT an hour.
        max_merging_field: At polar latitudes, in mV/m.
        min_imf_bz: At polar latitudes, in nT.
        vector_below: Keep vectors up to this quasi-dipole latitude, in degrees.
        scalar_above: Keep scalars from this one on.
    """

    years: tuple[float, float] | None = None
    every_s: float | None = None
    max_sun_elevation: float | None = None
    sunlit_along_track: bool = False
    local_time: tuple[float, float] | None = None
    max_kp: float | None = None
    max_dst: float | None = None
    max_dst_change: float | None = None
    max_rc_rate: float | None = None
    max_merging_field: float | None = None
    min_imf_bz: float | None = None
    vector_below: float | None = None
    scalar_above: float | None = None

    def __post_init__(self) -> None:
        if self.every_s is not None and not self.every_s > 0:
            raise InputError("The sampling interval must be above 0 seconds.")
        if self.local_time is not None and not all(0 <= hour <= 24 for hour in self.local_time):
            raise InputError("Local times are hours from 0 to 24.")

    def is_dark(self, samples: pd.DataFrame) -> Array:
        """Apply the rule on the Sun.

        Args:
            samples: A table with positions and mjd2000.

        Returns:
            True where the Sun is low enough.
        """
        if self.max_sun_elevation is None:
            return np.ones(len(samples), bool)
        return (
            solar_elevation(positions_of(samples), times_of(samples, "darkness"))
            <= self.max_sun_elevation
        )

    def time_rules(self) -> Iterator[Rule]:
        """The rules that need no core model, which thin the data before the costly steps."""
        if (years := self.years) is not None:
            yield (
                f"years {years[0]:g} to {years[1]:g}",
                lambda s: pd.Series(year_from_days(times_of(s, "years"))).between(*years),
            )
        if (every := self.every_s) is not None:
            yield f"one sample in {every:g} s", lambda s: _first_of_each(s, every)
        if self.max_sun_elevation is not None and not self.sunlit_along_track:
            yield f"Sun at most {self.max_sun_elevation:g} degrees high", self.is_dark
        if (hours := self.local_time) is not None:
            span = (hours[1] - hours[0]) % 24 or 24
            yield (
                f"local time {hours[0]:g} to {hours[1]:g}",
                lambda s: (
                    (local_time(positions_of(s), times_of(s, "local time")) - hours[0]) % 24 <= span
                ),
            )

    def activity_rules(self, indices: Mapping[str, ActivityIndex]) -> Iterator[Rule]:
        """List the rules on indices. A sample in a gap of an index fails that index's rule.

        Args:
            indices: Time series by name, for those that the samples have no column of.

        Returns:
            Pairs of a description and a test of a table.
        """

        def index(samples: pd.DataFrame, name: str, hours_before: float = 0) -> Array:
            if name in indices:
                return indices[name].at(times_of(samples, name) - hours_before / 24)
            if name in samples and samples[name].notna().any() and not hours_before:
                if name == "kp" and samples[name].max() > 9.1:
                    raise InputError("The Kp column goes past 9. Is it ten times Kp?")
                return samples[name].to_numpy()
            raise InputError(
                f"A selection rule needs {name}, which is missing. Give it with {_SOURCES[name]}."
            )

        def is_polar(samples: pd.DataFrame) -> Array:
            return latitudes_of(samples) > POLAR_LATITUDE

        if (kp := self.max_kp) is not None:
            yield (
                f"Kp at most {kp:g}",
                lambda s: (index(s, "kp") <= kp + _KP_ROUNDING) | is_polar(s),
            )
        if (dst := self.max_dst) is not None:
            yield f"|Dst| at most {dst:g} nT", lambda s: np.abs(index(s, "dst")) <= dst
        if (change := self.max_dst_change) is not None:
            yield (
                f"Dst within {change:g} nT over 3 hours",
                lambda s: np.ptp([index(s, "dst", hours) for hours in range(4)], axis=0) <= change,
            )
        if (rate := self.max_rc_rate) is not None:
            yield f"|dRC/dt| at most {rate:g} nT/h", lambda s: np.abs(index(s, "rc_rate")) <= rate
        if (merging := self.max_merging_field) is not None:
            yield (
                f"merging field at most {merging:g} mV/m",
                lambda s: (index(s, "merging_field") <= merging) | ~is_polar(s),
            )
        if (northward := self.min_imf_bz) is not None:
            yield (
                f"IMF Bz above {northward:g} nT",
                lambda s: (index(s, "imf_bz") > northward) | ~is_polar(s),
            )


_PRESETS = {
    "kother": Selection(
        every_s=30,
        max_sun_elevation=-10,
        max_kp=2,
        max_rc_rate=2,
        max_merging_field=0.8,
        scalar_above=91,
    ),
    "lcs1": Selection(
        every_s=30,
        max_sun_elevation=-10,
        sunlit_along_track=True,
        max_kp=3,
        max_rc_rate=3,
        max_merging_field=0.8,
        min_imf_bz=0,
        vector_below=POLAR_LATITUDE,
    ),
    # The paper's limits are strict, Dst is in whole nT, and the step of Kp below 2 is 1.67.
    "vervelidou": Selection(
        max_sun_elevation=-10, local_time=(23, 5), max_kp=1.7, max_dst=4, max_dst_change=4
    ),
}


def preset(name: str) -> Selection:
    """The selection of Kother et al. 2015, Olsen et al. 2017 or Vervelidou et al. 2018."""
    if name not in _PRESETS:
        raise InputError(f"The selection presets are {', '.join(_PRESETS)}, not {name!r}.")
    return _PRESETS[name]


def apply_rules(samples: pd.DataFrame, rules: Iterator[Rule], counts: Counter[str]) -> pd.DataFrame:
    """Apply the rules in turn, and count what each removes."""
    for name, rule in rules:
        keep = np.asarray(rule(samples)) if len(samples) else np.zeros(0, bool)
        counts[name] += int(np.sum(~keep))
        samples = samples[keep]
    return samples


def times_of(samples: pd.DataFrame, purpose: str) -> Array:
    """MJD2000, which every sample must have."""
    if "mjd2000" not in samples or samples["mjd2000"].isna().any():
        raise InputError(
            f"Every sample needs a time for {purpose}. Add a time column, or give --epoch."
        )
    return samples["mjd2000"].to_numpy()


def latitudes_of(samples: pd.DataFrame) -> Array:
    """The size of the quasi-dipole latitude, which every sample must have."""
    if "qd_latitude" not in samples or samples["qd_latitude"].isna().any():
        raise InputError(
            "A selection rule needs quasi-dipole latitude, and so a time for every sample."
        )
    return samples["qd_latitude"].abs().to_numpy()


def _first_of_each(samples: pd.DataFrame, every_s: float) -> Array:
    interval = np.floor((times_of(samples, "subsampling") * SECONDS_PER_DAY + 1e-3) / every_s)
    return ~pd.DataFrame(
        {"platform": samples["platform"].to_numpy(), "interval": interval}
    ).duplicated()
