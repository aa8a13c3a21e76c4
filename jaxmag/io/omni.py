"""The solar wind, from OMNI's files and listings or from any table."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, file_kind, read_text
from jaxmag.io.notes import note
from jaxmag.io.records import column_reader, read_tables
from jaxmag.io.tables.columns import Layout
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.text_table import text_table
from jaxmag.io.tables.times import read_times
from jaxmag.observations.preparing.indices import ActivityIndex
from jaxmag.observations.preparing.solar_wind import WIND, merging_field, without_marks

# What OMNIWeb and CDAWeb call the columns. Their electric field is -V Bz, and has no role.
_NAMES = {
    "imf_by": r"(?<![a-z])by(?![a-z]).*gsm",
    "imf_bz": r"(?<![a-z])bz(?![a-z]).*gsm",
    "wind_speed": r"^(1au_ip_|sw |bulk |imf_)?(flow|plasma)?[ _]?(speed|v)(?![a-z])",
    "year": r"^(year|yyyy)$",
    "day_of_year": r"^(doy|day|decimal day)$",
    "hour": r"^(hr|hour)$",
    "minute": r"^(mn|minute)$",
}
_DAY = {"year": 0, "day_of_year": 1, "hour": 2}
# By the number of columns: the hourly files, and those of one and five minutes.
_ARCHIVES = {
    (55, 57): _DAY | {"imf_by": 15, "imf_bz": 16, "wind_speed": 24},
    (46, 49): _DAY | {"minute": 3, "imf_by": 17, "imf_bz": 18, "wind_speed": 21},
}
_NUMBERED = re.compile(r"(?m)^\s*(\d{1,2})\s+([A-Za-z].*?)(?:\s+[IF]\d+(?:\.\d+)?)?\s*$")
_DAY_ROW = re.compile(r"(?m)^[ \t]*(?:19|20)\d\d +\d{1,3} +\d\d?\b.*$")
_DATE_ROW = re.compile(r"(?m)^[ \t]*\d\d-\d\d-\d{4} +\d\d:.*$")


def read_solar_wind(path: PathLike) -> dict[str, ActivityIndex]:
    """Read the indices imf_bz in nT and merging_field in mV/m, as far as the file allows.

    The merging field is computed if the file lacks it. Each value applies from its time on.
    """
    table, layout = _table(path)
    for role in WIND:
        if name := next((n for n in table.columns if _role(n) == role), None):
            table.hints[role] = name
    reader = column_reader(table, layout)
    roles, days = reader.roles, read_times(reader)
    values = {
        r: without_marks(r, reader.values(r)) for r in ("merging_field", "imf_bz") if r in roles
    }
    if days is None or len(days) < 2 or not values:
        raise InputError(
            f"{path}: the solar wind needs times and Bz in GSM, with By and the flow speed for the "
            f"merging field. OMNI's electric field is not that. It has {', '.join(table.columns)}."
        )
    if "merging_field" not in values and all(role in roles for role in WIND):
        values["merging_field"] = merging_field(days, *(reader.values(role) for role in WIND))
        note(path, "The merging field is computed from By, Bz and the speed, as a mean over 2 h.")
    step = float(np.median(np.diff(days)))
    # CDAWeb stamps hourly means at their middle.
    is_centred = abs(24 * step - 1) < 1e-3 and abs(24 * days[0] % 1 - 0.5) < 1e-3
    starts = days - is_centred * step / 2
    return {role: ActivityIndex(str(path), starts, series, step) for role, series in values.items()}


def _role(name: str) -> str | None:
    name = name.strip().lower()
    if re.match(r"(rms|sigma)", name):
        return None
    return next((role for role, pattern in _NAMES.items() if re.search(pattern, name)), None)


def _table(path: PathLike) -> tuple[Table, Layout]:
    text = read_text(path) if file_kind(path) == "text" else ""
    if (first := _DATE_ROW.search(text)) and (
        head := re.search(r"(?m)^\s*(EPOCH|TIME_AT)\S*(.*)$", text[: first.start()])
    ):
        roles = ["date", "time", *map(_role, head[2].split())]
        return _listed(path, text, _DATE_ROW, roles), Layout(date_order="dmy")
    if first := _DAY_ROW.search(text):
        count, above = len(first[0].split()), text[: first.start()]
        described = Path(path).with_suffix(".fmt")
        if not above.strip() and described.is_file():
            above = read_text(described)
        if numbered := {number: _role(name) for number, name in _NUMBERED.findall(above)}:
            heads = re.search(r"(?im)^\s*(year|yyyy)\s+doy\s+hr.*$", above)
            words = heads[0].split() if heads else list(numbered)
            return _listed(
                path, text, _DAY_ROW, [numbered.get(w) or _role(w) for w in words]
            ), Layout()
        for (least, most), places in _ARCHIVES.items():
            if least <= count <= most and not above.strip():
                by_place = {place: role for role, place in places.items()}
                return _listed(
                    path, text, _DAY_ROW, list(map(by_place.get, range(count)))
                ), Layout()
        if not above.strip():
            raise InputError(f"{path}: this OMNIWeb listing needs {described.name} beside it.")
    return next(read_tables(path, Layout())), Layout()


def _listed(path: PathLike, text: str, row: re.Pattern[str], roles: list[str | None]) -> Table:
    """The rows alone, without the words and the HTML around them."""
    rows = "\n".join(line if row.match(line) else "" for line in text.split("\n"))
    once = pd.Series(roles).mask(pd.Series(roles).duplicated()).fillna("-")
    return text_table(path, rows, Layout(columns=",".join(once)))
