"""Statistics of the residuals by class of data, as Kother et al. and Olsen et al. tabulate them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.fit import DOWN_WEIGHTED, REJECTED, Fit
from jaxmag.observations import classes
from jaxmag.observations.data import COMPONENTS
from jaxmag.passes import in_passes, summed_passes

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
    data = fit.data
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
    keys = in_passes(lambda *codes: np.ravel_multi_index(codes, shape), *(labels[n][0] for n in by))
    groups = np.flatnonzero(counts := np.bincount(keys))
    counts, group_of_key = counts[groups], np.cumsum(counts > 0) - 1

    def sums(terms: Callable[..., list[Array]]) -> Array:
        def sums_of_pass(keys: Array, *rows: Array) -> Array:
            group = group_of_key[keys]
            return np.stack([np.bincount(group, term, len(groups)) for term in terms(group, *rows)])

        return summed_passes(
            sums_of_pass, keys, data.values, fit.residuals, data.sigma, fit.weights
        )

    def moments(
        _: Array, value: Array, residual: Array, sigma: Array, weight: Array
    ) -> list[Array]:
        unweighted = [residual, residual**2, (residual / sigma) ** 2]
        lowered = [weight < DOWN_WEIGHTED, weight < REJECTED]
        return [
            weight,
            weight * value,
            *(weight * term for term in unweighted),
            *unweighted,
            *lowered,
        ]

    def products(
        group: Array, value: Array, residual: Array, _: Array, weight: Array
    ) -> list[Array]:
        observed = value - data_mean[group]
        predicted = observed - residual + mean[group]
        return [weight * observed**2, weight * predicted**2, weight * observed * predicted]

    total, weighted, unweighted = np.split(sums(moments), [1, 5])
    data_mean, mean, square, scaled = weighted / np.where(total > 0, total, np.nan)
    data_squares, model_squares, cross_products = sums(products)
    scale, unweighted = np.sqrt(data_squares * model_squares), unweighted / counts
    codes = np.unravel_index(groups, shape)
    return pd.DataFrame(
        {
            **{name: np.array(labels[name][1])[code] for name, code in zip(by, codes, strict=True)},
            "count": counts,
            "mean_nt": mean,
            "rms_nt": np.sqrt(square),
            "normalised_rms": np.sqrt(scaled),
            "correlation": cross_products / np.where(scale > 0, scale, np.nan),
            "unweighted_mean_nt": unweighted[0],
            "unweighted_rms_nt": np.sqrt(unweighted[1]),
            "unweighted_normalised_rms": np.sqrt(unweighted[2]),
            "down_weighted": unweighted[3],
            "rejected": unweighted[4],
        }
    )
