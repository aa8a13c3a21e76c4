"""Free-format lines of numbers, as coefficient files and plain grids hold them."""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, read_lines

_FORTRAN = str.maketrans("dD", "ee")
_SEPARATORS = str.maketrans(';,|"', "    ")
_COMMENT = re.compile("[#%!].*")


class Line(NamedTuple):
    """A line that is not blank. `numbers` is None unless it holds nothing but numbers."""

    number: int
    text: str
    words: list[str]
    numbers: list[float] | None

    @property
    def is_comment(self) -> bool:
        return not self.words


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause Python's garbage collector, which millions of small lists would trigger in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@collection_paused()
def read_number_lines(path: PathLike) -> list[Line]:
    """Read a file's lines, split on spaces, tabs, semicolons or commas.

    If the numbers are split by something else, a comma between digits is a decimal mark.
    """
    texts = read_lines(path)
    sample = [_code(text) for text in texts[-200:]]
    commas_are_decimal = any(
        re.search(r"\d,\d", code)
        and re.search(r'\d"?[\s;|]+"?[-+\d]|"[-+]?\d+,\d', code)
        and "." not in code
        for code in sample
    )
    lines = []
    for number, text in enumerate(texts, start=1):
        code = _code(text)
        if commas_are_decimal:
            code = re.sub(r'("[-+]?\d+),(?=\d)' if '"' in code else r"(\d),(?=\d)", r"\1.", code)
        words = code.translate(_SEPARATORS).split()
        if words or text.strip(' \t;,|"'):
            lines.append(Line(number, text, words, to_numbers(words)))
    return lines


def _code(text: str) -> str:
    return _COMMENT.sub("", text)


def to_numbers(words: list[str]) -> list[float] | None:
    """The words as numbers, or None if there are none or one is not a number."""
    try:
        return list(map(float, words)) or None
    except ValueError:
        with suppress(ValueError):
            return [float(word.translate(_FORTRAN)) for word in words]
    return None


def fault(path: PathLike, line: Line, cause: str) -> InputError:
    """An error that names the line."""
    return InputError(
        f"{path}, line {line.number}: {cause} (the line reads {line.text.strip()[:60]!r})."
    )


def number_array(path: PathLike, lines: list[Line], widths: tuple[int, ...]) -> Array:
    """The rows under any header, which must all have the same one of `widths`."""
    first = next((i for i, line in enumerate(lines) if len(line.numbers or []) in widths), None)
    if first is None:
        raise InputError(f"{path}: found no row of {' or '.join(map(str, widths))} numbers.")
    rows = [line for line in lines[first:] if not line.is_comment]
    for line in rows:
        if len(line.numbers or []) != len(rows[0].words):
            raise fault(path, line, f"expected {len(rows[0].words)} numbers")
    return np.array([line.numbers for line in rows])
