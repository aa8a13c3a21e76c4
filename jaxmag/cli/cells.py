"""The commands that take a model of cells from jaxmag magnetization."""

from pathlib import Path
from typing import Annotated

import typer

import jaxmag as jm
from jaxmag.cli import options
from jaxmag.workflows.console import say

_Model = Annotated[str, typer.Argument(metavar="MODEL", help="A model.nc of jaxmag magnetization.")]
_Crs = Annotated[
    str | None, typer.Option(help="The system of a table's easting and northing; else the mesh's.")
]


def sample(
    model: _Model,
    points: Annotated[Path, typer.Argument(help="A table with positions.")],
    out: options.OutFile,
    columns: options.Columns = None,
    ignore: options.Ignore = None,
    height: options.Height = None,
    crs: _Crs = None,
    origin: options.Origin = None,
    frame: options.Frame = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the susceptibility, or the magnetisation in A/m, at each point in the input's order.

    A point in no cell gets an empty value.
    """
    jm.sample(
        model, points, columns=columns, ignore=ignore or (), height=height, crs=crs, frame=frame,
        origin=origin, out=out, overwrite=overwrite,
    )  # fmt: skip


def export(
    model: _Model,
    out: options.OutFile,
    data: Annotated[
        Path | None, typer.Option(help="For an observation file: a table of total-field anomalies.")
    ] = None,
    columns: options.Columns = None,
    crs: _Crs = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a model of cells for ParaView (.vtr) or for UBC's programs (.msh).

    With --data, it writes those in UBC's observation file (.obs), on the mesh's map.
    """
    written = jm.export(model, out, data=data, columns=columns, crs=crs, overwrite=overwrite)
    say(f"Wrote {', '.join(map(str, written))}.")
