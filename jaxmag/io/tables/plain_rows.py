"""The rows of a long and regular table, read quickly on all cores."""

import io
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd
import pyarrow as pa
from pandas.api.types import is_numeric_dtype

# Shorter tables skip these readers, since the general one is quick enough for them.
_LEAST_CHARACTERS = 100_000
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
    text: str, start: int, separator: str, width: int, types: dict[int, Any]
) -> pd.DataFrame | None:
    """Read the rows from `start` on. `types` has the columns that must stay text.

    Returns None if the table is short or has anything unusual, such as comments or incomplete rows.
    The general reader then takes it, and can say what is wrong and where.
    """
    if len(text) - start < _LEAST_CHARACTERS or not text.endswith("\n"):
        return None
    odd = ["#", "%", *[",", '"'] * (separator != ",")]
    if any(text.find(mark, start) >= 0 for mark in odd) or text.startswith("/", start):
        return None
    end = len(text[-100:].rstrip("\n")) + max(len(text) - 100, 0) + 1
    if separator == " ":
        frame = _spaced(text, start, end, width, types)
    else:
        frame = _delimited(text, start, end, separator, width, types)
    # A repeated header, a row of units or an empty row leaves no column of numbers whole.
    if frame is None or not any(is_numeric_dtype(c) and not c.hasnans for _, c in frame.items()):
        return None
    return frame


def _delimited(
    text: str, start: int, end: int, separator: str, width: int, types: dict[int, Any]
) -> pd.DataFrame | None:
    """Read with Arrow, which refuses any row whose fields do not fit the first rows'."""
    from pyarrow import csv

    first = text[start : text.rfind("\n", start, start + _LEAST_CHARACTERS // 2) + 1]
    # Loggers end each row with a separator, which makes a last field that is always empty.
    count = width + (first.partition("\n")[0].count(separator) == width)
    try:
        some = parsed(io.StringIO(first), separator, count, dtype=types, index_col=False)
        kinds = [pa.float64() if some[i].dtype.kind in "if" else pa.large_string() for i in some]
        names = [str(index) for index in range(count)]
        content = pa.py_buffer(text.encode())
        before, after = len(text[:start].encode()), len(text) - end
        table = csv.read_csv(
            content[before : len(content) - after],
            csv.ReadOptions(column_names=names, block_size=2**22),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict(zip(names, kinds, strict=True)),
                null_values=[*_GAPS, " "],
                strings_can_be_null=True,
            ),
        )
    except (pa.ArrowException, ValueError, pd.errors.ParserWarning):
        return None
    if count > width and table[width].null_count < len(table):
        return None
    frame = table.select(range(width)).to_pandas(split_blocks=True)
    return frame.set_axis(range(width), axis=1)


def _spaced(
    text: str, start: int, end: int, width: int, types: dict[int, Any]
) -> pd.DataFrame | None:
    """Arrow cannot split at runs of spaces, so pandas reads one half on each of two threads."""

    def half(span: tuple[int, int]) -> pd.DataFrame | None:
        rows = io.BytesIO(text[slice(*span)].encode())
        try:
            frame = parsed(rows, " ", width, dtype=types, low_memory=False)
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            return None
        is_whole = isinstance(frame.index, pd.RangeIndex) and not frame[width - 1].hasnans
        return frame if is_whole else None

    middle = text.find("\n", (start + end) // 2) + 1
    with ThreadPoolExecutor(2) as threads:
        top, bottom = threads.map(half, [(start, middle), (middle, end)])
    if top is None or bottom is None:
        return None
    if any(is_numeric_dtype(top[i]) != is_numeric_dtype(bottom[i]) for i in range(width)):
        return None
    joined = {i: pd.concat([top[i], bottom[i]], ignore_index=True) for i in range(width)}
    return pd.DataFrame(joined, copy=False)
