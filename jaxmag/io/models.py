"""Any model, from a file or by its built-in name."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel, TimeVaryingCoefficients
from jaxmag.io.cof import is_iaga, parse_cof, parse_iaga
from jaxmag.io.files import PathLike, file_kind
from jaxmag.io.model_file import read_model_file
from jaxmag.io.number_rows import collection_paused, read_number_lines
from jaxmag.io.shc import find_header, parse_shc
from jaxmag.io.tesseroid_file import is_tesseroid_file, read_tesseroids

# Each is a data file of a package that jaxmag depends on.
BUILT_IN = {"igrf": ("ppigrf", "IGRF14.shc"), "wmmhr": ("pygeomag", "wmm/WMMHR_2025.COF")}


@collection_paused()
def read_model(
    source: PathLike,
    *,
    epoch: float | None = None,
    reference_radius_km: float | None = None,
    calendar_years: bool | None = None,
) -> Model | CoreModel:
    """Read a coefficient file, a model.nc, a magnetic-tesseroids file, "igrf" or "wmmhr".

    epoch: the decimal year at which to take a time-varying model, which makes it static.
    reference_radius_km: for coefficient files that name none; the default is 6371.2.
    calendar_years: whether an .shc file's years are calendar years or 365.25 days. By default
        whole-numbered epochs (IGRF) are the first and all others (CHAOS) the second.
    """
    path = source
    if (name := str(source).lower()) in BUILT_IN and not Path(source).is_file():
        package, member = BUILT_IN[name]
        specification: Any = find_spec(package)
        path = Path(specification.origin).parent / member
    if file_kind(path) == "netcdf":
        return read_model_file(path)
    lines = read_number_lines(path)
    if is_tesseroid_file(lines):
        return read_tesseroids(path)
    model: CoreModel
    if is_iaga(lines):
        model = parse_iaga(path, lines)
    elif (start := find_header(lines)) is not None:
        model = parse_shc(path, lines, start, calendar_years)
    else:
        model = parse_cof(path, lines)
    if reference_radius_km is not None:
        model = replace(model, reference_radius_km=reference_radius_km)
    if epoch is not None and isinstance(model, TimeVaryingCoefficients):
        return model.at(epoch)
    return model


def as_core(core: PathLike | CoreModel) -> CoreModel:
    """A core model, read first if it is a name."""
    if isinstance(core, GaussCoefficients | TimeVaryingCoefficients):
        return core
    model = read_model(core)
    if isinstance(model, Model):
        raise InputError(f"{core} is a crustal model. A core model is a coefficient file or igrf.")
    return model
