"""The report of a global inversion of point observations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxmag.geometry.grids import regular_axes
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.record import Record
from jaxmag.report.curves import add_legend, plot_convergence, plot_residuals, plot_spectra
from jaxmag.report.error_sections import add_error_sections, plot_residual_maps, plot_uncertainty
from jaxmag.report.maps import centred_scale, draw_map, new_figure, plot_map, radial_grid
from jaxmag.report.page import Page
from jaxmag.spectra.power import degree_correlation, error_spectrum, power_spectrum

WEIGHTS_CAPTION = (
    "The first figures use the final robust weights. Down weighted and rejected are the fractions "
    "of the data with weights under a half and under a hundredth."
)
_SHARES_CAPTION = (
    "Each one's part of the model's inverse variance, as a mean over the globe, estimated from the "
    "data's density, heights and directions. The prior fills gaps, and what scalars cannot see."
)


def start_page(title: str, fit: Fit, settings: dict[str, Any], notes: list[str]) -> Page:
    """A page that opens with the fit's verdict."""
    return Page(
        title, fit.converged and not fit.is_bad, [*fit.verdict(), *notes], fit.warnings, settings
    )


def global_report(
    fit: Fit,
    gauss: GaussCoefficients,
    errors: list[GaussCoefficients],
    references: dict[str, GaussCoefficients],
    record: Record,
    notes: list[str],
    misfits: pd.DataFrame,
) -> Page:
    """Maps, spectra, residuals and convergence. `errors` are the draws less the model."""
    page, rivals = start_page("Global model", fit, record.stated(), notes), record.rivals
    page.add("Radial field", plot_map(gauss), "On the reference sphere. The largest 1% saturate.")
    spectra = plot_spectra({"this model": gauss, **references})
    if errors:
        page.add("Uncertainty", plot_uncertainty(errors), f"From {len(errors)} posterior draws.")
        power = error_spectrum(errors)[1:]
        spectra.axes[0].semilogy(
            np.arange(len(power)) + 1, np.where(power > 0, power, np.nan), "k--"
        )
        add_legend(spectra.axes[0], ["this model", *references, "its error"])
    page.add("Spectrum", spectra)
    if "data_sets" in record.findings:
        page.add("Which data fix which degrees", _plot_shares(record.findings), _SHARES_CAPTION)
    if rivals and references:
        models = {"this model": gauss, **{n: m.to_gauss(gauss.degree) for n, m in rivals.items()}}
        name, truth = next(iter(references.items()))
        page.add(f"With and without the error model, beside {name}", _plot_rivals(models, truth))
    page.add("Residuals", plot_residuals(fit))
    page.add(
        "Map of the residuals", plot_residual_maps(fit), "Means of cells. Grey ones are empty."
    )
    add_error_sections(page, fit)
    page.add("Misfit by data set", misfits, WEIGHTS_CAPTION)
    page.add(
        "Convergence",
        plot_convergence(fit),
        "The stages before the final one have other objectives.",
    )
    return page


def _plot_shares(findings: dict[str, Any]) -> Figure:
    """Plot each data set's share of the information by degree, and any spurious field in it."""
    sets, edges = findings["data_sets"], np.array(findings["share_degrees"]) - 0.5
    with_spurious_field = [data_set for data_set in sets if data_set["false_field_spectrum"]]
    figure, axes = new_figure(1, 2 if with_spurious_field else 1, 3.4)
    below = np.zeros(len(edges) - 1)
    for data_set in sets:
        axes[0].stairs(below + data_set["share"], edges, baseline=below, fill=True)
        below = below + data_set["share"]
    axes[0].stairs(np.ones(len(below)), edges, baseline=below, fill=True, color="0.8")
    axes[0].set(xlabel="degree", ylabel="share", xscale="log", xlim=edges[[0, -1]], ylim=(0, 1))
    axes[0].xaxis.set_major_formatter("{x:.0f}")
    axes[0].xaxis.set_minor_formatter(lambda x, _: f"{x:.0f}" if f"{x:.0f}"[0] in "25" else "")
    add_legend(axes[0], [*(data_set["name"] for data_set in sets), "prior"], list(axes[0].patches))
    for data_set in with_spurious_field:
        axes[1].plot(
            *zip(*data_set["false_field_spectrum"].items(), strict=True), f"C{sets.index(data_set)}"
        )
    if with_spurious_field:
        axes[1].set(xlabel="degree", ylabel="power (nT²)", title="False fields")
    return figure


def _plot_rivals(models: dict[str, GaussCoefficients], truth: GaussCoefficients) -> Figure:
    """Each model's difference from the truth over their common degrees, and its correlation."""
    degree, axes_of = min(truth.degree, *(m.degree for m in models.values())), regular_axes(1.0)
    band = (int(np.argmax(power_spectrum(truth) > 0)), degree)
    figure, (*panels, last) = new_figure(len(models) + 1, 1, 3.7 * (len(models) + 1))
    misses = [(model - truth).band(*band) for model in models.values()]
    grids, n = [radial_grid(miss, *axes_of) for miss in misses], np.arange(degree + 1)
    for panel, name, miss, grid in zip(panels, models, misses, grids, strict=True):
        rms = np.sqrt(np.sum(power_spectrum(miss) * (n + 1) / (2 * n + 1)))
        title = f"Error of Br, degrees {band[0]}-{degree}: {name}, {rms:.3g} nT rms"
        draw_map(
            panel, *axes_of, grid, title,
            reference_radius_km=truth.reference_radius_km, scale=centred_scale(grids[-1]),
        )  # fmt: skip
        last.plot(degree_correlation(models[name], truth))
    last.set(xlabel="degree", ylabel="degree correlation")
    add_legend(last, list(models))
    return figure
