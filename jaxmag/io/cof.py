"""Coefficient tables: rows of `n m g h [gdot hdot]` under any header, and the IAGA table."""

import re

import numpy as np

from jaxmag.errors import InputError
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel, TimeVaryingCoefficients
from jaxmag.io.coefficient_rows import snapshots, stated_radius_km
from jaxmag.io.files import PathLike
from jaxmag.io.number_rows import Line, fault, to_numbers

# Rates of change are published for five years ahead.
_FORECAST_YEARS = 5
_STATED_DEGREE = re.compile(r"^\W*(\d+)[\s;,]+max degree of internal", re.IGNORECASE)


def parse_cof(path: PathLike, lines: list[Line]) -> CoreModel:
    """A static model, or a linear one if the rows have rates and the header an epoch."""
    first = next((i for i, line in enumerate(lines) if _starts_table(line)), len(lines))
    header, rows = lines[:first], [line for line in lines[first:] if not line.is_comment]
    while rows and re.fullmatch("9{6,}", "".join(rows[-1].words)):
        rows.pop()
    width = max((len(line.words) for line in rows[:3]), default=4)
    table = []
    for line in rows:
        numbers = line.numbers or []
        if len(numbers) == width // 2 + 1 and numbers[1] == 0:
            numbers = numbers[:2] + [part for value in numbers[2:] for part in (value, 0.0)]
        if len(numbers) != width or width not in (4, 6) or numbers[1] < 0:
            raise fault(path, line, "expected n m g h" + " gdot hdot" * (width > 4))
        table.append(numbers)
    pairs = np.reshape(table, (-1, width // 2, 2))
    has_h = np.flatnonzero(pairs[:, 0, 1])
    g, h = (
        np.hstack([pairs[:, 0], pairs[:, 1:, 0]]),
        np.hstack([pairs[:, 0] * [1, -1], pairs[:, 1:, 1]]),
    )
    values = snapshots(path, rows + [rows[i] for i in has_h], np.vstack([g, h[has_h]]))
    for line in header:
        if (match := _STATED_DEGREE.search(line.text)) and int(match[1]) != values.shape[2] - 1:
            raise fault(path, line, f"the rows end at degree {values.shape[2] - 1}: cut short?")

    radius_km = stated_radius_km(header)
    if len(values) == 1 or not values[1].any():
        return GaussCoefficients(values[0], reference_radius_km=radius_km)
    epochs = [
        year for line in header for year in to_numbers(line.words[:1]) or [] if 1500 < year < 2500
    ]
    if not epochs:
        raise InputError(
            f"{path}: the rows have rates of change, but no header line starts with the epoch."
        )
    ends = np.stack([values[0], values[0] + _FORECAST_YEARS * values[1]])
    days = days_from_year([epochs[0], epochs[0] + _FORECAST_YEARS])
    return TimeVaryingCoefficients(ends, days, reference_radius_km=radius_km)


def _starts_table(line: Line) -> bool:
    numbers = line.numbers or []
    return len(numbers) >= 3 and numbers[0].is_integer() and numbers[1] == 0


def is_iaga(lines: list[Line]) -> bool:
    """Whether a header line starts with g/h."""
    return any(map(_is_iaga_header, lines[:100]))


def _is_iaga_header(line: Line) -> bool:
    return bool(line.words) and line.words[0].lower() == "g/h"


def parse_iaga(path: PathLike, lines: list[Line]) -> TimeVaryingCoefficients:
    """Rows of `g|h n m`, with a column for each epoch and a last column of rates."""
    start = next(i for i, line in enumerate(lines) if _is_iaga_header(line))
    years = to_numbers(lines[start].words[3:-1])
    if not years or not 1 <= min(years) <= max(years) < 9000:
        raise fault(path, lines[start], "expected the epochs after g/h n m")
    rows, terms = [line for line in lines[start + 1 :] if not line.is_comment], []
    for line in rows:
        kind, numbers = line.words[0].lower(), to_numbers(line.words[1:]) or []
        if kind not in ("g", "h") or len(numbers) != len(years) + 3:
            raise fault(path, line, f"expected g or h, n, m and {len(years) + 1} values")
        values = [*numbers[2:-1], numbers[-2] + _FORECAST_YEARS * numbers[-1]]
        terms.append([numbers[0], numbers[1] * (1 if kind == "g" else -1), *values])
    days = days_from_year([*years, years[-1] + _FORECAST_YEARS])
    return TimeVaryingCoefficients(snapshots(path, rows, np.array(terms)), days)
