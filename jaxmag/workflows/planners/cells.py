"""A model of the magnetisation of cells under a survey."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.cells.inducing import InducingField
from jaxmag.errors import InputError
from jaxmag.geometry.map_frame import MapFrame
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import days_from_year
from jaxmag.inversion.magnetization.design import MeshRequest, design_mesh
from jaxmag.inversion.magnetization.strength import BestOnHiddenLines, TargetMisfit
from jaxmag.inversion.plan import Plan
from jaxmag.inversion.record import Findings
from jaxmag.inversion.survey.region import survey_records
from jaxmag.inversion.survey.screening import screened
from jaxmag.inversion.survey.self_check import Rival, check_findings
from jaxmag.io.formats.ubc import read_mesh
from jaxmag.io.grids import read_terrain
from jaxmag.observations.core_field import core_field, core_part
from jaxmag.observations.data import Observations
from jaxmag.workflows.cell_models import read_reference
from jaxmag.workflows.console import working
from jaxmag.workflows.job import Job, Method
from jaxmag.workflows.models import on_planet
from jaxmag.workflows.output.of_cells import of_cells
from jaxmag.workflows.planners.cap import within
from jaxmag.workflows.planners.cell_data import given_map, mapped, read_survey
from jaxmag.workflows.planners.cell_findings import cell_findings
from jaxmag.workflows.planners.common import body_of, misfit_of
from jaxmag.workflows.settings.magnetization import MagnetizationSettings

_Job = Job[MagnetizationSettings]
# These go to the design as they are.
_DESIGNED = (
    "terrain_offset", "ground", "cell", "bottom", "padding", "thinning", "smoothing", "vector",
    "compact", "regional", "lower", "upper", "depth_weighting", "offsets", "strength", "accuracy",
)  # fmt: skip


def cells_method(job: _Job) -> Method:
    """Cells under the terrain, with bounded susceptibilities or with free vectors."""
    settings, body = job.settings, body_of(job.settings)
    _check(settings)
    edges = None if settings.mesh is None else read_mesh(settings.mesh)
    data, stated = read_survey(job)
    terrain = None if settings.terrain is None else read_terrain(settings.terrain, given_map(job))
    _check_sigmas(settings, data)
    is_low = survey_records(data, body, settings.near_surface)
    if not is_low.any():
        raise InputError("No record is near the surface. For orbits, use jaxmag susceptibility.")
    data = within(job, data, is_low[data.record], "the heights of a survey")
    if settings.screening:
        data, findings = screened(data, body, settings.near_surface)
        job.note(findings)
    data, map_frame, inducing = mapped(job, data, stated)
    inducing_at = (lambda _: inducing) if inducing else _of_the_core(settings, data, map_frame)
    nearby = inducing_at(data.positions[:1])
    request = MeshRequest(
        map_frame=map_frame,
        inducing_at=inducing_at,
        terrain=terrain,
        edges=edges,
        reference=read_reference(settings.reference_model, settings.mesh, nearby),
        **settings.picked(*_DESIGNED),
    )
    name = "a magnetisation vector" if settings.vector else "this mesh"
    return Method(name, _uses(settings), data, partial(_plan, settings, request))


def _uses(settings: MagnetizationSettings) -> set[str]:
    uses = {*_DESIGNED, "terrain", "mesh", "reference_model", "inducing", "target_misfit"}
    uses = uses - {"accuracy"} | {"screening", "mesh_crs"}
    uses -= {"lower", "upper"} if settings.vector else set()
    uses -= {"cell", "bottom", "padding"} if settings.mesh is not None else set()
    return uses - ({"terrain_offset"} if settings.terrain is None else set())


def _check(settings: MagnetizationSettings) -> None:
    """What needs no data to be refused."""
    if settings.terrain is not None and settings.ground is not None:
        raise InputError("Give --terrain or --ground, not both.")
    if settings.upper is not None and settings.upper <= settings.lower:
        raise InputError(f"--upper must be above --lower, which is {settings.lower:g}.")
    if settings.strength != "auto" and settings.target_misfit is not None:
        raise InputError("Give --strength or --target-misfit, not both.")
    if settings.strength != "auto" and not settings.strength > 0:
        raise InputError("The cells outnumber the data, so --strength must be above 0.")
    if settings.method == "dense":
        raise InputError("A mesh has too many cells for --method dense. Exact sums are direct.")


def _check_sigmas(settings: MagnetizationSettings, data: Observations) -> None:
    if not (is_missing := np.isnan(data.sigma)).any():
        return
    if not is_missing.all():
        raise InputError(
            f"{is_missing.sum():,} of {data.size:,} data have no sigma. Give them one with --sigma."
        )
    if settings.target_misfit is not None or settings.strength != "auto":
        raise InputError(
            "--target-misfit and --strength are relative to the sigmas, and the data have none. "
            "Add --sigma in nT, or leave both out to have hidden lines set the strength."
        )


def _of_the_core(
    settings: MagnetizationSettings, data: Observations, map_frame: MapFrame
) -> Callable[[Positions], InducingField | None]:
    """From a place to the core model's field there. Vectors can do without one."""
    days = np.nanmedian(data.mjd2000) if np.isfinite(data.mjd2000).any() else None
    days = days if settings.epoch is None else days_from_year(settings.epoch)
    is_none = isinstance(settings.core, str) and settings.core == "none"
    if is_none or days is None:
        if settings.vector:
            return lambda point: None
        raise InputError("A susceptibility needs the inducing field: give --epoch, or --inducing.")
    core = core_part(on_planet(settings.core, settings.reference_radius))

    def inducing_at(point: Positions) -> InducingField:
        local = np.asarray(core_field(core, point, days))[0]
        return InducingField.of_vector(local @ map_frame.local_axes(point)[0], map_frame)

    return inducing_at


def _plan(settings: MagnetizationSettings, request: MeshRequest, data: Observations) -> Plan:
    with working(f"Laying out the cells under {data.size:,} data", settings.progress):
        design = design_mesh(data, request)
    model, first, target = design.model, design.first_strength, settings.target_misfit or 1.0
    rival = Rival(design.data, model.basis.frame, settings.near_surface)
    search = TargetMisfit(first, target) if design.has_sigmas else BestOnHiddenLines(first, rival)

    def judge_held_out(held: Observations, residuals: Array, units: str) -> Findings:
        return check_findings(rival.compared(held, residuals, units))

    is_targeted = design.has_sigmas and design.penalty.is_automatic
    chosen: dict[str, Any] = {
        "cell": None if request.edges else round(float(model.basis.mesh.widths[0]), 6),
        "mesh_crs": request.map_frame.crs,
        "thinning": design.thinning,
        "smoothing": model.basis.smoothing_m,
        "target_misfit": target if is_targeted else None,
        **settings.picked("vector", "compact", "regional", "lower", "upper", "depth_weighting"),
    }
    return Plan(
        forward_model=model,
        data=design.data,
        measured=data,
        penalty=design.penalty,
        misfit=misfit_of(settings),
        errors="independent",
        nuisance=() if model.offsets is None else (model.offsets,),
        strength_stage=search,
        intended_misfit=max(target, 1.0),
        chosen=chosen,
        describe=partial(cell_findings, design, data.size, chosen["target_misfit"]),
        judge_held_out=judge_held_out,
        results=of_cells,
    )
