"""Arguments that several commands share, and how they are read."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmag.cli.console import say
from jaxmag.errors import InputError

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

TABLE_HELP = {
    "columns": "Name columns as role=NAME,... or give all the roles in order, with - to skip one.",
    "missing": "A number that marks a missing value. Repeat it for more.",
    "frame": "geodetic or geocentric: how to read a latitude that comes with a height.",
    "date_order": "dmy or mdy, for dates such as 01/02/2020.",
}
Columns = Annotated[str | None, typer.Option(help=TABLE_HELP["columns"])]
Missing = Annotated[list[float] | None, typer.Option(help=TABLE_HELP["missing"])]
Frame = Annotated[str | None, typer.Option(help=TABLE_HELP["frame"])]
DateOrder = Annotated[str | None, typer.Option(help=TABLE_HELP["date_order"])]

_DEFAULT_EPOCH = 2025.0


def parse_band(text: str) -> tuple[int, int]:
    """The degrees A:B."""
    match = re.fullmatch(r"\s*(\d{1,6})\s*[:-]\s*(\d{1,6})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--degrees needs A:B with 1 <= A <= B, such as 16:133, not {text!r}.")
    return int(match[1]), int(match[2])


def in_band(model: Any, name: str, degrees: str | None) -> Any:
    """The model, as Gauss coefficients of only these degrees if any are given."""
    if degrees is None:
        return model
    lowest, highest = parse_band(degrees)
    if not hasattr(model, "band"):
        return model.to_gauss(highest).band(lowest, highest)
    if lowest > model.degree:
        raise InputError(f"{name} ends at degree {model.degree}, below the band {degrees}.")
    if highest > model.degree:
        say(f"{name} ends at degree {model.degree}.")
    return model.band(lowest, min(highest, model.degree))


def at_epoch(model: Any, name: str, epoch: float | None) -> Any:
    """A static model. With no epoch, it says which one it takes."""
    if not hasattr(model, "at"):
        return model
    if (model.snapshots == model.snapshots[0]).all():
        return model.at(model.span[0])
    if epoch is None:
        epoch = min(max(_DEFAULT_EPOCH, model.span[0]), model.span[1])
        say(f"{name} varies in time. Taking it at {epoch:.1f}; --epoch picks another year.")
    return model.at(epoch)


def static_model(
    name: str,
    degrees: str | None = None,
    epoch: float | None = None,
    radius_km: float | None = None,
) -> Any:
    """Read MODEL, at one epoch and within a band."""
    from jaxmag.io.models import read_model

    model = in_band(read_model(name, reference_radius_km=radius_km), name, degrees)
    return at_epoch(model, name, epoch)


def crustal_model(name: str, degrees: str | None = None, radius_km: float | None = None) -> Any:
    """Read MODEL. With no band given, coefficients of the Earth lose their core degrees."""
    from jaxmag.geometry.bodies import EARTH_RADIUS_KM
    from jaxmag.io.models import read_model
    from jaxmag.observations.core_field import CORE_DEGREE

    if degrees is not None:
        return static_model(name, degrees, radius_km=radius_km)
    model: Any = read_model(name, reference_radius_km=radius_km)
    if hasattr(model, "band") and model.reference_radius_km == EARTH_RADIUS_KM:
        if model.degree <= CORE_DEGREE:
            raise InputError(
                f"{name} has no crustal degrees, which start at 16. --degrees picks others."
            )
        model = model.band(CORE_DEGREE + 1, model.degree)
    return at_epoch(model, name, None)


def read_static_band(
    name: str, lowest: int, highest: int, epoch: float | None, radius_km: float | None
) -> Any:
    """Gauss coefficients of MODEL in a band that must lie wholly within it."""
    from jaxmag.io.models import read_model

    model: Any = read_model(name, reference_radius_km=radius_km)
    if highest > getattr(model, "degree", highest):
        raise InputError(
            f"{name} ends at degree {model.degree}, so the band {lowest}:{highest} lies beyond it."
        )
    return at_epoch(in_band(model, name, f"{lowest}:{highest}"), name, epoch)


def parse_range(flag: str, text: str | None) -> tuple[float, float] | None:
    """A:B as two numbers. A single number stands for both."""
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":") if ":" in text else [text, text])
    except ValueError:
        raise InputError(f"{flag} takes a number or A:B, not {text!r}.") from None
    return low, high
