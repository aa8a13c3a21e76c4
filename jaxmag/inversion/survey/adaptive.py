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
from jaxmag.geometry.stations import Stations
from jaxmag.inversion.problem.nuisance import Terms
from jaxmag.inversion.survey.design import REGION_MARGIN, SurveyDesign, SurveyRequest, framed
from jaxmag.inversion.survey.draping import Covered, draped, laid_out
from jaxmag.inversion.survey.floors import OF_TOP_LAYER, least_noise, useful_sheets
from jaxmag.inversion.survey.ground import ground_under
from jaxmag.inversion.survey.line_errors import (
    planned_terms,
    profiles,
    with_shown_offsets,
    with_slow_drifts,
)
from jaxmag.inversion.survey.local_prior import Survey, fitted_prior
from jaxmag.inversion.survey.prior import noise_classes
from jaxmag.inversion.survey.region import enclosing_cap, survey_records
from jaxmag.inversion.survey.resolution import CELLS_PER_DEPTH, resolved
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.solvers.covariance.neighbours import conditioning_blocks
from jaxmag.solvers.covariance.scattered import ScatteredFactor

# The noise is at least this share of the data's rms, so that exact data have a likelihood too.
_LEAST_NOISE = 1e-4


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

    drifts, offsets = planned_terms(means, sites.places[: means.records], spacings, request)
    survey = Survey(
        ends=ends,
        values=means.values,
        known=np.nan_to_num(means.sigma**2) + _LEAST_NOISE**2 * np.mean(means.values**2),
        classes=noise_classes(means, is_low),
        spacings=spacings[means.record],
        lines=joint_codes(means.platform, means.line_codes())[means.record],
        profiles=profiles(means, drifts),
        members=conditioning_blocks(ends[:, 0, :3], means.record).members,
        drifts=drifts,
        offsets=offsets,
    )
    above = _nearest_low(survey, lattice.places())
    found = fitted_prior(survey, lattice, z, survey.spacings[above])
    offsets, of_lines = with_shown_offsets(means, survey, found, request)
    drifts, of_drifts = with_slow_drifts(means, survey, found, of_lines)
    found = found._replace(of_drifts=of_drifts)
    noise = np.maximum(survey.known + found.of_noise, least_noise(found, lattice, survey.spacings))
    sheets = useful_sheets(lattice, z, found, noise[above])
    top_rms = sheets.rms_nt[sheets.top_under(ends[:, 0])] * (survey.spacings > 0)
    nuisance, factor = _errors(replace(survey, drifts=drifts), of_drifts, offsets, sheets)
    above = above[lattice.find(sheets.lattice.keys)]
    region = request.cap or enclosing_cap(means.sites, REGION_MARGIN)
    return SurveyDesign(
        basis=DrapedLayers(frame, region, sheets, stations),
        data=means.updated(sigma=np.maximum(np.sqrt(noise), OF_TOP_LAYER * top_rms)),
        nuisance=nuisance,
        preconditioner=factor,
        unresolved=None if drifts is None else _unresolved(sheets, (of_drifts + of_lines)[above]),
        line_spacing=float(np.median(spacings[is_low])),
        is_profile=resolution.is_profile,
        thinning=resolution.thinning,
        followed="the lowest lines" if ground is None else ground.name,
        settings={},
        noise_factor=1.0,
        errors_note=_errors_note(drifts, np.sqrt(of_drifts), request.errors),
        warnings=[] if ground is None else [*ground.warnings],
    )


def _nearest_low(survey: Survey, places: Array) -> Array:
    """For places [point, 2]: a datum of the survey itself that is about the nearest."""
    low = np.flatnonzero(survey.spacings > 0)
    tree = KDTree(survey.ends[low, 0, :2], balanced_tree=False)
    return low[tree.query(places, eps=0.3, workers=-1)[1]]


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
    """What was taken for levelling errors of these variances may as well be a field.

    One that is too narrow to reach the next line looks the same. The top layer stands in for it.
    """
    return sheets.lattice.is_finest() * np.sqrt(levelling) / sheets.rms_nt


def _errors_note(drifts: Terms | None, rms_nt: Array, errors: str) -> str:
    if drifts is None:
        reason = "Errors are taken as independent: the survey has no lines."
        return "" if errors == "independent" else reason
    least, most = np.quantile(rms_nt[drifts.first >= 0], [0.1, 0.9])
    return (
        "Errors are taken as correlated along the lines, with drifts of mostly "
        f"{least:.3g} to {most:.3g} nT."
    )
