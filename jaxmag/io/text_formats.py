"""Tables in text, in the one format that each file's content shows."""

import re

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, read_text
from jaxmag.io.formats.aseg import aseg_table, definition_and_data
from jaxmag.io.formats.iaga import iaga_table
from jaxmag.io.formats.marine import is_marine, marine_table
from jaxmag.io.formats.mgd77 import is_mgd77, mgd77_table
from jaxmag.io.formats.sts import is_sts, sts_table
from jaxmag.io.formats.ubc import observation_header, observation_table
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.text_table import text_table

# The format is recognised from this many characters, which is room for a long header without a
# search of the whole file.
_HEAD = 20_000
# A line that starts with a sentence of a GPS receiver, or with a record's type and then one.
_CONSOLE_DUMP = r"(?m)^(\d+ +)?\$G[A-Z](GGA|RMC),"


def read_text_file(path: PathLike, layout: Layout) -> Table:
    """Delimited or fixed-width text, Geosoft XYZ, ASEG-GDF2, MGD77(T), IAGA-2002, STS or MAG3D."""
    text = read_text(path)
    head = text[:_HEAD]
    if re.search(r"(?im)^\W*format\W+IAGA-?2002", head):
        return iaga_table(path, text)
    if not layout.ordered:
        if observation_header(head) is not None:
            return observation_table(path)
        if is_marine(head):
            return marine_table(path, text)
        if is_mgd77(head):
            return mgd77_table(path, text)
        if is_sts(head):
            return sts_table(path, text)
        if re.search(_CONSOLE_DUMP, head):
            raise InputError(
                f"{path}: this is a console's raw dump, with GPS sentences on lines between the "
                "readings. Export it from the maker's program as a table with a position in each "
                "row, such as CSV or Geosoft XYZ."
            )
        if (pair := definition_and_data(path, text)) is not None:
            return aseg_table(*pair)
    return text_table(path, text, layout)
