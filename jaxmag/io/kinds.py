"""What kind of file a path holds, by its content."""

import re
import struct
from pathlib import Path

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, opened

# A format is recognised from this many bytes, which leaves room for the remarks above a GXF grid.
_HEAD_BYTES = 20_000
_KINDS = {
    (b"MATLAB 5.0", b"MATLAB 7.3"): "matlab",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"): "netcdf",
    (b"\xcd\xf3", b"\xcd\xf2"): "cdf",
    (b"PAR1",): "parquet",
    (b"\x93NUMPY",): "numpy",
}
# Grids are named as GDAL names its drivers.
_BINARY_GRIDS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "GTiff",
    (b"DSRB",): "GS7BG",
    (b"DSBB",): "GSBG",
}
#: The first line of each grid in text.
TEXT_GRIDS = {
    "GSAG": r"(?im)^DSAA[ \t;,]*\n\s*\d",
    "AAIGrid": r"(?im)^[ \t]*n(cols|rows)[ \t;,]+\d+[\s;,]+n(cols|rows)\b",
    "GXF": r"(?ims)^#(POINTS|ROWS)[ \t]*\n\s*\d.*^#(?!\1)(POINTS|ROWS)\b",
    "ERS": r"(?im)^\s*DatasetHeader\s+Begin",
}
#: The name of the one grid that GDAL cannot read.
GEOSOFT = "Geosoft"
_NOT_READ = {
    (b"!CBD",): "a Geosoft database. Export it as XYZ or CSV",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet or document. Save it as CSV",
    (b"SQLite format 3",): "a GeoPackage or another database. Export a table as CSV",
    (b"\0\0\x27\x0a",): "a shapefile. Export its table, with the coordinates, as CSV",
    (b"\x89PNG", b"\xff\xd8\xff", b"%PDF"): "a picture or a document, and holds no values",
}


def file_kind(path: PathLike) -> str:
    """ "netcdf", "cdf", "parquet", "matlab", "numpy", "grid" or, for anything else, "text"."""
    head = _head(path)
    if words := next((words for starts, words in _NOT_READ.items() if head.startswith(starts)), ""):
        raise InputError(f"{path}: this is {words}.")
    kind = next((kind for starts, kind in _KINDS.items() if head.startswith(starts)), None)
    return kind or ("grid" if grid_format(path) else "text")


def grid_format(path: PathLike) -> str | None:
    """GDAL's name for the format of a grid, or GEOSOFT. It is None for netCDF and for no grid."""
    head = _head(path)
    if name := next((n for starts, n in _BINARY_GRIDS.items() if head.startswith(starts)), None):
        return name
    if len(head) >= 20:
        size, kind, *counts, order = struct.unpack("<5i", head[:20])
        if size % 1024 in (1, 2, 4, 8) and size < 2048 and 0 <= kind <= 3:
            return GEOSOFT if min(counts) > 0 and 0 < abs(order) <= 4 else None
    # The keywords are ASCII, so dropping all else finds them in any encoding.
    text = re.sub(rb"[\0\x80-\xff]", b"", head).decode().replace("\r", "\n")
    name = next((name for name, start in TEXT_GRIDS.items() if re.search(start, text)), None)
    return name or ("ERS" if header_of_ers(path) else None)


def header_of_ers(path: PathLike) -> Path | None:
    """ER Mapper keeps the values in a file with no ending, beside the header NAME.ers."""
    return next((p for end in (".ers", ".ERS") if (p := Path(f"{path}{end}")).is_file()), None)


def _head(path: PathLike) -> bytes:
    with opened(path) as stream:
        return stream.read(_HEAD_BYTES)
