"""A model of an airborne, marine or ground survey, with any satellite data above it."""

from functools import partial
from typing import Any

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.caps import Cap
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.plan import Plan
from jaxmag.inversion.record import Findings
from jaxmag.inversion.stages.stage import Stage
from jaxmag.inversion.stages.thresholds import ThresholdStage
from jaxmag.inversion.survey.adaptive import design_adaptive
from jaxmag.inversion.survey.design import SurveyRequest
from jaxmag.inversion.survey.forward import SurveyModel
from jaxmag.inversion.survey.region import around_survey
from jaxmag.inversion.survey.screening import screened
from jaxmag.inversion.survey.self_check import CheckStage, Rival, check_findings
from jaxmag.inversion.survey.uniform import design_uniform
from jaxmag.io.grids import read_terrain
from jaxmag.observations.data import Observations
from jaxmag.solvers.linear.data_space import DataSpace
from jaxmag.solvers.penalties import Quadratic
from jaxmag.workflows.console import working
from jaxmag.workflows.job import Job, Method
from jaxmag.workflows.output.of_fields import of_survey
from jaxmag.workflows.planners.cap import CONE_SETTINGS, in_cone, within
from jaxmag.workflows.planners.common import body_of, misfit_of
from jaxmag.workflows.planners.survey_findings import survey_findings
from jaxmag.workflows.settings.commands import RegionalSettings

_USES = {
    "basis", "layers", "prior", "depth", "thinning", "strength", "near_surface", "screening",
    "self_check",
}  # fmt: skip
_DESIGNS = {"adaptive": design_adaptive, "uniform": design_uniform}
# Each further digit of the operator costs much time. It is still made finer wherever the tolerance
# calls for that.
_ACCURACY = 1e-3


def survey_method(job: Job[RegionalSettings], data: Observations, cap: Cap | None) -> Method:
    """Layers of equivalent sources, in the given cap or else around the data."""
    is_adaptive = job.settings.prior == "adaptive"
    if is_adaptive and not {"misfit", "threshold"} & job.settings.model_fields_set:
        # Its sigmas already grow wherever the data are rough, and spikes are screened out.
        job.settle({"misfit": "squares"})
    settings, uses = job.settings, _USES | ({"terrain"} if is_adaptive else set())
    penalty = Quadratic(1.0 if settings.strength in (None, "auto") else settings.strength)
    if settings.external_degree:
        raise InputError(
            "A survey is too small for an external field. Use --offsets, or --no-layers."
        )
    if settings.method != "dense":
        # Choosing the layers takes a while, so this comes first.
        DataSpace.check(penalty, processes=1, has_free_terms=False)
    has_terrain = "terrain" in uses and settings.terrain is not None
    request = SurveyRequest(
        body=body_of(settings),
        cap=cap,
        depth_km=settings.depth,
        thinning_km=None if settings.thinning is None else settings.thinning / 1000,
        offsets=settings.offsets,
        errors=settings.errors,
        ceiling_km=settings.near_surface,
        terrain=read_terrain(settings.terrain, job.given_map) if has_terrain else None,
        local_map=job.local_map or "",
    )
    if settings.screening:
        data, findings = screened(data, request.body, request.ceiling_km)
        job.note(findings)
    if cap is None:
        keep = around_survey(data, request.body, request.ceiling_km)
        data = within(job, data, keep, "the survey's surroundings")
    else:
        data, uses = in_cone(job, data, cap), uses | CONE_SETTINGS
    return Method("a survey", uses, data, partial(_plan, settings, request, penalty))


def _plan(
    settings: RegionalSettings, request: SurveyRequest, penalty: Quadratic, data: Observations
) -> Plan:
    with working(f"Choosing sources and noise for {data.size:,} data", settings.progress):
        design = _DESIGNS[settings.prior](data, request)
    rival = Rival(design.data, design.basis.frame, settings.near_surface)
    stages: list[Stage] = [ThresholdStage()]
    # Data that are held out make a better check, at no cost.
    if is_checked := settings.self_check and not settings.holdout:
        stages.append(CheckStage(rival))

    def describe(fit: Fit) -> Findings:
        findings = survey_findings(design, data, settings.offsets, fit)
        if not is_checked:
            return findings
        assert fit.progress is not None
        return findings + check_findings(fit.progress.stage_state.get(CheckStage.name, {}))

    def judge_held_out(held: Observations, residuals: Array, units: str) -> Findings:
        return check_findings(rival.compared(held, residuals, units))

    chosen: dict[str, Any] = {
        "layers": True,
        **design.settings,
        "strength": penalty.strength,
        **settings.picked("prior", "screening", "self_check", "offsets", "near_surface"),
        **settings.picked("reference_radius", "latitude", "longitude", "half_angle"),
    }
    return Plan(
        forward_model=SurveyModel(
            design.basis, factor=design.preconditioner, unresolved=design.unresolved
        ),
        data=design.data,
        measured=data,
        penalty=penalty,
        misfit=misfit_of(settings),
        # Correlated errors are among the nuisance terms, as drifts.
        errors="independent",
        nuisance=design.nuisance,
        extra_stages=tuple(stages),
        accuracy=None if "accuracy" in settings.model_fields_set else _ACCURACY,
        chosen=chosen,
        describe=describe,
        judge_held_out=judge_held_out,
        results=of_survey,
    )
