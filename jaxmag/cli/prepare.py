"""jaxmag prepare and inspect: from satellite and survey files to observations ready to invert."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmag as jm
from jaxmag.cli import options
from jaxmag.errors import InputError
from jaxmag.workflows.console import say, working
from jaxmag.workflows.machine.compiled_code import keep_compiled_code
from jaxmag.workflows.settings.argument_types import parse_range
from jaxmag.workflows.settings.layouts import layouts, planet_radius_km


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar)


def prepare(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Tables, logs or grids, packed or not."),
    ],
    out: options.OutFile,
    core: Annotated[str, _option("The core model to subtract, or none.", "MODEL")] = "igrf",
    core_degree: Annotated[int, typer.Option(min=1, help="Its highest degree.")] = 15,
    external: Annotated[
        Path | None, _option("A CHAOS .mat file whose external field to subtract.")
    ] = None,
    subtract: Annotated[
        list[str] | None, _option("A model column to subtract, such as B_NEC_MMA.")
    ] = None,
    preset: Annotated[
        str | None, _option("A paper's selection and kinds.", "kother|lcs1|vervelidou")
    ] = None,
    kind: Annotated[
        list[str] | None, _option("Repeat for more.", "field|along-track|east-west")
    ] = None,
    pair: Annotated[str, _option("The platforms of east-west differences.")] = "A,C",
    lag: Annotated[float, _option("Of along-track differences, in seconds.")] = 15.0,
    years: Annotated[str | None, _option("Keep these decimal years.", "A:B")] = None,
    every: Annotated[float | None, _option("Keep one sample in this many seconds.")] = None,
    dark: Annotated[
        bool, typer.Option("--dark", help="The Sun must be 10 degrees below the horizon.")
    ] = False,
    max_sun_elevation: Annotated[
        float | None, _option("Or this many degrees above it at most.")
    ] = None,
    local_time: Annotated[str | None, _option("Keep these hours, such as 23:5.", "A:B")] = None,
    max_kp: Annotated[float | None, _option("At non-polar latitudes.")] = None,
    max_dst: Annotated[float | None, _option("The size of Dst, in nT.")] = None,
    max_dst_change: Annotated[float | None, _option("Over the last three hours, in nT.")] = None,
    max_rc_rate: Annotated[float | None, _option("In nT an hour.")] = None,
    max_merging_field: Annotated[float | None, _option("In mV/m, at polar latitudes.")] = None,
    min_imf_bz: Annotated[float | None, _option("In nT, at polar latitudes.")] = None,
    vector_below: Annotated[
        float | None, _option("Keep vectors up to this quasi-dipole latitude.")
    ] = None,
    scalar_above: Annotated[
        float | None, _option("Keep scalars from this one on; 91 drops all.")
    ] = None,
    kp: Annotated[Path | None, _option("A Kp file.")] = None,
    dst: Annotated[Path | None, _option("A Dst file.")] = None,
    rc: Annotated[Path | None, _option("An RC file, for --max-rc-rate and --external.")] = None,
    solar_wind: Annotated[
        list[Path] | None, _option("An OMNI file, or a table of the solar wind. Repeat for more.")
    ] = None,
    flags: Annotated[bool, _option("Apply the quality flags.")] = True,
    platform: Annotated[
        list[str] | None, _option("A name for all the files, or one for each.")
    ] = None,
    epoch: Annotated[
        float | None, typer.Option(min=1500, max=2500, help="The year of samples with no time.")
    ] = None,
    columns: options.ColumnsOfEach = None,
    ignore: options.Ignore = None,
    height: options.HeightOfEach = None,
    crs: options.CrsOfEach = None,
    origin: options.Origin = None,
    base_level: options.BaseLevelOfEach = None,
    body: options.Body = None,
    reference_radius: options.Planet = None,
    missing: options.Missing = None,
    frame: options.Frame = None,
    date_order: options.DateOrder = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Apply flags and selection, subtract the core field and form differences.

    Prints how many samples each step removed.
    """
    keep_compiled_code()
    first, _, second = pair.partition(",")
    if not first or not second:
        raise InputError(f"--pair takes two platforms, such as A,C, not {pair!r}.")
    rules: dict[str, Any] = {
        "years": parse_range("--years", years),
        "every_s": every,
        "max_sun_elevation": max_sun_elevation,
        "local_time": parse_range("--local-time", local_time),
        "max_kp": max_kp,
        "max_dst": max_dst,
        "max_dst_change": max_dst_change,
        "max_rc_rate": max_rc_rate,
        "max_merging_field": max_merging_field,
        "min_imf_bz": min_imf_bz,
        "vector_below": vector_below,
        "scalar_above": scalar_above,
    }
    layout = layouts(
        len(files), columns=columns, ignore=ignore, height=height, crs=crs, missing=missing,
        frame=frame, date_order=date_order, origin=origin, base_level=base_level,
        reference_radius_km=planet_radius_km(body, reference_radius),
    )  # fmt: skip
    with working(f"Preparing {len(files)} file(s)") as update:
        counts = jm.prepare(
            files,
            out,
            core=None if core == "none" else core,
            core_degree=core_degree,
            external=external,
            subtract=subtract or (),
            preset=preset,
            selection=jm.Selection(**rules),
            dark=dark,
            kp=kp,
            dst=dst,
            rc=rc,
            solar_wind=solar_wind,
            kinds=kind,
            pair=(first.strip(), second.strip()),
            lag_s=lag,
            use_flags=flags,
            platforms=platform or (),
            epoch=epoch,
            layout=layout,
            overwrite=overwrite,
            on_progress=update,
        )
    for step, samples in counts.itertuples(index=False):
        print(f"{samples:>12,}  {step}")
    say(f"Wrote {out}.")


def inspect(
    file: Annotated[Path, typer.Argument(help="A table, a model, a grid or an index file.")],
    columns: options.ColumnsOfEach = None,
    ignore: options.Ignore = None,
    height: options.Height = None,
    crs: options.Crs = None,
    origin: options.Origin = None,
    base_level: options.BaseLevel = None,
    epoch: Annotated[
        float | None, typer.Option(min=1500, max=2500, help="The year of samples with no time.")
    ] = None,
    body: options.Body = None,
    reference_radius: options.Planet = None,
    missing: options.Missing = None,
    frame: options.Frame = None,
    date_order: options.DateOrder = None,
) -> None:
    """Print how a file would be read: its format, column roles, ranges and first rows."""
    layout: Any = layouts(
        1, columns=columns, ignore=ignore, height=height, crs=crs, missing=missing, frame=frame,
        date_order=date_order, origin=origin, base_level=base_level,
        reference_radius_km=planet_radius_km(body, reference_radius),
    )  # fmt: skip
    print(jm.inspect(file, layout=layout, epoch=epoch))
