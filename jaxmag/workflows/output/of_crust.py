"""The results of a fit of susceptibility."""

import numpy as np

from jaxmag.bases.model import Model
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.result import record_of
from jaxmag.inversion.susceptibility.fit import SusceptibilityFit
from jaxmag.workflows.models import parse_band
from jaxmag.workflows.output.results import Results, summary_of


def of_crust(fit: SusceptibilityFit) -> Results:
    """For a tile, the model has the rest of the globe too."""
    # Matplotlib is slow to load.
    from jaxmag.report.susceptibility_report import susceptibility_report

    record, model = record_of(fit), fit.model
    if (outside := record.compared["outside"]) is not None:
        parameters = np.append(model.parameters, outside.parameters)
        model = Model(model.basis.joined(outside.basis), parameters)  # type: ignore[attr-defined]
    degrees, data = parse_band(record.settings["degrees"]), record.compared["data"]
    gauss, start = model.to_gauss(degrees[1]), record.compared["start"].parameters
    band = data if isinstance(data, GaussCoefficients) else None
    entries = {
        "notes": record.notes,
        "cells": fit.model.basis.size,
        "least_susceptibility": float(fit.model.parameters.min()),
        "largest_susceptibility": float(fit.model.parameters.max()),
    }
    return Results(
        model,
        gauss,
        summary_of(fit, ("iterations", "data_rms_nt", "start_rms_nt"), entries),
        lambda: susceptibility_report(
            fit, start, band, gauss, degrees, record.stated(), record.notes
        ),
    )
