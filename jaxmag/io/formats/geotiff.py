"""GeoTIFF grids, as points or as a map in latitude and longitude."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.surfaces import Surface
from jaxmag.io.files import PathLike, read_bytes
from jaxmag.io.notes import note
from jaxmag.io.tables.columns import MEASUREMENTS, UNITS, role_of
from jaxmag.io.tables.table import Table
from jaxmag.memory import require_memory


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    # rasterio is slow to load, so it is imported only when a GeoTIFF is read.
    import rasterio

    try:
        with warnings.catch_warnings(), rasterio.MemoryFile(read_bytes(path)) as memory:
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with memory.open(driver="GTiff") as image:
                if image.transform.is_identity:
                    raise InputError(f"{path}: this TIFF does not say where its pixels lie.")
                if (
                    image.count >= 3
                    and image.dtypes[0] == "uint8"
                    or image.colorinterp[0].name == "palette"
                ):
                    raise InputError(f"{path}: this is a coloured picture, not a grid of values.")
                require_memory(
                    60.0 * image.count * image.width * image.height, f"{path}", "Crop it."
                )
                yield image
    except rasterio.errors.RasterioError:
        raise InputError(f"{path}: the GeoTIFF file is cut short or damaged.") from None


def _band(image: Any, index: int) -> Array:
    values = image.read(index + 1, masked=True).astype(float).filled(np.nan)
    return values * image.scales[index] + image.offsets[index]


def geotiff_table(path: PathLike) -> Table:
    """A row for the centre of each pixel that has a value."""
    with _opened(path) as image:
        bands = [_band(image, index) for index in range(image.count)]
        names = [name or f"band_{index + 1}" for index, name in enumerate(image.descriptions)]
        units = {
            n: UNITS.get((u or "").lower(), "") for n, u in zip(names, image.units, strict=True)
        }
        row, column = np.nonzero(np.isfinite(bands).any(axis=0))
        x, y = np.reshape(image.transform[:6], (2, 3)) @ [column + 0.5, row + 0.5, 0 * row + 1]
        crs, height_m = image.crs and image.crs.to_wkt(), image.tags().get("height_m")
    if not len(row):
        raise InputError(f"{path}: no pixel has a value.")
    columns = {name: pd.Series(band[row, column]) for name, band in zip(names, bands, strict=True)}
    table = Table(
        str(path), {"easting": pd.Series(x), "northing": pd.Series(y), **columns},
        lambda pixel: f"row {row[pixel]}, column {column[pixel]}", units,
        format="GeoTIFF", crs=crs or None,
    )  # fmt: skip
    if not any(role_of(name) in MEASUREMENTS for name in names):
        table.hints["total_field"] = names[0]
    if height_m is not None:
        table.assume("height_m", float(height_m))
        table.are_nodes = True
    if (gaps := bands[0].size - len(row)) > 0:
        note(path, f"{gaps:,} pixels have no value.")
    return table


def geotiff_grid(path: PathLike, is_smooth: bool) -> tuple[Surface, str]:
    """Read the first band as a map in latitude and longitude, and return it with its unit.

    A projected image is resampled at about its original spacing: by nearest pixels, or between them
    if it `is_smooth`, as the ground is.
    """
    from rasterio import warp

    with _opened(path) as image:
        if not image.crs:
            raise InputError(f"{path}: the GeoTIFF names no coordinate system.")
        values, placing, unit = _band(image, 0), image.transform, image.units[0] or ""
        if not (image.crs.is_geographic and placing.is_rectilinear and placing.a):
            from jaxmag.geometry.projections import reference_system

            globe = reference_system(image.crs.to_wkt()).geodetic_crs.to_wkt()  # type: ignore[union-attr]
            size = (image.width, image.height)
            placing, *size = warp.calculate_default_transform(
                image.crs, globe, *size, *image.bounds
            )
            projected, values = values, np.full(size[::-1], np.nan)
            warp.reproject(
                projected, values, src_transform=image.transform, src_crs=image.crs,
                dst_transform=placing, dst_crs=globe, src_nodata=np.nan, dst_nodata=np.nan,
                resampling=warp.Resampling.bilinear if is_smooth else warp.Resampling.nearest,
            )  # fmt: skip
            resampling = "between its pixels" if is_smooth else "by nearest pixels"
            note(path, f"The map is resampled to latitude and longitude, {resampling}.")
    latitude = placing.f + placing.e * (np.arange(values.shape[0]) + 0.5)
    longitude = placing.c + placing.a * (np.arange(values.shape[1]) + 0.5)
    rows, columns = np.argsort(latitude), np.argsort(longitude)
    axes = {"latitude": latitude[rows], "longitude": longitude[columns]}
    return Surface(**axes, values=values[rows][:, columns], name=str(path)), UNITS.get(
        unit.lower(), ""
    )
