"""Coefficient tables: rows of `n m g h` and more under any header, and the IAGA table."""

import re
from itertools import pairwise

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel, TimeVaryingCoefficients
from jaxmag.io.coefficients.rows import check_stated_degree, snapshots, stated_radius_km
from jaxmag.io.files import PathLike
from jaxmag.io.notes import note
from jaxmag.io.number_rows import Line, fault, to_numbers

# Rates of change are published for five years ahead.
_FORECAST_YEARS = 5
# Matches the name of a column of rates of change, such as gdot or dg/dt.
_RATE = re.compile(r"dot|sv|rate|/d?t|/y")
# Matches the name of a column of uncertainties.
_SIGMA = re.compile(r"sig|unc|err|std|^s[gh]|^[gh]_?s")
# A row has n, m, g and h, and then up to three pairs of rates or uncertainties.
_WIDTHS = (4, 6, 8, 10)


def parse_cof(path: PathLike, lines: list[Line]) -> CoreModel:
    """A static model, or one that is linear in time between its epochs and after the last."""
    lines = [_without_label(line) for line in lines]
    first = next((i for i, line in enumerate(lines) if _starts_table(line)), len(lines))
    header, rows = lines[:first], [line for line in lines[first:] if not line.is_comment]
    rows = [line for line in rows if not re.fullmatch("9{6,}", "".join(line.words))]
    heads = [i for i, line in enumerate(rows) if not line.numbers and _epoch([line])]
    blocks = [(header, rows[: heads[0]] if heads else rows)]
    blocks += [
        ([rows[start]], rows[start + 1 : end]) for start, end in pairwise([*heads, len(rows)])
    ]
    radius_km, tables = stated_radius_km(path, header), [_table(path, *block) for block in blocks]
    has_rates = len(tables[-1]) > 1 and bool(tables[-1][1].any())
    if len(tables) == 1 and not has_rates:
        return GaussCoefficients(tables[0][0], reference_radius_km=radius_km)
    years = [_epoch(head) or np.nan for head, _ in blocks]
    if np.isnan(years[0]):
        raise InputError(
            f"{path}: the rows have rates of change, but no header line starts with the epoch. If "
            "those columns are uncertainties, name them so in a line above the rows."
        )
    if np.any(wrong := np.diff(years) <= 0):
        raise fault(path, blocks[np.argmax(wrong) + 1][0][0], "the epochs must rise")
    values = [table[0] for table in tables]
    if has_rates:
        values.append(tables[-1][0] + _FORECAST_YEARS * tables[-1][1])
        years.append(years[-1] + _FORECAST_YEARS)
    size = max(part.shape[1] for part in values)
    padded = [np.pad(v, [(0, 0), *[(0, size - v.shape[1])] * 2]) for v in values]
    return TimeVaryingCoefficients(
        np.stack(padded), days_from_year(years), reference_radius_km=radius_km
    )


def _without_label(line: Line) -> Line:
    """Remove the model's name and the count with which Geomag 7.0 ends each row.

    That format also lets n and m touch, so they are separated here.
    """
    if line.numbers or len(line.words) not in (7, 8) or not line.words[-1].isdigit():
        return line
    words = line.words[:-2]
    if len(words) == 5 and words[0].isdigit() and len(words[0]) == 4:
        words = [words[0][:2], words[0][2:], *words[1:]]
    numbers = to_numbers(words)
    return line._replace(words=words, numbers=numbers) if len(numbers or []) == 6 else line


def _epoch(header: list[Line]) -> float | None:
    """The year that starts a line, or that follows the model's name in Geomag 7.0."""
    for line in header:
        is_named = len(line.words) >= 9 and to_numbers(line.words[1:9]) and not line.numbers
        for year in to_numbers(line.words[1:2] if is_named else line.words[:1]) or []:
            if 1500 < year < 2500:
                return year
    return None


def _table(path: PathLike, header: list[Line], rows: list[Line]) -> Array:
    """Read one epoch's rows as an array [values or rates, g or h, n, m]. Rates may be absent."""
    width, table = max((len(line.words) for line in rows[:3]), default=4), []
    for line in rows:
        numbers = line.numbers or []
        if len(numbers) == width // 2 + 1 and numbers[1] == 0:
            numbers = numbers[:2] + [part for value in numbers[2:] for part in (value, 0.0)]
        if len(numbers) != width or width not in _WIDTHS or numbers[1] < 0:
            more = f", and {width - 4} rates or uncertainties" if width in _WIDTHS[1:] else ""
            raise fault(path, line, f"expected n m g h{more}")
        table.append(numbers)
    pairs = np.reshape(table, (-1, width // 2, 2))
    if width > 4:
        pairs = pairs[:, [0, 1, *_rates(path, header, pairs)]]
    has_h = np.flatnonzero(pairs[:, 0, 1])
    g, h = (
        np.hstack([pairs[:, 0], pairs[:, 1:, 0]]),
        np.hstack([pairs[:, 0] * [1, -1], pairs[:, 1:, 1]]),
    )
    values = snapshots(path, rows + [rows[i] for i in has_h], np.vstack([g, h[has_h]]))
    check_stated_degree(path, header, values.shape[2] - 1)
    return values


def _rates(path: PathLike, header: list[Line], pairs: Array) -> list[int]:
    """Find the pair of columns that holds rates of change, as a list of one index or none.

    The columns' names decide if there are any. Otherwise the signs do, since an uncertainty is
    never negative.
    """
    count = pairs.shape[1]
    for line in reversed(header[-3:]):
        names = re.sub(r"\s*\[[^\]]*\]|\s+\([^)]*\)", "", line.text.lower()).strip("#%! ")
        words = re.split(r"[\s,;]+", names)
        if len(words) == 2 * count and words[0] in ("n", "l", "degree"):
            if _SIGMA.search(words[3]):
                raise fault(path, line, "expected g and h to come before their uncertainties")
            kinds = [(_SIGMA.search(word), _RATE.search(word)) for word in words[4::2]]
            if all(map(any, kinds)):
                rates = [2 + i for i, (is_sigma, _) in enumerate(kinds) if not is_sigma]
                if len(rates) < len(kinds):
                    note(path, "The columns of uncertainties are not used.")
                return rates[:1]
    signed = [index for index in range(2, count) if np.any(pairs[:, index] < 0)]
    # Columns with no negative value still count as rates if they are all zero, or if a dated
    # table has so few rows that its rates may all be positive by chance.
    if not signed and (not pairs[:, 2].any() or len(pairs) < 5 and _epoch(header)):
        return [2]
    if count > 3 or not signed:
        note(path, "Columns after g and h that are never negative are taken as uncertainties.")
    return signed[:1]


def _starts_table(line: Line) -> bool:
    numbers = line.numbers or []
    return len(numbers) >= 3 and numbers[0].is_integer() and numbers[1] == 0 and numbers[0] < 1900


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
