"""The other layouts that pyshtools reads: dov, bshc, NumPy, netCDF and ICGEM's gfc."""

import io
import re
import struct
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.gradient import valid_terms
from jaxmag.harmonics.legendre import MAX_DEGREE
from jaxmag.io.coefficients.rows import check_stated_degree, snapshots, stated_radius_km
from jaxmag.io.files import PathLike, opened, read_bytes
from jaxmag.io.netcdf import read_groups
from jaxmag.io.number_rows import Line, fault, to_numbers
from jaxmag.io.tables.units import NANOTESLA, unit_from

# Coefficients of another normalisation are multiplied by sqrt((2n + 1) / this) to be Schmidt's.
_NORMALISATIONS = {"4pi": 1.0, "fully_normalized": 1.0, "ortho": 4 * np.pi}


def is_dov(lines: list[Line]) -> bool:
    """Whether rows of a degree, an order and a value give h by a negative order."""
    return any(
        len(numbers := line.numbers or []) in (3, 4) and 0 < -numbers[1] <= numbers[0]
        for line in lines[:500]
    )


def parse_dov(path: PathLike, lines: list[Line]) -> GaussCoefficients:
    """Rows of n m value, with any uncertainty after them."""
    first = next(
        (i for i, line in enumerate(lines) if len(n := line.numbers or []) >= 3 and n[1] == 0), 0
    )
    rows = [line for line in lines[first:] if not line.is_comment]
    for line in rows:
        if len(line.numbers or []) != len(rows[0].words) or len(line.words) not in (3, 4):
            raise fault(path, line, "expected a degree, an order and a value")
    values = snapshots(path, rows, np.array([line.numbers for line in rows])[:, :3])[0]
    check_stated_degree(path, lines[:first], values.shape[1] - 1)
    return GaussCoefficients(values, reference_radius_km=stated_radius_km(path, lines[:first]))


def is_gfc(lines: list[Line]) -> bool:
    """Whether the header ends as ICGEM's do."""
    return any(line.text.strip().lower().startswith("end_of_head") for line in lines[:2000])


def parse_gfc(path: PathLike, lines: list[Line]) -> GaussCoefficients:
    """Keywords, and then rows of gfc n m g h."""
    end = next(i for i, line in enumerate(lines) if is_gfc([line]))
    header = {
        line.words[0].lower(): line.words[1].lower() for line in lines[:end] if line.words[1:]
    }
    if "magnet" not in header.get("product_type", "magnetic_field"):
        raise InputError(
            f"{path}: this is a model of {header['product_type']}, not a magnetic one."
        )
    rows, terms = [], []
    for line in (line for line in lines[end + 1 :] if not line.is_comment):
        numbers = to_numbers(line.words[1:5]) or []
        if line.words[0].lower() != "gfc" or len(numbers) != 4 or numbers[1] < 0:
            raise fault(path, line, "expected gfc n m g h, since only static models are read")
        n, m, g, h = numbers
        terms += [[n, m, g], [n, -m, h]] if m else [[n, m, g]]
        rows += [line] * (2 if m else 1)
    values = snapshots(path, rows, np.array(terms))[0]
    if to_numbers([header.get("max_degree", "")]) not in (None, [values.shape[1] - 1]):
        raise InputError(f"{path}: the rows end before max_degree. The file is cut short.")
    if "norm" not in header:
        raise InputError(
            f"{path}: the header names no norm. The format's default is fully_normalized, and "
            "that of magnetic models is schmidt. Add the line 'norm schmidt' or the other."
        )
    radius_m = to_numbers([header.get("radius", "")])
    return _model(path, _as_schmidt(path, values, header["norm"]), radius_m and radius_m[0])


def is_bshc(path: PathLike) -> bool:
    """Whether a file starts with a lowest and a highest degree as two floats."""
    with opened(path) as stream:
        start = stream.read(16)
    lowest, highest = struct.unpack("<2d", start) if len(start) == 16 else (1.0, 0.0)
    return (
        0 <= lowest <= highest < 1e6
        and highest >= 1
        and lowest.is_integer()
        and highest.is_integer()
    )


