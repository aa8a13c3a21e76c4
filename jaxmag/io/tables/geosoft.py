"""The lines and dates of a Geosoft XYZ file, which stand between its rows."""

import re

import numpy as np
import pandas as pd

from jaxmag.arrays import Array

LINE_MARK = re.compile(
    r"(?i)[\s\"]*(line|tie|base|trend|test|random|special)[\s,;\"]+([\w.:+-]+)[\s,;\"]*"
)
_DATE_MARK = re.compile(r"(?i)//\s*date\W+(\d{4})\D(\d\d?)\D(\d\d?)\b")


def is_geosoft(lines: list[str]) -> bool:
    """Whether a text has Geosoft's comments, or a heading such as "Line 1010"."""
    return any(
        re.match(r"/(?!/)|//\s*(?i:flight|date)\b", line)
        or (mark := LINE_MARK.fullmatch(line)) and re.search(r"\d", mark[2])
        for line in lines
    )  # fmt: skip


def headings(lines: list[str], rows: Array) -> dict[str, pd.Series]:
    """The line and the date above each of `rows`, which are line numbers from 1."""
    is_row = np.zeros(len(lines) + 1, bool)
    is_row[rows] = True
    others = [(number, lines[number - 1]) for number in np.flatnonzero(~is_row)[1:]]
    marks = {n: (m[1].title(), m[2]) for n, text in others if (m := LINE_MARK.fullmatch(text))}
    # A tie line may share its number with a flight line, and then the labels need the kind too.
    is_shared = len(set(marks.values())) > len({number for _, number in marks.values()})
    labels = {n: f"{kind} {number}" if is_shared else number for n, (kind, number) in marks.items()}
    dates = {n: "-".join(m.groups()) for n, text in others if (m := _DATE_MARK.match(text))}
    return {
        role: pd.Series(pd.Categorical(["", *found.values()])[np.searchsorted(list(found), rows)])
        for role, found in (("line", labels), ("date", dates))
        if found
    }
