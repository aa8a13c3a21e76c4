"""Delimited text, with the separator, header and comments found from the file itself."""

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.cuts import check_last_value
from jaxmag.io.files import PathLike
from jaxmag.io.tables import fixed_width, geosoft
from jaxmag.io.tables.columns import LABELS, is_known, role_of, split_name
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.plain_rows import parsed, plain_rows
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.units import is_unit, unit_from

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_COMMENTS = ("#", "%", "/")
# The header is sought in this many lines. Each is tried with every separator, so a much larger
# number would make a file with no header slow to refuse.
_LONGEST_PREAMBLE = 1000
# Those lines are taken from this much of the text, so that a huge file is not copied for them.
_HEAD_CHARACTERS = 2_000_000
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eEdD][+-]?\d+)?|\*")
_BRACKETED = re.compile(r"\s{0,20}[(\[][^()\[\]]{0,80}[)\]]")
_DATE_THEN_TIME = re.compile(r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}) +(\d{1,2}:\d\d)")


def text_table(path: PathLike, text: str, layout: Layout) -> Table:
    """Read the table, and refuse it if any row has another number of fields than the header."""
    head = text[:_HEAD_CHARACTERS].split("\n", _LONGEST_PREAMBLE)[:_LONGEST_PREAMBLE]
    if layout.ordered:
        first, separator, names = _first_row(path, head, layout.ordered)
    else:
        first, separator, names = _header(path, head, layout)
    kept = [index for index, name in enumerate(names) if name]
    if len({names[index] for index in kept}) < len(kept):
        twice = next(name for name in names if name and names.count(name) > 1)
        raise InputError(
            f"{path}, line {first}: {twice!r} appears twice. Name the columns in order "
            "with --columns."
        )
    width, types = len(names) if layout.ordered else kept[-1] + 1, _text_types(names, layout)
    table = Table(
        str(path), {}, lambda row: f"line {first + 1 + row}",
        {name: split_name(name)[1] for name in names},
        format=f"text, split by {_SEPARATORS[separator]}", is_ordered=bool(layout.ordered),
    )  # fmt: skip
    is_survey, frame, extra = geosoft.is_geosoft(head), None, {}
    if not is_survey:
        start = sum(len(line) + 1 for line in head[:first])
        frame = plain_rows(text, start, separator, width, types)
    if frame is None:
        lines = text.split("\n")
        header_text = None if layout.ordered else lines[first - 1].strip()
        numbers = _row_numbers(lines, first, header_text, is_survey)
        frame, numbers = _any_rows(table, lines, numbers, separator, names[:width], types)
        table.locate = lambda row: f"line {numbers[row]}"
        if is_survey:
            table.format, extra = "text, Geosoft XYZ", geosoft.headings(lines, numbers)
    table.columns = _expand_vectors({names[index]: frame[index] for index in kept})
    for role, column in extra.items():
        if role not in map(role_of, table.columns):
            table.assume(role, column)
    return table


def _text_types(names: list[str], layout: Layout) -> dict[int, Any]:
    """Choose the columns that must be read as text, to keep their leading zeros.

    They are labels, dates, and a time of day that stands beside a date.
    """
    told = {split_name(name)[0]: role_of(role) for role, name in layout.named.items()}
    roles = [told.get(split_name(name)[0]) or role_of(name) for name in names]
    has_day = bool({"date", "year"} & set(roles))
    return {
        index: str
        for index, role in enumerate(roles)
        if role in (*LABELS, "date") or role == "time" and has_day
    }


def _row_numbers(lines: list[str], first: int, header_text: str | None, is_survey: bool) -> Array:
    # Most rows are told from blanks, comments and headers by their first character.
    plain = set("-0123456789") - {(header_text or "")[:1]}
    comments = _COMMENTS if is_survey else ("#", "%", "//")
    numbers = [
        number
        for number, line in enumerate(lines[first:], start=first + 1)
        if line[:1] in plain
        or line.strip(' \t,;|"')
        and not line.lstrip(' \t"').startswith(comments)
        and line.strip() != header_text
        and not (is_survey and geosoft.LINE_MARK.fullmatch(line))
    ]
    return np.array(numbers, int)


