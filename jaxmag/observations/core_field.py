"""What observations take from a core model: field directions and quasi-dipole latitudes."""

from dataclasses import replace

import numpy as np

from jaxmag.arrays import Array, Scalar
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import days_from_year
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.observations.data import SCALAR, Observations
from jaxmag.observations.quasi_dipole import quasi_dipole_latitude
from jaxmag.passes import in_passes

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

    Args:
        data: Any observations.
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
    scalar = data.record[data.component == SCALAR]
    if len(scalar):
        if not is_timed[scalar].all():
            raise InputError(
                "Scalar anomalies need the core field's direction, but some have no time. "
                "Add a time column or give an epoch (--epoch)."
            )
        direction = np.zeros((data.sites.size, 3))
        paired = scalar[data.second_site[scalar] >= 0]
        for sites, records in ((scalar, scalar), (data.second_site[paired], paired)):
            field = core_field(core, data.sites[sites], days[records])
            direction[sites] = in_passes(_unit_vectors, field)

    latitude = np.array(data.qd_latitude)
    if not isinstance(core, GaussCoefficients):
        # These latitudes only sort the data into classes, so they need not stop an inversion.
        is_timed = (days >= core.days[0]) & (days <= core.days[-1])
    missing = np.flatnonzero(np.isnan(latitude) & is_timed)
    if len(missing):
        latitude[missing] = quasi_dipole_latitude(core, data.sites[missing], mjd2000=days[missing])
    return replace(data, core_direction=direction, qd_latitude=latitude)


def _unit_vectors(field: Array) -> Array:
    if not (strength := np.sqrt(np.einsum("pi,pi->p", field, field))).all():
        raise InputError("The core model has no field at degrees 1 to 15.")
    return field / strength[:, None]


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
