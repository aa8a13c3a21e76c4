"""Latitudes and longitudes in signed degrees, however a table gives their units and hemispheres."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import split_name
from jaxmag.io.tables.table import sampled_rows
from jaxmag.io.tables.units import DEGREES

# For each axis, its positive and its negative direction.
_DIRECTIONS = {"latitude": ("north", "south"), "longitude": ("east", "west")}
_NAME_OF_HEMISPHERES = re.compile(r"^lat|^lon|hemi|^n_?s$|^e_?w$")
# A survey lies in two hemispheres only if it comes within this many degrees of their border.
_NEAR_BORDER = 1.0


def read_degrees(reader: ColumnReader, role: str, suffix: str) -> Array:
    """Read the column of `role` with this suffix, as degrees north or east."""
    unit, name = reader.unit(role + suffix), reader.roles[role + suffix]
    if (directions := _directions(role)) is None:
        return reader.values(role + suffix, {"": 1.0} | DEGREES)
    reader, letters = strip_letters(reader, name, role)
    ahead, back = ((word, word[0], f"deg {word}") for word in directions)
    if unit == "ddmm":
        written = reader.values(role + suffix)
        degrees = np.copysign(np.abs(written) // 100 + np.abs(written) % 100 / 60, written)
    else:
        degrees = reader.values(role + suffix, {"": 1.0} | DEGREES, "deg" * (unit in ahead + back))
    if letters is None and reader.layout.checks:
        letters = _column_of_letters(reader, name, directions, degrees)
    if letters is not None:
        return np.where(letters == directions[1][0], -np.abs(degrees), degrees)
    if unit in back and np.any(wrong := degrees < 0) and not np.any(degrees > 0):
        cause = (
            f"{{value}} is negative under a header that says {directions[1]}. If the sign says "
            f"that too, use {reader.advice(f'{role}{suffix}[deg]', name)}."
        )
        raise reader.table.fault(name, wrong, cause)
    return -degrees if unit in back else degrees


def strip_letters(reader: ColumnReader, name: str, role: str) -> tuple[ColumnReader, Array | None]:
    """Take the letters off cells such as 30.5S. Returns a reader of the rest, and the letters."""
    table, directions = reader.table, _directions(role)
    if directions is None or pd.api.types.is_numeric_dtype(table.columns[name]):
        return reader, None
    letter = f"[{directions[0][0]}{directions[1][0]}]"
    text = table.texts(name).str.lower()
    if not text[:1000].str.fullmatch(rf"{letter} ?[\d.,]+°?|[\d.,]+[ °]*{letter}").any():
        return reader, None
    letters = text.str.extract(rf"^({letter})(?=[ \d])|(?<=[\d °])({letter})$").bfill(axis=1)[0]
    numbers = text.str.replace(rf"^{letter} ?(?=\d)|(?<=\d)[ °]*{letter}?$", "", regex=True)
    plain = replace(table, columns=table.columns | {name: numbers})
    return replace(reader, table=plain), letters.fillna("").to_numpy(object)


def _directions(role: str) -> tuple[str, str] | None:
    return _DIRECTIONS.get(role.rpartition("_")[2])


def _column_of_letters(
    reader: ColumnReader, name: str, directions: tuple[str, str], degrees: Array
) -> Array | None:
    """The hemispheres from a column of N and S, or of E and W, as GPS receivers give them."""
    table, names = reader.table, list(reader.table.columns)
    rows, wanted = sampled_rows(table.rows), {word[0] for word in directions}
    for before, other in zip(["", *names], names, strict=False):
        is_likely = before == name or _NAME_OF_HEMISPHERES.search(split_name(other)[0])
        if not is_likely or other in (*reader.roles.values(), *reader.layout.ignore):
            continue
        cells = set(table.columns[other].iloc[rows].dropna().astype(str).str.strip().str.lower())
        if not cells or not cells <= wanted or np.any(degrees < 0):
            continue
        # Letters that change far from the equator or the meridian are the headings of lines.
        if len(cells) == 1 or np.any((degrees < _NEAR_BORDER) | (degrees > 180 - _NEAR_BORDER)):
            reader.used[f"hemisphere of {name}"] = other
            return table.texts(other).str.lower().to_numpy(object)
    return None
