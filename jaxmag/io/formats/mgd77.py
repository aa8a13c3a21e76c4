"""MGD77, the older format for marine tracks, with records of 120 characters."""

import re

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike
from jaxmag.io.formats.marine import cruise_table
from jaxmag.io.tables.table import Table

_RECORD_LENGTH = 120
# The header has 24 lines of 80 characters.
_HEADER_LINES = 24
# By MGD77T's name: the first column, counted from 1, the width, and the implied divisor.
_NUMBERS = {
    "TIMEZONE": (10, 3, 1), "hour": (21, 2, 1), "minute": (23, 5, 1000), "LAT": (28, 8, 1e5),
    "LON": (36, 9, 1e5), "MAG_TOT": (61, 6, 10), "MAG_TOT2": (67, 6, 10), "MAG_RES": (73, 6, 10),
    "MAG_SDEPTH": (85, 6, 1),
}  # fmt: skip
_TEXTS = {"SURVEY_ID": (2, 8), "DATE": (13, 8), "LINEID": (109, 5)}
# Records of type 3, from before 1998, have two-digit years. None is older than 1939.
_FIRST_YEAR = 39
_HEADER = r"(?im)^[14].{8}MGD77(?!T)"
_RECORD = r"(?m)^[35].{8}[-+ \d]{3}[ \d]{15}[-+ \d]{17}.{76}$"


def is_mgd77(head: str) -> bool:
    """Whether a text has MGD77's header or, if that is in a file apart, starts with its record."""
    return bool(re.search(_HEADER, head) or re.match(_RECORD, head))


def mgd77_table(path: PathLike, text: str) -> Table:
    """Read the magnetic records of a cruise. A field of nothing but nines is a gap."""
    lines, header = text.split("\n"), re.search(_HEADER, text[:20_000])
    filled = [number for number, line in enumerate(lines, 1) if line.strip()]
    if header:
        title = text.count("\n", 0, header.start())
        filled = [number for number in filled if number > title][_HEADER_LINES:]
    if not filled:
        raise InputError(f"{path}: there is an MGD77 header but no data.")
    for number in filled:
        if lines[number - 1][0] not in "35" or len(lines[number - 1].rstrip()) != _RECORD_LENGTH:
            raise InputError(
                f"{path}, line {number}: this is no MGD77 record of {_RECORD_LENGTH} characters. "
                "The file is cut short or damaged."
            )
    records = pd.Series([_with_century(lines[number - 1]) for number in filled])

    def cells(first: int, width: int) -> pd.Series:
        cut = records.str[first - 1 : first - 1 + width]
        return cut.str.strip().mask(cut.str.fullmatch(r"[-+9]9+| +"))

    columns = {name: cells(first, width) for name, (first, width) in _TEXTS.items()}
    for name, (first, width, divisor) in _NUMBERS.items():
        written = cells(first, width)
        columns[name] = pd.to_numeric(written.str.replace(" ", "0"), errors="coerce") / divisor
        if (wrong := written.notna() & ~np.isfinite(columns[name])).any():
            raise InputError(
                f"{path}, line {filled[np.argmax(wrong)]}: columns {first} to {first + width - 1} "
                "hold no number."
            )
    columns["TIME"] = 100 * columns.pop("hour") + columns.pop("minute")
    return cruise_table(path, pd.DataFrame(columns), np.array(filled), "MGD77")


def _with_century(record: str) -> str:
    """A record of type 3 as one of type 5. Its zone has two more digits, and its year fewer."""
    if record[0] == "5" or not (old := re.fullmatch(r" *([-+]? *\d+)(\d\d)", record[9:16])):
        return record
    zone, century = int(old[1].replace(" ", "")), 20 if int(old[2]) < _FIRST_YEAR else 19
    # Some files have hundredths of an hour there and some whole hours, and no zone is under one.
    hours = 99 if abs(zone) >= 9999 else round(zone / 100) if abs(zone) >= 100 else zone
    return f"5{record[1:9]}{hours:+03}{century}{record[14:]}"
