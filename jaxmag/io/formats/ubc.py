"""The mesh, model and observation files of UBC-GIF's MAG3D.

A mesh has its counts, its top south-west corner, and the widths eastward, northward and downward.
A model has a row for each cell: downward first, then eastward, then northward.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, read_text, write_text
from jaxmag.io.kinds import file_kind
from jaxmag.io.notes import note
from jaxmag.io.number_rows import Line, fault, number_array, read_number_lines, to_numbers
from jaxmag.io.tables.table import Table

#: What UBC's programs write for a cell in the air.
AIR = -100.0
# Other programs mark it with these.
_OTHER_MARKS = (-1.0, -99999.0)
#: From a vector toward east, north and up to the axes of UBC's vector models, and back.
EAST_NORTH_DOWN = np.array([1, 1, -1])
_COLUMNS = ("easting", "northing", "height_m", "total_field_anomaly", "sigma")
# No axis of a real mesh has more cells, and a damaged count must not fill the memory.
_MOST_CELLS_A_SIDE = 100_000
# A planet's inducing field is stronger than this many nT, which tells it from a flag or a count.
_WEAKEST_NT = 100
# A header is sought in this many characters.
_HEAD = 4000


class Header(NamedTuple):
    """The inducing field's inclination, declination and nT, and the two angles of the anomaly."""

    inducing: tuple[float, ...]
    measured_along: tuple[float, ...]


def observation_header(text: str) -> Header | None:
    """That of an observation file, or None if the text is something else."""
    rows = (re.sub("[!#%].*", "", line).strip(' \t;,"') for line in text[:_HEAD].split("\n"))
    head = []
    for row in [row for row in rows if row][:3]:
        is_spaced = re.search(r"\d[\s;]+[-+\d]", row)
        head.append(to_numbers(re.split(r"[\s;,]+", row.replace(",", ".") if is_spaced else row)))
    if len(head) < 3 or None in head:
        return None
    inducing, along, count = (tuple(numbers or ()) for numbers in head)
    if len(inducing) != 3 or len(along) not in (2, 3) or len(count) != 1:
        return None
    is_field = abs(inducing[0]) <= 90 and abs(along[0]) <= 90 and inducing[2] > _WEAKEST_NT
    return Header(inducing, along) if is_field else None


def header_of_file(path: PathLike) -> Header | None:
    """The same for any file."""
    return observation_header(read_text(path)) if file_kind(path) == "text" else None


def observation_table(path: PathLike) -> Table:
    """The rows of a file that has such a header."""
    inducing, along, count, *rows = (
        line for line in read_number_lines(path) if not line.is_comment
    )
    if (along.numbers or [])[2:] == [0]:
        raise fault(path, along, "a direction for each datum is not supported")
    if (along.numbers or [])[:2] != (inducing.numbers or [])[:2]:
        note(
            path,
            "The anomalies are not along the inducing field. Only jaxmag magnetization allows for "
            "that, and other commands take them for total-field anomalies.",
        )
    if [len(rows)] != count.numbers:
        raise fault(path, count, f"this counts the data, but {len(rows):,} rows follow")
    if len(rows[0].numbers or []) not in (3, 4, 5):
        raise fault(path, rows[0], "expected easting, northing, height, anomaly and sigma")
    values = number_array(path, rows, (len(rows[0].words),))
    columns = {name: pd.Series(column) for name, column in zip(_COLUMNS, values.T, strict=False)}
    return Table(str(path), columns, lambda row: f"line {rows[row].number}", format="UBC MAG3D")


def write_observations(path: PathLike, header: Header, rows: Array, overwrite: bool) -> None:
    """`rows` are eastings, northings, heights, anomalies and any sigmas."""
    lines = [
        " ".join(f"{number:.4f}" for number in header.inducing),
        " ".join(f"{number:.4f}" for number in header.measured_along) + " 1",
        str(len(rows)),
    ]
    table = pd.DataFrame(rows).to_csv(
        sep=" ", header=False, index=False, float_format="%.10g", lineterminator="\n"
    )
    write_text(path, "\n".join([*lines, table]), overwrite)


def read_mesh(path: PathLike) -> tuple[Array, Array, Array]:
    """The rising eastings, northings and heights of the faces. A run of widths may be 40*100."""
    lines = [line for line in read_number_lines(path) if not line.is_comment]
    if len(lines) < 3:
        raise InputError(f"{path}: a UBC mesh has its counts, its corner and then its widths.")
    counts, corner = (np.array(line.numbers or []) for line in lines[:2])
    if len(counts) != 3 or not np.all(np.isin(counts, np.arange(1, _MOST_CELLS_A_SIDE))):
        raise fault(path, lines[0], "expected the numbers of cells east, north and down")
    if len(corner) != 3 or not np.isfinite(corner).all():
        raise fault(path, lines[1], "expected the easting, northing and height of the top corner")
    widths = np.concatenate([_widths(path, line) for line in lines[2:]])
    if len(widths) != counts.sum():
        raise InputError(
            f"{path}: the counts call for {counts.sum():,.0f} widths, and there are "
            f"{len(widths):,}. The file is cut short, or is an octree's, which is not supported."
        )
    east, north, down = (
        np.append(0, np.cumsum(part)) for part in np.split(widths, np.cumsum(counts[:2], dtype=int))
    )
    return corner[0] + east, corner[1] + north, corner[2] - down[::-1]


def _widths(path: PathLike, line: Line) -> Array:
    runs = []
    for word in re.sub(r"\s*\*\s*", "*", " ".join(line.words)).split():
        numbers = to_numbers(["1", *word.split("*")][-2:]) if word.count("*") < 2 else None
        is_count = numbers is not None and numbers[0] in range(1, _MOST_CELLS_A_SIDE)
        if numbers is None or not (is_count and 0 < numbers[1] < np.inf):
            raise fault(path, line, f"{word!r} is no width above 0, or run such as 40*100")
        runs.append(np.full(int(numbers[0]), numbers[1]))
    return np.concatenate(runs)


def read_values(path: PathLike, shape: tuple[int, ...]) -> Array:
    """A model of one column or three, as the box [z, y, x, column] with NaN in the air."""
    values = number_array(path, read_number_lines(path), (1, 3))
    layers, rows, columns = shape
    if len(values) != layers * rows * columns:
        raise InputError(
            f"{path} has {len(values):,} rows, and the mesh {columns} x {rows} x {layers} = "
            f"{layers * rows * columns:,} cells. It is cut short, or belongs to another mesh."
        )
    is_air = np.isin(values, (AIR, *_OTHER_MARKS)).all(axis=1) | ~np.isfinite(values).all(axis=1)
    if is_air.all():
        raise InputError(f"{path}: every cell is marked as air.")
    values[is_air] = np.nan
    return values.reshape(rows, columns, layers, -1).transpose(2, 0, 1, 3)[::-1]
