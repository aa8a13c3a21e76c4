"""Geosoft's binary grids (.grd, version 2), which GDAL does not read.

A header of 512 bytes is followed by the grid's rows or columns, from its south-west corner on.
"""

import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, opened, read_bytes, read_text, unpacked_name
from jaxmag.io.rasters.raster import Raster, require_room

_HEADER_BYTES = 512
# This is added to the size of a value if the grid is compressed.
_COMPRESSED = 1024
# Each compressed block starts with this many bytes before its zlib stream.
_BLOCK_PREFIX = 16
# Floats of this size or more mark gaps. The format's own mark is -1e32.
_LEAST_FLOAT_MARK = 1e31


class _Header(NamedTuple):
    """A grid is `vectors` of `elements`. They are its rows if `order` is 1, or else its columns."""

    size: int
    kind: int
    elements: int
    vectors: int
    order: int
    element_step: float
    vector_step: float
    x: float
    y: float
    rotation: float
    base: float
    factor: float

    @property
    def dtype(self) -> np.dtype:
        size = self.size % _COMPRESSED
        return np.dtype(f"<{'f' if size == 8 else 'uif'[self.kind]}{size}")


def read_geosoft_grid(path: PathLike) -> Raster:
    """Read the grid, with the system that Oasis montaj writes beside it in NAME.grd.xml."""
    header = _read_header(path)
    content, length = read_bytes(path), header.elements * header.vectors * header.dtype.itemsize
    stored = (
        _unpacked(path, content, length) if header.size > _COMPRESSED else content[_HEADER_BYTES:]
    )
    if len(stored) < length:
        raise InputError(f"{path}: the Geosoft grid is cut short or damaged.")
    raw = np.frombuffer(stored[:length], header.dtype).reshape(header.vectors, header.elements)
    if raw.dtype.kind == "f":
        is_gap = ~(np.abs(raw) < _LEAST_FLOAT_MARK)
    else:
        limits = np.iinfo(raw.dtype)
        is_gap = raw == (limits.max if raw.dtype.kind == "u" else -limits.max)
    with np.errstate(all="ignore"):
        values = np.where(is_gap, np.nan, raw.astype(float)) / header.factor + header.base
    steps = (header.element_step, header.vector_step)
    if header.order < 0:
        values, steps = values.T, steps[::-1]
    # The rotation is anticlockwise about the first node. Rows are turned to run from the north.
    east = steps[0] * np.exp(1j * np.radians(header.rotation))
    south = -1j * steps[1] * np.exp(1j * np.radians(header.rotation))
    corner = complex(header.x, header.y) - east / 2 - (len(values) - 0.5) * south
    placing = (east.real, south.real, corner.real, east.imag, south.imag, corner.imag)
    return Raster(
        source=str(path), format="Geosoft grid", bands={"band_1": values[::-1]}, placing=placing,
        crs=_system(path),
    )  # fmt: skip


def _read_header(path: PathLike) -> _Header:
    with opened(path) as stream:
        start = stream.read(_HEADER_BYTES)
    if len(start) < _HEADER_BYTES:
        raise InputError(f"{path}: the Geosoft grid is cut short.")
    header = _Header(*struct.unpack_from("<5i7d", start))
    if header.kind == 3:
        raise InputError(f"{path}: this Geosoft grid is a coloured picture, and holds no values.")
    if abs(header.order) != 1:
        raise InputError(
            f"{path}: this Geosoft grid starts at another corner than the south-west (KX is "
            f"{header.order}). Export it as GXF or GeoTIFF."
        )
    is_sound = np.all(np.abs(header) < 1e15) and header.factor != 0
    is_sound &= min(header.element_step, header.vector_step) > 0
    if not is_sound or header.kind == 2 and header.size % _COMPRESSED < 4:
        raise InputError(f"{path}: the header of the Geosoft grid is damaged.")
    require_room(header.elements * header.vectors, path)
    return header


def _unpacked(path: PathLike, content: bytes, length: int) -> bytes:
    """Unpack at most `length` bytes. A table gives each block's place in the file, and its size."""
    try:
        (count,), table = struct.unpack_from("<I", content, _HEADER_BYTES + 8), _HEADER_BYTES + 16
        starts = np.frombuffer(content, "<u8", count, table).tolist()
        sizes = np.frombuffer(content, "<u4", count, table + 8 * count).tolist()
        values = bytearray()
        for start, size in zip(starts, sizes, strict=True):
            stream = zlib.decompressobj()
            block = content[start + _BLOCK_PREFIX : start + size]
            # The last block may be padded, though not to twice the whole grid.
            values += stream.decompress(block, 2 * length + 2**16)
            if not stream.eof:
                raise ValueError
            if len(values) >= length:
                break
    except (struct.error, ValueError, zlib.error):
        raise InputError(f"{path}: the compressed Geosoft grid is cut short or damaged.") from None
    return bytes(values)


def _system(path: PathLike) -> str | None:
    if not (described := Path(f"{unpacked_name(path)}.xml")).is_file():
        return None
    # The history of the grid may list the systems of others before its own.
    georeference_xml = read_text(described).rpartition("<georeference")[2]
    code = re.search(r'<projection\b[^>]*wellknown_epsg="(\d{4,6})"', georeference_xml)
    return f"EPSG:{code[1]}" if code else None
