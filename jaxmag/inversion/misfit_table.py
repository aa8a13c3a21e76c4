"""The misfit tables of the papers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.inversion.fit import Fit
from jaxmag.observations import classes
from jaxmag.observations.data import COMPONENTS

GROUPS = ("platform", "kind", "component", "region", "light")


def misfit_table(fit: Fit, by: Sequence[str] = GROUPS) -> pd.DataFrame:
    """Counts, and the robustly weighted mean, rms and correlation of data and model, by class.

    `by` picks from platform, kind (field or difference), component, region (polar beyond 55
    degrees of quasi-dipole latitude, or else of latitude) and light (dark or sunlit).
    """
    if not by or set(by) - set(GROUPS):
        raise InputError(f"A misfit table is grouped by some of {GROUPS}, not {tuple(by)}.")
    data, residual, weight = fit.data, fit.residuals, fit.weights
    labels = {
        "platform": (data.platform[data.record], data.platform_names),
        "kind": (classes.kind(data), classes.KINDS),
        "component": (data.component, COMPONENTS),
        "region": (
            np.abs(classes.magnetic_latitude(data)) > classes.POLAR_LATITUDE,
            ("non-polar", "polar"),
        ),
        "light": (classes.light(data), classes.LIGHTS),
    }
    shape = [len(labels[name][1]) for name in by]
    groups, group = _compact(np.ravel_multi_index([labels[name][0] for name in by], shape))
    total = np.maximum(np.bincount(group, weight), 1e-300)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, weight * values) / total

    observed, predicted = data.values, data.values - residual
    observed, predicted = observed - mean(observed)[group], predicted - mean(predicted)[group]
    scale = np.sqrt(mean(observed**2) * mean(predicted**2))
    codes = np.unravel_index(groups, shape)
    return pd.DataFrame(
        {
            **{name: np.array(labels[name][1])[code] for name, code in zip(by, codes, strict=True)},
            "count": np.bincount(group),
            "mean_nt": mean(residual),
            "rms_nt": np.sqrt(mean(residual**2)),
            "normalised_rms": np.sqrt(mean((residual / data.sigma) ** 2)),
            "correlation": mean(observed * predicted) / np.where(scale > 0, scale, np.nan),
        }
    )


def _compact(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """np.unique with the inverse, without sorting millions of keys."""
    is_used = np.bincount(keys) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]
