"""Checks of grids in text, since GDAL reads a stray word as 0 and passes over surplus values."""

import re
from pathlib import Path

import numpy as np

from jaxmag.errors import InputError
from jaxmag.io.cuts import check_last_value
from jaxmag.io.files import PathLike, read_text
from jaxmag.io.kinds import TEXT_GRIDS
from jaxmag.io.number_rows import to_numbers
from jaxmag.io.tables.units import unit_from

# The patterns of each format's two counts, and of all that stands before its values.
_LAYOUTS = {
    "AAIGrid": (r"ncols\s+(\d+)", r"nrows\s+(\d+)", r"\A(?:\s*(?!nan)[a-z_]+[ \t]+\S+[ \t]*\n)+"),
    "GSAG": (r"DSAA\s+(\d+)", r"DSAA\s+\d+\s+(\d+)", r"\ADSAA(?:\s+\S+){8}"),
    "GXF": (r"#POINTS\s+(\d+)", r"#ROWS\s+(\d+)", r"(?m)^#GRID[^\n]*"),
}
_IS_PACKED_GXF = r"(?i)#GTYPE\s+[1-9]"
# The header of any of them lies within this many characters.
_HEAD = 50_000


def checked_text(path: PathLike, driver: str) -> str:
    """The grid's text as GDAL takes it, after checking that it has a number for each node."""
    text = read_text(path)
    start = re.search(TEXT_GRIDS[driver], text[:_HEAD])
    title = text[: start.start()] if start and driver != "GXF" else ""
    if driver != "GXF":
        text = text[len(title) :]
        if ";" in text or "." not in text and re.search(r"\d[ \t]", text[:_HEAD]):
            text = text.replace(",", ".")
        text = text.replace(";", " ").replace(",", " ")
    columns, rows, header = (re.search(form, text[:_HEAD], re.I) for form in _LAYOUTS[driver])
    if columns is None or rows is None or header is None:
        raise InputError(f"{path}: the grid's header is cut short or damaged.")
    if re.search(_IS_PACKED_GXF, header.string[: header.end()]):
        return text
    body, first_line = (
        text[header.end() :],
        1 + title.count("\n") + text.count("\n", 0, header.end()),
    )
    count = _count_numbers(path, body, first_line)
    if count != int(columns[1]) * int(rows[1]):
        raise InputError(
            f"{path}: the header calls for {columns[1]} by {rows[1]} values, and there are "
            f"{count:,}. The file is cut short or damaged."
        )
    if not body[-1:].isspace():
        *above, last = body[-1000:].split()[-20:]
        check_last_value(path, first_line + body.count("\n"), last, above)
    # GDAL knows Surfer's keyword only in capitals.
    return _without_empty_lines(text[: header.end()].replace("dsaa", "DSAA") + body + "\n")


def _without_empty_lines(text: str) -> str:
    return "".join(f"{kept}\n" for line in text.split("\n") if (kept := line.rstrip()))


def _count_numbers(path: PathLike, body: str, first_line: int) -> int:
    count = 0
    for number, line in enumerate(body.split("\n"), first_line):
        try:
            count += len(np.array(line.split(), float))
        except ValueError:
            cause = "this row of the grid holds something that is not a number"
            raise InputError(f"{path}, line {number}: {cause}.") from None
    return count


def gxf_scaling(path: Path) -> tuple[float, float, str]:
    """The factor, offset and unit of #TRANSFORM, which GDAL applies only to packed values."""
    with open(path, encoding="utf-8") as stream:
        head = stream.read(_HEAD).partition("#GRID")[0]
    if not (line := re.search(r"(?i)#TRANSFORM\s*\n(.*)", head)):
        return 1.0, 0.0, ""
    words = re.split(r"[\s,]+", line[1].strip(), maxsplit=2)
    scale, offset = to_numbers([*words, "0"][:2]) or (1.0, 0.0)
    unit = unit_from("".join(words[2:]).strip('"'))
    return (1.0, 0.0, unit) if re.search(_IS_PACKED_GXF, head) else (scale, offset, unit)
