"""Grids on a map or on a sphere, as CF netCDF or GeoTIFF."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.io.files import PathLike, written_whole

#: By name: the values [north, east], their unit and their description.
Layers = dict[str, tuple[Array, str, str]]


def is_geotiff(path: PathLike | None) -> bool:
    """Whether the file's name ends in .tif or .tiff."""
    return path is not None and Path(path).suffix.lower() in (".tif", ".tiff")


def map_dataset(
    x: Array, y: Array, crs: Any, layers: Layers, attributes: dict[str, Any]
) -> xr.Dataset:
    """Make a CF dataset on the axes of `crs`, which is a pyproj coordinate system."""
    # Some systems list northing first, and some polar ones call both axes X.
    unit = None if crs.is_geographic else crs.cs_to_cf()[0]["units"]
    # CF has no word for a turned map's angle. The WKT beside its attributes has it.
    with warnings.catch_warnings(action="ignore"):
        described = crs.to_cf()
    # The netCDF library stores other text than ASCII in a type that GMT 6.6 cannot read.
    mapping = {
        name: value.encode("ascii", "ignore").decode() if isinstance(value, str) else value
        for name, value in described.items()
    }
    return _dataset(y, x, unit, layers, attributes).assign(crs=((), np.int32(0), mapping))


def sphere_dataset(
    latitude: Array, longitude: Array, radius_km: float, layers: Layers, attributes: dict[str, Any]
) -> xr.Dataset:
    """Make a CF dataset on the geocentric axes of a planet of this radius."""
    attributes = {"comment": "Latitude is geocentric.", **attributes}
    mapping = {"grid_mapping_name": "latitude_longitude", "earth_radius": 1000 * radius_km}
    dataset = _dataset(latitude, longitude, None, layers, attributes)
    return dataset.assign_coords(crs=((), np.int32(0), mapping))


def _dataset(
    north: Array, east: Array, unit: str | None, layers: Layers, attributes: dict[str, Any]
) -> xr.Dataset:
    """The axes are in this `unit` of a projection, or in degrees if it is None."""

    def variable(dimensions: Any, values: Array, **described: str) -> xr.Variable:
        # From these ranges GMT takes its colour scale, and knows that the values are at the nodes.
        span = [np.nanmin(values), np.nanmax(values)] if np.isfinite(values).any() else [0.0, 0.0]
        encoding = {"_FillValue": None} if np.ndim(values) == 1 else {}
        return xr.Variable(dimensions, values, {**described, "actual_range": span}, encoding)

    names, coordinates = ("y", "x") if unit else ("latitude", "longitude"), {}
    for name, values, way, axis in zip(names, (north, east), ("north", "east"), "YX", strict=True):
        coordinates[name] = variable(
            name,
            values,
            units=unit or f"degrees_{way}",
            standard_name=f"projection_{name}_coordinate" if unit else name,
            long_name=f"{way}ing" if unit else name,
            axis=axis,
        )
    variables = {
        name: variable(names, values, units=units, long_name=words, grid_mapping="crs")
        for name, (values, units, words) in layers.items()
    }
    return xr.Dataset(variables, coordinates, {"Conventions": "CF-1.8", **attributes})


def write_geotiff(path: PathLike, dataset: xr.Dataset, overwrite: bool) -> None:
    """One named band for each layer of a `map_dataset`, with its nodes as the pixels' centres."""
    import rasterio

    names = [str(name) for name in dataset.data_vars if name != "crs"]
    y, x = (dataset[axis].values for axis in dataset[names[0]].dims)
    step = dataset.attrs["spacing"]
    with (
        written_whole(path, overwrite) as partial,
        rasterio.open(
            partial, "w", driver="GTiff", height=len(y), width=len(x), count=len(names),
            dtype="float32", nodata=np.nan, compress="deflate", crs=dataset["crs"].attrs["crs_wkt"],
            transform=rasterio.Affine(step, 0, x[0] - step / 2, 0, -step, y[-1] + step / 2),
        ) as image,
    ):  # fmt: skip
        image.write(np.stack([dataset[name].values[::-1] for name in names], dtype=np.float32))
        image.descriptions, image.units = names, [dataset[name].units for name in names]
        image.update_tags(**dataset.attrs)
        # Without these, GMT and QGIS take their colour scales from a sample of the pixels.
        for band, name in enumerate(names, 1):
            values = dataset[name]
            figures = (*values.actual_range, values.mean(), values.std())
            keys = (f"STATISTICS_{key}" for key in ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV"))
            image.update_tags(band, **dict(zip(keys, map(float, figures), strict=True)))
