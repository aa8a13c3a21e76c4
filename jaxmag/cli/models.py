"""The commands that evaluate a model."""

import json
from pathlib import Path
from typing import Annotated

import typer

import jaxmag as jm
from jaxmag.cli import options
from jaxmag.workflows.console import say, working
from jaxmag.workflows.machine.compiled_code import keep_compiled_code
from jaxmag.workflows.settings.argument_types import parse_range

_Limit = Annotated[str | None, typer.Option(metavar="X|A:B", help="Fix it at X, or bound it.")]
_TotalField = Annotated[
    bool, typer.Option("--total-field", help="Add total_field_anomaly. It needs --epoch or times.")
]
_Core = Annotated[str, typer.Option(help="The core model of the total-field anomaly.")]
_Add = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME,NAME",
        help="More quantities: reduced_to_pole, amplitude (nT), d_east, d_north, d_up, "
        "analytic_signal (nT/m), tilt (degrees), tensor (nT/m) and north_east_down (nT).",
    ),
]
_Magnetization = Annotated[
    str | None,
    typer.Option(
        metavar="I,D",
        help="The rocks' inclination and declination in degrees, for reduced_to_pole. The default "
        "is the direction of the core field.",
    ),
]


def simulate(
    model: options.ModelName,
    out: options.OutFile,
    preset: Annotated[
        str, typer.Option(metavar="champ|lcs1", help="Whose orbits, counts and noise.")
    ] = "champ",
    fraction: Annotated[float, typer.Option(help="Of the published data count.")] = 1.0,
    seed: Annotated[int, typer.Option(help="Of the sampling and the noise.")] = 0,
    noise: Annotated[float, typer.Option(help="A factor on the noise; 0 for none.")] = 1.0,
    errors: Annotated[
        str,
        typer.Option(metavar="independent|correlated", help="correlated is like real Swarm data."),
    ] = "independent",
    days: Annotated[
        float | None, typer.Option(help="Fly this many days on end, in place of --fraction.")
    ] = None,
    core: Annotated[
        str, typer.Option(help="A core model, or none. auto is igrf for the Earth, else none.")
    ] = "auto",
    degrees: options.Degrees = None,
    reference_radius: options.Radius = None,
    body: options.Body = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate CHAMP-like or Swarm-like data. Of an Earth model it takes degrees 16 and up."""
    keep_compiled_code()
    with working(f"Flying simulated {preset} orbits over {model}"):
        data = jm.simulate(
            model, core=core, preset=preset, fraction=fraction, noise=noise, seed=seed,
            errors=errors, days=days,
            degrees=degrees, reference_radius=reference_radius, body=body,
            out=out, overwrite=overwrite,
        )  # fmt: skip
    say(f"Wrote {data.size:,} simulated data in {data.records:,} records to {out}.")


def predict(
    model: options.ModelName,
    points: Annotated[Path, typer.Argument(help="A table with positions.")],
    out: options.OutFile,
    total_field: _TotalField = False,
    add: _Add = None,
    magnetization: _Magnetization = None,
    core: _Core = "igrf",
    degrees: options.Degrees = None,
    epoch: options.Epoch = None,
    reference_radius: options.Radius = None,
    body: options.Body = None,
    columns: options.Columns = None,
    ignore: options.Ignore = None,
    height: options.Height = None,
    crs: options.Crs = None,
    origin: options.Origin = None,
    frame: options.Frame = None,
    date_order: options.DateOrder = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write b_r, b_theta and b_phi in nT at each point, in the input's order.

    A model that varies in time is taken at each point's time. Rows with a second position get
    first minus second. A model with posterior draws adds sigma_NAME for each quantity.
    """
    keep_compiled_code()
    jm.predict(
        model, points, total_field=total_field, core=core, degrees=degrees, epoch=epoch,
        reference_radius=reference_radius, body=body, columns=columns, ignore=ignore or (),
        height=height, crs=crs, frame=frame, date_order=date_order, out=out, overwrite=overwrite,
        add=add or (), magnetization=magnetization, origin=origin,
    )  # fmt: skip


def grid(
    model: options.ModelName,
    out: options.OutFile,
    altitude: Annotated[
        float | None, typer.Option(help="In km above the reference sphere; else 0.")
    ] = None,
    spacing: Annotated[float | None, typer.Option(help="In degrees; else 1.")] = None,
    height: Annotated[
        float | None, typer.Option(help="Of a map, in metres above the ellipsoid; else a survey's.")
    ] = None,
    drape: Annotated[
        Path | None,
        typer.Option(metavar="DEM", help="A grid of ground heights, for a map that follows them."),
    ] = None,
    clearance: Annotated[
        float | None, typer.Option(help="That map's height above the ground, in metres.")
    ] = None,
    spacing_m: Annotated[float | None, typer.Option(help="Of a map, in metres.")] = None,
    window: Annotated[
        str | None, typer.Option(metavar="W:E:S:N", help="In the map's units; else degrees.")
    ] = None,
    crs: Annotated[
        str | None, typer.Option(help="The map's system, such as EPSG:32754; else a local one.")
    ] = None,
    origin: options.Origin = None,
    mask: Annotated[bool, typer.Option(help="Leave out what is far from a survey's data.")] = True,
    total_field: _TotalField = False,
    add: _Add = None,
    magnetization: _Magnetization = None,
    core: _Core = "igrf",
    degrees: options.Degrees = None,
    epoch: options.Epoch = None,
    reference_radius: options.Radius = None,
    body: options.Body = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Map b_r, b_theta, b_phi and any added quantities, as CF netCDF or GeoTIFF."""
    keep_compiled_code()
    with working(f"Evaluating {model}"):
        jm.grid(
            model, altitude=altitude, spacing=spacing, height=height, spacing_m=spacing_m,
            window=window, crs=crs, mask=mask, total_field=total_field, core=core, degrees=degrees,
            epoch=epoch, reference_radius=reference_radius, body=body, out=out, overwrite=overwrite,
            add=add or (), magnetization=magnetization, drape=drape, clearance=clearance,
            origin=origin,
        )  # fmt: skip


def spectrum(
    model: options.ModelName,
    compare: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Add the degree correlation.")
    ] = None,
    degrees: options.Degrees = None,
    altitude: Annotated[
        float, typer.Option(min=-3600, max=1e5, help="In km above the reference sphere.")
    ] = 0.0,
    epoch: options.Epoch = None,
    reference_radius: options.Radius = None,
    body: options.Body = None,
) -> None:
    """Print CSV: degree, power in nT^2 and, where they apply, correlation and error_power."""
    table = jm.spectrum(
        model, compare=compare, degrees=degrees, altitude=altitude, epoch=epoch,
        reference_radius=reference_radius, body=body,
    )  # fmt: skip
    print(table.to_csv(index=False, float_format="%.10g", lineterminator="\n"), end="")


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
    body: options.Body = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit the statistical spectrum. Prints JSON: magnetization in A/m, thickness_km, gamma, ..."""
    keep_compiled_code()
    result = jm.fit_model_spectrum(
        model, degrees=degrees,
        gamma=parse_range("--gamma", gamma),
        thickness=parse_range("--thickness", thickness),
        magnetization=parse_range("--magnetization", magnetization),
        exact=exact, reject_outliers=reject_outliers, mask=mask, outside=outside,
        area_correction=area_correction, plot=plot, map=windows, half_angle=half_angle,
        epoch=epoch, reference_radius=reference_radius, body=body, overwrite=overwrite,
    )  # fmt: skip
    for warning in result["warnings"]:
        say(f"Warning: {warning}")
    print(json.dumps(result, indent=1))
