"""Reading a grid through GDAL, with the files that lie beside it."""

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, is_packed, read_bytes, read_text, unpacked_name
from jaxmag.io.kinds import GEOSOFT, grid_format, header_of_ers
from jaxmag.io.rasters.geosoft import read_geosoft_grid
from jaxmag.io.rasters.raster import Raster, require_room
from jaxmag.io.rasters.text_grids import checked_text, gxf_scaling
from jaxmag.io.tables.units import unit_from

_FORMATS = {
    "GTiff": "GeoTIFF", "GSAG": "Surfer grid", "GSBG": "Surfer grid", "GS7BG": "Surfer grid",
    "GXF": "GXF grid", "ERS": "ER Mapper grid", "AAIGrid": "ESRI ASCII grid",
}  # fmt: skip
_IN_TEXT = ("GSAG", "GXF", "AAIGrid", "ERS")
# The endings of the files that hold a grid's system, its place and its mark for gaps.
_SIDECARS = (".prj", ".tfw", ".tifw", ".wld", ".aux.xml")


def read_raster(path: PathLike) -> Raster:
    """Read a file whose kind is "grid"."""
    if (driver := grid_format(path)) == GEOSOFT:
        return read_geosoft_grid(path)
    assert driver is not None
    # rasterio is slow to load, so it is imported only when a grid is read.
    import rasterio

    # GDAL would round the values of text to float32.
    settings = rasterio.Env(AAIGRID_DATATYPE="Float64", GXF_DATATYPE="Float64")
    try:
        with _as_gdal_needs_it(path, driver) as local, settings, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(local, driver=driver) as image:
                _check(path, image)
                return _raster(path, image, local)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError):
        raise InputError(f"{path}: the {_FORMATS[driver]} is cut short or damaged.") from None


@contextmanager
def _as_gdal_needs_it(path: PathLike, driver: str) -> Iterator[Path]:
    """The file itself or, if it is packed or text, a plain copy with its sidecars."""
    if driver not in _IN_TEXT and not is_packed(path):
        yield Path(path).absolute()
        return
    if driver == "ERS":
        path = header_of_ers(path) or path
        content = read_text(path).encode()
    else:
        content = checked_text(path, driver).encode() if driver in _IN_TEXT else read_bytes(path)
    name = unpacked_name(path)
    with tempfile.TemporaryDirectory() as folder:
        for stem in {name.name, name.stem}:
            for ending in (*_SIDECARS, *map(str.upper, _SIDECARS)):
                if (sidecar := name.with_name(stem + ending)).is_file():
                    shutil.copyfile(sidecar, Path(folder, sidecar.name))
        if driver == "ERS":
            (Path(folder) / name.stem).write_bytes(read_bytes(_values_of_ers(name, content)))
            content = re.sub(rb"(?im)^\s*DataFile\s*=.*", b"", content)
        (copy := Path(folder, name.name)).write_bytes(content)
        yield copy


def _values_of_ers(path: Path, header: bytes) -> Path:
    """The file beside an ER Mapper header that it names, or else the one with no ending."""
    named = re.search(rb'(?im)^\s*DataFile\s*=\s*"?([^"\n]+)', header)
    values = path.parent / (PureWindowsPath(named[1].decode()).name if named else path.stem)
    if re.search(rb"(?i)DataSetType\s*=\s*Translated", header):
        raise InputError(f"{path}: this header only points to {values.name}. Read that file.")
    if not values.is_file():
        raise InputError(f"{path}: an ER Mapper grid needs its values beside it, in {values.name}.")
    return values


def _check(path: PathLike, image: Any) -> None:
    if image.transform.is_identity or image.transform.is_degenerate:
        raise InputError(
            f"{path}: this grid does not say where its pixels lie. A plain TIFF needs its .tfw "
            "file beside it."
        )
    if not image.count or "complex" in image.dtypes[0]:
        raise InputError(f"{path}: this file holds no grid of real values.")
    is_coloured = image.count >= 3 and image.dtypes[0] == "uint8"
    if is_coloured or image.colorinterp[0].name == "palette":
        raise InputError(f"{path}: this is a coloured picture, not a grid of values.")
    values = image.count * image.width * image.height
    require_room(values, path)
    if image.driver == "ERS":
        # GDAL fills what is missing of these files with zeros.
        stored = sum(
            Path(n).stat().st_size for n in image.files if not re.search(r"(?i)\.(ers|xml)$", n)
        )
        if stored < values * np.dtype(image.dtypes[0]).itemsize:
            raise InputError(f"{path}: the file that holds its values is cut short.")


def _raster(path: PathLike, image: Any, local: Path) -> Raster:
    names = [name or f"band_{index + 1}" for index, name in enumerate(image.descriptions)]
    names = [name if names.count(name) == 1 else f"{name}_{i + 1}" for i, name in enumerate(names)]
    bands = {name: _band(image, index) for index, name in enumerate(names)}
    units = {
        name: unit_from(unit or image.tags(index + 1).get("units"))
        for index, (name, unit) in enumerate(zip(names, image.units, strict=True))
    }
    if image.driver == "GXF":
        scale, offset, units[names[0]] = gxf_scaling(local)
        bands[names[0]] = scale * bands[names[0]] + offset
    # A local system ties the grid to no place, just as no system does.
    is_placed = image.crs and (image.crs.is_projected or image.crs.is_geographic)
    return Raster(
        source=str(path), format=_FORMATS[image.driver], bands=bands, units=units,
        placing=tuple(image.transform[:6]), crs=image.crs.to_wkt() if is_placed else None,
        tags=image.tags(),
    )  # fmt: skip


def _band(image: Any, index: int) -> Array:
    values = image.read(index + 1, masked=True).astype(float).filled(np.nan)
    return values * image.scales[index] + image.offsets[index]
