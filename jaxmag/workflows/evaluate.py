"""A model's field at the points of a table, and on a grid."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.bases.gridding import field_grid
from jaxmag.errors import InputError
from jaxmag.geometry.time import datetime_from_days
from jaxmag.io.columns import Layout
from jaxmag.io.files import PathLike, check_target
from jaxmag.io.grids import grid_dataset
from jaxmag.io.models import ModelSource, name_of
from jaxmag.io.netcdf import write_dataset
from jaxmag.io.records import read_tables, to_records
from jaxmag.io.table_writer import check_table_target, write_batches
from jaxmag.observations.data import COMPONENTS
from jaxmag.observations.frames import positions_of
from jaxmag.workflows.models import Band, at_epoch, in_band, loaded, static_model

_DIRECTIONS = ("radial (up)", "southward", "eastward")


def predict(
    model: ModelSource,
    points: PathLike | pd.DataFrame | xr.Dataset,
    *,
    degrees: Band | None = None,
    epoch: float | None = None,
    reference_radius: float | None = None,
    columns: str | None = None,
    frame: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Evaluate a model at the points of a table, as `jaxmag predict` does.

    Args:
        model: A model, a file, "igrf" or "wmmhr".
        points: A table with positions. Rows with a second position get first minus second.
        degrees: Use only this band of the model.
        epoch: The decimal year of a model that varies in time. The default is each point's time.
        reference_radius: In km, for a coefficient file that names none.
        columns: As for `Layout`.
        frame: As for `Layout`.
        date_order: As for `Layout`.
        out: A .csv or .nc file to write as well.
        overwrite: Whether to replace it.

    Returns:
        The geocentric positions with b_r, b_theta and b_phi in nT, in the input's order and
        with a DataFrame's index.

    Example:
        >>> points = pd.DataFrame({"latitude": [90], "longitude": 0, "radius_km": 6371.2})
        >>> jm.predict("igrf", points, epoch=2020, degrees=(1, 1))["b_r"].round(-1).tolist()
        [-58810.0]
    """
    if out is not None:
        check_table_target(out, overwrite)
    name = name_of(model)
    source = in_band(loaded(model, reference_radius), name, degrees)
    radius_km = source.reference_radius_km
    layout = Layout(
        columns=columns, frame=frame, date_order=date_order, reference_radius_km=radius_km
    )
    parts = [to_records(part, layout, positions_only=True) for part in read_tables(points, layout)]
    table, times = pd.concat(parts, ignore_index=True), {}
    varies = hasattr(source, "at") and np.ptp(source.snapshots, axis=0).any()
    if varies and epoch is None and "mjd2000" in table:
        times = {"mjd2000": table["mjd2000"].to_numpy()}
    else:
        source, table = (
            at_epoch(source, name, epoch),
            table.drop(columns="mjd2000", errors="ignore"),
        )
    try:
        if (lowest := table["radius_km"].min()) < 0.4 * radius_km:
            raise InputError(f"radius_km is {lowest:g}, deep inside the planet. Is it an altitude?")
        field = np.array(source.field(positions_of(table), **times))
        if "latitude_2" in table:
            paired = table["latitude_2"].notna().to_numpy()
            field[paired] -= np.asarray(source.field(positions_of(table, "_2"), **times))[paired]
    except InputError as error:
        raise InputError(f"{name_of(points, 'The points')}: {error}") from None
    table = table.assign(**dict(zip(COMPONENTS, field.T, strict=False)))
    if out is not None:
        write_batches(out, [table], overwrite)
    if times:
        table = table.assign(mjd2000=datetime_from_days(times["mjd2000"]))
    table = table.rename(columns={"mjd2000": "time"})
    return table.set_axis(points.index) if isinstance(points, pd.DataFrame) else table


def grid(
    model: ModelSource,
    *,
    altitude: float = 0.0,
    spacing: float = 1.0,
    degrees: Band | None = None,
    epoch: float | None = None,
    reference_radius: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Evaluate a model on a sphere, as `jaxmag grid` does.

    Args:
        model: A model, a file, "igrf" or "wmmhr".
        altitude: In km above the reference sphere.
        spacing: In degrees. It must divide 180.
        degrees: Use only this band of the model.
        epoch: The decimal year of a model that varies in time.
        reference_radius: In km, for a coefficient file that names none.
        out: A netCDF file to write as well.
        overwrite: Whether to replace it.

    Returns:
        b_r, b_theta and b_phi in nT on latitude and longitude. A regional model gets the grid
        around its region, with NaN outside it.

    Example:
        >>> jm.grid("wmmhr", degrees=(16, 20), altitude=400, spacing=10)["b_r"].shape
        (19, 37)
    """
    if out is not None:
        check_target(out, overwrite)
    source = static_model(model, degrees, epoch, reference_radius)
    latitude, longitude, field = field_grid(source, altitude, spacing)
    layers = {
        COMPONENTS[axis]: (field[..., axis], "nT", f"{direction} magnetic field")
        for axis, direction in enumerate(_DIRECTIONS)
    }
    attributes = {"altitude_km": altitude, "radius_km": source.reference_radius_km + altitude}
    dataset = grid_dataset(latitude, longitude, layers, attributes)
    if out is not None:
        write_dataset(out, dataset, None, overwrite)
    return dataset
