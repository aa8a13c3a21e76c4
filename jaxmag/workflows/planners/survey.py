"""A model of an airborne, marine or ground survey, with any satellite data above it."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.errors import InputError
from jaxmag.geometry.caps import Cap
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.problem.assembly import check_data_space
from jaxmag.inversion.survey.design import SurveyPlan, plan_survey
from jaxmag.observations.data import Observations
from jaxmag.solvers.penalties import Quadratic
from jaxmag.workflows.console import working
from jaxmag.workflows.fitting import Fitting, body_of
from jaxmag.workflows.settings.commands import RegionalSettings

# The operator is still made finer wherever the tolerance calls for that.
_ACCURACY = 1e-3
_LEAST_MISFIT = 0.05
_STRENGTH_NOTE = (
    "a factor on the prior, whose layers have the variances that make the data most likely."
)


def solve_survey(
    fitting: Fitting, settings: RegionalSettings, data: Observations, cap: Cap | None
) -> Fit:
    """Choose the sources and the noise, and fit. The notes and findings say what was chosen."""
    strength = 1.0 if settings.strength in (None, "auto") else settings.strength
    if settings.external_degree:
        raise InputError(
            "A survey is too small for an external field. Use --offsets, or --no-layers."
        )
    if settings.method != "dense":
        check_data_space(Quadratic(strength), settings.precision, fitting.devices)
    with working(f"Choosing sources and noise for {data.size:,} data", settings.progress):
        plan = plan_survey(
            data,
            body_of(settings),
            cap=cap,
            depth_km=settings.depth,
            thinning_km=None if settings.thinning is None else settings.thinning / 1000,
            offsets=settings.offsets,
            errors=settings.errors,
        )
    fitting.notes += _choices(plan, data, settings)
    fitting.findings |= _findings(plan, data)
    chosen = {
        "layers": True,
        "depth": plan.depth,
        "thinning": round(1000 * plan.thinning, 9),
        "strength": strength,
        **settings.picked("offsets", "reference_radius", "latitude", "longitude", "half_angle"),
    }
    if "accuracy" not in settings.model_fields_set:
        fitting.settings = settings.model_copy(update={"accuracy": _ACCURACY})
    fit = fitting.solve(plan.basis, plan.data, Quadratic(strength), chosen, survey=plan)
    if fit.unweighted_normalised_rms < _LEAST_MISFIT and not np.isnan(data.sigma).all():
        warning = (
            f"Bad fit. The rms residual is {fit.unweighted_normalised_rms:.2g} sigma. The given "
            "sigmas are too large, and damp too hard. Leave them out to have them estimated."
        )
        fit = replace(fit, is_bad=True, warnings=[*fit.warnings, warning])
    notes: Any = {"strength_note": _STRENGTH_NOTE, "errors_note": plan.errors_note}
    return replace(fit, **notes, warnings=[*fit.warnings, *plan.warnings])


def _findings(plan: SurveyPlan, given: Observations) -> dict[str, Any]:
    basis = plan.basis
    layers = [
        {
            "depth_km": basis.z_of_data - layer.z,
            "spacing_km": layer.spacing,
            "sources": layer.size,
            "field_rms_nt": float(rms),
        }
        for layer, rms in zip(basis.layers, basis.field_rms_nt, strict=True)
    ]
    return {
        "data_before_thinning": given.size,
        "thinning_m": 1000 * plan.thinning,
        "line_spacing_km": plan.line_spacing,
        "typical_height_km": basis.z_of_data,
        "noise_factor": plan.noise_factor,
        "region": vars(basis.region),
        "layers": layers,
        "drifts_nt": [part.rms_nt for part in plan.nuisance if part.kind == "drifts"],
    }


def _choices(plan: SurveyPlan, given: Observations, settings: RegionalSettings) -> list[str]:
    basis, data, top = plan.basis, plan.data, plan.basis.layers[0]
    sides = " by ".join(_length(count * top.spacing) for count in top.counts)
    sigmas = ", ".join(
        f"{np.median(data.sigma[data.platform[data.record] == code]):.3g} nT"
        + f" for {name}" * bool(name)
        for code in np.argsort(-np.bincount(data.platform))[: min(len(set(data.platform)), 8)]
        for name in [data.platform_names[code]]
    )
    factor = plan.noise_factor
    notes = [
        f"The data lie about {_length(plan.line_spacing)} apart across the lines, at a typical "
        f"height of {_length(basis.z_of_data)} above the ellipsoid.",
        f"There are {len(basis.layers)} layers of sources. The top one is {_length(plan.depth)} "
        f"below that height, with a spacing of {_length(top.spacing)} over {sides}.",
        f"Sigma is {sigmas}: any that was given, with the noise and unresolved detail that make "
        "the data most likely."
        + f" It holds a factor of {factor:.2g}, which predicts best between lines."
        * (factor > 1),
    ]
    if data.size < given.size:
        notes.append(
            f"The {given.size:,} data were thinned to {data.size:,} means over "
            f"{_length(plan.thinning)}. The misfits are those of the means."
        )
    notes += [
        f"The {part.size:,} offsets, one for each {settings.offsets}, have a prior of "
        f"{part.rms_nt:.3g} nT."
        for part in plan.nuisance
        if part.kind == "offsets"
    ]
    return notes


def _length(km: float) -> str:
    value, unit = (1000 * km, "m") if abs(km) < 1 else (km, "km")
    return f"{float(f'{value:.3g}'):,g} {unit}"
