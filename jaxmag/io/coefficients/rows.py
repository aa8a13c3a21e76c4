"""From the rows of a coefficient file to arrays, refusing sets with holes or repeats."""

import re

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.harmonics.gradient import valid_terms
from jaxmag.harmonics.legendre import MAX_DEGREE
from jaxmag.io.files import PastLimit, PathLike, read_chunks
from jaxmag.io.notes import note
from jaxmag.io.number_rows import Line, fault

_RADIUS = (
    re.compile(r"^\W*(\d{3,}(?:[.,]\d+)?)[\s;,]*(?:km\s+)?reference radius", re.IGNORECASE),
    re.compile(
        r"(?:radius|ref\w*\.? surface)[^\d\n]{0,12}(\d{3,}(?:[.,]\d+)?|\d\.\d+e\+?0?[3-8])",
        re.IGNORECASE,
    ),
    re.compile(r"\b(?:r0|r_?ref|a)\s*=\s*(\d{4,}(?:\.\d+)?)\s*k?m\b", re.IGNORECASE),
)
_STATED_DEGREE = re.compile(r"^\W*(\d+)[\s;,]+max degree of internal", re.IGNORECASE)
# In km: the Earth, Mars, the Moon, Mercury, Venus, Ganymede, Jupiter, Saturn, Uranus and Neptune.
_PLANETS = np.array([6371, 6378, 3393, 1737.5, 2440, 6052, 2632, 71_400, 60_300, 25_580, 24_765])
# The end of a piece of a file that is looked at, which holds a few rows of a static model.
_LAST_BYTES = 1000
# A shorter piece is the whole of a small file, or its end, and is soon parsed.
_LEAST_SKIMMED_BYTES = 2**20
# A degree and an order, after any word such as gfc.
_ROW_START = re.compile(rb"\W*(?:[a-z]+\W+)?(\d{1,6})[\s,;]+-?(\d{1,6})[\s,;]")


def snapshots(
    path: PathLike, lines: list[Line], terms: Array, band: tuple[int, int] | None = None
) -> Array:
    """Arrange the rows of a file as coefficients [time, g or h, n, m].

    `terms` has a row for each of `lines`: the degree, the order (negative for h) and a value for
    each time. Every term within the degrees of `band` must be there exactly once. The default band
    is the range of degrees that is found.
    """
    if not lines:
        raise InputError(
            f"{path}: found no coefficients. Expected rows of degree, order and value."
        )
    n, m = terms.T[:2]
    low, high = band or (0, MAX_DEGREE)
    rules = {
        "a number is not finite": np.isfinite(terms).all(axis=1),
        "needs a whole degree and an order within it": (np.abs(m) <= n)
        & (n == np.round(n))
        & (m == np.round(m)),
        f"the degree must be from {low} to {high:,}": (low <= n) & (n <= high),
    }
    for rule, holds in rules.items():
        if not holds.all():
            raise fault(path, lines[int(np.argmin(holds))], rule)
    n, m = n.astype(int), m.astype(int)
    lowest, highest = band or (n.min(), n.max())
    index = ((m < 0).astype(int), n, np.abs(m))
    count = np.zeros((2, highest + 1, highest + 1), np.int32)
    np.add.at(count, index, 1)
    if count.max() > 1:
        raise fault(path, lines[np.flatnonzero(count[index] > 1)[-1]], "this term is given twice")
    missing = np.argwhere((valid_terms(highest) & (count == 0)).transpose(1, 2, 0)[lowest:])
    if len(missing):
        degree, order, is_h = missing[0]
        raise InputError(
            f"{path}: {'gh'[is_h]}({degree + lowest}, {order}) is missing, though the degrees run "
            f"from {lowest} to {highest}. The file is cut short or damaged."
        )
    if highest < 1:
        raise InputError(f"{path}: there is no coefficient above degree 0.")
    result = np.zeros((terms.shape[1] - 2, *count.shape))
    result[(slice(None), *index)] = terms.T[2:]
    return result


def stated_radius_km(path: PathLike, header: list[Line]) -> float:
    """The reference radius that a header names or has among its numbers, or else the Earth's."""
    for pattern in _RADIUS:
        for line in header:
            if match := pattern.search(line.text):
                radius = float(match[1].replace(",", "."))
                return radius / 1000 if radius > 1e5 else radius
    for line in header:
        for place, number in enumerate(line.numbers or []):
            radius = number / 1000 if 1e5 < number < 1e8 else number
            is_planet = np.any(np.abs(radius / _PLANETS - 1) < 0.002)
            if is_planet or place == 0 and radius != number and stated_degree(line):
                note(path, f"The reference radius is the header's {radius:g} km.")
                return radius
    return EARTH_RADIUS_KM


def check_stated_degree(path: PathLike, header: list[Line], degree: int) -> None:
    """Refuse rows that end at another degree than the header states."""
    for line in header:
        if stated_degree(line) not in (None, degree):
            raise fault(path, line, f"the rows end at degree {degree}: cut short?")


def check_degree_early(path: PathLike) -> None:
    """Refuse a text whose rows pass the highest degree, before its millions of lines are parsed.

    The end of each piece of the file is enough to tell.
    """
    for chunk in read_chunks(path):
        if len(chunk) < _LEAST_SKIMMED_BYTES:
            return
        rows = [_ROW_START.match(line) for line in chunk[-_LAST_BYTES:].split(b"\n")[1:-1]]
        if len(rows) > 2 and all(row and MAX_DEGREE < int(row[1]) >= int(row[2]) for row in rows):
            raise PastLimit(
                f"{path}: its rows go past degree {MAX_DEGREE:,}, which is the limit. Cut it there."
            )


def stated_degree(line: Line) -> int | None:
    """Return the highest degree that a header line states, or None.

    It stands either in words, or after the radius in metres, as pyshtools writes it.
    """
    numbers = line.numbers or []
    if len(numbers) == 2 and 1e5 < numbers[0] < 1e8 and numbers[1].is_integer():
        return int(numbers[1])
    return int(match[1]) if (match := _STATED_DEGREE.search(line.text)) else None
