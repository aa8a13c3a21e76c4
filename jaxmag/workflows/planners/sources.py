"""A global model of monopoles, on a given or an automatic grid."""

import math
from pathlib import Path
from typing import Any

from jaxmag.bases.basis import Basis
from jaxmag.bases.monopoles.basis import Monopoles, default_depth_km
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.inversion.plan import Plan
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.record import Findings
from jaxmag.io.models import name_of
from jaxmag.io.stored.model_file import read_model_file
from jaxmag.observations.core_field import CORE_DEGREE
from jaxmag.observations.data import Observations
from jaxmag.observations.polar_gap import HIGHEST_DEGREE, polar_gap_data
from jaxmag.sizes import rounded_up
from jaxmag.solvers.penalties import Entropy, Penalty, Quadratic, SurfaceL1, SurfaceL2
from jaxmag.workflows.execute import needs_all_data
from jaxmag.workflows.job import Job, Method
from jaxmag.workflows.models import at_epoch, in_band, on_planet
from jaxmag.workflows.output.of_fields import results_for
from jaxmag.workflows.planners.common import body_of, data_terms
from jaxmag.workflows.settings.base import flag
from jaxmag.workflows.settings.commands import GlobalSettings

# The subdivisions of an icosahedral grid, by its number of sources.
_LEVELS = {30 * 4**level + 2: level for level in range(9)}
# Few enough sources that the data fix them, and leave residuals from which to tell the sigmas.
_DATA_PER_SOURCE = 10
# Fewer could not hold even the longest waves of the crust.
_FEWEST_SOURCES = 200
# Those of LCS-1, which hold all that satellites resolve.
_MOST_SOURCES = 35_000

_OF_PENALTY = {
    "quadratic": set(),
    "entropy": {"omega"},
    "l1": {"l1_solver", "surface_points"},
    "l2": {"surface_points"},
}


def sources_method(job: Job[GlobalSettings]) -> Method:
    """That of `jaxmag invert`, unless another basis is asked for."""
    settings = job.settings
    for name in ("lowest_degree", "trust", "grid_values"):
        if getattr(settings, name) not in (None, "auto"):
            raise InputError(f"{flag(name)} needs --basis harmonics.")
    penalty = _penalty(settings)

    def plan(data: Observations) -> Plan:
        if settings.polar_gap is not None and job.holders.is_first:
            data = Observations.concatenate([data, _polar_gap(job)])
        basis, chosen = _basis(settings, job.holders.total(data.size))
        return Plan(
            forward_model=ForwardModel(basis, settings.area_weights),
            penalty=penalty,
            **data_terms(settings, basis, data),
            chosen=chosen,
            results=results_for(basis),
        )

    uses = {"preset", "basis", "penalty", "strength", "area_weights", "polar_gap", "degree"}
    uses |= _OF_PENALTY[settings.penalty]
    uses |= {"basis_file"} if settings.basis_file else {"sources", "grid", "depth", "surface"}
    name = "the basis of --basis-file" if settings.basis_file else "global monopoles"
    terms = settings.picked("errors", "offsets", "external_degree", "shortcuts")
    data = job.read(whole=needs_all_data(**terms))
    return Method(f"{name} with the {settings.penalty} penalty", uses, data, plan)


def _polar_gap(job: Job[GlobalSettings]) -> Observations:
    source, radius_km = job.settings.polar_gap, job.settings.reference_radius
    assert source is not None
    name, band = name_of(source), (CORE_DEGREE + 1 if is_earth(radius_km) else 1, HIGHEST_DEGREE)
    model = at_epoch(in_band(on_planet(source, radius_km), name, band), name, None)
    filling = polar_gap_data(model.to_gauss())
    note = f"{filling.size:,} synthetic data from {Path(name).name} fill the polar gaps."
    job.note(Findings(notes=[note]))
    return filling


def _basis(settings: GlobalSettings, data: int) -> tuple[Basis, dict[str, Any]]:
    """The basis, and the settings that shaped it with their gaps filled in."""
    if settings.basis_file is not None:
        basis = read_model_file(settings.basis_file).basis
        return basis, {"reference_radius": basis.body.reference_radius_km}
    body = body_of(settings, settings.surface == "ellipsoid")
    # Similar data then get the same basis, and so share their compiled programs.
    data = rounded_up(data) if settings.shortcuts else data
    count = settings.sources or min(max(data // _DATA_PER_SOURCE, _FEWEST_SOURCES), _MOST_SOURCES)
    if settings.grid == "icosahedral":
        count = settings.sources or min(_LEVELS, key=lambda size: abs(math.log(size / count)))
        if count not in _LEVELS:
            sizes = ", ".join(f"{size}" for size in list(_LEVELS)[1:7])
            raise InputError(
                f"An icosahedral grid has {sizes}, ... sources, not {count}. Or use "
                "--grid equal-area."
            )
    depth = settings.depth or default_depth_km(count, body)
    chosen = {"sources": count, "depth": depth}
    chosen |= settings.picked("grid", "surface", "reference_radius")
    if settings.grid == "icosahedral":
        return Monopoles.icosahedral(_LEVELS[count], depth_km=depth, body=body), chosen
    return Monopoles.equal_area(count, depth_km=depth, body=body), chosen


def _penalty(settings: GlobalSettings) -> Penalty:
    strength, points = settings.strength, settings.surface_points
    if settings.penalty == "l1":
        return SurfaceL1(strength, points=points, solver=settings.l1_solver)
    if settings.penalty == "l2":
        return SurfaceL2(strength, points=points)
    if settings.penalty == "entropy":
        return Entropy(strength, settings.omega)
    return Quadratic(strength)
