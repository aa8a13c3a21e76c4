"""The core field at a sample of a table's rows, which is what full fields are checked against."""

from functools import cache

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.io.models import as_core
from jaxmag.observations.core_field import core_field

# The core field changes by a few per cent in decades, so this year serves rows that have no time.
_USUAL_YEAR = 2010.0
# A model diverges far under its reference sphere, where the data must be of another planet.
_LOWEST_SHARE = 0.9


@cache
def igrf() -> CoreModel:
    """The Earth's default core model, read once."""
    return as_core("igrf")


def main_field(core: CoreModel, places: dict[str, Array], epoch: float | None) -> Array:
    """The model's field as [row, r theta or phi], with NaN for a row that is not placed above it.

    `places` has latitude, longitude, radius_km and perhaps mjd2000. A time outside the model's
    span is taken at its end, since that is reported when the field is subtracted.
    """
    is_placed = np.isfinite(places["latitude"] + places["longitude"])
    is_placed &= places["radius_km"] > _LOWEST_SHARE * core.reference_radius_km
    field = np.full((len(is_placed), 3), np.nan)
    if is_placed.any():
        days = np.broadcast_to(places.get("mjd2000", np.nan), is_placed.shape)[is_placed]
        days = np.nan_to_num(days, nan=float(days_from_year(epoch or _USUAL_YEAR)))
        days = np.clip(days, *getattr(core, "days", np.zeros(1))[[0, -1]])
        points = Positions(
            **{n: places[n][is_placed] for n in ("latitude", "longitude", "radius_km")}
        )
        field[is_placed] = core_field(core, points, days)
    return field
