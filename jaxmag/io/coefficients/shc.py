"""The .shc format of DTU Space and ESA."""

import numpy as np

from jaxmag.bases.model import FieldModel
from jaxmag.errors import InputError
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.gauss import GaussCoefficients, vector_order
from jaxmag.harmonics.legendre import MAX_DEGREE
from jaxmag.harmonics.time_varying import CoreModel, TimeVaryingCoefficients
from jaxmag.io.coefficients.rows import snapshots, stated_radius_km
from jaxmag.io.files import PathLike, write_text
from jaxmag.io.number_rows import Line, fault

# This many coefficients take 800 MB. A damaged header that asks for more is refused before anything
# is allocated.
_MOST_VALUES = 10**8


def find_header(lines: list[Line]) -> int | None:
    """Return the index of the line `nmin nmax ntimes order step`, or None if this is no .shc."""
    numeric = [i for i, line in enumerate(lines[:500]) if line.numbers]
    if len(numeric) < 2 or not _is_header(lines[numeric[0]]):
        return None
    # A table of n m g h gdot hdot starts with order 0, where a header has its highest degree.
    return numeric[0] if lines[numeric[0]].numbers[1] > 0 else None  # type: ignore[index]


def _is_header(line: Line) -> bool:
    numbers = line.numbers or []
    return len(numbers) in (5, 7) and all(value.is_integer() for value in numbers[:5])


def parse_shc(
    path: PathLike, lines: list[Line], start: int, calendar_years: bool | None
) -> CoreModel:
    """Read one block, or several that hold further degrees."""
    radius_km = stated_radius_km(path, lines[:start])
    rows = [line for line in lines[start:] if not line.is_comment]
    blocks = []
    while rows:
        block, rows = _block(path, rows, radius_km, calendar_years)
        blocks.append(block)
    model, *others = sorted(blocks, key=lambda block: isinstance(block, GaussCoefficients))
    for other in others:
        if not isinstance(other, GaussCoefficients):
            raise InputError(f"{path}: only one block of an .shc file may vary in time.")
        model = model + other
    return model


def _block(
    path: PathLike, rows: list[Line], radius_km: float, calendar_years: bool | None
) -> tuple[CoreModel, list[Line]]:
    header = rows[0]
    if not _is_header(header) or len(rows) < 2:
        raise fault(path, header, "this is past the degrees that the header gives")
    lowest, highest, times, order, step = (int(value) for value in (header.numbers or [])[:5])
    if not (0 <= lowest <= highest <= MAX_DEGREE and 0 < 2 * times * highest**2 <= _MOST_VALUES):
        limits = f"degree {MAX_DEGREE:,} and {_MOST_VALUES:,} values"
        raise fault(path, header, f"this header is impossible, or beyond the limits of {limits}")
    years = np.array(rows[1].numbers or [])
    if len(years) != times or (
        times > 1 and not (np.all(np.diff(years) > 0) and 1 <= years[0] <= years[-1] < 9999)
    ):
        raise fault(path, rows[1], f"expected {times} decimal years in rising order")
    end = 2 + (highest + 1) ** 2 - lowest**2
    for line in rows[2:end]:
        if not line.numbers or len(line.numbers) != times + 2:
            raise fault(path, line, f"expected a degree, an order and {times} value(s)")
    terms = np.array([line.numbers for line in rows[2:end]])
    if len(terms) and not np.any(terms[:, 1] < 0):
        # Some files give h by repeating the order of the g above it, with no minus sign.
        terms[1:, 1] *= np.where(np.all(terms[1:, :2] == terms[:-1, :2], axis=1), -1, 1)
    values = snapshots(path, rows[2:end], terms, (lowest, highest))
    if times == 1:
        return GaussCoefficients(values[0], reference_radius_km=radius_km), rows[end:]
    if not (1 <= order <= times and step >= 0):
        raise fault(path, header, f"{times} snapshots cannot make pieces of order {order}")
    if calendar_years is None:
        calendar_years = bool(np.all(years == np.round(years)))
    days, step = days_from_year(years, calendar=calendar_years), step or max(order - 1, 1)
    model = TimeVaryingCoefficients(
        values, days, order=order, step=step, reference_radius_km=radius_km
    )
    return model, rows[end:]


def write_shc(
    path: PathLike,
    model: FieldModel,
    *,
    epoch: float = 2000.0,
    comment: str = "",
    overwrite: bool = False,
) -> None:
    """Write Gauss coefficients in full precision, in the order that ChaosMagPy relies on.

    Args:
        path: The file.
        model: Any static global model.
        epoch: The decimal year for the header.
        comment: Lines for the header.
        overwrite: Whether to replace an existing file.

    Example:
        >>> crust = jm.read_model("wmmhr", epoch=2025).band(16, 18)
        >>> jm.write_shc("crust.shc", crust)
        >>> jm.read_model("crust.shc").degree
        18
    """
    if isinstance(model, TimeVaryingCoefficients):
        raise InputError("Only static models are written. Pick an epoch with model.at(year).")
    model = model.to_gauss()
    lines = [f"# reference radius: {model.reference_radius_km!r} km"]
    lines += [f"# {line}" for line in comment.splitlines()]
    lines += [f"1 {model.degree} 1 1 1", f"{epoch:.4f}"]
    is_h, degrees, orders = vector_order(1, model.degree)
    rows = zip(
        degrees,
        np.where(is_h, -orders, orders),
        np.asarray(model.to_vector()).tolist(),
        strict=True,
    )
    lines += [f"{n:4d} {m:5d} {value!r:>24}" for n, m, value in rows]
    write_text(path, "\n".join(lines) + "\n", overwrite)