def _any_rows(
    table: Table,
    lines: list[str],
    numbers: Array,
    separator: str,
    names: list[str],
    types: dict[int, Any],
) -> tuple[pd.DataFrame, Array]:
    """Read the rows on the lines with these `numbers`, however irregular they are.

    Returns the rows and their line numbers, without any row of units.
    """
    rows, width, path = [lines[number - 1] for number in numbers], len(names), table.source
    if rows and _is_unit_row(fields := _split(rows[0], separator)):
        given = map(unit_from, fields)
        table.units |= {name: unit for name, unit in zip(names, given, strict=False) if unit}
        rows, numbers = rows[1:], numbers[1:]
    if not rows:
        raise InputError(f"{path}: there is a header but no data.")
    if separator == " " and len(_split(rows[0], " ")) > width:
        rows = [_DATE_THEN_TIME.sub(r"\1T\2", row) for row in rows]
    elif separator == " " and (parted := fixed_width.parted(rows, width)):
        rows, table.format = parted, "text, of fixed widths"
    rows = _evened(path, rows, numbers, separator, width)
    if numbers[-1] == len(lines) and names[-1] and not lines[-1].endswith(('"', " ")):
        *above, last = (_split(row, separator)[width - 1] for row in rows[-50:])
        check_last_value(path, len(lines), last, above)
    text, kept = "\n".join(rows), [index for index, name in enumerate(names) if name]
    # Commas inside fields may be decimal, and pandas must not guess at those.
    if '"' in text or "," in text and separator != ",":
        types = dict.fromkeys(kept, str)
    frame = parsed(io.StringIO(text), separator, width, usecols=kept, dtype=types, low_memory=False)
    return frame, numbers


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
    path: PathLike, rows: list[str], numbers: Array, separator: str, width: int
) -> list[str]:
    """The rows, less the empty fields that spreadsheets leave past the last column."""
    for index, row in enumerate(rows):
        if separator != " " and '"' not in row and row.count(separator) == width - 1:
            continue
        fields = _split(row, separator)
        if len(fields) < width or any(map(str.strip, fields[width:])) or row.count('"') % 2:
            cause = "Is there a decimal comma, a separator in a name, or a column with no name?"
            if not re.search(r"\d", row):
                cause = "If this line is no row of data, start it with #."
            elif len(fields) <= width and index == len(rows) - 1:
                cause = "The file is cut short."
            elif len(fields) <= width:
                cause = "A value is absent with no mark in its place, or the line is damaged."
            raise InputError(
                f"{path}, line {numbers[index]}: {len(fields)} fields where {width} were expected. "
                f"{cause}"
            )
        if len(fields) > width:
            rows[index] = row.rsplit(separator, len(fields) - width)[0]
    return rows


def _header(path: PathLike, lines: list[str], layout: Layout) -> tuple[int, str, list[str]]:
    """Find the header: the line above the data that names the most known columns.

    Returns its line number, the separator and the columns' names.
    """
    told = {split_name(name)[0] for name in (*layout.named.values(), *layout.ignore)}
    best: tuple[int, int, str, list[str]] = (1, 0, "", [])
    for number, line in enumerate(lines, start=1):
        is_comment = line.lstrip().startswith(_COMMENTS)
        if best[1] and not is_comment and _numeric_fields(line, best[2]) > 1:
            break
        if not re.search("[A-Za-z]", line):
            continue
        for separator in _SEPARATORS:
            text = line.lstrip("#%/ ")
            text = _BRACKETED.sub(_joined_to_name, text) if separator == " " else text
            names = [name.strip() for name in _split(text, separator)]
            score = sum(is_known(name) or split_name(name)[0] in told for name in names[:500])
            if score > best[0] or score == best[0] > 1 and number > best[1]:
                best = (score, number, separator, names)
    if not best[1]:
        raise InputError(
            f"{path}: found no header with columns such as latitude, longitude and radius_km. "
            "Give the columns' roles in order, as in --columns longitude,latitude,height_m,-,"
            "total_field. An ASEG-GDF2 file needs its .dfn beside it."
        )
    return best[1:]


def _joined_to_name(unit: re.Match[str]) -> str:
    """A unit in brackets belongs to the name before it, whatever spaces it has."""
    return re.sub(r"\s+", "_", unit[0].strip())


def _numeric_fields(line: str, separator: str) -> int:
    line = fixed_width.parted_at_signs(line) if separator == " " else line
    return sum(bool(_NUMERIC.fullmatch(field.strip())) for field in _split(line, separator))


def _first_row(path: PathLike, lines: list[str], roles: list[str]) -> tuple[int, str, list[str]]:
    least = max(min(3, len(roles)), len(roles) / 2)
    for index, line in enumerate(lines):
        for separator in _SEPARATORS:
            shown = fixed_width.parted_at_signs(line) if separator == " " else line
            count = len(_split(shown, separator))
            is_row = count >= len(roles) and _numeric_fields(line, separator) >= least
            # With spaces between the fields, commas are decimal.
            is_split_number = (
                separator == "," and re.search(r"\d +[-+]?\d+,", line) and "." not in line
            )
            if is_row and not is_split_number and not line.lstrip().startswith(_COMMENTS):
                if separator == " " and "date" not in roles:
                    count -= len(_DATE_THEN_TIME.findall(line)) * (count > len(roles))
                while separator == " " and index and fixed_width.is_like(lines[index - 1], line):
                    index -= 1
                return index, separator, roles + [""] * (count - len(roles))
    raise InputError(f"{path}: no row has the {len(roles)} fields that --columns names.")


def _is_unit_row(fields: list[str]) -> bool:
    return any(map(is_unit, fields)) and not any(_NUMERIC.match(field.strip()) for field in fields)


def _expand_vectors(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Split what VirES writes in one cell: a vector as {N;E;C}, and CHAMP's flags as {1;2}."""
    expanded = {}
    for name, column in columns.items():
        axes = "NEC" if "nec" in name.lower() else "12" if "flags" in name.lower() else ""
        is_text = axes and pd.api.types.is_string_dtype(column.dtype)
        if not (is_text and column.astype(str).str.startswith("{").any()):
            expanded[name] = column
            continue
        parts = column.astype(str).str.extract(
            r"^\{" + ";".join(["([^;]*)"] * len(axes)) + r"\}\s*$"
        )
        # A cell that is no vector is kept whole, so that it is reported or read as missing.
        expanded |= {f"{name}_{axis}": parts[i].fillna(column) for i, axis in enumerate(axes)}
    return expanded
