"""IAGA-2002, the format of observatories."""

import re

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.files import PathLike
from jaxmag.io.notes import note
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.text_table import text_table

# The format writes 88888 for an element that is not recorded, and 99999 for a missing value.
_LEAST_MARK = 88_888
# Radians in a minute of arc, the unit in which the format gives D and I.
_MINUTES = np.pi / (180 * 60)
_PLACE = {
    "geodetic_latitude": "Geodetic Latitude",
    "longitude": "Geodetic Longitude",
    "height_m": "Elevation",
}


def iaga_table(path: PathLike, text: str) -> Table:
    """Read an observatory's elements (X, Y, Z, H, D, I, F or G), placed as the header says."""
    header = re.search(r"(?im)^\s*DATE\s+TIME\s+DOY\s+(.*?)\s*\|?\s*$", text)
    if header is None:
        raise InputError(f"{path}: the IAGA-2002 file has no line DATE TIME DOY. It is cut short.")
    above, names = text[: header.start()], header[1].split()

    def stated(label: str) -> str:
        found = re.search(rf"(?im)^\s*{label}[ \t]+([^|\n]*)", above)
        return found[1].strip() if found else ""

    if stated("Data Type").lower().startswith("v"):
        raise InputError(
            f"{path}: these are variations with no baseline, and hold no crustal field."
        )
    roles = ["date", "time", "-", "north", "east", "down", "total_field"][: 3 + len(names)]
    blanked = "\n" * text.count("\n", 0, header.end()) + text[header.end() :]
    table = text_table(path, blanked, Layout(columns=",".join(roles)))
    elements: dict[str, Array] = {}
    for name, role in zip(names, roles[3:], strict=False):
        values = table.numbers(role)
        elements[name[-1].upper()] = np.where(values >= _LEAST_MARK, np.nan, values)
        del table.columns[role]
    table.columns |= {
        role: pd.Series(values) for role, values in _field(path, {**elements}).items()
    }
    for role, label in _PLACE.items():
        try:
            table.assume(role, float(stated(label).removesuffix("m").replace(",", ".")))
        except ValueError:
            if role != "height_m":
                raise InputError(f"{path}: the header has no number for {label}.") from None
    table.assume("platform", stated("IAGA CODE") or names[0][:3])
    table.format = "text, IAGA-2002"
    note(path, f"The position is the header's, and the elements are {''.join(elements)}.")
    return table


def _field(path: PathLike, given: dict[str, Array]) -> dict[str, Array]:
    """Convert the recorded elements to north, east, down and total field, as far as possible."""
    if {"D", "I", "F"} <= set(given) and "H" not in given:
        given["H"] = given["F"] * np.cos(_MINUTES * given["I"])
    if {"H", "I"} <= set(given) and "Z" not in given:
        given["Z"] = given["H"] * np.tan(_MINUTES * given["I"])
    if {"H", "D"} <= set(given):
        given["X"], given["Y"] = (given["H"] * f(_MINUTES * given["D"]) for f in (np.cos, np.sin))
    field = {}
    if {"X", "Y", "Z"} <= set(given):
        field = {"north": given["X"], "east": given["Y"], "down": given["Z"]}
        if "G" in given:
            given["F"] = np.linalg.norm(list(field.values()), axis=0) - given["G"]
    else:
        note(path, "The elements give no direction to north, so only F is read.")
    return field | ({"total_field": given["F"]} if "F" in given else {})
