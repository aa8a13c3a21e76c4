"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from jaxmag.workflows.settings.commands import EACH, TABLE_HELP

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A coefficient file, a model.nc, igrf or wmmhr.")
]
OutFile = Annotated[Path, typer.Option("--out", help="The file to write.")]
OutFolder = Annotated[Path, typer.Option("--out", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Degrees = Annotated[str | None, typer.Option(metavar="A:B", help="Use only these degrees.")]
Epoch = Annotated[float | None, typer.Option(help="Decimal year, for a model that varies in time.")]
Radius = Annotated[
    float | None,
    typer.Option(help="Reference radius in km, for a coefficient file that names none."),
]

Columns = Annotated[str | None, typer.Option(help=TABLE_HELP["columns"])]
Ignore = Annotated[list[str] | None, typer.Option(help=TABLE_HELP["ignore"])]
Height = Annotated[str | None, typer.Option(help=TABLE_HELP["height"])]
Crs = Annotated[str | None, typer.Option(help=TABLE_HELP["crs"])]
ColumnsOfEach = Annotated[list[str] | None, typer.Option(help=TABLE_HELP["columns"] + EACH)]
HeightOfEach = Annotated[list[str] | None, typer.Option(help=TABLE_HELP["height"] + EACH)]
CrsOfEach = Annotated[list[str] | None, typer.Option(help=TABLE_HELP["crs"] + EACH)]
Origin = Annotated[str | None, typer.Option(metavar="LAT,LON[,AZIMUTH]", help=TABLE_HELP["origin"])]
BaseLevel = Annotated[str | None, typer.Option(help=TABLE_HELP["base_level"])]
BaseLevelOfEach = Annotated[list[str] | None, typer.Option(help=TABLE_HELP["base_level"] + EACH)]
Body = Annotated[str | None, typer.Option(help=TABLE_HELP["body"])]
Planet = Annotated[float | None, typer.Option(help="In km, of another planet than the Earth.")]
Missing = Annotated[list[float] | None, typer.Option(help=TABLE_HELP["missing"])]
Frame = Annotated[str | None, typer.Option(help=TABLE_HELP["frame"])]
DateOrder = Annotated[str | None, typer.Option(help=TABLE_HELP["date_order"])]
