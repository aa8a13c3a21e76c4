"""What a survey's fit says of the choices that were made for it."""

from typing import Any

import numpy as np

from jaxmag.inversion.fit import Fit
from jaxmag.inversion.record import Findings
from jaxmag.inversion.survey.design import SurveyDesign
from jaxmag.observations.data import Observations

# In rms over sigma. Estimated sigmas leave far more, so less means that given ones are wrong.
_LEAST_MISFIT = 0.05
# A note on more platforms than this could not be read.
_MOST_NAMED_PLATFORMS = 8
_STRENGTH_NOTE = (
    "a factor on the prior, whose layers have the variances that make the data most likely."
)
_ONE_PROFILE = (
    "The data are one profile. It cannot fix the field to either side, nor the components, so "
    "use the model only along it."
)


def survey_findings(design: SurveyDesign, given: Observations, offsets: str, fit: Fit) -> Findings:
    """What was chosen for the `given` data, and whether their own sigmas spoilt the fit."""
    verdict: dict[str, Any] = {"strength_note": _STRENGTH_NOTE, "errors_note": design.errors_note}
    warnings = [_ONE_PROFILE] if design.is_profile else []
    if fit.unweighted_normalised_rms < _LEAST_MISFIT and not np.isnan(given.sigma).all():
        verdict["is_bad"] = True
        warnings.append(
            f"Bad fit. The rms residual is {fit.unweighted_normalised_rms:.2g} sigma. The given "
            "sigmas are too large, and damp too hard. Leave them out to have them estimated."
        )
    return Findings(
        notes=_choices(design, given, offsets),
        warnings=[*warnings, *design.warnings],
        summary=_summary(design, given),
        verdict=verdict,
    )


def _summary(design: SurveyDesign, given: Observations) -> dict[str, Any]:
    basis = design.basis
    drifts_nt = [terms.rms_nt for terms in design.nuisance if terms.kind == "drifts"]
    return {
        "data_before_thinning": given.size,
        "thinning_m": 1000 * design.thinning[0],
        "line_spacing_km": design.line_spacing,
        "is_profile": design.is_profile,
        "typical_height_km": basis.z_of_data,
        "noise_factor": design.noise_factor,
        "region": vars(basis.region),
        "layers": basis.layer_table().to_dict("records"),
        "layers_follow": design.followed,
        "drifts_nt": drifts_nt,
        "errors": "correlated" if drifts_nt else "independent",
    }


def _choices(design: SurveyDesign, given: Observations, offsets: str) -> list[str]:
    basis, data, layers = design.basis, design.data, design.basis.layer_table()
    largest_first = np.argsort(-np.bincount(data.platform))[: len(set(data.platform))]
    sigmas = ", ".join(
        f"{np.median(data.sigma[data.platform[data.record] == code]):.3g} nT"
        + (f" for {name}" if name else "")
        for code in largest_first[:_MOST_NAMED_PLATFORMS]
        for name in [data.platform_names[code]]
    )
    widened = f" It holds a factor of {design.noise_factor:.2g}, which predicts best between lines."
    layout = f"about {_length(design.line_spacing)} apart across the lines"
    notes = [
        f"The data lie {'along one profile' if design.is_profile else layout}, at a typical "
        f"height of {_length(basis.z_of_data)} above the ellipsoid.",
        f"There are {len(layers)} layers of sources, which follow {design.followed}. The top one "
        f"is {_length(basis.finest_depth)} below the data, with a spacing of "
        f"{_length(layers['spacing_km'].iloc[0])}.",
        f"Sigma is typically {sigmas}: any that was given, with the noise and unresolved detail "
        "that make the data most likely." + (widened if design.noise_factor > 1 else ""),
    ]
    if data.size < given.size:
        cells = " to ".join(dict.fromkeys(map(_length, design.thinning)))
        notes.append(
            f"The {given.size:,} data were thinned to {data.size:,} means over {cells}. The "
            "misfits are those of the means."
        )
    unit = "tie line and each line that shows one" if offsets == "none" else offsets
    notes += [
        f"The {part.size:,} offsets, one for each {unit}, typically have a prior of "
        f"{np.median(part.rms_nt):.3g} nT."
        for part in design.nuisance
        if part.kind == "offsets"
    ]
    return notes


def _length(km: float) -> str:
    value, unit = (1000 * km, "m") if abs(km) < 1 else (km, "km")
    return f"{float(f'{value:.3g}'):,g} {unit}"
