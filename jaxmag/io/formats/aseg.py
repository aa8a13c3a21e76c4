"""ASEG-GDF2: a .dat file whose columns a .dfn file beside it defines."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.cuts import check_last_value
from jaxmag.io.files import PACKED_ENDINGS, PathLike, read_text, unpacked_name
from jaxmag.io.notes import note
from jaxmag.io.number_rows import to_numbers
from jaxmag.io.tables.columns import LABELS, role_of
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.units import unit_from

_RECORD = re.compile(r"(?im)^\s*DEFN\s*\d*\s*ST\s*=\s*\w+\s*,\s*RT\s*=\s*(\w*)\s*;(.*)$")
_FIELD = re.compile(
    r"(?i)\s*([^:]+?)\s*:\s*(\d{0,9})([AIFEDLX])(\d{0,9})(?:\.\d+)?\s*(?:[:,](.*))?"
)
#: The most fields that a record may have. A spectrometer's channels make about a thousand.
MOST_FIELDS = 20_000


class _Field(NamedTuple):
    name: str
    width: int
    is_text: bool
    unit: str
    null: str
    description: str = ""


def is_aseg(path: PathLike, head: str) -> bool:
    """Whether a text is a definition, or the data of one that lies beside it."""
    if _RECORD.search(head):
        return True
    is_named_so = unpacked_name(path).suffix.lower() in (".dat", ".asc", "")
    definition = _beside(path, ".dfn") if is_named_so else None
    return definition is not None and bool(_RECORD.search(read_text(definition)))


def _beside(path: PathLike, ending: str) -> Path | None:
    names = (e + packed for e in (ending, ending.upper()) for packed in ("", *PACKED_ENDINGS))
    return next((p for p in map(unpacked_name(path).with_suffix, names) if p.is_file()), None)


def aseg_table(path: PathLike, text: str) -> Table:
    """Given either the .dfn or the .dat file, find the other and read both."""
    is_definition = bool(_RECORD.search(text[:20_000]))
    if (other := _beside(path, ".dat" if is_definition else ".dfn")) is None:
        raise InputError(f"{path} defines ASEG-GDF2 columns, and needs its .dat file beside it.")
    if is_definition:
        return _defined_table(path, text, other, read_text(other))
    return _defined_table(other, read_text(other), path, text)


def _defined_table(definition_path: PathLike, definition: str, path: PathLike, text: str) -> Table:
    """Read the data by the defined column widths or, if those do not fit, by separators.

    A last line that is cut short is left out.
    """
    fields, others = _fields(definition_path, definition)
    lines = text.split("\n")
    numbers = [n for n, line in enumerate(lines, 1) if line.strip() and not line.startswith(others)]
    if not (rows := [lines[number - 1] for number in numbers]):
        raise InputError(f"{path}: there are no data.")
    while len(rows) > 1 and len(rows[0]) != len(rows[-1]) and _is_prose(rows[0]):
        note(path, "Words above the data are passed over.")
        del rows[0], numbers[0]
    # Geosoft ends each record with a star, which the definition does not count as a field.
    if rows[0].rstrip().endswith("*") and len(rows[0].rstrip()) > sum(f.width for f in fields):
        rows = [row.rstrip().removesuffix("*") for row in rows]
    # Some writers define the record's type as a field, and then leave it out.
    is_short = len(rows[0]) < sum(field.width for field in fields)
    if fields[0].name.upper() == "RT" and is_short and not rows[0].upper().startswith("DATA"):
        fields = fields[1:]
    ends = np.cumsum([field.width for field in fields])
    least = ends[-1] - (fields[-1].width if fields[-1].is_text else 0)
    is_fixed = least <= len(rows[0]) and len(rows[0].rstrip()) <= ends[-1] and "\t" not in rows[0]
    is_fixed &= rows[0].count(",") < len(fields) - 1
    separator = next((mark for mark in "\t," if rows[0].count(mark) >= len(fields) - 1), None)

    def is_whole(row: str) -> bool:
        if is_fixed:
            return least <= len(row) and len(row.rstrip()) <= ends[-1]
        return len(row.rstrip(", ").split(separator)) == len(fields)

    if len(rows) > 1 and not is_whole(rows[-1]) and len(rows[-1]) < len(rows[-2]):
        note(path, f"The last line, {numbers.pop()}, is cut short, and is left out.")
        rows.pop()
    elif lines[-1].strip() and not is_fixed:
        *above, last = (row.split(separator)[-1] for row in rows[-50:])
        check_last_value(path, numbers[-1], last, above)
    for number, row in zip(numbers, rows, strict=True):
        if not is_whole(row):
            raise InputError(
                f"{path}, line {number}: this is not the {len(fields)} fields in {ends[-1]} "
                f"characters that {Path(definition_path).name} defines."
            )
    if is_fixed:
        cells = (
            [row[end - field.width : end] for row in rows]
            for field, end in zip(fields, ends, strict=True)
        )
    else:
        cells = map(list, zip(*(row.split(separator) for row in rows), strict=False))  # type: ignore[assignment]
    columns = {
        f.name: _column(f, field_cells)
        for f, field_cells in zip(fields, cells, strict=False)
        if f.name
    }
    return Table(
        str(path), columns, lambda row: f"line {numbers[row]}",
        {field.name: field.unit for field in fields}, format="text, ASEG-GDF2",
        descriptions={field.name: field.description for field in fields},
    )  # fmt: skip


def _is_prose(row: str) -> bool:
    return sum(map(str.isalpha, row)) > sum(map(str.isdigit, row))


def _column(field: _Field, cells: list[str]) -> pd.Series:
    null = to_numbers([field.null])
    if not field.is_text and role_of(field.name) not in (*LABELS, "date", "time"):
        try:
            values = np.array(cells, float)
            return pd.Series(np.where(np.isin(values, null or []), np.nan, values))
        except ValueError:
            pass
    text = pd.Series(cells).str.strip()
    return text.mask(
        (text == field.null) | pd.to_numeric(text, errors="coerce").isin(null or []), ""
    )


def _fields(path: PathLike, definition: str) -> tuple[list[_Field], tuple[str, ...]]:
    """Return the fields of the data records, and the prefixes that mark other records."""
    by_type: dict[str, list[_Field]] = {}
    for kind, body in _RECORD.findall(definition):
        record_fields = by_type.setdefault("" if kind.upper() == "DATA" else kind.upper(), [])
        for entry in body.split(";"):
            if not (match := _FIELD.fullmatch(entry)):
                if re.fullmatch(r"\s*\w+\s*:.*", entry) and not record_fields[-1:]:
                    raise InputError(f"{path}: {entry.strip()[:40]!r} is no name with a format.")
                continue
            name, repeats, letter, width, rest = match.groups("")
            unit, null = (
                found[1].strip()
                if (found := re.search(rf"(?i)\b{key}\s*[=:]([^,:]*)", rest))
                else ""
                for key in ("UNITS?", "NULL")
            )
            if letter.upper() == "X":
                record_fields.append(_Field("", int(repeats or width or 1), True, "", ""))
                continue
            count = int(repeats or 1)
            if len(record_fields) + count > MOST_FIELDS:
                raise InputError(f"{path} defines more than the limit of {MOST_FIELDS:,} fields.")
            names = [name] if count == 1 else [f"{name}_{i + 1}" for i in range(count)]
            words = re.search(r"(?i)\b(?:NAME|DESC\w*|COMMENT)\s*[=:](.*)", rest)
            description = f"{words[1] if words else ''} {unit}"
            is_text = letter.upper() in "AL"
            record_fields += [
                _Field(n, int(width or 1), is_text, unit_from(unit), null, description)
                for n in names
            ]
    kind = "" if by_type.get("") else max(by_type, key=lambda k: len(by_type[k]) * (k != "COMM"))
    if len(by_type[kind]) < 3:
        raise InputError(f"{path} defines no data record.")
    return by_type[kind], tuple({"COMM", "PROJ", *filter(None, by_type)} - {kind})
