"""Delimited text, with the separator, header and comments found from the file itself."""

import csv
import io
import re

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.columns import LABELS, LATITUDES, ROLES, UNITS, Layout, split_name
from jaxmag.io.files import PathLike, read_lines
from jaxmag.io.table import Table

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENTS = ("#", "%", "//")
_LONGEST_PREAMBLE = 1000
_ANY_ROLE = {spelling for spellings in ROLES.values() for spelling in spellings}
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eEdD][+-]?\d+)?")
_DATE_THEN_TIME = re.compile(r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}) +(\d{1,2}:\d\d)")


def read_text_table(path: PathLike, layout: Layout) -> Table:
    """Read the table, and refuse it if any row has another number of fields than the header."""
    lines = read_lines(path)
    if layout.ordered:
        first, separator, names = _first_row(path, lines, layout.ordered)
    else:
        first, separator, names = _header(path, lines, layout)
    header_text = lines[first - 1].strip() if not layout.ordered else None
    # Most rows are told from blanks, comments and headers by their first character.
    plain = set("-0123456789") - {(header_text or "")[:1]}
    numbers = [
        number
        for number, line in enumerate(lines[first:], start=first + 1)
        if line[:1] in plain
        or line.strip(' \t,;|"')
        and not line.lstrip(' \t"').startswith(_COMMENTS)
        and line.strip() != header_text
    ]
    rows = [lines[number - 1] for number in numbers]
    units = {name: split_name(name)[1] for name in names}
    if rows and _is_unit_row(fields := _split(rows[0], separator)):
        given = (UNITS.get(field.lower().strip("[]() "), "") for field in fields)
        units |= {name: unit for name, unit in zip(names, given, strict=False) if unit}
        rows, numbers = rows[1:], numbers[1:]
    if not rows:
        raise InputError(f"{path}: there is a header but no data.")
    if separator == " " and len(_split(rows[0], " ")) > len(names):
        rows = [_DATE_THEN_TIME.sub(r"\1T\2", row) for row in rows]

    kept = [index for index, name in enumerate(names) if name]
    if len({names[index] for index in kept}) < len(kept):
        twice = next(name for name in names if name and names.count(name) > 1)
        raise InputError(
            f"{path}, line {first}: {twice!r} appears twice. Name the columns in order "
            "with --columns."
        )
    width = len(names) if layout.ordered else kept[-1] + 1
    text = "\n".join(_evened(path, rows, numbers, separator, width))
    # Commas inside fields may be decimal, and pandas must not guess at those.
    as_text = '"' in text or "," in text and separator != ","
    is_label = [
        any(
            split_name(names[index])[0] in ROLES[role] or names[index] == layout.named.get(role)
            for role in LABELS
        )
        for index in kept
    ]
    frame = pd.read_csv(
        io.StringIO(text),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        names=range(width),
        usecols=kept,
        dtype={i: str for i, label in zip(kept, is_label, strict=True) if label or as_text},
        keep_default_na=False,
        na_values=[""],
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    line_numbers = np.array(numbers)
    columns = _expand_vectors({names[index]: frame[index] for index in kept})
    return Table(str(path), columns, lambda row: f"line {line_numbers[row]}", units)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _evened(
    path: PathLike, rows: list[str], numbers: list[int], separator: str, width: int
) -> list[str]:
    """The rows, less the empty fields that spreadsheets leave past the last column."""
    for index, row in enumerate(rows):
        if separator != " " and '"' not in row and row.count(separator) == width - 1:
            continue
        fields = _split(row, separator)
        if len(fields) < width or any(map(str.strip, fields[width:])) or row.count('"') % 2:
            cause = (
                "The file is cut short or damaged"
                if len(fields) <= width
                else "Is there a decimal comma, or a separator in a name"
            )
            raise InputError(
                f"{path}, line {numbers[index]}: {len(fields)} fields where {width} were expected. "
                f"{cause}{'.' if len(fields) <= width else '?'}"
            )
        if len(fields) > width:
            rows[index] = row.rsplit(separator, len(fields) - width)[0]
    return rows


def _header(path: PathLike, lines: list[str], layout: Layout) -> tuple[int, str, list[str]]:
    """The line that names the most known columns, up to the first row of numbers."""
    known = _ANY_ROLE | {split_name(name)[0] for name in layout.named.values()}
    best: tuple[int, int, str, list[str]] = (1, 0, "", [])
    for number, line in enumerate(lines[:_LONGEST_PREAMBLE], start=1):
        for separator in _SEPARATORS:
            text = line.lstrip("#%/ ")
            text = re.sub(r"\s+(?=[(\[])", "", text) if separator == " " else text
            names = [name.strip() for name in _split(text, separator)]
            score = sum(split_name(name)[0] in known for name in names)
            if score > best[0] or score == best[0] > 1 and number > best[1]:
                best = (score, number, separator, names)
        if (
            best[1]
            and number > best[1]
            and not line.lstrip().startswith(_COMMENTS)
            and _numeric_fields(line, best[2]) > 1
        ):
            break
    if not best[1]:
        raise InputError(
            f"{path}: found no header with columns such as {LATITUDES[1]}, longitude and "
            "radius_km. "
            "Name the columns with --columns."
        )
    return best[1:]


def _numeric_fields(line: str, separator: str) -> int:
    return sum(bool(_NUMERIC.fullmatch(field.strip())) for field in _split(line, separator))


def _first_row(path: PathLike, lines: list[str], roles: list[str]) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        for separator in _SEPARATORS:
            count = len(_split(line, separator))
            is_row = count >= len(roles) and _numeric_fields(line, separator) >= max(
                3, len(roles) / 2
            )
            # With spaces between the fields, commas are decimal.
            is_split_number = (
                separator == "," and re.search(r"\d +[-+]?\d+,", line) and "." not in line
            )
            if is_row and not is_split_number and not line.lstrip().startswith(_COMMENTS):
                return index, separator, roles + [""] * (count - len(roles))
    raise InputError(f"{path}: no row has the {len(roles)} fields that --columns names.")


def _is_unit_row(fields: list[str]) -> bool:
    units = [field.lower().strip("[]() ") in UNITS for field in fields]
    return any(units) and not any(_NUMERIC.match(field.strip()) for field in fields)


def _expand_vectors(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """VirES writes a vector as one cell, {N;E;C}."""
    expanded = {}
    for name, column in columns.items():
        is_text = pd.api.types.is_string_dtype(column)
        if not (is_text and "nec" in name.lower() and column.str.startswith("{").any()):
            expanded[name] = column
            continue
        parts = column.str.extract(r"^\{([^;]*);([^;]*);([^;]*)\}\s*$")
        # A cell that is no vector is kept whole, so that it is reported or read as missing.
        expanded |= {f"{name}_{axis}": parts[i].fillna(column) for i, axis in enumerate("NEC")}
    return expanded