def read_bshc(path: PathLike) -> GaussCoefficients:
    """All g and then all h, by degree and order, as 8-byte floats."""
    with opened(path) as stream:
        lowest, highest = map(int, struct.unpack("<2d", stream.read(16)))
    _check_degree(path, highest)
    n, m = (index[lowest * (lowest + 1) // 2 :] for index in np.tril_indices(highest + 1))
    if len(content := read_bytes(path)) != 16 * (1 + len(n)):
        raise InputError(
            f"{path}: this is not all of degree {highest}. It is cut short or damaged."
        )
    values = np.zeros((2, highest + 1, highest + 1))
    values[:, n, m] = np.frombuffer(content, "<f8", offset=16).reshape(2, -1)
    return _model(path, values, None)


def read_npy(path: PathLike) -> GaussCoefficients:
    """An array [g or h, n, m]."""
    readers = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
    try:
        with opened(path) as stream:
            shape, _, dtype = readers[np.lib.format.read_magic(stream)[0]](stream)
        is_model = len(shape) == 3 and shape[0] == 2 and shape[1] == shape[2] and dtype.kind == "f"
        if is_model and shape[1] <= MAX_DEGREE + 1:
            values = np.load(io.BytesIO(read_bytes(path)))
    except Exception:  # NumPy parses the header as Python, and fails in many ways on damage
        raise InputError(f"{path}: the NumPy file is cut short or damaged.") from None
    if not is_model:
        raise InputError(f"{path}: expected floats [2, degree + 1, degree + 1], not {shape}.")
    _check_degree(path, shape[1] - 1)
    return _model(path, values, None)


def read_shtools_netcdf(path: PathLike) -> GaussCoefficients | None:
    """One matrix has g in its lower triangle and h in its upper. Other files give None."""
    matrix: Any = read_groups(path, lambda group: group[[n for n in group if n == "coeffs"]]).get(
        "/", {}
    )
    if (matrix := matrix.get("coeffs")) is None or matrix.dims != ("degree", "order"):
        return None
    stated, size = matrix.attrs, matrix.shape[0]
    _check_degree(path, size - 1)
    h = np.roll(np.triu(matrix.values, 1), 1, axis=0).T
    values = _as_schmidt(path, np.stack([np.tril(matrix.values), h]), stated.get("normalization"))
    if stated.get("csphase") == -1:
        values = values * (-1.0) ** np.arange(size)
    if (unit := unit_from(stated.get("units")) or "nT") not in NANOTESLA or "gm" in stated:
        raise InputError(f"{path}: these are no coefficients of a magnetic field in nT or T.")
    return _model(path, NANOTESLA[unit] * values, stated.get("r0"))


def _check_degree(path: PathLike, degree: int) -> None:
    if not 1 <= degree <= MAX_DEGREE:
        raise InputError(
            f"{path}: its degree is {degree:,}, and the limits are 1 and {MAX_DEGREE:,}."
        )


def _as_schmidt(path: PathLike, values: Array, norm: object) -> Array:
    if norm is None or re.search("(?i)schmidt", str(norm)):
        return values
    if norm not in _NORMALISATIONS:
        raise InputError(
            f"{path}: the normalisation {norm!r} is not read. Convert it to Schmidt's."
        )
    degrees = np.arange(values.shape[1])[:, None]
    return values * np.sqrt((2 * degrees + 1) / _NORMALISATIONS[str(norm)])


def _model(path: PathLike, values: Array, radius_m: Any) -> GaussCoefficients:
    if not np.all(np.abs(values) < 1e30):
        raise InputError(f"{path}: a coefficient is not finite. The file is damaged.")
    if radius_m is not None and not 0 < radius_m < np.inf:
        raise InputError(f"{path}: the reference radius cannot be {radius_m} m.")
    values = np.where(valid_terms(values.shape[1] - 1), values, 0).astype(float)
    return GaussCoefficients(
        values, reference_radius_km=radius_m / 1000 if radius_m else EARTH_RADIUS_KM
    )
