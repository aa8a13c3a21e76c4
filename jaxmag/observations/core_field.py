"""What observations take from a core model: field directions and quasi-dipole latitudes."""

from dataclasses import replace

import numpy as np

from jaxmag.arrays import Array, Scalar, is_traced
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.observations.data import Observations
from jaxmag.observations.projection import (
    Projection,
    Projections,
    at_sites,
    field_directions,
    scalar_sites,
)
from jaxmag.observations.quasi_dipole import quasi_dipole_latitude

# Above this degree, an internal field model of the Earth is crustal.
CORE_DEGREE = 15
# Typical data that are larger than this still hold the Earth's core field.
LEAST_CORE_FIELD_NT = 5000.0


def core_part(core: CoreModel, degree: int = CORE_DEGREE) -> CoreModel:
    """The model without its crustal degrees."""
    return core.band(1, min(degree, core.degree))


def core_field(core: CoreModel, points: Positions, mjd2000: Scalar) -> Array:
    """The model's field, at each point's own time if it varies."""
    if isinstance(core, GaussCoefficients):
        return np.asarray(core.field(points))
    return core.field(points, mjd2000=mjd2000)


def with_core(data: Observations, core: CoreModel, *, epoch: float | None = None) -> Observations:
    """Project scalar anomalies on a core model, and fill in quasi-dipole latitudes.

    The data remember the model, so that the directions follow any sites that are moved.

    Args:
        data: Any observations. With traced sites, the latitudes stay as they are.
        core: Its degrees 1 to 15 are used.
        epoch: A decimal year for all records. The default is each record's time.

    Returns:
        The data with their `core_direction`.

    Example:
        >>> point = jm.Positions(latitude=50, longitude=10, radius_km=6800)
        >>> data = jm.Observations.from_columns(point, total_field_anomaly=3.0)
        >>> jm.with_core(data, jm.read_model("igrf"), epoch=2020).core_direction.round(1)
        array([[-0.9, -0.4,  0. ]])
    """
    core = core_part(core)
    days = data.mjd2000 if epoch is None else np.full(data.records, days_from_year(epoch))
    is_timed: Array = np.isfinite(days) | isinstance(core, GaussCoefficients)

    direction = None
    projections: Projections = ()
    sites, records = scalar_sites(data)
    if len(sites):
        if not is_timed[records].all():
            raise InputError(
                "Scalar anomalies need the core field's direction, but some have no time. "
                "Add a time column or give an epoch (--epoch)."
            )
        found = field_directions(core, data.sites[sites], days[records])
        direction = at_sites(data.sites.size, [(sites, found)])
        projections = () if is_traced(core) else (Projection.on(core, epoch),)
    data = replace(data, core_direction=direction, _projections=projections)
    if is_traced(data.sites, core):
        return data

    latitude = np.array(data.qd_latitude)
    if not isinstance(core, GaussCoefficients):
        # These latitudes only sort the data into classes, so they need not stop an inversion.
        is_timed = (days >= core.days[0]) & (days <= core.days[-1])
    missing = np.flatnonzero(np.isnan(latitude) & is_timed)
    if len(missing):
        latitude[missing] = quasi_dipole_latitude(core, data.sites[missing], mjd2000=days[missing])
    return replace(data, qd_latitude=latitude)


def holds_core_field(data: Observations) -> str | None:
    """The name of a platform whose data seem still to hold the Earth's core field, or None."""
    largest = np.zeros(data.records)
    np.maximum.at(largest, data.record, np.abs(data.values))
    # The core field is over 10,000 nT everywhere, and changes by over 100 nT in a degree.
    is_huge = largest > np.where(data.second_site >= 0, 100, LEAST_CORE_FIELD_NT)
    is_huge &= (data.second_site < 0) | (data.positions.radius_km > 6500)
    is_typical = np.bincount(data.platform, is_huge) > 0.5 * np.bincount(data.platform)
    fraction = np.mean(is_typical[data.platform])
    return data.platform_names[int(np.argmax(is_typical))] if fraction > 0.02 else None
