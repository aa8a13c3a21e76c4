"""A model's spectrum as a table, and the statistical crust that fits it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.bases.uncertainty import drawn_errors, has_draws
from jaxmag.errors import InputError
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.io.files import PathLike, check_target, json_ready, write_text, written_whole
from jaxmag.io.grids import read_grid
from jaxmag.io.models import ModelSource, name_of
from jaxmag.spectra.power import degree_correlation, error_spectrum, power_spectrum
from jaxmag.spectra.regional import masked_spectrum
from jaxmag.spectra.spectrum_fit import Range, describe_fit, fit_spectrum
from jaxmag.spectra.thickness_map import thickness_map
from jaxmag.workflows.models import (
    Band,
    at_epoch,
    in_band,
    loaded,
    parse_band,
    radius_for,
    static_model,
)


def spectrum(
    model: ModelSource,
    *,
    compare: ModelSource | None = None,
    degrees: Band | None = None,
    altitude: float = 0.0,
    epoch: float | None = None,
    reference_radius: float | None = None,
    body: str | None = None,
) -> pd.DataFrame:
    """Tabulate the Lowes spectrum, as `jaxmag spectrum` does.

    Args:
        model: A global model, a file, "igrf" or "wmmhr".
        compare: Another, for the degree correlation.
        degrees: Only this band.
        altitude: In km above the reference sphere.
        epoch: The decimal year of a model that varies in time.
        reference_radius: In km, for coefficient files that name none.
        body: "earth", "mars", "moon" or "mercury", in place of that radius.

    Returns:
        The columns degree, power in nT^2 and, with `compare`, correlation. A model with
        posterior draws adds error_power in nT^2.

    Example:
        >>> jm.spectrum("wmmhr", degrees=(16, 18))["degree"].tolist()
        [16, 17, 18]
    """
    reference_radius = radius_for(model, body, reference_radius)
    whole = loaded(model, reference_radius)
    gauss = at_epoch(in_band(whole, name_of(model), degrees), name_of(model), epoch).to_gauss()
    power = power_spectrum(gauss, radius_km=gauss.reference_radius_km + altitude)
    table = pd.DataFrame({"degree": np.arange(len(power)), "power": power})
    if compare is not None:
        other = static_model(compare, None, epoch, reference_radius).to_gauss(gauss.degree)
        table["correlation"] = degree_correlation(gauss, other)
    if has_draws(whole):
        errors = drawn_errors(whole, gauss.degree)
        table["error_power"] = error_spectrum(errors, gauss.reference_radius_km + altitude)
    return table[parse_band(degrees)[0] if degrees else 1 :]


def fit_model_spectrum(
    model: ModelSource,
    *,
    degrees: Band,
    gamma: Range = None,
    thickness: Range = None,
    magnetization: Range = None,
    exact: bool = False,
    reject_outliers: bool = False,
    mask: PathLike | None = None,
    outside: bool = False,
    area_correction: bool = True,
    plot: PathLike | None = None,
    map: PathLike | None = None,
    half_angle: float = 15.0,
    epoch: float | None = None,
    reference_radius: float | None = None,
    body: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Fit the statistical spectrum to a model's, as `jaxmag fit-spectrum` does.

    Args:
        model: A global model, a file, "igrf" or "wmmhr".
        degrees: The band to fit, which must lie within the model.
        gamma: A number to fix it, or (low, high) to bound it.
        thickness: The same, in km.
        magnetization: The same, in A/m.
        exact: Fit eq. 22 of Thebault and Vervelidou 2015, not its approximation.
        reject_outliers: In the test that the residuals are normal.
        mask: A grid file. The field is used where it is neither 0 nor NaN.
        outside: Use the rest of the globe instead.
        area_correction: Divide masked power by its fraction of the globe.
        plot: A .png, .pdf or .svg file for a figure of the fit, or of the map.
        map: A CSV file for fits in local windows, as `thickness_map` makes them.
        half_angle: Of those windows, in degrees.
        epoch: The decimal year of a model that varies in time.
        reference_radius: In km, for a coefficient file that names none.
        body: "earth", "mars", "moon" or "mercury", in place of that radius.
        overwrite: Whether to replace the plot and the map.

    Returns:
        magnetization in A/m, thickness_km, gamma, rms_nt, their intervals, tests and warnings.

    Example:
        >>> jm.fit_model_spectrum("wmmhr", degrees=(16, 133), gamma=1.36)["gamma"]
        1.36
    """
    reference_radius = radius_for(model, body, reference_radius)
    for target in filter(None, (plot, map)):
        check_target(target, overwrite, [model])
    if plot is not None and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {plot}: the name must end in .png, .pdf or .svg.")
    lowest, highest = band = parse_band(degrees)
    whole = loaded(model, reference_radius)
    if highest > getattr(whole, "degree", highest):
        raise InputError(
            f"{name_of(model)} ends at degree {whole.degree}, so the band {lowest}:{highest} lies "
            "beyond it."
        )
    source = static_model(whole, band, epoch).to_gauss()
    given = {"magnetization": magnetization, "thickness_km": thickness, "gamma": gamma}
    limits: dict[str, Any] = {name: limit for name, limit in given.items() if limit is not None}
    power, radius_km = _power(source, mask, outside, area_correction), source.reference_radius_km
    n = np.arange(lowest, highest + 1)
    fit = fit_spectrum(n, power[lowest:], **limits, exact=exact, reference_radius_km=radius_km)
    result, table = describe_fit(fit, reject_outliers) | {"degrees": [lowest, highest]}, None
    if map is not None:
        table = thickness_map(source, band, half_angle=half_angle, **limits)
        write_text(map, table.to_csv(index=False, float_format="%.5g"), overwrite)
        result["windows"], result["windows_resolved"] = len(table), int(table["resolved"].sum())
    if plot is not None:
        from jaxmag.report.statistical_plots import plot_spectrum_fit, plot_thickness_map

        figure = plot_spectrum_fit(fit) if table is None else plot_thickness_map(table, radius_km)
        with written_whole(plot, overwrite) as partial:
            figure.savefig(partial, dpi=130)
    return json_ready(result)


def _power(
    model: GaussCoefficients, mask: PathLike | None, outside: bool, area_correction: bool
) -> Array:
    if mask is None:
        if outside:
            raise InputError("--outside needs a --mask.")
        return power_spectrum(model)
    grid = read_grid(mask)

    def region(latitude: Array, longitude: Array) -> Array:
        return (np.nan_to_num(grid.nearest(latitude, longitude)) != 0) != outside

    return masked_spectrum(model, region, area_corrected=area_correction)
