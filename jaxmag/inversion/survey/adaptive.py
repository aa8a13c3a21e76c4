"""Designs a survey's inversion with draped sources, and a prior that varies from place to place."""

from dataclasses import replace

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.draped.basis import DrapedLayers
from jaxmag.bases.draped.factor import DrapedRows
from jaxmag.bases.draped.sheets import Sheets, layer_depths
from jaxmag.bases.draped.strike import DEPTH_IN_SPACINGS
from jaxmag.bases.layers.covariance import ends_of
from jaxmag.errors import InputError
from jaxmag.geometry.lattice import Lattice
from jaxmag.geometry.stations import Stations
from jaxmag.inversion.problem.nuisance import Terms
from jaxmag.inversion.survey.design import (
    REGION_MARGIN,
    SurveyDesign,
    SurveyRequest,
    framed,
)
from jaxmag.inversion.survey.draping import Covered, draped, laid_out
from jaxmag.inversion.survey.drifts import NO_LINES, drift_terms
from jaxmag.inversion.survey.ground import ground_under
from jaxmag.inversion.survey.local_prior import LEAST_NOISE, Found, Survey, fitted_prior
from jaxmag.inversion.survey.prior import LEAST_SURVEY_OFFSET_NT, levelling_terms, noise_classes
from jaxmag.inversion.survey.region import enclosing_cap, survey_records
from jaxmag.inversion.survey.resolution import CELLS_PER_DEPTH, resolved
from jaxmag.inversion.survey.ties import on_tie_lines
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.solvers.covariance.neighbours import conditioning_blocks
from jaxmag.solvers.covariance.scattered import ScatteredFactor

# A layer's rms is at least this fraction of the next deeper one's, so that it can cancel the faint
# pattern of that layer's single sources.
_LEAST_OF_NEXT = 0.07
# No layer can do that for the top one, so the noise is at least this fraction of its rms.
_LEAST_OF_TOP = 0.05
# The knots of the drifts are this many line spacings apart. They take up what the lines do not
# share, which on real surveys changes over about that distance.
_DRIFT_KNOTS = 1
_TIE_DRIFTS = 3
# The top layer is dropped wherever its rms is below this fraction of the noise. It has the most
# sources, and would add almost nothing to the fit.
_IDLE = 0.7
_OF_REGIONAL,_MOST_OF_BETWEEN=4e-3,.7
_FADING,_OF_BETWEEN,_OF_ALL,_OF_DRIFTS=6,.15,2e-4,.3


