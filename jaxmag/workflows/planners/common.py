"""The parts of a plan that several methods take from the settings in the same way."""

from typing import Any

import numpy as np

from jaxmag.bases.basis import Basis
from jaxmag.geometry.bodies import EARTH_RADIUS_KM, WGS84, Body
from jaxmag.inversion.problem.nuisance import plan_nuisance
from jaxmag.inversion.record import Findings
from jaxmag.observations.data import Observations
from jaxmag.solvers.misfits import Huber, Misfit, Squares, Tukey
from jaxmag.workflows.settings.commands import FitSettings

# Orbits around the Moon wander by about this much, so one altitude can cut a mission in two.
_DOUBTFUL_KM = 20.0


def body_of(settings: FitSettings, is_flattened: bool = True) -> Body:
    """The Earth's ellipsoid, or a sphere."""
    is_wgs84 = is_flattened and settings.reference_radius == EARTH_RADIUS_KM
    return WGS84 if is_wgs84 else Body.sphere(settings.reference_radius)


def misfit_of(settings: FitSettings) -> Misfit:
    """With its usual threshold, unless one is given."""
    if settings.misfit == "squares":
        return Squares()
    robust = Tukey if settings.misfit == "tukey" else Huber
    return robust() if settings.threshold is None else robust(settings.threshold)


def data_terms(settings: FitSettings, basis: Basis, data: Observations) -> dict[str, Any]:
    """A plan's data, misfit, errors and nuisance terms, just as the settings ask for them."""
    nuisance = plan_nuisance(
        data,
        basis.body.reference_radius_km,
        settings.offsets,
        settings.external_degree,
        settings.external_hours,
    )
    misfit = misfit_of(settings)
    return {"data": data, "misfit": misfit, "errors": settings.errors, "nuisance": nuisance}


def near_the_ceiling(settings: FitSettings, data: Observations) -> Findings:
    """A note on data that might as well be satellites' as near the surface."""
    ceiling_km = settings.reference_radius + settings.near_surface
    count = np.count_nonzero(np.abs(data.positions.radius_km - ceiling_km) < _DOUBTFUL_KM)
    note = (
        f"{count:,} records lie within {_DOUBTFUL_KM:g} km of the altitude of "
        f"{settings.near_surface:g} km, above which data count as satellites'. --near-surface "
        "moves it."
    )
    return Findings(notes=[note] if count else [])
