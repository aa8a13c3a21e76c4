"""MGD77T, NOAA's format for marine tracks."""

import csv
import io
import re

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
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
# The format has tabs, and a spreadsheet saves it with commas or semicolons.
_HEADER = r'(?im)^\W*SURVEY_ID"?([\t,;|])' + r'"?\1'.join(f'"?{n}' for n in _NAMES.split()[1:6])
# A later column is used only if the earlier ones cover less than this share of its rows.
_LEAST_COVER = 0.9
# The quality codes from this one up mean bad, or suspected bad.
_FIRST_BAD_CODE = 4
_FIRST_ROW = r"\S{1,8}\t-?\d{0,2}(\.\d*)?\t(19|20)\d{6}\t[\d.]+(\t-?[\d.]+){2}(\t\d?\t|\s*\n)"


def is_marine(head: str) -> bool:
    """Whether a text is MGD77T, judged by its header or, if it has none, by its first row."""
    return bool(re.search(_HEADER, head) or re.match(_FIRST_ROW, head))


def marine_table(path: PathLike, text: str) -> Table:
    """Read the magnetic rows of a cruise. A row may leave off its empty fields at the end."""
    lines, found = text.split("\n"), re.search(_HEADER, text)
    start = text.count("\n", 0, found.end()) if found else -1
    header, separator = (lines[start], found[1]) if found else (_NAMES.replace(" ", "\t"), "\t")
    names = [name.strip('"# ').upper() for name in header.rstrip(f' "{separator}').split(separator)]
    if len(set(names)) < len(names):
        raise InputError(f"{path}, line {start + 1}: a name appears twice in the header.")
    numbers = [
        number
        for number, line in enumerate(lines[start + 1 :], start + 2)
        if line.strip(f' "{separator}') and line != header and not line.startswith("#")
    ]
    rows = [lines[number - 1].replace('"', "").rstrip(f" {separator}") for number in numbers]
    for number, row in zip(numbers, rows, strict=True):
        if (count := row.count(separator) + 1) > len(names):
            raise InputError(f"{path}, line {number}: {count} fields, but MGD77T has {len(names)}.")
    if not rows:
        raise InputError(f"{path}: there is a header but no data.")
    if lines[-1].strip():
        *above, last = (row.split(separator) for row in rows[-50:])
        cells = [row[len(last) - 1] for row in above if len(row) >= len(last)]
        check_last_value(path, numbers[-1], last[-1], cells)
    frame = pd.read_csv(
        io.StringIO("\n".join([separator.join(names), *rows])), sep=separator,
        keep_default_na=False, na_values=[""], quoting=csv.QUOTE_NONE, low_memory=False,
        index_col=False, skip_blank_lines=False,
        dtype=dict.fromkeys(("SURVEY_ID", "LINEID", "DATE"), str),
    )  # fmt: skip
    return cruise_table(path, frame, np.array(numbers), "MGD77T")


def cruise_table(path: PathLike, frame: pd.DataFrame, numbers: Array, kind: str) -> Table:
    """From the columns of MGD77T. `numbers` are the rows' lines in the file."""
    # Most rows of a cruise are of depth or gravity alone.
    frame = frame.dropna(subset=[name for name in _FIELDS if name in frame], how="all")
    if frame.empty:
        raise InputError(f"{path}: this cruise has no magnetic data in {', '.join(_FIELDS)}.")
    if len(frame) < len(numbers):
        note(path, f"{len(numbers) - len(frame):,} rows have no magnetic value.")
    kept, frame = numbers[frame.index], frame.dropna(axis=1, how="all")
    columns = {str(name): column.reset_index(drop=True) for name, column in frame.items()}
    table = Table(str(path), columns, lambda row: f"line {kept[row]}", format=f"text, {kind}")
    table.settle_decimal_mark([n for n in ("LAT", "LON", "MAG_SDEPTH", *_FIELDS) if n in columns])
    heights = -table.numbers("MAG_SDEPTH") if "MAG_SDEPTH" in columns else np.zeros(table.rows)
    is_known = np.isfinite(heights)
    if is_flown := bool(is_known.any() and np.median(heights[is_known]) > 0):
        heights = np.interp(np.arange(table.rows), np.flatnonzero(is_known), heights[is_known])
        note(path, "MAG_SDEPTH is an aircraft's height. Where it is blank, it is interpolated.")
    else:
        note(path, "The sensor is at sea level, or MAG_SDEPTH below it.")
    field = _best_field(table, is_flown)
    table.hints = {r: n for r, n in _HINTS.items() if n in columns} | {_FIELDS[field]: field}
    table.assume("height_m", np.nan_to_num(heights) + 0.0)
    note(path, "TIMEZONE is added to the time.")
    codes = pd.to_numeric(columns.get("MAG_QUALCO", pd.Series([0])), errors="coerce")
    if bad := int(codes.between(_FIRST_BAD_CODE, 6).sum()):
        note(path, f"Take care: MAG_QUALCO marks {bad:,} rows as bad or suspect. They are kept.")
    return table


def _best_field(table: Table, is_flown: bool) -> str:
    """Choose one column for all the rows, since the residuals rest on another core model."""
    # In an aircraft's file, the format has the raw field first and the corrected one second.
    order = ["MAG_TOT2", "MAG_TOT", "MAG_RES"] if is_flown else list(_FIELDS)
    counts = {name: table.columns[name].count() for name in order if name in table.columns}
    best = next(name for name in counts if counts[name] >= _LEAST_COVER * max(counts.values()))
    if others := [f"{name} in {count:,}" for name, count in counts.items() if name != best]:
        why = ", the corrected field of an aircraft," if is_flown and best == "MAG_TOT2" else ""
        note(
            table.source,
            f"{best}{why} has values in {counts[best]:,} rows and is used. Others: "
            f"{', '.join(others)}. For another, name it with --columns.",
        )
    return best