def design_adaptive(data: Observations, request: SurveyRequest) -> SurveyDesign:
    """Design the inversion. Settings that are not given come from the data."""
    frame, places, is_low = framed(data, request)
    cell = request.depth_km and request.depth_km / CELLS_PER_DEPTH
    resolution = resolved(data, places[: data.records], is_low, cell, request.thinning_km)
    means = resolution.data
    is_low = survey_records(means, request.body, request.ceiling_km)
    spacings, ends = resolution.spacings * is_low, ends_of(means, frame)

    of_site = np.arange(means.sites.size)
    of_site[means.second_site[means.second_site >= 0]] = np.flatnonzero(means.second_site >= 0)
    sites = Covered(frame.places(means.sites), resolution.levels[of_site], spacings[of_site])
    stations = Stations.of(sites.places[: means.records][is_low], spacings[is_low])
    lattice = laid_out(sites, CELLS_PER_DEPTH * resolution.cell / DEPTH_IN_SPACINGS)
    ground = ground_under(means, frame, stations, request.terrain)
    z = draped(lattice, stations, places, ground)

    drifts, offsets = _levelling(means, sites.places[: means.records], spacings, request)
    survey = Survey(
        ends=ends,
        values=means.values,
        known=np.nan_to_num(means.sigma**2),
        classes=noise_classes(means, is_low),
        spacings=spacings[means.record],
        members=conditioning_blocks(ends[:, 0, :3], means.record).members,
        drifts=drifts,
        offsets=offsets,
    )
    nearest = stations.nearest(np.vstack([lattice.places()]))[1]
    found = fitted_prior(survey, lattice, z, stations.spacings[nearest])

    noise = survey.known + found.variances[:, -1] + LEAST_NOISE**2 * np.mean(means.values**2)
    noise = np.maximum(noise, _least_noise(found, layer_depths(lattice), survey.spacings))
    first = np.flatnonzero(np.diff(means.record, prepend=-1))[is_low]
    of_station = Stations(ends[first, 0, :3], first).nearest(stations.places)[1]
    sheets = _without_idle(lattice, z, found, noise[first[of_station]][nearest])
    top_rms = sheets.rms_nt[sheets.top_under(ends[:, 0])] * (survey.spacings > 0)
    sigma = np.sqrt(np.maximum(noise, (_LEAST_OF_TOP * top_rms) ** 2))
    drift_rms, offset_rms = np.sqrt(found.variances[:, -3]), float(found.variances[0, -2]) ** 0.5
    if request.offsets in ("survey", "dataset"):
        offset_rms = max(offset_rms, LEAST_SURVEY_OFFSET_NT)
    disturbances = replace(survey, offsets=None).disturbances(drift_rms, drift_rms)
    factor = ScatteredFactor(
        DrapedRows.of(sheets, ends, survey.members, disturbances), survey.members
    )
    nuisance: list[Terms] = []
    if drifts is not None:
        typical = float(np.median(drift_rms))
        nuisance.append(
            replace(drifts, entries=drifts.entries * drift_rms[:, None] / typical, rms_nt=typical)
        )
    if survey.offsets is not None:
        nuisance.append(replace(survey.offsets, rms_nt=offset_rms))
        factor = replace(
            factor, group=survey.offsets.first, offset_variance=np.array(offset_rms**2)
        )
    region = request.cap or enclosing_cap(means.sites, REGION_MARGIN)
    basis = DrapedLayers(frame, region, sheets, stations)
    return SurveyDesign(
        basis=basis,
        data=means.updated(sigma=sigma),
        nuisance=tuple(nuisance),
        preconditioner=factor,
        line_spacing=float(np.median(spacings[is_low])),
        is_profile=resolution.is_profile,
        thinning=resolution.thinning,
        followed="the lowest lines" if ground is None else ground.name,
        settings={},
        noise_factor=1.0,
        errors_note=_errors_note(drifts, drift_rms, request.errors),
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
    # Tie lines are often left unlevelled, and would make the drifts of all the others large.
    if offsets is None and is_tie.any():
        offsets = levelling_terms(means, "line", request.body, is_tie)
    factors = np.where(is_tie, _TIE_DRIFTS, 1)[means.record, None]
    return replace(drifts, entries=factors * drifts.entries), offsets


def _least_noise(found: Found, depths: Array, spacings: Array) -> Array:
    """By datum: a variance below which a closer fit would cost many steps, and gain nothing."""
    variances = found.variances[:, :-3]
    between_lines = np.sum(variances / (1 + (depths / (spacings[:, None] + 1e-9)) ** _FADING), 1)
    of_all = variances.sum(axis=1) * (spacings > 0)
    under_regional = np.minimum(_OF_REGIONAL**2 * of_all, _MOST_OF_BETWEEN**2 * between_lines)
    least = np.maximum(_OF_BETWEEN**2 * between_lines, under_regional)
    return least + _OF_DRIFTS**2 * found.variances[:, -3] + _OF_ALL**2 * of_all


def _errors_note(drifts: Terms | None, rms_nt: Array, errors: str) -> str:
    if drifts is None:
        reason = "Errors are taken as independent: the survey has no lines."
        return "" if errors == "independent" else reason
    least, most = np.quantile(rms_nt[drifts.first >= 0], [0.1, 0.9])
    return (
        "Errors are taken as correlated along the lines, with drifts of mostly "
        f"{least:.3g} to {most:.3g} nT."
    )


def _without_idle(lattice: Lattice, z: Array, found: Found, noise: Array) -> Sheets:
    """From the top down, without the sources that are lost in this noise variance."""
    rms, levels = found.rms_nt.copy(), lattice.levels
    deeper = lattice.deeper()
    for level in reversed(range(levels[-1])):
        own = (levels == level) & (deeper >= 0)
        rms[own] = np.maximum(rms[own], _LEAST_OF_NEXT * rms[deeper[own]])
    kept = (rms**2 >= _IDLE**2 * noise) | (levels == levels[-1])
    for level in range(levels[-1]):
        kept[deeper[kept & (levels == level) & (deeper >= 0)]] = True
    fields = (z, rms, found.strike, found.alignment)
    return Sheets(Lattice(lattice.keys[kept], lattice.spacing), *(part[kept] for part in fields))
