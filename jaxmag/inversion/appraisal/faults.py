"""Signs that a fit is bad, whether or not its solver converged."""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.basis import Basis
from jaxmag.geometry.bodies import is_earth
from jaxmag.inversion.errors.sigmas import MEDIAN_TO_SIGMA
from jaxmag.inversion.fit import DOWN_WEIGHTED, REJECTED
from jaxmag.observations.core_field import holds_core_field
from jaxmag.observations.data import Observations

# Robust weights are meant for a minority of outliers. If they lower more than this fraction of the
# data, the sigmas or the model are at fault.
_MOST_DOWN_WEIGHTED = 1 / 3
# The typical residual should be 1 sigma. Sigmas are seldom known closely, so only a departure by
# more than this factor is reported.
_FAR_FROM_ONE = 2.0
# The median of fewer residuals than this is too uncertain to judge a data set by.
_FEWEST_DATA = 20
# Only this many data sets are named, so that the verdict stays short.
_MOST_DATA_SETS = 5
# An offset in B_r is reported if it exceeds this fraction of the residuals' spread. Without this
# limit, a large data set would be flagged for an offset too small to matter.
_LARGEST_MEAN = 0.3
# The offset must also exceed this many standard errors, so that chance does not flag a small set.
_STANDARD_ERRORS = 5


def core_field_fault(
    data: Observations, reference_radius_km: float, source: str = ""
) -> str | None:
    """A message, if data of the Earth are far too large to be its crustal field."""
    if not is_earth(reference_radius_km) or (platform := holds_core_field(data)) is None:
        return None
    return (
        f"{platform or source or 'The table'}: the data seem to hold the core field still: they "
        "are thousands of nT. Subtract it with jaxmag prepare (jm.prepare)."
    )


def misfit_faults(
    basis: Basis, data: Observations, residuals: Array, weights: Array, freedom: float | None
) -> list[str]:
    """Warnings about the residuals, for the largest data set first.

    `freedom` is the model's number of degrees of freedom, if it is known.
    """
    scaled, platform = residuals / data.sigma, data.platform[data.record]
    counts = np.bincount(platform)
    messages = []
    for index in np.argsort(-counts)[: max(1, np.sum(counts >= _FEWEST_DATA))]:
        rows = platform == index
        name = data.platform_names[index] if np.count_nonzero(counts) > 1 else ""
        # At most this much of a data set's freedom went into the model.
        spent_fraction = min(basis._spent_freedom(freedom) / counts[index], 1)
        messages += _weight_faults(
            f"{name}: " if name else "", scaled[rows], weights[rows], spent_fraction
        )
    if len(messages) > _MOST_DATA_SETS:
        messages[_MOST_DATA_SETS:] = ["More data sets fit as badly: see the misfit table."]
    is_radial = (data.component == 0) & (data.second_site < 0)[data.record]
    if basis.cap is None and np.sum(is_radial) >= _FEWEST_DATA:
        messages += _flux_faults(residuals[is_radial], scaled[is_radial])
    return messages


def _weight_faults(prefix: str, scaled: Array, weights: Array, spent_fraction: float) -> list[str]:
    """At most one warning, if a data set's residuals are far from the size of its sigmas."""
    typical = MEDIAN_TO_SIGMA * float(np.median(np.abs(scaled)))
    size = f"the typical residual is {typical:.3g} sigma"
    advice = "The sigmas are too small, or the model too coarse or too damped for these data."
    if (lowered := np.mean(weights < DOWN_WEIGHTED)) > _MOST_DOWN_WEIGHTED:
        return [
            f"Bad fit. {prefix}{lowered:.1%} of the data are down-weighted and "
            f"{np.mean(weights < REJECTED):.1%} rejected, and {size}. {advice}"
        ]
    if typical > _FAR_FROM_ONE:
        return [f"Bad fit. {prefix}{size.capitalize()}, far from 1. {advice}"]
    if (rms := np.sqrt(np.mean(weights * scaled**2))) > 2 * _FAR_FROM_ONE:
        return [
            f"Bad fit. {prefix}The weighted rms residual is {rms:.3g} sigma, far from 1, while "
            f"{size}. Outliers pull on the model: remove them, or use Tukey's misfit."
        ]
    if typical < np.sqrt(1 - spent_fraction) / _FAR_FROM_ONE:
        return [
            f"Bad fit. {prefix}{size.capitalize()}, far from 1. The sigmas are too large, so "
            "robust weights do nothing and a given strength damps too hard."
        ]
    return []


def _flux_faults(residuals: Array, scaled: Array) -> list[str]:
    """A warning if the residuals of B_r have an offset, which no internal field can fit."""
    offset = abs(np.median(scaled))
    spread = MEDIAN_TO_SIGMA * np.median(np.abs(scaled - np.median(scaled)))
    if offset <= spread * max(_LARGEST_MEAN, _STANDARD_ERRORS / np.sqrt(len(scaled))):
        return []
    return [
        f"Bad fit. The residuals of B_r have a mean of {np.mean(residuals):.3g} nT, which a field "
        "of zero flux cannot fit. The data have an offset: remove it, or use differences."
    ]
