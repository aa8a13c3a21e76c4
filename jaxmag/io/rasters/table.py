"""A grid as a table, with a row for the centre of each pixel that has a value."""

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.notes import note
from jaxmag.io.number_rows import to_numbers
from jaxmag.io.rasters.raster import Raster
from jaxmag.io.tables.columns import MEASUREMENTS, role_of, split_name
from jaxmag.io.tables.table import Table


def raster_table(raster: Raster) -> Table:
    """The first band is a total field, unless the bands have known names."""
    row, column = np.nonzero(np.isfinite(list(raster.bands.values())).any(axis=0))
    if not len(row):
        raise InputError(f"{raster.source}: no pixel has a value.")
    x, y = raster.places(column + 0.5, row + 0.5)
    columns = {name: pd.Series(band[row, column]) for name, band in raster.bands.items()}
    table = Table(
        raster.source, {"easting": pd.Series(x), "northing": pd.Series(y), **columns},
        lambda pixel: f"row {row[pixel]}, column {column[pixel]}",
        {name: raster.units.get(name) or split_name(name)[1] for name in columns},
        format=raster.format, crs=raster.crs, is_grid=True,
    )  # fmt: skip
    first = next(iter(columns))
    if not any(role_of(name) in MEASUREMENTS for name in columns):
        table.hints["total_field"] = first
    if height_m := to_numbers([raster.tags.get("height_m", "")]):
        table.assume("height_m", height_m[0])
        table.are_nodes = True
    if (gaps := raster.bands[first].size - len(row)) > 0:
        note(raster.source, f"{gaps:,} pixels have no value.")
    return table
