"""Tables in text, in the one format that each file's content shows."""

import re
from collections.abc import Callable

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, as_text, read_content
from jaxmag.io.formats.aseg import aseg_table, is_aseg
from jaxmag.io.formats.iaga import iaga_table
from jaxmag.io.formats.marine import is_marine, marine_table
from jaxmag.io.formats.mgd77 import is_mgd77, mgd77_table
from jaxmag.io.formats.sts import is_sts, sts_table
from jaxmag.io.formats.ubc import observation_header, observation_table
from jaxmag.io.tables.layout import Layout
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.text_table import HEAD_CHARACTERS, long_table, text_table

# The format is recognised from this many characters, which is room for a long header without a
# search of the whole file.
_HEAD = 20_000
# A line that starts with a sentence of a GPS receiver, or with a record's type and then one.
_CONSOLE_DUMP = r"(?m)^(\d+ +)?\$G[A-Z](GGA|RMC),"


def read_text_file(path: PathLike, layout: Layout) -> Table:
    """Delimited or fixed-width text, Geosoft XYZ, ASEG-GDF2, MGD77(T), IAGA-2002, STS or MAG3D."""
    content = read_content(path)
    # A long table is read from its bytes, since decoding them takes as long as all the rest.
    if len(content) > HEAD_CHARACTERS and b"\0" not in (start := content[:HEAD_CHARACTERS]):
        head = as_text(path, start[: start.rfind(b"\n") + 1] or start)
        if _format_of(path, head, layout) is None and (
            table := long_table(path, head, content, layout)
        ):
            return table
    text = as_text(path, content)
    del content
    read = _format_of(path, text, layout)
    return text_table(path, text, layout) if read is None else read(path, text)


def _format_of(
    path: PathLike, text: str, layout: Layout
) -> Callable[[PathLike, str], Table] | None:
    """The reader of the format that a text begins in, or None if it is a plain table."""
    head = text[:_HEAD]
    if re.search(r"(?im)^\W*format\W+IAGA-?2002", head):
        return iaga_table
    if layout.ordered:
        return None
    if observation_header(head) is not None:
        return lambda path, text: observation_table(path)
    for is_format, read in (
        (is_marine, marine_table),
        (is_mgd77, mgd77_table),
        (is_sts, sts_table),
    ):
        if is_format(head):
            return read
    if len(re.findall(_CONSOLE_DUMP, head)) > 1:
        raise InputError(
            f"{path}: this is a console's raw dump, with GPS sentences on lines between the "
            "readings. Export it from the maker's program as a table with a position in each row, "
            "such as CSV or Geosoft XYZ."
        )
    return aseg_table if is_aseg(path, head) else None
