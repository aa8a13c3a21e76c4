"""The standard time series (.sts) of the magnetometers on Mars Global Surveyor and MAVEN."""

import re

import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike
from jaxmag.io.tables.columns import PLANET_FIELD, PLANET_POSITION
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.text_table import text_table

# The milliseconds are read as a sigma, only since each column needs a role. The decimal day comes
# after them, and the sensor's range after the field.
_ROLES = (
    "year", "day_of_year", "hour", "minute", "second", "sigma", "-", *PLANET_FIELD, "-",
    *PLANET_POSITION,
)  # fmt: skip
# The header has hundreds of lines, and lies within this many characters.
_HEAD = 200_000
_OTHER_AXES = {"-ss": "point to the Sun", "-pl": "are the spacecraft's"}


def is_sts(head: str) -> bool:
    """Whether a text begins with the nested objects of such a file."""
    return bool(
        re.search(r"(?im)^\s*OBJECT\s*=\s*FILE\b", head) and re.search("(?i)CMD_LINE", head)
    )


def sts_table(path: PathLike, text: str) -> Table:
    """Read the times, the outboard sensor's field and the positions, on planet-fixed axes."""
    ends = list(re.finditer(r"(?i)END_OBJECT.*", text[:_HEAD]))
    header = text[: ends[-1].end()] if ends else ""
    command = re.search(r"(?i)CMD_LINE\s*=(.*)", header)
    options = command[1].lower().split() if command else []
    if "-pc" not in options:
        axes = next((w for option, w in _OTHER_AXES.items() if option in options), "are not named")
        raise InputError(
            f"{path}: the axes of this .sts file {axes}. A crustal field needs the planetocentric "
            "product, which has pc in its name and -pc in its CMD_LINE."
        )
    vectors = re.findall(r"(?i)OBJECT\s*=\s*VECTOR\s+NAME\s*=\s*(\w+)", header)
    if [name.upper() for name in vectors if name.upper() != "TIME"][:2] != ["OB_B", "POSN"]:
        raise InputError(
            f"{path}: expected the vectors OB_B and POSN after the time, and the header has "
            f"{', '.join(vectors) or 'none'}."
        )
    rows = "\n" * header.count("\n") + text[len(header) :]
    table = text_table(path, rows, Layout(columns=",".join(_ROLES)))
    table.settle_decimal_mark(list(table.columns))
    table.columns["second"] = pd.Series(table.numbers("second") + table.numbers("sigma") / 1000)
    del table.columns["sigma"]
    table.units |= dict.fromkeys(PLANET_POSITION, "km")
    table.format = "text, standard time series"
    return table
