"""The misfit tables of the papers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.faults import DOWN_WEIGHTED, REJECTED
from jaxmag.inversion.fit import Fit
from jaxmag.observations import classes
from jaxmag.observations.data import COMPONENTS

GROUPS = ("platform", "kind", "component", "region", "light")


def misfit_table(fit: Fit, by: Sequence[str] = GROUPS) -> pd.DataFrame:
    """Tabulate the residuals by class, as the papers do.

    Args:
        fit: From `invert`.
        by: Some of platform, kind (field or difference), component, region (polar beyond 55 degrees
            of quasi-dipole latitude, or else of latitude) and light (dark or sunlit).

    Returns:
        A row for each class, with its count; the robustly weighted mean_nt, rms_nt, normalised_rms
        and correlation of data and model; the first three again unweighted; and the fractions
        down_weighted (a weight under a half) and rejected (under a hundredth).

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert(jm.Harmonics(16, 18), data, penalty=jm.Quadratic(1.0))
        >>> jm.misfit_table(fit, by=["component"])["count"].tolist()
        [2060, 2060, 2060]
    """
    if not by or set(by) - set(GROUPS):
        raise InputError(f"A misfit table is grouped by some of {GROUPS}, not {tuple(by)}.")
    data, residual, weight = fit.data, fit.residuals, fit.weights
    labels: dict[str, tuple[Array, Sequence[str]]] = {
        "platform": (data.platform[data.record], data.platform_names),
        "kind": (classes.kind(data), classes.KINDS),
        "component": (data.component, COMPONENTS),
        "region": (
            np.abs(classes.magnetic_latitude(data)) > classes.POLAR_LATITUDE,
            ("non-polar", "polar"),
        ),
        "light": (classes.light(data, fit.model.basis.body), classes.LIGHTS),
    }
    shape = [len(labels[name][1]) for name in by]
    groups, group = _compact(np.ravel_multi_index([labels[name][0] for name in by], shape))
    counts, total = np.bincount(group), np.bincount(group, weight)
    total = np.where(total > 0, total, np.nan)

    def mean(values: Array) -> Array:
        return np.bincount(group, weight * values) / total

    observed, predicted = data.values, data.values - residual
    observed, predicted = observed - mean(observed)[group], predicted - mean(predicted)[group]
    scale = np.sqrt(mean(observed**2) * mean(predicted**2))
    codes = np.unravel_index(groups, shape)
    return pd.DataFrame(
        {
            **{name: np.array(labels[name][1])[code] for name, code in zip(by, codes, strict=True)},
            "count": counts,
            "mean_nt": mean(residual),
            "rms_nt": np.sqrt(mean(residual**2)),
            "normalised_rms": np.sqrt(mean((residual / data.sigma) ** 2)),
            "correlation": mean(observed * predicted) / np.where(scale > 0, scale, np.nan),
            "unweighted_mean_nt": np.bincount(group, residual) / counts,
            "unweighted_rms_nt": np.sqrt(np.bincount(group, residual**2) / counts),
            "unweighted_normalised_rms": np.sqrt(
                np.bincount(group, (residual / data.sigma) ** 2) / counts
            ),
            "down_weighted": np.bincount(group, weight < DOWN_WEIGHTED) / counts,
            "rejected": np.bincount(group, weight < REJECTED) / counts,
        }
    )


def _compact(keys: Array) -> tuple[Array, Array]:
    """np.unique with the inverse, without sorting millions of keys."""
    is_used = np.bincount(keys) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]
