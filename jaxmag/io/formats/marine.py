"""MGD77T, NOAA's format for marine tracks."""

import csv
import io
import re

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.cuts import check_last_value
from jaxmag.io.files import PathLike
from jaxmag.io.notes import note
from jaxmag.io.tables.table import Table

_HINTS = {
    "platform": "SURVEY_ID", "line": "LINEID", "date": "DATE", "hhmm": "TIME",
    "zone_hours": "TIMEZONE", "geodetic_latitude": "LAT", "longitude": "LON",
}  # fmt: skip
# The residual rests on whichever core model the cruise had, so it comes last.
_FIELDS = {"MAG_TOT": "total_field", "MAG_TOT2": "total_field", "MAG_RES": "total_field_anomaly"}
_NAMES = (
    "SURVEY_ID TIMEZONE DATE TIME LAT LON POS_TYPE NAV_QUALCO BAT_TTIME CORR_DEPTH BAT_CPCO "
    "BAT_TYPCO BAT_QUALCO MAG_TOT MAG_TOT2 MAG_RES MAG_RESSEN MAG_DICORR MAG_SDEPTH MAG_QUALCO "
    "GRA_OBS EOTVOS FREEAIR GRA_QUALCO LINEID POINTID"
)
_HEADER = r"(?im)^\W*SURVEY_ID\tTIMEZONE\tDATE\tTIME\tLAT\tLON\b"
_FIRST_ROW = r"\S{1,8}\t-?\d{0,2}(\.\d*)?\t(19|20)\d{6}\t[\d.]+(\t-?[\d.]+){2}(\t\d?\t|\s*\n)"


def is_marine(head: str) -> bool:
    """Whether a text is MGD77T, judged by its header or, if it has none, by its first row."""
    return bool(re.search(_HEADER, head) or re.match(_FIRST_ROW, head))


def marine_table(path: PathLike, text: str) -> Table:
    """Read the magnetic rows of a cruise. A row may leave off its empty fields at the end."""
    lines = text.split("\n")
    start = next((i for i, line in enumerate(lines) if re.match(_HEADER, line)), -1)
    header = lines[start] if start >= 0 else _NAMES.replace(" ", "\t")
    names = [name.strip('"# ').upper() for name in header.rstrip().split("\t")]
    numbers = [
        number
        for number, line in enumerate(lines[start + 1 :], start + 2)
        if line.strip() and line != header and not line.startswith("#")
    ]
    rows = [lines[number - 1].rstrip("\t ") for number in numbers]
    for number, row in zip(numbers, rows, strict=True):
        if (count := row.count("\t") + 1) > len(names):
            raise InputError(f"{path}, line {number}: {count} fields, but MGD77T has {len(names)}.")
    if not rows:
        raise InputError(f"{path}: there is a header but no data.")
    if lines[-1].strip():
        *above, last = (row.split("\t") for row in rows[-50:])
        cells = [row[len(last) - 1] for row in above if len(row) >= len(last)]
        check_last_value(path, numbers[-1], last[-1], cells)
    frame = pd.read_csv(
        io.StringIO("\n".join(["\t".join(names), *rows])), sep="\t", keep_default_na=False,
        na_values=[""], quoting=csv.QUOTE_NONE, low_memory=False, index_col=False,
        dtype=dict.fromkeys(("SURVEY_ID", "LINEID", "DATE"), str),
    )  # fmt: skip
    # Most rows of a cruise are of depth or gravity alone.
    frame = frame.dropna(subset=[name for name in _FIELDS if name in frame], how="all")
    if frame.empty:
        raise InputError(f"{path}: this cruise has no magnetic data in {', '.join(_FIELDS)}.")
    if len(frame) < len(rows):
        note(path, f"{len(rows) - len(frame):,} rows have no magnetic value.")
    kept, frame = np.array(numbers)[frame.index], frame.dropna(axis=1, how="all")
    columns = {str(name): column.reset_index(drop=True) for name, column in frame.items()}
    field = next(name for name in _FIELDS if name in columns)
    table = Table(str(path), columns, lambda row: f"line {kept[row]}", format="text, MGD77T")
    table.hints = {r: n for r, n in _HINTS.items() if n in columns} | {_FIELDS[field]: field}
    depth = np.nan_to_num(table.numbers("MAG_SDEPTH")) if "MAG_SDEPTH" in columns else 0.0
    table.assume("height_m", 0 - depth)
    note(path, "The sensor is at sea level, or MAG_SDEPTH below it. TIMEZONE is added to the time.")
    return table
