"""The rows of a long and regular table, read quickly on all cores."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_numeric_dtype, is_string_dtype

from jaxmag.io.files import Content
from jaxmag.io.tables.columns import LABELS
from jaxmag.io.tables.dates.text_times import has_zone, written_times

# Shorter tables skip these readers, since the general one is quick enough for them.
LEAST_BYTES = 100_000
# Arrow gives each core this much at a time, which fits its cache.
_BLOCK_BYTES = 2**20
# Before 3.1, pandas counts leading zeros among the 17 digits that it reads, and so loses precision.
_DROPS_DIGITS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_ALL_DIGITS: dict[str, Any] = {"float_precision": "round_trip"} if _DROPS_DIGITS else {}
_GAPS = ["", "*"]


def parsed(rows: Any, separator: str, width: int, **options: Any) -> pd.DataFrame:
    """Read rows with pandas, into columns that are numbered from 0."""
    return pd.read_csv(
        rows, sep=r"\s+" if separator == " " else separator, header=None, names=range(width),
        keep_default_na=False, na_values=_GAPS, skipinitialspace=True, skip_blank_lines=False,
        **_ALL_DIGITS, **options,
    )  # fmt: skip


def plain_rows(
    content: Content, start: int, separator: str, width: int, roles: dict[int, str]
) -> pd.DataFrame | None:
    """Read the rows of UTF-8 `content` from the byte `start` on. `roles` has those of text columns.

    Returns None if the table is short or has anything unusual, such as comments or incomplete rows.
    The general reader then takes it, and can say what is wrong and where.
    """
    if len(content) - start < LEAST_BYTES or content[-1:] != b"\n":
        return None
    # Commas inside fields may be decimal, and neither reader must guess at those.
    odd = [b",", b'"'] * (separator != ",") + [b"\0", b"#", b"%"] * (separator == " ")
    if any(content.find(mark, start) >= 0 for mark in odd):
        return None
    ending = content[-100:]
    end = len(content) - len(ending) + ending.find(b"\n", len(ending.rstrip(b"\r\n"))) + 1
    if separator == " ":
        frame = _spaced(content, start, end, width, text_types(roles))
    else:
        frame = _delimited(content, start, end, separator, width, roles)
    if frame is None or _has_comments(frame[0]):
        return None
    # A repeated header, a row of units or an empty row leaves no column of numbers whole.
    return frame if any(is_numeric_dtype(c) and not c.hasnans for _, c in frame.items()) else None


def _has_comments(first: pd.Series) -> bool:
    """A row that is commented out still fits a table whose first column is text."""
    cells = first.cat.categories if isinstance(first.dtype, pd.CategoricalDtype) else first
    return is_string_dtype(cells) and bool(cells.str.match(r"\s*[#%/]", na=False).any())


def text_types(roles: dict[int, str]) -> dict[int, Any]:
    """The columns that keep their leading zeros: labels, dates, and a time beside a date."""
    has_day = bool({"date", "year"} & set(roles.values()))
    kept = (*LABELS, "date", *["time"] * has_day)
    return {index: str for index, role in roles.items() if role in kept}


def _delimited(
    content: Content, start: int, end: int, separator: str, width: int, roles: dict[int, str]
) -> pd.DataFrame | None:
    """Read with Arrow, which refuses any row whose fields do not fit the first rows'."""
    first = content[start : content.rfind(b"\n", start, start + LEAST_BYTES // 2) + 1]
    # Loggers end each row with a separator, which makes a last field that is always empty.
    count = width + (first.partition(b"\n")[0].count(separator.encode()) == width)
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            some = parsed(
                io.BytesIO(first), separator, count, dtype=text_types(roles), index_col=False
            )
    except (ValueError, pd.errors.ParserWarning):
        return None
    rows, table = pa.py_buffer(content)[start:end], None
    # Times are quickest to read as such, but a later cell may be written in another way.
    for kinds in dict.fromkeys(
        tuple(_kind(some[i], roles.get(i), may_be_time) for i in range(count))
        for may_be_time in (True, False)
    ):
        if (table := _with_arrow(rows, separator, kinds)) is not None:
            break
    if table is None or count > width and table[width].null_count < len(table):
        return None
    with ThreadPoolExecutor(2) as threads:
        return pd.DataFrame(
            dict(enumerate(threads.map(_series, table.columns[:width]))), copy=False
        )


def _kind(first_cells: pd.Series, role: str | None, may_be_time: bool) -> pa.DataType:
    """The type that Arrow is to read a column as."""
    if first_cells.dtype.kind in "if":
        return pa.float64()
    if role in (*LABELS, "date"):
        return pa.dictionary(pa.int32(), pa.string())
    cells = first_cells.dropna().astype(str)
    if role == "time" and may_be_time and len(cells):
        if cells.str.fullmatch(r"\d\d:\d\d:\d\d(\.\d{1,6})?").all():
            return pa.time64("us")
        if written_times(cells) is not None:
            return pa.timestamp("us", "UTC" if has_zone(cells) else None)
    return pa.large_string()


def _with_arrow(rows: pa.Buffer, separator: str, kinds: tuple[pa.DataType, ...]) -> pa.Table | None:
    from pyarrow import csv

    names = [str(index) for index in range(len(kinds))]
    try:
        return csv.read_csv(
            rows,
            csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict(zip(names, kinds, strict=True)),
                null_values=[*_GAPS, " "],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowException:
        return None


def _series(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_time(column.type):
        column = column.cast(pa.int64()).cast(pa.duration("us"))
    if pa.types.is_floating(column.type):
        # NumPy asks for large pages, which fill several times faster than Arrow's own.
        values = np.concatenate([part.to_numpy(zero_copy_only=False) for part in column.chunks])
        return pd.Series(values, copy=False)
    return column.to_pandas()


def _spaced(
    content: Content, start: int, end: int, width: int, types: dict[int, Any]
) -> pd.DataFrame | None:
    """Arrow cannot split at runs of spaces, so pandas reads one half on each of two threads."""

    def half(span: tuple[int, int]) -> pd.DataFrame | None:
        rows = io.BytesIO(content[slice(*span)])
        try:
            frame = parsed(rows, " ", width, dtype=types, low_memory=False)
        except ValueError:
            return None
        is_whole = isinstance(frame.index, pd.RangeIndex) and not frame[width - 1].hasnans
        return frame if is_whole else None

    middle = content.find(b"\n", (start + end) // 2) + 1
    with ThreadPoolExecutor(2) as threads:
        top, bottom = threads.map(half, [(start, middle), (middle, end)])
    if top is None or bottom is None:
        return None
    if any(is_numeric_dtype(top[i]) != is_numeric_dtype(bottom[i]) for i in range(width)):
        return None
    joined = {i: pd.concat([top[i], bottom[i]], ignore_index=True) for i in range(width)}
    return pd.DataFrame(joined, copy=False)
