"""A table of named columns from any source, which can say where a bad value stands."""

import re
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.passes import each_pass

BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--", "?", "*")
# Guesses are checked on this many rows, whose medians are then sure to a few per cent.
_SAMPLED_ROWS = 500
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


def sampled_rows(count: int) -> Array:
    """Some of `count` rows, in order. They are random, since a stride can miss every GPS fix."""
    if count <= _SAMPLED_ROWS:
        return np.arange(count)
    return np.unique(np.random.default_rng(0).integers(count, size=_SAMPLED_ROWS))


def kept_rows(columns: Mapping[Any, pd.Series], keep: Array) -> dict[Any, pd.Series]:
    """Select rows on two cores, which is several times quicker than a DataFrame does it."""

    first, count = int(np.argmax(keep)), np.count_nonzero(keep)
    # A log mostly loses rows at its ends, and what lies between those needs no copy.
    rows = slice(first, first + count) if keep[first : first + count].all() else keep

    def kept(column: pd.Series) -> pd.Series:
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        return pd.Series(values[rows], copy=False)

    with ThreadPoolExecutor(2) as threads:
        return dict(zip(columns, threads.map(kept, columns.values()), strict=True))


@dataclass
class Table:
    """Named columns from any source, before they are given roles.

    `locate` turns a row's index into words such as "line 12". A file's format may supply `hints`
    (the column for a role), a `crs`, and `assumed` columns whose values come from a header.
    `is_ordered` means that the user gave the roles in order, and they are the columns' names.
    `are_nodes` means that a grid says it holds values at points, and not means over cells.
    `descriptions` has what the file says of its columns in words, and `reasons` gathers why each
    column got its role.
    """

    source: str
    columns: dict[str, pd.Series]
    locate: Callable[[int], str]
    units: dict[str, str] = field(default_factory=dict)
    decimal_mark: str = "."
    format: str = "table in memory"
    hints: dict[str, str] = field(default_factory=dict)
    assumed: set[str] = field(default_factory=set)
    crs: str | None = None
    is_ordered: bool = False
    are_nodes: bool = False
    is_grid: bool = False
    descriptions: dict[str, str] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return max(map(len, self.columns.values()), default=0)

    def assume(self, role: str, values: object) -> None:
        """Add a column that the file gives in another way."""
        self.columns[role], self.hints[role] = pd.Series(values, range(self.rows)), role
        self.assumed.add(role)

    def rough_numbers(self, name: str, where: str | None = None) -> Array:
        """Return a sample of a column, with NaN for any cell that is not a finite number.

        The sample is of the rows in which the column `where` has a value, if one is named.
        """
        rows = sampled_rows(self.rows)
        if where is not None and self.columns[where].iloc[rows].hasnans:
            filled = np.flatnonzero(self.columns[where].notna())
            rows = filled[sampled_rows(len(filled))]
        column = self.columns[name].iloc[rows]
        try:
            values = replace(self, columns={name: column}, locate=str).numbers(name)
        except InputError:
            # A cell is no number, or the decimal mark has not been settled yet.
            column = pd.to_numeric(column.astype(str).str.replace(",", "."), "coerce")
            values = column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.abs(values) < 1e30, values, np.nan)

    def only_rows(self, keep: Array) -> "Table":
        """The rows for which `keep` is true. Messages still name their places in the file."""
        locate = self.locate
        return replace(
            self,
            columns=kept_rows(self.columns, keep),
            locate=lambda row: locate(int(np.flatnonzero(keep)[row])),
        )

    def distinct(self, name: str) -> tuple[Array, pd.Series]:
        """A column's different cells, and before them the number of each row's."""
        column = self.columns[name]
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
            codes, cells = column.cat.codes.to_numpy(), column.cat.categories
            # A cell of rows that were left out is no longer the column's.
            if np.all(
                sum(each_pass(lambda p: np.bincount(codes[p], minlength=len(cells)), len(codes)))
            ):
                return codes, pd.Series(cells)
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        return codes, pd.Series(np.asarray(cells, object))

    def fault(self, name: str, wrong: Array, cause: str) -> InputError:
        """An error about the first row for which `wrong` is true. `cause` may use {value}."""
        row = int(np.argmax(np.asarray(wrong)))
        cause = cause.replace("{value}", repr(str(self.columns[name].iloc[row])[:40]))
        return InputError(f"{self.source}, {self.locate(row)}, column {name!r}: {cause}")

    def texts(self, name: str) -> pd.Series:
        """The column as trimmed text, empty where it is missing."""
        column = self.columns[name]
        if isinstance(column.dtype, pd.StringDtype):
            return column.fillna("").str.strip()
        return column.astype(object).where(column.notna(), "").astype(str).str.strip()

    def guess_decimal_mark(self, names: list[str]) -> None:
        """Take the mark that a sample of these columns shows, if it shows one."""
        rows = sampled_rows(self.rows)
        sample = replace(self, columns={name: self.columns[name].iloc[rows] for name in names})
        with suppress(InputError):
            sample.settle_decimal_mark(names)
        self.decimal_mark = sample.decimal_mark

    def settle_decimal_mark(self, names: list[str]) -> None:
        """Decide between 1.5 and 1,5 from these numeric columns."""
        texts = {
            n: self.texts(n) for n in names if not pd.api.types.is_numeric_dtype(self.columns[n])
        }
        if not any(text.str.contains(",", regex=False).any() for text in texts.values()):
            return
        proofs = {}
        for mark in ".,":
            decimal = rf"[+-]?(?:\d[\d.,' ]*)?{re.escape(mark)}\d+(?:[eEdD][+-]?\d+)?"
            for name, text in texts.items():
                proof = text.str.fullmatch(decimal) & ~text.str.fullmatch(
                    _GROUPED.format(re.escape(mark))
                )
                if proof.any():
                    proofs[mark] = (name, proof)
        if len(proofs) == 2:
            raise self.fault(*proofs[","], "{value} has a decimal comma, but others have a point.")
        if not proofs:
            name = next(n for n, text in texts.items() if text.str.contains(",", regex=False).any())
            cause = "the comma in {value} could mark decimals or thousands. Use decimal points."
            raise self.fault(name, texts[name].str.contains(",", regex=False), cause)
        (self.decimal_mark,) = proofs

    def numbers(self, name: str) -> Array:
        """The column as floats, with NaN where a cell is empty."""
        column = self.columns[name]
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan)
        text = self.texts(name)
        if self.decimal_mark == "." and not text.str.contains("_", regex=False).any():
            with suppress(ValueError):
                return text.mask(text == "", "nan").to_numpy(dtype=object).astype(float)
        text = text.str.lower()
        grouping = "[, ']" if self.decimal_mark == "." else "[. ']"
        is_grouped = text.str.fullmatch(_GROUPED.format(grouping) + r"(?:[.,]\d*)?")
        text = text.where(~is_grouped, text.str.replace(grouping, "", regex=True))
        text = text.str.replace(self.decimal_mark, ".", regex=False)
        text = text.str.replace(r"(?<=[\d.])d(?=[+-]?\d)", "e", regex=True)
        is_blank = text.isin(BLANKS)
        if (
            wrong := ~is_blank & ~text.str.fullmatch(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?")
        ).any():
            raise self.fault(name, wrong, "{value} is not a number.")
        return text.where(~is_blank, "nan").to_numpy(dtype=object).astype(float)


@dataclass(frozen=True)
class Share:
    """Every `parts`-th record from record `index` on: what one of several processes reads."""

    index: int = 0
    parts: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.index < self.parts:
            raise InputError(f"A share is (k, n) with 0 <= k < n, not {(self.index, self.parts)}.")

    @property
    def rows(self) -> slice:
        return slice(self.index, None, self.parts)

    def of(self, table: Table, *, is_taken: bool = False) -> Table:
        """These rows of a table. Its messages still name the place in the file."""
        if self.parts == 1:
            return table
        columns = table.columns
        if not is_taken:
            columns = {n: c.iloc[self.rows].reset_index(drop=True) for n, c in columns.items()}
        return replace(
            table, columns=columns, locate=lambda row: table.locate(self.index + self.parts * row)
        )


WHOLE = Share()
