"""The solar wind, from OMNI's files and listings or from any table."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, read_text
from jaxmag.io.kinds import file_kind
from jaxmag.io.notes import note
from jaxmag.io.sources import read_tables
from jaxmag.io.tables.dates.times import read_times
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.roles import column_reader
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.text_table import text_table
from jaxmag.observations.preparing.indices import ActivityIndex
from jaxmag.observations.preparing.solar_wind import WIND, TrailingMean, merging_rate, without_marks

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
# The column of the merging field of each moment, before it is averaged.
_RATE = "merging_rate"
# The steps of two files are the same if they differ by less than this share, which is rounding.
_SAME_STEP = 0.01
_NUMBERED = re.compile(r"(?m)^\s*(\d{1,2})\s+([A-Za-z].*?)(?:\s+[IF]\d+(?:\.\d+)?)?\s*$")
_DAY_ROW = re.compile(r"(?m)^[ \t]*(?:19|20)\d\d +\d{1,3} +\d\d?\b.*$")
_DATE_ROW = re.compile(r"(?m)^[ \t]*\d\d-\d\d-\d{4} +\d\d:.*$")


def read_solar_wind(paths: PathLike | Sequence[PathLike]) -> dict[str, ActivityIndex]:
    """Read the indices imf_bz in nT and merging_field in mV/m, as far as the files allow.

    The merging field is computed if they lack it. Each value applies from its time on.
    """
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = sorted(map(_read_one, listed), key=lambda file: file[0].index[0])
    name, step = ", ".join(map(str, listed)), files[0][1]
    if any(abs(other / step - 1) > _SAME_STEP for _, other in files):
        raise InputError(f"{name}: these files of the solar wind have different steps of time.")
    series = files[0][0]
    for later, _ in files[1:]:
        series = pd.concat([series, later[later.index > series.index[-1]]], join="inner")
    return {
        "merging_field" if role == _RATE else str(role): (
            TrailingMean if role == _RATE else ActivityIndex
        )(name, series.index.to_numpy(), column.to_numpy(), step)
        for role, column in series.items()
    }


def _read_one(path: PathLike) -> tuple[pd.DataFrame, float]:
    """A file's series by the MJD2000 at which each step starts, and the step in days."""
    table, layout = _table(path)
    for role in WIND:
        if name := next((n for n in table.columns if _role(n) == role), None):
            table.hints[role] = name
    reader = column_reader(table, layout)
    roles, days = reader.roles, read_times(reader)
    values: dict[str, Any] = {
        r: without_marks(r, reader.values(r)) for r in ("merging_field", "imf_bz") if r in roles
    }
    if days is None or len(days) < 2 or not values:
        raise InputError(
            f"{path}: the solar wind needs times and Bz in GSM, with By and the flow speed for the "
            f"merging field. OMNI's electric field is not that. It has {', '.join(table.columns)}."
        )
    if not np.all(np.diff(days) > 0):
        raise InputError(f"{path}: the times must rise, with none given twice.")
    if "merging_field" not in values and all(role in roles for role in WIND):
        values[_RATE] = merging_rate(*(reader.values(role) for role in WIND))
        note(path, "The merging field is computed from By, Bz and the speed, as a mean over 2 h.")
    step = float(np.median(np.diff(days)))
    # CDAWeb stamps hourly means at their middle.
    is_centred = abs(24 * step - 1) < 1e-3 and abs(24 * days[0] % 1 - 0.5) < 1e-3
    return pd.DataFrame(values, days - is_centred * step / 2), step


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
