"""What is asked of a survey's design and what it gives, whichever the prior."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.survey import EquivalentSources
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.heights import NEAR_SURFACE_KM
from jaxmag.geometry.surfaces import Surface
from jaxmag.inversion.problem.nuisance import Terms
from jaxmag.inversion.survey.region import FEWEST_RECORDS, survey_records
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.scattered import ScatteredFactor

# The model's cap is wider than the data by this fraction, so that it can be mapped past their edge.
REGION_MARGIN = 0.3


@dataclass(frozen=True, kw_only=True)
class SurveyDesign:
    """What a survey's inversion needs. `data` are thinned and have sigmas. Lengths are in km.

    `thinning` has the smallest and the largest cell of the means, and `followed` names the shape
    of the layers. With the `settings`, a run.toml repeats the design. `unresolved` is as in
    `SurveyModel`.
    """

    basis: EquivalentSources
    data: Observations
    nuisance: tuple[Terms, ...]
    preconditioner: ScatteredFactor
    unresolved: Array | None = None
    line_spacing: float
    is_profile: bool
    thinning: tuple[float, float]
    followed: str
    settings: dict[str, Any]
    noise_factor: float
    errors_note: str
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class SurveyRequest:
    """The user's settings. The `terrain` has heights in km, and `local_map` is the frame's."""

    body: Body
    cap: Cap | None = None
    depth_km: float | None = None
    thinning_km: float | None = None
    offsets: str = "none"
    errors: str = "independent"
    ceiling_km: float = NEAR_SURFACE_KM
    terrain: Surface | None = None
    local_map: str = ""


def framed(data: Observations, request: SurveyRequest) -> tuple[FlatFrame, Array, Array]:
    """The survey's frame, the places of all the sites, and which records are the survey's own."""
    is_low = survey_records(data, request.body, request.ceiling_km)
    if is_low.sum() < FEWEST_RECORDS:
        raise InputError(f"{is_low.sum()} records near the surface are too few for a survey.")
    frame = FlatFrame.around(data.positions[is_low], request.body)
    frame = replace(frame, local_map=request.local_map)
    places = frame.places(data.sites)
    if max(np.ptp(places[: data.records, axis][is_low]) for axis in range(2)) < 1e-3:
        raise InputError("The survey's records all lie within a metre of one place.")
    return frame, places, is_low
