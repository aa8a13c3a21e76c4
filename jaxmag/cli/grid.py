"""jaxmag grid: a model's field on a regular grid."""

from typing import Annotated

import typer

from jaxmag.cli import options
from jaxmag.cli.console import working


def grid(
    model: options.ModelName,
    out: options.OutFile,
    altitude: Annotated[float, typer.Option(help="In km above the reference sphere.")] = 0.0,
    spacing: Annotated[float, typer.Option(help="In degrees.")] = 1.0,
    degrees: options.Degrees = None,
    epoch: options.Epoch = None,
    reference_radius: options.Radius = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write b_r, b_theta and b_phi as CF netCDF. Outside a regional model they are missing."""
    from jaxmag.bases.gridding import field_grid
    from jaxmag.cli.runtime import configure
    from jaxmag.io.files import check_target
    from jaxmag.io.grids import write_grid
    from jaxmag.observations.data import COMPONENTS

    check_target(out, overwrite)
    configure()
    source = options.static_model(model, degrees, epoch, reference_radius)
    with working(f"Evaluating {model} at {altitude:g} km"):
        latitude, longitude, field = field_grid(source, altitude, spacing)
    names = ("radial (up)", "southward", "eastward")
    layers = {
        COMPONENTS[i]: (field[..., i], "nT", f"{name} magnetic field")
        for i, name in enumerate(names)
    }
    attributes = {"altitude_km": altitude, "radius_km": source.reference_radius_km + altitude}
    write_grid(out, latitude, longitude, layers, attributes, overwrite)
