"""jaxmag fit-spectrum: the crust's thickness and magnetization from a model's spectrum."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmag.cli import options
from jaxmag.cli.console import say
from jaxmag.cli.settings import json_ready
from jaxmag.errors import InputError

_Limit = Annotated[str | None, typer.Option(metavar="X|A:B", help="Fix it at X, or bound it.")]


def fit_spectrum(
    model: options.ModelName,
    degrees: Annotated[str, typer.Option(metavar="A:B", help="The band to fit.")],
    gamma: _Limit = None,
    thickness: _Limit = None,
    magnetization: _Limit = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Fit eq. 22, not its approximation.")
    ] = False,
    reject_outliers: Annotated[
        bool, typer.Option("--reject-outliers", help="In the normality test.")
    ] = False,
    mask: Annotated[
        Path | None, typer.Option(help="Use only where this grid is neither 0 nor NaN.")
    ] = None,
    outside: Annotated[bool, typer.Option("--outside", help="Use the rest of the mask.")] = False,
    area_correction: Annotated[bool, typer.Option(help="Divide masked power by its area.")] = True,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the fit, or the map, in this image file.")
    ] = None,
    windows: Annotated[
        Path | None, typer.Option("--map", help="Also fit local windows, into this CSV.")
    ] = None,
    half_angle: Annotated[float, typer.Option(help="Of the map's windows, in degrees.")] = 15.0,
    epoch: options.Epoch = None,
    reference_radius: options.Radius = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit the statistical spectrum. Prints JSON: magnetization in A/m, thickness_km, gamma, ..."""
    import numpy as np

    from jaxmag.cli.runtime import configure
    from jaxmag.io.files import check_target, write_text, written_whole
    from jaxmag.spectra import spectrum_fit
    from jaxmag.spectra.thickness_map import thickness_map

    for target in filter(None, (plot, windows)):
        check_target(target, overwrite)
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {plot}: the name must end in .png, .pdf or .svg.")
    configure()
    limits: dict[str, Any] = {
        "magnetization": options.parse_range("--magnetization", magnetization),
        "thickness_km": options.parse_range("--thickness", thickness),
        "gamma": options.parse_range("--gamma", gamma),
    }
    lowest, highest = options.parse_band(degrees)
    source = options.read_static_band(model, lowest, highest, epoch, reference_radius)
    power = _power(source, mask, outside, area_correction)[lowest:]
    radius_km = source.reference_radius_km
    fit = spectrum_fit.fit_spectrum(
        np.arange(lowest, highest + 1), power, **limits, exact=exact, reference_radius_km=radius_km
    )
    result = describe_fit(fit, reject_outliers) | {"degrees": [lowest, highest]}
    table = None
    if windows is not None:
        chosen = {name: limit for name, limit in limits.items() if limit is not None}
        table = thickness_map(source, (lowest, highest), half_angle=half_angle, **chosen)
        write_text(windows, table.to_csv(index=False, float_format="%.5g"), overwrite)
        result["windows"], result["windows_resolved"] = len(table), int(table["resolved"].sum())
    if plot is not None:
        from jaxmag.report.statistical_plots import plot_spectrum_fit, plot_thickness_map

        figure = plot_spectrum_fit(fit) if table is None else plot_thickness_map(table, radius_km)
        with written_whole(plot, overwrite) as partial:
            figure.savefig(partial, dpi=130)
    for warning in result["warnings"]:
        say(f"Warning: {warning}")
    print(json.dumps(json_ready(result), indent=1))


def describe_fit(fit: Any, reject_outliers: bool = False) -> dict[str, Any]:
    """A fit as plain values."""
    from jaxmag.spectra.spectrum_fit import PARAMETERS

    p_value, outliers = fit.ks_test(reject_outliers=reject_outliers)
    scale = (fit.covariance[0, 0] * fit.covariance[1, 1]) ** 0.5
    return {
        **dict(zip(PARAMETERS, fit.parameters.tolist(), strict=True)),
        "rms_nt": float(fit.crust.rms_nt(exact=fit.exact)),
        "intervals_95": dict(zip(PARAMETERS, fit.intervals().tolist(), strict=True)),
        "thickness_magnetization_correlation": float(fit.covariance[0, 1] / scale)
        if scale > 0
        else None,
        "misfit": float((fit.residuals**2).sum()),
        "ks_p_value": p_value,
        "ks_outliers": outliers,
        "warnings": fit.warnings(),
    }


def _power(model: Any, mask: Path | None, outside: bool, area_correction: bool) -> Any:
    import numpy as np

    from jaxmag.io.grids import read_grid
    from jaxmag.spectra.power import power_spectrum
    from jaxmag.spectra.regional import masked_spectrum

    if mask is None:
        if outside:
            raise InputError("--outside needs a --mask.")
        return power_spectrum(model)
    grid = read_grid(mask)

    def region(latitude: Any, longitude: Any) -> Any:
        return (np.nan_to_num(grid.nearest(latitude, longitude)) != 0) != outside

    return masked_spectrum(model, region, area_corrected=area_correction)
