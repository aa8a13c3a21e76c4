"""A model of an airborne, marine or ground survey, with any satellite data above it."""

from functools import partial
from typing import Any

import numpy as np

from jaxmag.errors import InputError
from jaxmag.geometry.caps import Cap
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.plan import Plan
from jaxmag.inversion.record import Findings
from jaxmag.inversion.stages.thresholds import ThresholdStage
from jaxmag.inversion.survey.design import SurveyDesign, SurveyRequest, design_uniform
from jaxmag.inversion.survey.adaptive import design_adaptive
from jaxmag.inversion.survey.forward import SurveyModel
from jaxmag.inversion.survey.region import around_survey
from jaxmag.observations.data import Observations
from jaxmag.solvers.linear.data_space import DataSpace
from jaxmag.solvers.penalties import Quadratic
from jaxmag.workflows.console import working
from jaxmag.workflows.job import Job, Method
from jaxmag.workflows.output.of_fields import of_survey
from jaxmag.workflows.planners.cap import CONE_SETTINGS, in_cone, within
from jaxmag.workflows.planners.common import body_of, misfit_of
from jaxmag.workflows.settings.commands import RegionalSettings

_USES = {"basis", "layers", "depth", "thinning", "strength", "near_surface", "prior", "terrain", "screening", "self_check"}
# Each further digit needs a much larger lattice. The operator is still made finer wherever the
# tolerance calls for that.
_ACCURACY = 1e-3
# In rms over sigma. Estimated sigmas leave far more, so less means that given ones are wrong.
_LEAST_MISFIT = 0.05
# A note on more platforms than this could not be read.
_MOST_NAMED_PLATFORMS = 8
_STRENGTH_NOTE = (
    "a factor on the prior, whose layers have the variances that make the data most likely."
)


def survey_method(
    job: Job[RegionalSettings], data: Observations, cap: Cap | None, devices: list[Any] | None
) -> Method:
    """Layers of equivalent sources, in the given cap or else around the data."""
    settings = job.settings
    penalty = Quadratic(1.0 if settings.strength in (None, "auto") else settings.strength)
    if settings.external_degree:
        raise InputError(
            "A survey is too small for an external field. Use --offsets, or --no-layers."
        )
    if settings.method != "dense":
        # Choosing the layers takes a while, so this comes first.
        DataSpace.check(penalty, processes=1, has_free_terms=False)
    if cap is None:
        keep = around_survey(data, body_of(settings), settings.near_surface)
        data, uses = within(job, data, keep, "the survey's surroundings"), _USES
    else:
        data, uses = in_cone(job, data, cap), _USES | CONE_SETTINGS
    return Method("a survey", uses, data, partial(_plan, settings, cap, penalty))


def _plan(
    settings: RegionalSettings, cap: Cap | None, penalty: Quadratic, data: Observations
) -> Plan:
    with working(f"Choosing sources and noise for {data.size:,} data", settings.progress):
        request = SurveyRequest(
            body=body_of(settings),
            cap=cap,
            depth_km=settings.depth,
            thinning_km=None if settings.thinning is None else settings.thinning / 1000,
            offsets=settings.offsets,
            errors=settings.errors,
            ceiling_km=settings.near_surface,
        )
        design = (design_uniform if settings.prior == "uniform" else design_adaptive)(data, request)
    chosen = {
        "layers": True,
        "depth": design.depth,
        "thinning": round(1000 * design.thinning, 9),
        "strength": penalty.strength,
        **settings.picked("offsets", "reference_radius", "near_surface"),
        **settings.picked("latitude", "longitude", "half_angle"),
    }
    return Plan(
        forward_model=SurveyModel(design.basis, factor=design.preconditioner),
        data=design.data,
        measured=data,
        penalty=penalty,
        misfit=misfit_of(settings),
        # Correlated errors are among the nuisance terms, as drifts.
        errors="independent",
        nuisance=design.nuisance,
        extra_stages=(ThresholdStage(),),
        accuracy=None if "accuracy" in settings.model_fields_set else _ACCURACY,
        chosen=chosen,
        describe=partial(_describe, design, data, settings),
        results=of_survey,
    )


def _describe(
    design: SurveyDesign, given: Observations, settings: RegionalSettings, fit: Fit
) -> Findings:
    """What was chosen, and whether given sigmas spoilt the fit."""
    verdict: dict[str, Any] = {"strength_note": _STRENGTH_NOTE, "errors_note": design.errors_note}
    warnings = []
    if fit.unweighted_normalised_rms < _LEAST_MISFIT and not np.isnan(given.sigma).all():
        verdict["is_bad"] = True
        warnings.append(
            f"Bad fit. The rms residual is {fit.unweighted_normalised_rms:.2g} sigma. The given "
            "sigmas are too large, and damp too hard. Leave them out to have them estimated."
        )
    return Findings(
        notes=_choices(design, given, settings),
        warnings=[*warnings, *design.warnings],
        summary=_findings(design, given),
        verdict=verdict,
    )


def _findings(design: SurveyDesign, given: Observations) -> dict[str, Any]:
    basis = design.basis
    layers = basis.layer_table().to_dict("records")
    drifts_nt = [terms.rms_nt for terms in design.nuisance if terms.kind == "drifts"]
    return {
        "data_before_thinning": given.size,
        "thinning_m": 1000 * design.thinning,
        "line_spacing_km": design.line_spacing,
        "typical_height_km": basis.z_of_data,
        "noise_factor": design.noise_factor,
        "region": vars(basis.region),
        "layers": layers,
        "drifts_nt": drifts_nt,
        "errors": "correlated" if drifts_nt else "independent",
    }


def _choices(design: SurveyDesign, given: Observations, settings: RegionalSettings) -> list[str]:
    basis, data, layers = design.basis, design.data, design.basis.layer_table()
    largest_first = np.argsort(-np.bincount(data.platform))[: len(set(data.platform))]
    sigmas = ", ".join(
        f"{np.median(data.sigma[data.platform[data.record] == code]):.3g} nT"
        + (f" for {name}" if name else "")
        for code in largest_first[:_MOST_NAMED_PLATFORMS]
        for name in [data.platform_names[code]]
    )
    widened = f" It holds a factor of {design.noise_factor:.2g}, which predicts best between lines."
    notes = [
        f"The data lie about {_length(design.line_spacing)} apart across the lines, at a typical "
        f"height of {_length(basis.z_of_data)} above the ellipsoid.",
        f"There are {len(layers)} layers of sources.",
        f"Sigma is {sigmas}: any that was given, with the noise and unresolved detail that make "
        "the data most likely." + (widened if design.noise_factor > 1 else ""),
    ]
    if data.size < given.size:
        notes.append(
            f"The {given.size:,} data were thinned to {data.size:,} means over "
            f"{_length(design.thinning)}. The misfits are those of the means."
        )
    notes += [
        f"The {part.size:,} offsets, one for each {settings.offsets}, have a prior of "
        f"{part.rms_nt:.3g} nT."
        for part in design.nuisance
        if part.kind == "offsets"
    ]
    return notes


def _length(km: float) -> str:
    value, unit = (1000 * km, "m") if abs(km) < 1 else (km, "km")
    return f"{float(f'{value:.3g}'):,g} {unit}"
