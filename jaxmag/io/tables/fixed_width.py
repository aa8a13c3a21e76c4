"""Numbers in fixed columns, which touch where one fills its width."""

import re
from collections import Counter

_TOUCHING = re.compile(r"(?<=[\d.])-(?=[\d.])")
_DATE = re.compile(r"\d+-\d\d?-\d")
_NUMBERS_ONLY = re.compile(r"[-+\d.eEdD ]+")


def parted_at_signs(row: str) -> str:
    """Put a space before each minus sign that touches a number, but leave dates whole."""
    words = row.split()
    return " ".join(word if _DATE.match(word) else _TOUCHING.sub(" -", word) for word in words)


def is_like(row: str, other: str) -> bool:
    """Whether `row` holds only numbers and is as long as `other`."""
    return len(row.rstrip()) == len(other.rstrip()) and bool(_NUMBERS_ONLY.fullmatch(row))


def parted(rows: list[str], width: int) -> list[str] | None:
    """Separate fields that touch, so that each row has `width` of them.

    Returns None if no row has too few. If the complete rows all end their fields at the same
    places, the others are cut there. Otherwise they are split at minus signs.
    """
    counts = [len(row.split()) for row in rows]
    if min(counts) >= width:
        return None
    whole = [row for row, count in zip(rows, counts, strict=True) if count == width][:2000]
    whole += [row for row in rows[:2000] if len(parted_at_signs(row).split()) == width]
    edges = Counter(_ends(row) for row in whole)
    ends = next(iter(edges)) if len(edges) == 1 else ()

    def part(row: str) -> str:
        if len(ends) == width and len(row.rstrip()) == ends[-1]:
            cells = (row[start:end].strip() for start, end in zip((0, *ends), ends, strict=False))
            return " ".join(cell or "nan" for cell in cells)
        return parted_at_signs(row)

    return [part(row) if count < width else row for row, count in zip(rows, counts, strict=True)]


def _ends(row: str) -> tuple[int, ...]:
    signs = [match.start() for match in _TOUCHING.finditer(row) if not _DATE.search(row)]
    return tuple(sorted([*signs, *(match.end() for match in re.finditer(r"\S+", row))]))
