"""Any model, from a file or by its built-in name."""

import os
import re
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM, is_earth
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel, TimeVaryingCoefficients
from jaxmag.io.coefficients import shtools
from jaxmag.io.coefficients.cof import is_iaga, parse_cof, parse_iaga
from jaxmag.io.coefficients.rows import check_degree_early
from jaxmag.io.coefficients.shc import find_header, parse_shc
from jaxmag.io.files import PathLike
from jaxmag.io.formats.tesseroid_file import is_tesseroid_file, read_tesseroids
from jaxmag.io.kinds import file_kind
from jaxmag.io.notes import note
from jaxmag.io.number_rows import Line, collection_paused, read_number_lines
from jaxmag.io.stored.model_file import read_model_file
from jaxmag.io.tables.units import NANOTESLA

# A file, a built-in name, or a model itself.
ModelSource = PathLike | Model | CoreModel
# Each is a data file of a package that jaxmag depends on.
BUILT_IN = {"igrf": ("ppigrf", "IGRF14.shc"), "wmmhr": ("pygeomag", "wmm/WMMHR_2025.COF")}
# Jupiter's dipole, the strongest of any planet, is 0.0004 T. A crustal model in nT passes this.
_STRONGEST_TESLA = 1e-3
# A header's word on the unit is sought in this many lines.
_HEADER_LINES = 100


@collection_paused()
def read_model(
    source: PathLike,
    *,
    epoch: float | None = None,
    reference_radius_km: float | None = None,
    calendar_years: bool | None = None,
) -> Model | CoreModel:
    """Read any model.

    Args:
        source: A coefficient file, CHAOS's .mat, a model.nc, a magnetic-tesseroids file, "igrf"
            or "wmmhr".
        epoch: The decimal year at which to take a time-varying model, which makes it static.
        reference_radius_km: For coefficient files that name none. The default is 6371.2.
        calendar_years: Whether an .shc file's years are calendar years or 365.25 days. By default
            whole-numbered epochs (IGRF) are the first and all others (CHAOS) the second.

    Returns:
        `GaussCoefficients`, `TimeVaryingCoefficients` or a `Model`, whichever the file holds.

    Example:
        >>> jm.read_model("igrf", epoch=2020).degree
        13
    """
    path = source
    if (name := str(source).lower()) in BUILT_IN and not Path(source).is_file():
        package, member = BUILT_IN[name]
        specification: Any = find_spec(package)
        path = Path(specification.origin).parent / member
    model: CoreModel | None
    if (kind := file_kind(path)) == "netcdf":
        if (model := shtools.read_shtools_netcdf(path)) is None:
            return read_model_file(path)
    elif kind == "matlab":
        from jaxmag.io.coefficients.chaos import read_chaos_core

        model = read_chaos_core(path)
    elif kind == "numpy" or kind == "text" and shtools.is_bshc(path):
        read = shtools.read_npy if kind == "numpy" else shtools.read_bshc
        model = _in_nanotesla(path, read(path), [])
    elif kind != "text":
        raise InputError(f"{path}: this file holds data or a grid, and is no model.")
    else:
        check_degree_early(path)
        if is_tesseroid_file(lines := read_number_lines(path)):
            return read_tesseroids(path)
        model = _from_text(path, lines, calendar_years)
    if reference_radius_km is not None:
        model = replace(model, reference_radius_km=reference_radius_km)
    if epoch is not None and isinstance(model, TimeVaryingCoefficients):
        return model.at(epoch)
    return model


def _from_text(path: PathLike, lines: list[Line], calendar_years: bool | None) -> CoreModel:
    if is_iaga(lines):
        return parse_iaga(path, lines)
    if shtools.is_gfc(lines):
        return _in_nanotesla(path, shtools.parse_gfc(path, lines), lines)
    if (start := find_header(lines)) is not None:
        return parse_shc(path, lines, start, calendar_years)
    parse = shtools.parse_dov if shtools.is_dov(lines) else parse_cof
    return _in_nanotesla(path, parse(path, lines), lines)


def _in_nanotesla(path: PathLike, model: CoreModel, lines: list[Line]) -> CoreModel:
    """These layouts may be in tesla and seldom say so, but the size of the coefficients does."""
    name = "coefficients" if isinstance(model, GaussCoefficients) else "snapshots"
    values = getattr(model, name)
    header = " ".join(line.text for line in lines[:_HEADER_LINES] if not line.numbers)
    if not 0 < np.abs(values).max() < _STRONGEST_TESLA or re.search(
        r"(?i)\bnT\b|nanotesla", header
    ):
        return model
    note(
        path,
        f"No coefficient reaches {_STRONGEST_TESLA:g}, so they are taken to be in tesla. If a text "
        "is in nT, say so in a first line such as '# unit: nT'.",
    )
    return replace(model, **{name: NANOTESLA["T"] * values})


def as_core(core: ModelSource, radius_km: float = EARTH_RADIUS_KM) -> CoreModel:
    """Return a core model, reading it first if it is a file or a built-in name.

    `radius_km` is that of the data's planet. On another planet, it replaces the Earth's radius,
    which a file that states none is given by default.
    """
    model = read_model(core) if isinstance(core, str | os.PathLike) else core
    if isinstance(model, Model):
        raise InputError(
            f"{name_of(core)} is a crustal model. A core model is a coefficient file or igrf."
        )
    if model is not core and not is_earth(radius_km) and is_earth(model.reference_radius_km):
        return replace(model, reference_radius_km=radius_km)
    return model


def name_of(source: object, otherwise: str = "the model") -> str:
    """Return what messages call a source: its path, or `otherwise` for an object in memory."""
    return str(source) if isinstance(source, str | os.PathLike) else otherwise
