"""Designs a survey's inversion with draped sources, and a prior that varies from place to place.

In order: the cells of the means (`resolution.py`), where the sources lie (`draping.py`), the maps
of their prior and of the errors (`local_prior.py`), and the floors under those (`floors.py`).
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.bases.draped.basis import DrapedLayers
from jaxmag.bases.draped.factor import DrapedRows
from jaxmag.bases.draped.sheets import Sheets
from jaxmag.bases.draped.strike import DEPTH_IN_SPACINGS
from jaxmag.bases.layers.covariance import ends_of
from jaxmag.errors import InputError
from jaxmag.geometry.stations import Stations
from jaxmag.inversion.problem.nuisance import Terms
from jaxmag.inversion.survey.design import REGION_MARGIN, SurveyDesign, SurveyRequest, framed
from jaxmag.inversion.survey.draping import Covered, draped, laid_out
from jaxmag.inversion.survey.drifts import NO_LINES, drift_terms
from jaxmag.inversion.survey.floors import OF_TOP_LAYER, least_noise, useful_sheets
from jaxmag.inversion.survey.ground import ground_under
from jaxmag.inversion.survey.levelling import offset_variances, on_tie_lines
from jaxmag.inversion.survey.local_prior import Found, Survey, fitted_prior
from jaxmag.inversion.survey.prior import LEAST_SURVEY_OFFSET_NT, levelling_terms, noise_classes
from jaxmag.inversion.survey.region import enclosing_cap, survey_records
from jaxmag.inversion.survey.resolution import CELLS_PER_DEPTH, resolved
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.solvers.covariance.neighbours import conditioning_blocks
from jaxmag.solvers.covariance.scattered import ScatteredFactor

# The noise is at least this share of the data's rms, so that exact data have a likelihood too.
_LEAST_NOISE = 1e-4
# The knots of the drifts are this many line spacings apart. They take up what the lines do not
# share, which on real surveys changes over about that distance.
_DRIFT_KNOTS = 1
# Tie lines drift this many times as much as others. They are often left unlevelled, and would
# otherwise make the drifts of all the lines large.
_TIE_DRIFTS = 3
# No more lines than this get an offset unasked, since the time grows as the cube of their number.
_MOST_OFFSETS = 2500
# Nothing tells a levelling error from a field that is too narrow to reach the next line. This share
# of their variance is taken for such a field, and added to the error bars.
_SHARE_THAT_IS_FIELD = 0.5


def design_adaptive(data: Observations, request: SurveyRequest) -> SurveyDesign:
    """Design the inversion. Settings that are not given come from the data."""
    frame, places, is_low = framed(data, request)
    cell = request.depth_km and request.depth_km / CELLS_PER_DEPTH
    resolution = resolved(data, places[: data.records], is_low, cell, request.thinning_km)
    means = resolution.data
    is_low = survey_records(means, request.body, request.ceiling_km)
    spacings, ends = resolution.spacings * is_low, ends_of(means, frame)

    of_site = np.append(np.arange(means.records), np.flatnonzero(means.second_site >= 0))
    sites = Covered(frame.places(means.sites), resolution.levels[of_site], spacings[of_site])
    stations = Stations.of(sites.places[: means.records][is_low], spacings[is_low])
    lattice = laid_out(sites, CELLS_PER_DEPTH * resolution.cell / DEPTH_IN_SPACINGS)
    ground = ground_under(means, frame, stations, request.terrain)
    z = draped(lattice, stations, places, ground)

    drifts, offsets = _levelling(means, sites.places[: means.records], spacings, request)
    survey = Survey(
        ends=ends,
        values=means.values,
        known=np.nan_to_num(means.sigma**2) + _LEAST_NOISE**2 * np.mean(means.values**2),
        classes=noise_classes(means, is_low),
        spacings=spacings[means.record],
        members=conditioning_blocks(ends[:, 0, :3], means.record).members,
        drifts=drifts,
        offsets=offsets,
    )
    above = _nearest_low(survey, lattice.places())
    found = fitted_prior(survey, lattice, z, survey.spacings[above])
    noise = np.maximum(survey.known + found.of_noise, least_noise(found, lattice, survey.spacings))
    sheets = useful_sheets(lattice, z, found, noise[above])
    top_rms = sheets.rms_nt[sheets.top_under(ends[:, 0])] * (survey.spacings > 0)
    offsets, of_lines = _with_shown_offsets(means, survey, found, request)
    nuisance, factor = _errors(survey, found.of_drifts, offsets, sheets)
    above = above[lattice.find(sheets.lattice.keys)]
    region = request.cap or enclosing_cap(means.sites, REGION_MARGIN)
    return SurveyDesign(
        basis=DrapedLayers(frame, region, sheets, stations),
        data=means.updated(sigma=np.maximum(np.sqrt(noise), OF_TOP_LAYER * top_rms)),
        nuisance=nuisance,
        preconditioner=factor,
        unresolved=None
        if drifts is None
        else _unresolved(sheets, (found.of_drifts + of_lines)[above]),
        line_spacing=float(np.median(spacings[is_low])),
        is_profile=resolution.is_profile,
        thinning=resolution.thinning,
        followed="the lowest lines" if ground is None else ground.name,
        settings={},
        noise_factor=1.0,
        errors_note=_errors_note(drifts, np.sqrt(found.of_drifts), request.errors),
        warnings=[] if ground is None else [*ground.warnings],
    )


def _levelling(
    means: Observations, places: Array, spacings: Array, request: SurveyRequest
) -> tuple[Terms | None, Terms | None]:
    """The drifts and the offsets. The line `spacings` are 0 far above the survey."""
    is_low, drifts = spacings > 0, None
    offsets = levelling_terms(means, request.offsets, request.body, is_low)
    if request.errors != "independent":
        drifts = drift_terms(means, is_low, _DRIFT_KNOTS * spacings)
    if drifts is None:
        if request.errors == "correlated":
            raise InputError(NO_LINES)
        return None, offsets
    is_tie = is_low & (means.line_codes() >= 0) & (means.second_site < 0)
    if is_tie.any():
        line = joint_codes(means.platform[is_tie], means.line_codes()[is_tie])
        is_tie[is_tie] = on_tie_lines(places[is_tie, :2], line, spacings[is_tie])
    if offsets is None and is_tie.any():
        offsets = levelling_terms(means, "line", request.body, is_tie)
    factors = np.where(is_tie, _TIE_DRIFTS, 1)[means.record, None]
    return replace(drifts, entries=factors * drifts.entries), offsets


def _nearest_low(survey: Survey, places: Array) -> Array:
    """For places [point, 2]: a datum of the survey itself that is about the nearest."""
    low = np.flatnonzero(survey.spacings > 0)
    tree = KDTree(survey.ends[low, 0, :2], balanced_tree=False)
    return low[tree.query(places, eps=0.3, workers=-1)[1]]


def _with_shown_offsets(
    means: Observations, survey: Survey, found: Found, request: SurveyRequest
) -> tuple[Terms | None, Array]:
    """The offsets with their priors, and by datum the variance that hidden pieces showed."""
    offsets = survey.offsets
    shown: Array = np.zeros(means.size)
    planned = np.zeros(means.size, bool) if offsets is None else offsets.first >= 0
    variances = found.of_offsets * planned
    if request.offsets in ("survey", "dataset"):
        variances = np.maximum(variances, LEAST_SURVEY_OFFSET_NT**2)
    elif survey.drifts is not None and request.offsets != "track":
        record, is_unasked = means.record, request.offsets == "none"
        line = joint_codes(means.platform[record], means.line_codes()[record], means.component)
        has_line = (survey.drifts.first >= 0) & (means.second_site < 0)[record]
        line = np.where(has_line & ~(planned & is_unasked), line, -1)
        shown = offset_variances(found.hidden, survey.ends[:, 0, :2], line, survey.spacings)
        variances = np.maximum(variances, shown)
        if is_unasked and variances.any():
            is_levelled = np.bincount(record, _among_largest(variances, line)) > 0
            offsets = levelling_terms(means, "line", request.body, is_levelled)
    if offsets is None:
        return None, shown
    # A line's other components may have shown no offset.
    rms = np.full(offsets.size, _LEAST_NOISE * np.sqrt(variances.max()))
    np.maximum.at(rms, offsets.first[offsets.first >= 0], np.sqrt(variances[offsets.first >= 0]))
    return replace(offsets, rms_nt=rms), shown


def _among_largest(variances: Array, line: Array) -> Array:
    of_lines = np.zeros(line.max() + 2)
    of_lines[line] = variances
    least = np.sort(of_lines)[::-1][_MOST_OFFSETS:].max(initial=0)
    return variances > np.where(line >= 0, least, 0)


def _errors(
    survey: Survey, drift_variances: Array, offsets: Terms | None, sheets: Sheets
) -> tuple[tuple[Terms, ...], ScatteredFactor]:
    """The drifts and offsets with their priors, and the preconditioner that knows of them."""
    drift_rms, drifts = np.sqrt(drift_variances), survey.drifts
    disturbances = replace(survey, offsets=None).disturbances(drift_rms, drift_rms)
    rows = DrapedRows.of(sheets, survey.ends, survey.members, disturbances)
    factor, nuisance = ScatteredFactor(rows, survey.members), []
    if drifts is not None:
        typical = float(np.median(drift_rms))
        entries = drifts.entries * drift_rms[:, None] / typical
        nuisance.append(replace(drifts, entries=entries, rms_nt=typical))
    if offsets is not None:
        nuisance.append(offsets)
        factor = replace(factor, group=offsets.first, offset_variance=np.square(offsets.rms_nt))
    return tuple(nuisance), factor


def _unresolved(sheets: Sheets, levelling: Array) -> Array:
    """The top layer stands in for the field that levelling errors of these variances may be."""
    is_top = np.ones(sheets.lattice.size + 1, bool)
    is_top[sheets.lattice.deeper()] = False
    return is_top[:-1] * np.sqrt(_SHARE_THAT_IS_FIELD * levelling) / sheets.rms_nt


def _errors_note(drifts: Terms | None, rms_nt: Array, errors: str) -> str:
    if drifts is None:
        reason = "Errors are taken as independent: the survey has no lines."
        return "" if errors == "independent" else reason
    least, most = np.quantile(rms_nt[drifts.first >= 0], [0.1, 0.9])
    return (
        "Errors are taken as correlated along the lines, with drifts of mostly "
        f"{least:.3g} to {most:.3g} nT."
    )
