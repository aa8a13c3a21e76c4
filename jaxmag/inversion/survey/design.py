"""From a survey's data to its sources, their prior and the noise."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.bases.layers.basis import SourceLayers
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.coverage import Coverage, line_spacings
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.heights import NEAR_SURFACE_KM
from jaxmag.inversion.problem.nuisance import Terms
from jaxmag.inversion.survey.layout import CELLS_PER_DEPTH, SurveyLayout, rounded
from jaxmag.inversion.survey.prior import SurveyPrior
from jaxmag.inversion.survey.region import FEWEST_RECORDS, enclosing_cap, survey_records
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.scattered import ScatteredFactor

# Depths are distances below the typical datum. The least is this much of the line spacing.
_LEAST_DEPTH = 1.0
# The top layer also lies below the lowest datum, by this much of that or of the datum's own depth.
_LEAST_CLEARANCE, _REGION_MARGIN = 0.6, 0.3
# The survey's area holds at most so many squares of the depth: for each record, and in all.
_SQUARES_PER_RECORD, _SQUARES = 2, (20_000, 200_000)

# The knots of drifts along the lines are so many line spacings apart. Drifts also take up field
# that the layers miss, so besides a gain in log-likelihood they must predict hidden lines better.
_DRIFT_KNOTS, _LEAST_GAIN, _MOST_MISSES = 6, 25.0, 0.9


@dataclass(frozen=True, kw_only=True)
class SurveyDesign:
    """`data` are thinned and have their sigmas. Lengths are in km."""

    basis: SourceLayers
    data: Observations
    nuisance: tuple[Terms, ...]
    preconditioner: ScatteredFactor
    line_spacing: float
    thinning: float
    depth: float
    noise_factor: float
    errors_note: str
    warnings: list[str]


def design_survey(
    data: Observations,
    body: Body,
    *,
    cap: Cap | None = None,
    depth_km: float | None = None,
    thinning_km: float | None = None,
    offsets: str = "none",
    errors: str = "independent",
    ceiling_km: float = NEAR_SURFACE_KM,
) -> SurveyDesign:
    """What is not given comes from the data's spacing and from their likelihood."""
    is_low = survey_records(data, body, ceiling_km)
    if is_low.sum() < FEWEST_RECORDS:
        raise InputError(f"{is_low.sum()} records near the surface are too few for a survey.")
    frame = FlatFrame.around(data.positions[is_low], body)
    places = frame.places(data.sites)
    low = places[: data.records][is_low]
    if np.ptp(low[:, :2], axis=0).max() < 1e-3:
        raise InputError("The survey's records all lie within a metre of one place.")
    sampled, spacings = _spacings(low[:, :2])
    spacing = float(np.median(spacings))
    layout = SurveyLayout(frame, places, float(np.median(low[:, 2])), offsets, ceiling_km)
    clearance = layout.z - float(places[:, 2].min())
    if depth_km is not None and depth_km <= 1.25 * clearance:
        raise InputError(
            f"--depth is {depth_km:g} km below the typical datum, and the lowest datum is "
            f"{clearance:.3g} km below it. The sources need at least {1.25 * clearance:.3g} km."
        )

    squares = np.clip(_SQUARES_PER_RECORD * len(low), *_SQUARES)
    least = max(_LEAST_DEPTH * spacing, np.sqrt(np.ptp(low[:, :2], axis=0).prod() / squares))
    resolved = least
    least = rounded(max(least, clearance + _LEAST_CLEARANCE * max(least, clearance)))
    cell = rounded((depth_km or least) / CELLS_PER_DEPTH) if thinning_km is None else thinning_km
    prior = SurveyPrior(layout, layout.thinned(data, cell))
    depth = depth_km or prior.likeliest_depth(least)
    if thinning_km is None and cell != rounded(depth / CELLS_PER_DEPTH):
        cell = rounded(depth / CELLS_PER_DEPTH)
        prior = SurveyPrior(layout, layout.thinned(data, cell))

    prior, factor, errors_note = _with_errors(prior, depth, spacing, errors)
    (variances, sigma), count = prior.settled(depth), len(z := layout.levels(depth)) - 1
    layers = layout.layers(z, np.sqrt(variances[:count]))
    region = cap or enclosing_cap(prior.data.sites, _REGION_MARGIN)
    coverage = Coverage.of(low[:, :2], sampled, spacings)
    sigma *= np.where(prior.is_low, factor, 1)
    banded = variances[: count + len(prior.drifts)]
    preconditioner = ScatteredFactor(prior.layers(depth), banded, prior.blocks.members)
    terms = [*prior.drifts, *filter(None, [prior.offsets])]
    sizes = zip(terms, np.sqrt(variances[count:]).tolist(), strict=True)
    if prior.offsets is not None:
        levelling = {"group": prior.offsets.first, "offset_variance": np.array(variances[-1])}
        preconditioner = with_fields(preconditioner, **levelling)
    return SurveyDesign(
        basis=SourceLayers(body, frame, layers, layout.z, region, coverage),
        data=prior.data.updated(sigma=sigma),
        nuisance=tuple(replace(part, rms_nt=rms) for part, rms in sizes),
        preconditioner=preconditioner,
        line_spacing=spacing,
        thinning=cell,
        depth=depth,
        noise_factor=factor,
        errors_note=errors_note,
        warnings=[_too_low(clearance)] * bool(depth_km is None and least > 3 * resolved),
    )


def _with_errors(
    prior: SurveyPrior, depth: float, spacing: float, errors: str
) -> tuple[SurveyPrior, float, str]:
    """With drifts if they are asked for or shown, its factor on the sigmas, and words on which."""
    factor, misses = prior.cross_validated(depth, spacing)
    if errors == "independent":
        return prior, factor, ""
    drifting = prior.with_drifts(knots_km := rounded(_DRIFT_KNOTS * spacing))
    if not drifting.drifts:
        if errors == "correlated":
            raise InputError(
                "A survey's errors are correlated along its lines: it needs a line column."
            )
        return prior, factor, "Errors are taken as independent: the survey has no lines."
    variances, cost = drifting.fitted(depth)
    is_forced = errors == "correlated"
    if is_forced or prior.fitted(depth)[1] - cost > _LEAST_GAIN:
        own_factor, own_misses = drifting.cross_validated(depth, spacing)
        if is_forced or own_misses < _MOST_MISSES * misses:
            rms = variances[len(drifting.levels(depth)) - 1] ** 0.5
            words = f"along the lines, with drifts of {rms:.3g} nT over {knots_km:g} km"
            return drifting, own_factor, f"Errors are taken as correlated {words}."
    return prior, factor, "Errors are taken as independent: drifts along the lines do not help."


def _too_low(clearance: float) -> str:
    return (
        f"The lowest datum is {1000 * clearance:,.0f} m below the typical one. The sources lie "
        "under it, so the model is much smoother than the lines allow. Check the heights, or fit "
        "the low and the high ground apart."
    )


def _spacings(places: Array) -> tuple[Array, Array]:
    sampled, spacings = line_spacings(places)
    if (is_found := np.isfinite(spacings)).mean() > 0.1:
        return sampled[is_found], spacings[is_found]
    # A lone profile has only its length.
    length = np.hypot(*np.ptp(places, axis=0))
    return sampled, np.full(len(sampled), length / min(len(places) / 4, 300))
