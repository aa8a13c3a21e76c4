"""What goes into an output folder, for each kind of fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmag import __version__
from jaxmag.arrays import Array
from jaxmag.bases.model import Model, is_of_survey
from jaxmag.bases.uncertainty import drawn_errors, has_draws
from jaxmag.errors import InputError
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.appraisal.misfit_table import misfit_table
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.record import Record
from jaxmag.inversion.regional import cone_radii_km, correlation_over_cap, near_surface
from jaxmag.inversion.result import Result
from jaxmag.inversion.susceptibility.solve import SusceptibilityFit
from jaxmag.io.files import json_ready
from jaxmag.report.global_report import global_report
from jaxmag.report.page import Page
from jaxmag.report.susceptibility_report import susceptibility_report
from jaxmag.spectra.cap_spectrum import cap_spectrum, has_cap_spectrum
from jaxmag.spectra.power import (
    degree_correlation,
    degree_of_even_error,
    error_spectrum,
    power_spectrum,
)
from jaxmag.workflows.models import parse_band
from jaxmag.workflows.settings.commands import RegionalSettings

_OF_EVERY_FIT = ("converged", "distance", "is_bad", "warnings", "rms_nt")
_OF_POINT_DATA = (
    "method", "normalised_rms", "unweighted_rms_nt", "unweighted_normalised_rms", "down_weighted",
    "rejected", "strength", "strength_note", "omega", "errors_note",
)  # fmt: skip
_GOOD_CORRELATION = 0.7


@dataclass(frozen=True)
class Results:
    """`gauss` is None for a regional model. `page` draws the report, which takes a while."""

    gauss: GaussCoefficients | None
    summary: dict[str, Any]
    page: Callable[[], Page]


def record_of(fit: Any) -> Record:
    if fit._record is None:
        raise InputError("A fit that was made under jit, grad or vmap cannot be saved or reported.")
    return fit._record


def whole_model(fit: Any) -> Model:
    """With the rest of the globe, if the fit is of a tile."""
    outside = record_of(fit).compared.get("outside") if isinstance(fit, SusceptibilityFit) else None
    if outside is None:
        return fit.model
    parameters = np.append(fit.model.parameters, outside.parameters)
    return Model(fit.model.basis.joined(outside.basis), parameters)


def results_of(fit: Result) -> Results:
    """Of any fit."""
    if isinstance(fit, SusceptibilityFit):
        return _of_susceptibility(fit)
    assert isinstance(fit, Fit)
    if is_of_survey(fit.model):
        return _of_survey(fit)
    return _of_globe(fit) if fit.model.basis.cap is None else _of_region(fit)


def _summary(fit: Any, names: tuple[str, ...], entries: dict[str, Any]) -> dict[str, Any]:
    record = record_of(fit)
    return json_ready(
        {
            "jaxmag_version": __version__,
            **{name: getattr(fit, name) for name in (*_OF_EVERY_FIT, *names)},
            "tolerance": record.settings.get("tolerance"),
            "seconds": record.seconds,
            "kernels": record.kernels,
            **record.findings,
            **entries,
            "history": fit.history,
        }
    )


def _point_summary(
    fit: Fit, misfits: pd.DataFrame, notes: list[str], findings: dict[str, Any]
) -> dict[str, Any]:
    entries = {
        "notes": notes,
        "data": fit.data.size,
        "parameters": fit.model.basis.size,
        "iterations": len(fit.history),
        "misfit_table": misfits.to_dict("records"),
        "errors": "correlated"
        if fit.errors or record_of(fit).findings.get("drifts_nt")
        else "independent",
        "samples": 0 if fit.model.draws is None else len(fit.model.draws),
    }
    tables = {"error_table": fit._error_table, "offsets": fit.offsets, "external": fit.external}
    entries |= {name: rows.to_dict("records") for name, rows in tables.items() if rows is not None}
    if fit.errors is not None:
        entries["error_model"] = fit.errors._as_lists()
    return _summary(fit, _OF_POINT_DATA, entries | findings)


def _of_globe(fit: Fit) -> Results:
    record = record_of(fit)
    gauss, notes = fit.model.to_gauss(record.settings.get("degree")), [*record.notes]
    findings: dict[str, Any] = {}
    references = {name: model.to_gauss() for name, model in record.compared.items()}
    for name, reference in references.items():
        correlation = degree_correlation(gauss, reference)
        findings["degree_correlation"] = dict(enumerate(correlation.tolist()))
        notes.append(_agreement(name, correlation))
    errors = drawn_errors(fit.model, gauss.degree) if has_draws(fit.model) else []
    if errors:
        findings |= _error_findings(gauss, errors, notes)
    misfits = misfit_table(fit)
    return Results(
        gauss,
        _point_summary(fit, misfits, notes, findings),
        lambda: global_report(fit, gauss, errors, references, record, notes, misfits),
    )


def _error_findings(
    gauss: GaussCoefficients, errors: list[GaussCoefficients], notes: list[str]
) -> dict[str, Any]:
    power = error_spectrum(errors)
    degree = degree_of_even_error(power_spectrum(gauss), power)
    notes.append(
        f"The error stays under the model's signal to its last degree, {gauss.degree}."
        if degree is None
        else f"The error passes the model's signal at degree {degree}."
    )
    return {"error_spectrum": dict(enumerate(power.tolist())), "error_passes_signal_at": degree}


def _agreement(name: str, correlation: Array) -> str:
    degrees = [n for n, value in enumerate(correlation) if not math.isnan(value)]
    poor = (n for n in degrees if correlation[n] < _GOOD_CORRELATION)
    last, opening = (
        next(poor, max(degrees, default=0) + 1) - 1,
        f"The degree correlation with {name}",
    )
    if not degrees or last < degrees[0]:
        return f"{opening} does not start at {_GOOD_CORRELATION} or more."
    return f"{opening} is {_GOOD_CORRELATION} or more from degree {degrees[0]} to {last}."


def _of_survey(fit: Fit) -> Results:
    from jaxmag.report.survey_report import survey_report

    record = record_of(fit)
    notes, findings = _beside_references(fit)
    return Results(
        None,
        _point_summary(fit, misfit_table(fit), notes, findings),
        lambda: survey_report(fit, record.held_out, record.findings, record.stated(), notes),
    )


def _beside_references(fit: Fit) -> tuple[list[str], dict[str, Any]]:
    """A regional fit's notes and findings, with its agreement with any reference."""
    record, findings = record_of(fit), {}
    notes = [*record.notes]
    for reference in record.compared.values():
        findings["reference_correlation"] = by_altitude = correlation_over_cap(fit.model, reference)
        values = ", ".join(f"{value:.2f} at {km} km" for km, value in by_altitude.items())
        notes.append(
            f"Over the inner four fifths of the cap, Z correlates with the reference by {values}."
        )
    return notes, findings


