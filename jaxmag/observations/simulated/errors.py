"""Random errors like those of quiet, dark Swarm data, which are correlated along the orbit.

They are the sum of white noise, a smooth part that correlates by exp(-lag^2 / (2 scale^2)) and
grows in the auroral zones, and slow parts that correlate by exp(-lag / scale). The sizes below are
chosen to imitate Swarm's residuals.
"""

import numpy as np

from jaxmag.arrays import Array, total
from jaxmag.geometry.time import SECONDS_PER_DAY
from jaxmag.observations.data import Observations

# The rms of the independent noise in each component.
WHITE_NT = 0.15
# The rms (x, y, z) of a uniform field that wanders. It is largest along the planet's axis, as the
# ring current's field is.
_EXTERNAL_NT = np.array([0.8, 0.8, 2.4])
# It forgets its past over about eight hours, so errors correlate from one orbit to the next.
_EXTERNAL_S = 30_000.0
# It is drawn at this step and interpolated, so the step must be far below that time.
_EXTERNAL_STEP_S = 120.0
# The rms (r, theta, phi) of the smooth errors along the track, away from the auroral zones.
_SMOOTH_NT = np.array([0.8, 1.2, 1.4])
# Their time scale, at which samples 30 s apart correlate by 0.98, as Swarm's errors do.
_SMOOTH_S = 150.0
# Real data also wander as slowly across the track.
_ACROSS_NT = np.array([0.0, 0.0, 1.15])
# The smooth errors are this many times as large in the middle of the auroral zones.
_AURORAL_GAIN = 6.0
# The quasi-dipole latitude of that middle, in degrees.
_AURORAL_LATITUDE = 72.0
# The excess falls to 1 / e this many degrees to either side.
_AURORAL_WIDTH = 10.0


def correlated_errors(
    data: Observations, seconds_apart: Array, formation: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Each datum's error in nT, and its rms.

    By record, `seconds_apart` is how much later a second site is passed. Records of one
    `formation` share their smooth errors.
    """
    is_paired = data.second_site >= 0
    record = np.append(np.arange(data.records), np.flatnonzero(is_paired))
    seconds = (data.mjd2000[record] - data.mjd2000.min()) * SECONDS_PER_DAY
    seconds[data.records :] += seconds_apart[is_paired]
    shift = np.nan_to_num(data.qd_latitude - data.positions.latitude)[record]
    from_oval = (np.abs(data.sites.latitude + shift) - _AURORAL_LATITUDE) / _AURORAL_WIDTH
    amplitude = _SMOOTH_NT * (1 + (_AURORAL_GAIN - 1) * np.exp(-(from_oval**2)))[:, None]

    smooth = np.zeros_like(amplitude)
    for team in np.unique(formation):
        is_in_team = formation[record] == team
        smooth[is_in_team] = _smooth_series(seconds[is_in_team] / _SMOOTH_S, random)
    external = data.sites.to_local(_EXTERNAL_NT * _wandering(seconds, random))
    external += _ACROSS_NT * _wandering(seconds, random)
    field = amplitude * smooth + external + WHITE_NT * random.standard_normal(smooth.shape)

    rows = data.rows()
    ends = list(zip(rows.site, rows.along, strict=True))
    errors = total(np.sum(field[site] * along, axis=1) for site, along in ends)
    seen = total(data.sites[site].to_cartesian(along) for site, along in ends)
    first, *second = (amplitude[site] * along for site, along in ends)
    variance = (seen * _EXTERNAL_NT) ** 2 + first**2 + (_ACROSS_NT * total(rows.along)) ** 2
    for other in second:
        alike = np.exp(-((seconds_apart[data.record, None] / _SMOOTH_S) ** 2) / 2)
        variance += other**2 + 2 * alike * first * other
    return errors, np.sqrt(variance.sum(axis=1) + WHITE_NT**2 * (1 + is_paired[data.record]))


def _smooth_series(times: Array, random: np.random.Generator) -> Array:
    """Three series that correlate by exp(-lag^2 / 2): white knots under a Gaussian."""
    step, reach = 0.5, 8
    knots = random.standard_normal((int(times.max() / step) + 2 * reach + 2, 3))
    nearest = np.round(times / step).astype(int)
    series = total(
        knots[nearest + shift + reach] * np.exp(-((times - step * (nearest + shift)) ** 2))[:, None]
        for shift in range(-reach, reach + 1)
    )
    return series * (2 * step**2 / np.pi) ** 0.25


def _wandering(seconds: Array, random: np.random.Generator) -> Array:
    """Three series of unit variance that correlate by exp(-lag / scale)."""
    from scipy.signal import lfilter

    kept, grid = np.exp(-_EXTERNAL_STEP_S / _EXTERNAL_S), seconds / _EXTERNAL_STEP_S
    kicks = random.standard_normal((3, int(grid.max()) + 2))
    kicks[:, 1:] *= np.sqrt(1 - kept**2)
    series = lfilter([1], [1, -kept], kicks)
    return np.column_stack([np.interp(grid, np.arange(len(axis)), axis) for axis in series])
