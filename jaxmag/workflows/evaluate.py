"""A model's field at the points of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.bases.model import is_of_survey
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import datetime_from_days
from jaxmag.io.files import PathLike
from jaxmag.io.local_metres import with_local_metres
from jaxmag.io.models import ModelSource, name_of
from jaxmag.io.notes import noted
from jaxmag.io.records import to_records
from jaxmag.io.sources import read_tables
from jaxmag.io.tables.layout import Origin, given_system
from jaxmag.io.tables.writer import check_table_target, write_batches
from jaxmag.maps.evaluation import Sites
from jaxmag.observations.core_field import CORE_DEGREE
from jaxmag.observations.frames import positions_of
from jaxmag.workflows.console import say
from jaxmag.workflows.models import Band, at_epoch, check_outside, parse_band, radius_for
from jaxmag.workflows.request import Direction, Request
from jaxmag.workflows.settings.layouts import layouts


def predict(
    model: ModelSource,
    points: PathLike | pd.DataFrame | xr.Dataset,
    *,
    total_field: bool = False,
    add: str | Sequence[str] = (),
    magnetization: Direction | None = None,
    core: ModelSource = "igrf",
    degrees: Band | None = None,
    epoch: float | None = None,
    reference_radius: float | None = None,
    body: str | None = None,
    columns: str | None = None,
    ignore: Sequence[str] = (),
    height: float | str | None = None,
    crs: Any = None,
    origin: Origin | None = None,
    frame: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Evaluate a model at the points of a table, as `jaxmag predict` does.

    Args:
        model: A model, a file, "igrf" or "wmmhr".
        points: A table with positions. Rows with a second position get first minus second.
        total_field: Whether to add total_field_anomaly, the field along that of the core.
        add: More quantities, as a list or with commas: reduced_to_pole, amplitude, d_east, d_north,
            d_up, analytic_signal, tilt, tensor and north_east_down.
        magnetization: The rocks' inclination and declination in degrees, for reduced_to_pole. The
            default is the direction of the core field at each place.
        core: The core model for those. A mesh whose inducing field was stated takes that.
        degrees: Use only this band of the model.
        epoch: The decimal year of the core model, and of a model that varies in time. The default
            is each point's time.
        reference_radius: In km, for a coefficient file that names none.
        body: "earth", "mars", "moon" or "mercury", in place of that radius.
        columns: As for `Layout`.
        ignore: As for `Layout`.
        height: Of every point, in metres, or as "400km".
        crs: As for `Layout`.
        origin: As for `Layout`. The results then have x_m and y_m too, as do those of a model that
            was fitted with an origin.
        frame: As for `Layout`.
        date_order: As for `Layout`.
        out: A .csv or .nc file to write as well.
        overwrite: Whether to replace it.

    Returns:
        The geocentric positions with b_r, b_theta and b_phi in nT, in the input's order and
        with a DataFrame's index. A model with posterior draws adds sigma_NAME for each quantity.

    Example:
        >>> points = pd.DataFrame({"latitude": [90], "longitude": 0, "radius_km": 6371.2})
        >>> jm.predict("igrf", points, epoch=2020, degrees=(1, 1))["b_r"].round(-1).tolist()
        [-58810.0]
    """
    reference_radius = radius_for(model, body, reference_radius)
    if out is not None:
        check_table_target(out, overwrite, [model, points, core])
    request = Request.of(
        model, radius_km=reference_radius, degrees=degrees, total_field=total_field, add=add,
        magnetization=magnetization,
    )  # fmt: skip
    name, source = name_of(model), request.model
    table, assumed = read_points(
        points, source, columns=columns, ignore=ignore, height=height, crs=crs, frame=frame,
        date_order=date_order, origin=origin,
    )  # fmt: skip
    sites = _sites_of(table)
    request = request.with_core(core, epoch, bool(np.isfinite(sites.mjd2000).all()))
    varies = hasattr(source, "at") and np.ptp(source.snapshots, axis=0).any()
    if not (varies and epoch is None and "mjd2000" in table):
        source = at_epoch(source, name, epoch)
        table = table.drop(columns="mjd2000", errors="ignore")
    try:
        is_given = (
            reference_radius is not None
            or degrees is not None
            and parse_band(degrees)[1] <= CORE_DEGREE
        )
        check_outside(source, name, table["radius_km"].min(), is_given)
        found, cautions = request.with_model(source).columns(sites)
    except InputError as error:
        raise InputError(f"{name_of(points, 'The points')}: {error}") from None
    if is_of_survey(source):
        _say_where_unsure(source.basis, positions_of(table))
    table = table.assign(**found)
    if out is not None:
        write_batches(out, [table], overwrite, [*assumed, *cautions])
    if "mjd2000" in table:
        table = table.assign(mjd2000=datetime_from_days(table["mjd2000"].to_numpy()))
    table = table.rename(columns={"mjd2000": "time"})
    return table.set_axis(points.index) if isinstance(points, pd.DataFrame) else table


def read_points(points: Any, model: Any, **flags: Any) -> tuple[pd.DataFrame, list[str]]:
    """The positions and any times at which a model is wanted, and what was assumed of them."""
    layout: Any = layouts(
        1, **flags, missing=(), reference_radius_km=model.reference_radius_km,
        _usual_crs=model.basis.map_system if is_of_survey(model) else None,
    )  # fmt: skip
    with noted() as assumed:
        parts = [to_records(t, layout, positions_only=True) for t in read_tables(points, layout)]
    table, system = pd.concat(parts, ignore_index=True), given_system(layout) or layout._usual_crs
    return with_local_metres(table, system, model.reference_radius_km), assumed


def _sites_of(table: pd.DataFrame) -> Sites:
    days = table["mjd2000"].to_numpy() if "mjd2000" in table else np.full(len(table), np.nan)
    if "latitude_2" not in table:
        return Sites(positions_of(table), days)
    paired = np.flatnonzero(table["latitude_2"].notna())
    points = Positions.concatenate([positions_of(table), positions_of(table, "_2")[paired]])
    return Sites(points, np.append(days, days[paired]), paired)


def _say_where_unsure(basis: Any, points: Positions) -> None:
    if far := np.sum(~basis.is_near_data(points)):
        say(f"{far:,} of {points.size:,} points are far from the data that the model rests on.")
    if low := np.sum(~basis.covers(points)):
        say(
            f"{low:,} of {points.size:,} points are too near the sources. Each has the field of "
            "the lowest place above it at which the model holds."
        )
