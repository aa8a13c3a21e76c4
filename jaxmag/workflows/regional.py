"""A model of one region, from satellite, airborne and ground data together."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmag.bases.basis import Basis
from jaxmag.bases.caps.basis import CapHarmonics
from jaxmag.bases.monopoles.basis import Monopoles
from jaxmag.errors import InputError
from jaxmag.geometry.caps import Cap
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.holdout import held_out, holdout_table
from jaxmag.inversion.problem.nuisance import nuisance_at
from jaxmag.inversion.regional import at_both_ends, choose_truncation, cone_radii_km, inside_cone
from jaxmag.inversion.survey.region import (
    FEWEST_RECORDS,
    around_survey,
    enclosing_cap,
    is_near_surface,
)
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.solvers.penalties import Quadratic
from jaxmag.workflows.fitting import Fitting, body_of
from jaxmag.workflows.machine.devices import running_on
from jaxmag.workflows.models import references
from jaxmag.workflows.output.folder import finish
from jaxmag.workflows.settings.base import takes
from jaxmag.workflows.settings.commands import RegionalSettings

_USUAL_STRENGTH: dict[str, Any] = {"rscha": 0.0, "monopoles": "auto"}
_DATA_PER_SOURCE, _FEWEST_SOURCES, _MOST_SOURCES = 2, 50, 5000


@takes(RegionalSettings)
def invert_regional(settings: RegionalSettings) -> Fit:
    """Invert data of all heights in one region, as `jaxmag regional` does.

    Cap harmonics need the cap's latitude, longitude and half_angle. With `basis="monopoles"`, a
    survey needs only its epoch or times. Data and models may be objects, as for `invert_global`.

    Returns:
        The fit. Its `summary()` has what was chosen, the cap's spectrum and the held-out misfits.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 20), fraction=0.005)
        >>> fit = jm.invert_regional(
        ...     data, latitude=0, longitude=20, half_angle=40, kmax=3, pmax=1, holdout=0.1
        ... )
        >>> list(fit.summary()["holdout"][0])
        ['platform', 'data_rms_nt', 'rms_nt', 'count']
    """
    cap, body = _given_cap(settings), body_of(settings)
    with running_on(settings.device) as devices:
        fitting = Fitting(settings, Processes(), devices)
        compared = references(settings.reference, settings.reference_radius)
        data = fitting.read()
        is_survey = _is_survey(settings, data, cap)
        if is_survey and cap is None:
            keep = around_survey(data, body)
        else:
            cap = cap or enclosing_cap(data.sites)
            radii_km = cone_radii_km(cap, body, settings.bottom, settings.top)
            keep = inside_cone(data, cap, radii_km)
        if not (keep.all() and is_survey):
            where = "the cone" if cap else "the survey's surroundings"
            fitting.notes.append(f"{np.sum(~keep):,} data outside {where} were left out.")
        fitting.findings["outside_cone"] = int(np.sum(~keep))
        data = data if keep.all() else data.select(keep)
        data, held, units = held_out(data, settings.holdout, settings.holdout_by)
        if is_survey:
            # It loads much of SciPy.
            from jaxmag.workflows.planners.survey import solve_survey

            fit = solve_survey(fitting, settings, data, cap)
        else:
            assert cap is not None
            fit = _solve_in_cone(fitting, settings, data, cap, radii_km)
        fit = fitting.recorded(fit, compared)
        if held is not None:
            fit = _with_holdout(fit, held, units)
        finish(fit, settings.out, settings.progress)
    return fit


def _given_cap(settings: RegionalSettings) -> Cap | None:
    given = settings.picked("latitude", "longitude", "half_angle")
    missing = [name for name, value in given.items() if value is None]
    if len(missing) == len(given) and settings.basis == "monopoles":
        return None
    if missing:
        hint = " For a survey, --basis monopoles needs no cap." * (len(missing) == len(given))
        raise InputError(f"--{missing[0].replace('_', '-')} is missing.{hint}")
    return Cap(**given)


def _is_survey(settings: RegionalSettings, data: Observations, cap: Cap | None) -> bool:
    """Whether the monopoles are to lie in layers."""
    asked = [
        flag
        for flag, value in (
            ("--layers", settings.layers),
            ("--thinning", settings.thinning is not None),
        )
        if value
    ]
    is_barred = settings.basis != "monopoles" or settings.layers is False or settings.sources
    if asked and is_barred:
        raise InputError(
            f"{asked[0]} is for layers of sources: --basis monopoles, with no --sources."
        )
    if asked or is_barred:
        return bool(asked)
    low = int(np.sum(is_near_surface(data, body_of(settings))))
    if cap is None or settings.offsets != "none":
        return low >= FEWEST_RECORDS
    # Sources in a cap can do all that layers cannot, but are too few for dense data.
    is_plain = settings.depth is None and settings.strength != 0 and settings.device is None
    return is_plain and settings.precision == "float64" and low >= _DATA_PER_SOURCE * _MOST_SOURCES


def _solve_in_cone(
    fitting: Fitting,
    settings: RegionalSettings,
    data: Observations,
    cap: Cap,
    radii_km: tuple[float, float],
) -> Fit:
    strength = _USUAL_STRENGTH[settings.basis] if settings.strength is None else settings.strength
    basis, chosen, warnings = _basis(settings, data, cap, radii_km, is_damped=strength != 0)
    fitting.findings |= chosen
    cone = settings.picked("depth", "bottom", "top", "reference_radius") | vars(cap)
    fit = fitting.solve(basis, data, Quadratic(strength), {**cone, **chosen, "strength": strength})
    return replace(fit, warnings=[*warnings, *fit.warnings])


def _with_holdout(fit: Fit, held: Observations, units: str) -> Fit:
    """Data that lie beyond what the others span may be outside the model."""
    keep = at_both_ends(held, fit.model.basis.covers(held.sites))
    record, notes = fit._record, []
    if not keep.all():
        notes.append(f"{np.sum(~keep):,} of the data left out lie outside the model.")
    if keep.any():
        held = held.select(keep)
        predicted = np.asarray(held.predicted(fit.model, tolerance=record.settings["accuracy"]))
        added = nuisance_at(fit.offsets, fit.external, held, fit.model.reference_radius_km)
        residuals = held.values - predicted - added
        rows = holdout_table(held, residuals).to_dict("records")
        notes += [
            f"Left out by {units}, {row['platform'] or 'data'}: {row['count']:,} data of "
            f"{row['data_rms_nt']:.3g} nT rms are predicted to {row['rms_nt']:.3g} nT."
            for row in rows
        ]
        findings = record.findings | {"holdout": rows, "holdout_by": units}
        record = replace(record, findings=findings, held_out=held.updated(values=residuals))
    return replace(fit, _record=replace(record, notes=[*record.notes, *notes]))


def _basis(
    settings: RegionalSettings,
    data: Observations,
    cap: Cap,
    radii_km: tuple[float, float],
    is_damped: bool,
) -> tuple[Basis, dict[str, Any], list[str]]:
    """The basis, the settings that were chosen for it, and warnings."""
    body = body_of(settings)
    if settings.basis == "monopoles":
        usual = min(max(data.size // _DATA_PER_SOURCE, _FEWEST_SOURCES), _MOST_SOURCES)
        count = settings.sources or usual
        sources = Monopoles.in_cap(cap, count, depth_km=settings.depth, body=body)
        return sources, {"sources": count}, []
    kmax, pmax, warnings = choose_truncation(
        data, cap, radii_km, settings.kmax, settings.pmax, is_damped
    )
    basis = CapHarmonics(
        cap, kmax=kmax, pmax=pmax, mehler_order=settings.mehler_order,
        bottom_radius_km=radii_km[0], top_radius_km=radii_km[1], body=body,
    )  # fmt: skip
    return basis, {"kmax": kmax, "pmax": pmax, "mehler_order": basis.mehler_order}, warnings
