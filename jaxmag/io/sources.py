"""Tables from any source, each by the reader of the format that its content shows."""

from collections.abc import Iterator
from os import PathLike
from typing import Any

import pandas as pd
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.io.formats.parquet import parquet_table
from jaxmag.io.kinds import file_kind
from jaxmag.io.rasters.reading import read_raster
from jaxmag.io.rasters.table import raster_table
from jaxmag.io.tables.array_tables import cdf_table, dataset_table, frame_table, netcdf_tables
from jaxmag.io.tables.layout import Layout, overrules
from jaxmag.io.tables.table import WHOLE, Share, Table
from jaxmag.io.text_formats import read_text_file


def read_tables(sources: Any, layout: Layout, share: Share = WHOLE) -> Iterator[Table]:
    """The tables of one source or several: paths, xarray Datasets and pandas DataFrames."""
    is_mapped = overrules(layout, "crs") or overrules(layout, "origin")
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if isinstance(source, xr.Dataset):
            yield share.of(dataset_table(source, is_mapped=is_mapped))
        elif isinstance(source, pd.DataFrame):
            yield share.of(frame_table(source))
        elif not isinstance(source, str | PathLike):
            raise InputError(f"Cannot read data from a {type(source).__name__}.")
        elif (kind := file_kind(source)) == "netcdf":
            yield from netcdf_tables(source, share, is_mapped)
        elif kind in ("matlab", "numpy"):
            raise InputError(f"{source}: MATLAB and NumPy files are read only as models.")
        elif kind == "cdf":
            yield share.of(cdf_table(source))
        elif kind == "parquet":
            yield share.of(parquet_table(source))
        elif kind == "grid":
            yield share.of(raster_table(read_raster(source)))
        else:
            yield share.of(read_text_file(source, layout))
