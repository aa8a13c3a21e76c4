"""Grids in a coordinate reference system, as CF netCDF or GeoTIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.io.files import PathLike, written_whole


def is_geotiff(path: PathLike | None) -> bool:
    """Whether the file's name ends in .tif or .tiff."""
    return path is not None and Path(path).suffix.lower() in (".tif", ".tiff")


def map_dataset(
    x: Array,
    y: Array,
    crs: Any,
    layers: dict[str, tuple[Array, str, str]],
    attributes: dict[str, Any],
) -> xr.Dataset:
    """Make a CF dataset on the axes of `crs`, which is a pyproj coordinate system.

    Each layer is a tuple of values [y, x], a unit and a description.
    """
    names = ("latitude", "longitude") if crs.is_geographic else ("y", "x")
    # Some systems list northing first, and some polar ones call both axes X.
    unit = crs.cs_to_cf()[0]["units"]
    coordinates = {}
    for name, values, direction, axis in zip(names, (y, x), ("north", "east"), "YX", strict=True):
        described = {"standard_name": f"projection_{name}_coordinate", "units": unit}
        if crs.is_geographic:
            described = {"standard_name": name, "units": f"degrees_{direction}"}
        coordinates[name] = xr.Variable(
            name, values, {**described, "axis": axis}, {"_FillValue": None}
        )
    variables: dict[str, Any] = {
        name: (names, values, {"units": units, "long_name": text, "grid_mapping": "crs"})
        for name, (values, units, text) in layers.items()
    }
    variables["crs"] = ((), np.int32(0), crs.to_cf())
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
        image.descriptions, image.units = names, ["nT"] * len(names)
        image.update_tags(**dataset.attrs)
