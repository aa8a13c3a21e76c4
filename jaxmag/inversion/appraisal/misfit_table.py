"""The misfit tables of the papers."""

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
    counts, place = counts[groups], np.cumsum(counts > 0) - 1

    def sums(terms: Callable[..., list[Array]]) -> Array:
        def of(keys: Array, *rows: Array) -> Array:
            group = place[keys]
            return np.stack([np.bincount(group, term, len(groups)) for term in terms(group, *rows)])

        return summed_passes(of, keys, data.values, fit.residuals, data.sigma, fit.weights)

    def moments(
        _: Array, value: Array, residual: Array, sigma: Array, weight: Array
    ) -> list[Array]:
        plain = [residual, residual**2, (residual / sigma) ** 2]
        lowered = [weight < DOWN_WEIGHTED, weight < REJECTED]
        return [weight, weight * value, *(weight * term for term in plain), *plain, *lowered]

    def products(
        group: Array, value: Array, residual: Array, _: Array, weight: Array
    ) -> list[Array]:
        observed = value - level[group]
        predicted = observed - residual + mean[group]
        return [weight * observed**2, weight * predicted**2, weight * observed * predicted]

    total, weighted, plain = np.split(sums(moments), [1, 5])
    level, mean, square, scaled = weighted / np.where(total > 0, total, np.nan)
    of_data, of_model, shared = sums(products)
    scale, plain = np.sqrt(of_data * of_model), plain / counts
    codes = np.unravel_index(groups, shape)
    return pd.DataFrame(
        {
            **{name: np.array(labels[name][1])[code] for name, code in zip(by, codes, strict=True)},
            "count": counts,
            "mean_nt": mean,
            "rms_nt": np.sqrt(square),
            "normalised_rms": np.sqrt(scaled),
            "correlation": shared / np.where(scale > 0, scale, np.nan),
            "unweighted_mean_nt": plain[0],
            "unweighted_rms_nt": np.sqrt(plain[1]),
            "unweighted_normalised_rms": np.sqrt(plain[2]),
            "down_weighted": plain[3],
            "rejected": plain[4],
        }
    )
