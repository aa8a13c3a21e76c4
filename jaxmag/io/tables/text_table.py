"""The rows of a delimited text, however irregular they are."""

import io
import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.cuts import check_last_value
from jaxmag.io.files import Content, PathLike
from jaxmag.io.tables import fixed_width, geosoft
from jaxmag.io.tables.columns import role_of, split_name
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.plain_rows import LEAST_BYTES, parsed, plain_rows, text_types
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.text_header import (
    COMMENTS,
    DATE_THEN_TIME,
    NUMERIC,
    SEPARATORS,
    Header,
    find_header,
    split_fields,
)
from jaxmag.io.tables.units import is_unit, unit_from

#: The header is sought in this much of the text, so that a huge file is not copied for it.
HEAD_CHARACTERS = 2_000_000
# Geosoft's comments and first heading lie within this many lines.
_LINES_OF_GEOSOFT = 1000


def text_table(path: PathLike, text: str, layout: Layout) -> Table:
    """Read the table, and refuse it if any row has another number of fields than the header."""
    head = text[:HEAD_CHARACTERS]
    if len(text) > LEAST_BYTES and (quick := long_table(path, head, text.encode(), layout)):
        return quick
    header, lines, is_survey = find_header(path, head, layout), text.split("\n"), _is_geosoft(head)
    table, first, width = _empty_table(path, header, layout), header.lines, header.width
    header_text = None if layout.ordered else lines[first - 1].strip()
    numbers = _row_numbers(lines, first, header_text, is_survey)
    if header.is_ragged:
        lines = [
            header.separator.join(line.split(header.separator, width)[:width]) for line in lines
        ]
    types = text_types(header.roles(layout))
    frame, numbers = _any_rows(table, lines, numbers, header.separator, header.names[:width], types)
    table.locate = lambda row: f"line {numbers[row]}"
    table.columns = _named_columns(frame, header)
    if is_survey:
        table.format = "text, Geosoft XYZ"
        for role, column in geosoft.headings(lines, numbers).items():
            if role not in map(role_of, table.columns):
                table.assume(role, column)
    return table


def long_table(path: PathLike, head: str, content: Content, layout: Layout) -> Table | None:
    """Read a regular table from its bytes, which start with `head`. Any other gives None."""
    header = find_header(path, head, layout)
    if header.is_ragged or _is_geosoft(head):
        return None
    line_ends = re.finditer(rb"\r\r\n|\r\n?|\n", content[: 4 * HEAD_CHARACTERS])
    start = max((end.end() for end in islice(line_ends, header.lines)), default=0)
    frame = plain_rows(content, start, header.separator, header.width, header.roles(layout))
    if frame is None:
        return None
    table = _empty_table(path, header, layout)
    table.columns = _named_columns(frame, header)
    return table


def _is_geosoft(head: str) -> bool:
    return geosoft.is_geosoft(head.split("\n", _LINES_OF_GEOSOFT)[:_LINES_OF_GEOSOFT])


def _empty_table(path: PathLike, header: Header, layout: Layout) -> Table:
    return Table(
        str(path), {}, lambda row: f"line {header.lines + 1 + row}",
        {name: split_name(name)[1] for name in header.names},
        format=f"text, split by {SEPARATORS[header.separator]}", is_ordered=bool(layout.ordered),
    )  # fmt: skip


def _named_columns(frame: pd.DataFrame, header: Header) -> dict[str, pd.Series]:
    return _expand_vectors({name: frame[i] for i, name in enumerate(header.names) if name})


def _row_numbers(lines: list[str], first: int, header_text: str | None, is_survey: bool) -> Array:
    # Most rows are told from blanks, comments and headers by their first character.
    plain = set("-0123456789") - {(header_text or "")[:1]}
    comments = COMMENTS if is_survey else ("#", "%", "//")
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
    if rows and _is_unit_row(fields := split_fields(rows[0], separator)):
        given = map(unit_from, fields)
        table.units |= {name: unit for name, unit in zip(names, given, strict=False) if unit}
        rows, numbers = rows[1:], numbers[1:]
    if not rows:
        raise InputError(f"{path}: there is a header but no data.")
    if separator == " " and len(split_fields(rows[0], " ")) > width:
        rows = [DATE_THEN_TIME.sub(r"\1T\2", row) for row in rows]
    elif separator == " " and (parted := fixed_width.parted(rows, width)):
        rows, table.format = parted, "text, of fixed widths"
    rows = _evened(path, rows, numbers, separator, width)
    if numbers[-1] == len(lines) and names[-1] and not lines[-1].endswith(('"', " ")):
        *above, last = (split_fields(row, separator)[width - 1] for row in rows[-50:])
        check_last_value(path, len(lines), last, above)
    text, kept = "\n".join(rows), [index for index, name in enumerate(names) if name]
    # Commas inside fields may be decimal, and pandas must not guess at those.
    if '"' in text or "," in text and separator != ",":
        types = dict.fromkeys(kept, str)
    frame = parsed(io.StringIO(text), separator, width, usecols=kept, dtype=types, low_memory=False)
    return frame, numbers


def _evened(
    path: PathLike, rows: list[str], numbers: Array, separator: str, width: int
) -> list[str]:
    """The rows, less the empty fields that spreadsheets leave past the last column."""
    for index, row in enumerate(rows):
        if separator != " " and '"' not in row and row.count(separator) == width - 1:
            continue
        fields = split_fields(row, separator)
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


def _is_unit_row(fields: list[str]) -> bool:
    return any(map(is_unit, fields)) and not any(NUMERIC.match(field.strip()) for field in fields)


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
