"""The parts of a plan that several methods take from the settings in the same way."""

from typing import Any

from jaxmag.bases.basis import Basis
from jaxmag.geometry.bodies import EARTH_RADIUS_KM, WGS84, Body
from jaxmag.inversion.problem.nuisance import plan_nuisance
from jaxmag.observations.data import Observations
from jaxmag.solvers.misfits import Huber, Misfit, Squares, Tukey
from jaxmag.workflows.settings.commands import FitSettings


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
