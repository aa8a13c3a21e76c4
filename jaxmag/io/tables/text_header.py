"""The header of a delimited text, and its separator, found from the file itself."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike
from jaxmag.io.tables import fixed_width
from jaxmag.io.tables.columns import is_known, role_of, split_name
from jaxmag.io.tables.layout import Layout

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
COMMENTS = ("#", "%", "/")
# The header is sought in this many lines. Each is tried with every separator, so a much larger
# number would make a file with no header slow to refuse.
_LONGEST_PREAMBLE = 1000
# The first row lies within this many lines of its header, after any units, rules and headings.
_NEAR_LINES = 10
NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eEdD][+-]?\d+)?|\*")
_BRACKETED = re.compile(r"\s{0,20}[(\[][^()\[\]]{0,80}[)\]]")
DATE_THEN_TIME = re.compile(r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}) +(\d{1,2}:\d\d)")
# The columns in which a logger keeps the GPS receiver's own sentences, with all their commas.
_SENTENCES = re.compile(r"(?i)sentence|nmea")


class Header(NamedTuple):
    """The number of lines above the data, the separator, and the columns' names.

    A column to skip has an empty name. Rows have `width` fields, or more if the table `is_ragged`.
    """

    lines: int
    separator: str
    names: list[str]
    width: int
    is_ragged: bool = False

    def roles(self, layout: Layout) -> dict[int, str]:
        """By column, the role that the user or its name gives it."""
        told = {split_name(name)[0]: role_of(role) for role, name in layout.named.items()}
        found = (told.get(split_name(name)[0]) or role_of(name) for name in self.names)
        return {index: role for index, role in enumerate(found) if role}


def find_header(path: PathLike, head: str, layout: Layout) -> Header:
    """From the start of a text. With roles in order, those are the names."""
    lines = head.split("\n", _LONGEST_PREAMBLE)[:_LONGEST_PREAMBLE]
    if layout.ordered:
        first, separator, names = _first_row(path, lines, layout.ordered)
    else:
        first, separator, names = _header(path, lines, layout)
        names = _with_inner_spaces(lines, first, names) if separator == " " else names
    kept = [name for name in names if name]
    if len(set(kept)) < len(kept):
        twice = next(name for name, count in Counter(kept).items() if count > 1)
        raise InputError(
            f"{path}, line {first}: {twice!r} appears twice. Name the columns in order "
            "with --columns."
        )
    if layout.ordered:
        return Header(first, separator, names, len(names))
    header = Header(first, separator, names, names.index(kept[-1]) + 1)
    sentences = next((i for i, name in enumerate(names) if _SENTENCES.search(name)), 0)
    wanted = {*header.roles(layout), *(i for i, name in enumerate(names) if is_known(name))}
    if separator != " " and sentences > (last := max(wanted)):
        return Header(first, separator, names[: last + 1], last + 1, is_ragged=True)
    return header


def _with_inner_spaces(lines: list[str], first: int, names: list[str]) -> list[str]:
    """Names such as "Sensor ID" hold a space, if wider gaps give one name for each value."""
    wide = re.split(r"\s{2,}", lines[first - 1].lstrip("#%/ ").strip())
    row = next((line for line in lines[first:] if _numeric_fields(line, " ") > 1), "")
    return wide if len(wide) == len(row.split()) < len(names) else names


def split_fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _header(path: PathLike, lines: list[str], layout: Layout) -> tuple[int, str, list[str]]:
    """Find the header: the line above the data that names the most known columns.

    Returns its line number, the separator and the columns' names.
    """
    told = {split_name(name)[0] for name in (*layout.named.values(), *layout.ignore)}
    best: tuple[int, int, str, list[str]] = (1, 0, "", [])
    for number, line in enumerate(lines, start=1):
        is_comment = line.lstrip().startswith(COMMENTS)
        if best[1] and not is_comment and _numeric_fields(line, best[2]) > 1:
            break
        if not re.search("[A-Za-z]", line):
            continue
        for separator in SEPARATORS:
            text = line.lstrip("#%/ ")
            text = _BRACKETED.sub(_joined_to_name, text) if separator == " " else text
            names = [name.strip() for name in split_fields(text, separator)]
            score = sum(is_known(name) or split_name(name)[0] in told for name in names[:500])
            if score > best[0] or score == best[0] > 1 and number > best[1]:
                best = (score, number, separator, names)
            # Names may hold spaces, so those part them only if no other separator fits the rows.
            if score > 1 and _fits_next_row(
                lines[number : number + _NEAR_LINES], separator, len(names)
            ):
                break
    if not best[1]:
        raise InputError(
            f"{path}: found no header with columns such as latitude, longitude and radius_km. "
            "Give the columns' roles in order, as in --columns longitude,latitude,height_m,-,"
            "total_field. An ASEG-GDF2 file needs its .dfn beside it."
        )
    return best[1:]


def _fits_next_row(below: list[str], separator: str, count: int) -> bool:
    row = next((line for line in below if _numeric_fields(line, separator) > 1), "")
    return len(split_fields(row, separator)) == count


def _joined_to_name(unit: re.Match[str]) -> str:
    """A unit in brackets belongs to the name before it, whatever spaces it has."""
    return re.sub(r"\s+", "_", unit[0].strip())


def _numeric_fields(line: str, separator: str) -> int:
    line = fixed_width.parted_at_signs(line) if separator == " " else line
    return sum(bool(NUMERIC.fullmatch(field.strip())) for field in split_fields(line, separator))


def _first_row(path: PathLike, lines: list[str], roles: list[str]) -> tuple[int, str, list[str]]:
    least = max(min(3, len(roles)), len(roles) / 2)
    for index, line in enumerate(lines):
        for separator in SEPARATORS:
            shown = fixed_width.parted_at_signs(line) if separator == " " else line
            count = len(split_fields(shown, separator))
            is_row = count >= len(roles) and _numeric_fields(line, separator) >= least
            # With spaces between the fields, commas are decimal.
            is_split_number = (
                separator == "," and re.search(r"\d +[-+]?\d+,", line) and "." not in line
            )
            if is_row and not is_split_number and not line.lstrip().startswith(COMMENTS):
                if separator == " " and "date" not in roles:
                    count -= len(DATE_THEN_TIME.findall(line)) * (count > len(roles))
                while separator == " " and index and fixed_width.is_like(lines[index - 1], line):
                    index -= 1
                return index, separator, roles + [""] * (count - len(roles))
    raise InputError(f"{path}: no row has the {len(roles)} fields that --columns names.")
