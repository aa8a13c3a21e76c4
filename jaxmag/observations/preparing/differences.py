"""Pairs of samples whose differences stand in for gradients (Olsen et al. 2017, section 2.1).

Both functions take the samples that were selected and all the good samples, and return the
index labels of each pair's first and second member.
"""

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.observations.frames import positions_of
from jaxmag.observations.preparing.selection import times_of

# Sparser samples are too far apart for a difference to stand in for a gradient. A low satellite
# covers about 450 km in this time.
_LONGEST_STEP_S = 60.0
# The two samples of an east-west pair are at most this far apart in time, so that both see nearly
# the same external field.
_LONGEST_WAIT_S = 50.0
# Satellites further apart than this are not flying side by side.
_WIDEST_PAIR_KM = 500.0
_NO_PAIRS = (np.zeros(0, int), np.zeros(0, int))


def _track(samples: pd.DataFrame, platform: str) -> tuple[pd.DataFrame, Array]:
    track = samples[samples["platform"] == platform]
    seconds = times_of(track, "differences") * SECONDS_PER_DAY
    order = np.argsort(seconds, kind="stable")
    return track.iloc[order], seconds[order]


def along_track(chosen: pd.DataFrame, samples: pd.DataFrame, lag_s: float) -> tuple[Array, Array]:
    """Pair each sample with the one about `lag_s` later, or the next if they are sparser.

    No pair bridges a gap.
    """
    pairs = [_NO_PAIRS]
    for platform in chosen["platform"].unique():
        track, seconds = _track(samples, platform)
        if len(track) < 2:
            continue
        if not 0 < (cadence := np.median(np.diff(seconds))) <= _LONGEST_STEP_S + 0.5:
            raise InputError(
                f"{platform}: samples {cadence:.0f} s apart cannot give along-track differences."
            )
        steps = max(1, round(lag_s / cadence))
        first = np.flatnonzero(track.index[:-steps].isin(chosen.index))
        first = first[
            np.abs(seconds[first + steps] - seconds[first] - steps * cadence) < cadence / 2
        ]
        pairs.append((track.index[first], track.index[first + steps]))
    first, second = map(np.concatenate, zip(*pairs, strict=True))
    return first, second


def east_west(
    chosen: pd.DataFrame, samples: pd.DataFrame, pair: tuple[str, str]
) -> tuple[Array, Array]:
    """Pair each sample with the second satellite's closest in colatitude, within 50 s."""
    (ours, our_seconds), (theirs, seconds) = _track(chosen, pair[0]), _track(samples, pair[1])
    if ours.empty or theirs.empty:
        return _NO_PAIRS
    start = np.searchsorted(seconds, our_seconds - _LONGEST_WAIT_S - 1e-3)
    stop = np.searchsorted(seconds, our_seconds + _LONGEST_WAIT_S + 1e-3)
    our_latitude, latitude = ours["latitude"].to_numpy(), theirs["latitude"].to_numpy()
    best, least = np.zeros(len(ours), int), np.full(len(ours), np.inf)
    for offset in range((stop - start).max()):
        candidate = np.minimum(start + offset, len(theirs) - 1)
        miss = np.where(start + offset < stop, np.abs(latitude[candidate] - our_latitude), np.inf)
        best, least = np.where(miss < least, candidate, best), np.minimum(miss, least)
    apart = np.linalg.norm(
        positions_of(ours).cartesian() - positions_of(theirs.iloc[best]).cartesian(), axis=1
    )
    found = np.isfinite(least) & (apart < _WIDEST_PAIR_KM)
    return ours.index[found].to_numpy(), theirs.index[best[found]].to_numpy()
