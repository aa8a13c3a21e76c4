"""The report of a global inversion of point observations."""

from typing import Any

import pandas as pd

from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.fit import Fit
from jaxmag.report.curves import plot_convergence, plot_residuals, plot_spectra
from jaxmag.report.maps import plot_map
from jaxmag.report.page import Page

WEIGHTS_CAPTION = (
    "The first figures use the final robust weights. Down weighted and rejected are the fractions "
    "of the data with weights under a half and under a hundredth."
)


def start_page(title: str, fit: Fit, settings: dict[str, Any], notes: list[str]) -> Page:
    """A page that opens with the fit's verdict."""
    return Page(
        title, fit.converged and not fit.is_bad, [*fit.verdict(), *notes], fit.warnings, settings
    )


def global_report(
    fit: Fit,
    gauss: GaussCoefficients,
    references: dict[str, GaussCoefficients],
    settings: dict[str, Any],
    notes: list[str],
    misfits: pd.DataFrame,
) -> Page:
    """Map, spectra, residuals and convergence."""
    page = start_page("Global model", fit, settings, notes)
    page.add("Radial field", plot_map(gauss), "On the reference sphere. The largest 1% saturate.")
    page.add("Spectrum", plot_spectra({"this model": gauss, **references}))
    page.add("Residuals", plot_residuals(fit))
    page.add("Misfit by data set", misfits, WEIGHTS_CAPTION)
    page.add(
        "Convergence",
        plot_convergence(fit),
        "The stages before the final one have other objectives.",
    )
    return page
