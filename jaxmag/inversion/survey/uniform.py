"""Designs a survey's inversion with level layers of sources, and one prior for all of it.

The model is a set of equivalent sources with a Gaussian prior. Its depth and variances are fitted
by maximum likelihood (`prior.py`). Cross-validation on hidden lines then scales the noise, and
decides whether the lines have drifts. Depths are distances below the typical datum.
"""

from dataclasses import replace

import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.bases.layers.basis import SourceLayers
from jaxmag.errors import InputError
from jaxmag.geometry.coverage import LEAST_FOUND, Coverage, line_spacings, profile_spacing
from jaxmag.inversion.survey.design import REGION_MARGIN, SurveyDesign, SurveyRequest, framed
from jaxmag.inversion.survey.drifts import NO_LINES
from jaxmag.inversion.survey.layout import CELLS_PER_DEPTH, SurveyLayout, rounded
from jaxmag.inversion.survey.prior import SurveyPrior
from jaxmag.inversion.survey.region import enclosing_cap
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.scattered import ScatteredFactor

# The top layer's least depth, in line spacings. Shallower sources would make detail between the
# lines that no data control.
_LEAST_DEPTH = 1.0
# The top layer must also lie below the lowest datum, or single sources would show there. The gap is
# this fraction of the least depth, or of that datum's own depth if that is larger.
_LEAST_CLEARANCE = 0.6
# The number of sources grows as area / depth^2. The depth is raised until that ratio is at most
# this for each record, so that a sparse survey does not get far more sources than it can fix.
_SQUARES_PER_RECORD = 2
# Bounds on that allowance. The lower one leaves small surveys their resolution, and the upper one
# limits the time and memory of large ones.
_SQUARES = (20_000, 200_000)

# The knots of the drifts along a line are this many line spacings apart. Much closer knots would
# let the drifts imitate the anomalies that the lines resolve.
_DRIFT_KNOTS = 6
# Drifts must add this much to the log-likelihood, far more than one more variance gains by chance.
_LEAST_GAIN = 25.0
# The likelihood alone accepts drifts on every real survey, as they take up field that the layers
# miss. So they must also cut the squared error on hidden lines by a tenth.
_MOST_MISSES = 0.9


def design_uniform(data: Observations, request: SurveyRequest) -> SurveyDesign:
    """Design the inversion. Settings that are not given come from the data."""
    frame, places, is_low = framed(data, request)
    depth_km, thinning_km = request.depth_km, request.thinning_km
    low = places[: data.records][is_low]
    sampled, spacings, is_profile = _spacings(low[:, :2])
    spacing = float(np.median(spacings))
    layout = SurveyLayout(
        frame, places, float(np.median(low[:, 2])), request.offsets, request.ceiling_km
    )
    clearance = layout.z - float(places[:, 2].min())
    if depth_km is not None and depth_km <= 1.25 * clearance:
        raise InputError(
            f"--depth is {depth_km:g} km below the typical datum, and the lowest datum is "
            f"{clearance:.3g} km below it. The sources need at least {1.25 * clearance:.3g} km."
        )

    squares = np.clip(_SQUARES_PER_RECORD * len(low), *_SQUARES)
    least_depth = max(_LEAST_DEPTH * spacing, np.sqrt(np.ptp(low[:, :2], axis=0).prod() / squares))
    resolved_depth = least_depth
    least_depth = rounded(
        max(least_depth, clearance + _LEAST_CLEARANCE * max(least_depth, clearance))
    )
    cell = (
        rounded((depth_km or least_depth) / CELLS_PER_DEPTH) if thinning_km is None else thinning_km
    )
    prior = SurveyPrior(layout, layout.thinned(data, cell))
    depth = depth_km or prior.likeliest_depth(least_depth)
    if thinning_km is None and cell != rounded(depth / CELLS_PER_DEPTH):
        cell = rounded(depth / CELLS_PER_DEPTH)
        prior = SurveyPrior(layout, layout.thinned(data, cell))

    prior, factor, errors_note = _with_errors(prior, depth, spacing, request.errors)
    (variances, sigma), count = prior.settled(depth), len(z := layout.levels(depth)) - 1
    layers = layout.layers(z, np.sqrt(variances[:count]))
    region = request.cap or enclosing_cap(prior.data.sites, REGION_MARGIN)
    coverage = Coverage.of(low[:, :2], sampled, spacings)
    sigma *= np.where(prior.is_low, factor, 1)
    banded = variances[: count + len(prior.drifts)]
    preconditioner = ScatteredFactor.of_parts(prior.layers(depth), banded, prior.blocks.members)
    terms = [*prior.drifts, *filter(None, [prior.offsets])]
    sizes = zip(terms, np.sqrt(variances[count:]).tolist(), strict=True)
    if prior.offsets is not None:
        levelling = {"group": prior.offsets.first, "offset_variance": np.array(variances[-1])}
        preconditioner = with_fields(preconditioner, **levelling)
    warnings = []
    if depth_km is None and least_depth > 3 * resolved_depth:
        warnings.append(_low_datum_warning(clearance))
    return SurveyDesign(
        basis=SourceLayers(
            body=request.body,
            frame=frame,
            layers=layers,
            z_of_data=layout.z,
            region=region,
            coverage=coverage,
        ),
        data=prior.data.updated(sigma=sigma),
        nuisance=tuple(replace(part, rms_nt=rms) for part, rms in sizes),
        preconditioner=preconditioner,
        line_spacing=spacing,
        is_profile=is_profile,
        thinning=(cell, cell),
        followed="level planes",
        settings={"depth": depth, "thinning": round(1000 * cell, 9)},
        noise_factor=factor,
        errors_note=errors_note,
        warnings=warnings,
    )


def _with_errors(
    prior: SurveyPrior, depth: float, spacing: float, errors: str
) -> tuple[SurveyPrior, float, str]:
    """Add drifts to the prior if they are asked for, or if the data show them.

    It returns the prior, its factor on the sigmas, and a sentence that reports the choice.
    """
    factor, misses = prior.cross_validated(depth, spacing)
    if errors == "independent":
        return prior, factor, ""
    drifting = prior.with_drifts(knots_km := rounded(_DRIFT_KNOTS * spacing))
    if not drifting.drifts:
        if errors == "correlated":
            raise InputError(NO_LINES)
        return prior, factor, "Errors are taken as independent: the survey has no lines."
    variances, cost = drifting.fitted(depth)
    is_forced = errors == "correlated"
    if is_forced or prior.fitted(depth)[1] - cost > _LEAST_GAIN:
        drift_factor, drift_misses = drifting.cross_validated(depth, spacing)
        if is_forced or drift_misses < _MOST_MISSES * misses:
            rms = variances[len(drifting.levels(depth)) - 1] ** 0.5
            words = f"along the lines, with drifts of {rms:.3g} nT over {knots_km:g} km"
            return drifting, drift_factor, f"Errors are taken as correlated {words}."
    return prior, factor, "Errors are taken as independent: drifts along the lines do not help."


def _low_datum_warning(clearance: float) -> str:
    return (
        f"The lowest datum is {1000 * clearance:,.0f} m below the typical one. The sources lie "
        "under it, so the model is much smoother than the lines allow. Check the heights, or fit "
        "the low and the high ground apart."
    )


def _spacings(places: Array) -> tuple[Array, Array, bool]:
    """Some places, the line spacing around them, and whether they are a single profile."""
    sampled, spacings = line_spacings(places)
    if (is_found := np.isfinite(spacings)).mean() > LEAST_FOUND:
        return sampled[is_found], spacings[is_found], False
    return sampled, np.full(len(sampled), profile_spacing(places)), True