def _of_region(fit: Fit) -> Results:
    # optax and SciPy's statistics take a second to load, and no other result needs them.
    from jaxmag.report.regional_report import regional_report
    from jaxmag.spectra.spectrum_fit import describe_fit, fit_spectrum

    record, model, spectra, spectrum_fit = record_of(fit), fit.model, {}, None
    basis: Any = model.basis
    (notes, findings), settings = _beside_references(fit), record.settings
    if has_cap_spectrum(model):
        spectra["this model"] = own = cap_spectrum(model)
        spectra |= {name: cap_spectrum(other, basis) for name, other in record.compared.items()}
        findings |= {"valid_degree": basis.valid_degree, "spectrum": own.to_dict("records")}
        band = own[own["valid"] & (own["degree"] > 16) & (own["power"] > 0)]
        if len(band) >= 4:
            gamma = settings.get("gamma", RegionalSettings.model_fields["gamma"].default)
            spectrum_fit = fit_spectrum(
                band["degree"], band["power"], gamma=gamma,
                reference_radius_km=model.reference_radius_km,
            )  # fmt: skip
            findings["statistical_fit"] = describe_fit(spectrum_fit)
    radii_km = cone_radii_km(basis.cap, basis.body, settings.get("bottom"), settings.get("top"))
    low = fit.data.positions[near_surface(fit.data, radii_km)]
    return Results(
        None,
        _point_summary(fit, misfit_table(fit), notes, findings),
        lambda: regional_report(fit, low, spectra, spectrum_fit, record.stated(), notes),
    )


def _of_susceptibility(fit: SusceptibilityFit) -> Results:
    record = record_of(fit)
    degrees, data = parse_band(record.settings["degrees"]), record.compared["data"]
    gauss, start = whole_model(fit).to_gauss(degrees[1]), record.compared["start"].parameters
    band = data if isinstance(data, GaussCoefficients) else None
    entries = {
        "cells": fit.model.basis.size,
        "least_susceptibility": float(fit.model.parameters.min()),
        "largest_susceptibility": float(fit.model.parameters.max()),
    }
    return Results(
        gauss,
        _summary(fit, ("iterations", "data_rms_nt", "start_rms_nt"), entries),
        lambda: susceptibility_report(fit, start, band, gauss, degrees, record.stated()),
    )
