"""The report of a survey's inversion, with maps at the survey's own scale."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxmag.arrays import Array, side_by_side
from jaxmag.bases.model import Model
from jaxmag.geometry.heights import NEAR_SURFACE_KM
from jaxmag.inversion.appraisal.misfit_table import misfit_table
from jaxmag.inversion.fit import Fit
from jaxmag.maps.evaluation import Evaluated, Sites
from jaxmag.maps.quantities import ANOMALY
from jaxmag.observations.data import Observations
from jaxmag.report.curves import plot_convergence
from jaxmag.report.error_sections import add_error_sections, sigma_scale
from jaxmag.report.global_report import WEIGHTS_CAPTION, start_page
from jaxmag.report.interpreted_maps import CoreOfData, Sketch, add_interpreted_maps
from jaxmag.report.page import Page
from jaxmag.report.survey_map import SurveyMap, plot_holdout

# The relative error allowed in the mapped field. It is loose, since the map is only looked at and a
# tighter one takes longer to compute.
_MAP_ACCURACY = 2.5e-3
# Strokes that show the strike, along a map's longer side. More would hide the colours.
_STROKES = 25
_PRIOR_CAPTION = (
    "The size and the depth of the sources that make the field's detail. A stroke lies along the "
    "strike, and is longer where the anomalies are more elongated. The depth is that of equivalent "
    "sources, and only a rough guide to that of the rocks."
)


def _mapped(model: Model, sheet: SurveyMap, core: CoreOfData | None) -> dict[str, Array]:
    """The components and, if the core field is known, the anomaly and its slopes, as images."""
    names = (
        "b_r",
        "b_theta",
        *(() if core is None else (ANOMALY, "d_up", "tilt", "analytic_signal")),
    )
    sites = Sites.timeless(sheet.nodes[0][sheet.nodes[1]])
    found = Evaluated(model, None, _MAP_ACCURACY).quantities(names, sites, core)
    return {name: sheet.image(values) for name, values in found.items()}


def _plot_field(maps: dict[str, Array], sheet: SurveyMap) -> Figure:
    figure, axes = sheet.figure()
    if ANOMALY in maps:
        sheet.draw(axes[0], maps[ANOMALY], "Total-field anomaly (nT)")
    else:
        sheet.draw(axes[0], -maps["b_theta"], "X, northward (nT)")
    sheet.draw(axes[1], -maps["b_r"], "Z, downward (nT)")
    return figure


def _plot_uncertainty(fit: Fit, sheet: SurveyMap) -> Figure:
    (points, is_shown), (figure, axes) = sheet.nodes, sheet.figure()
    sigma = np.full((*points.shape, 3), np.nan)
    sigma[is_shown] = fit.model.sigma(points[is_shown])
    for panel, name, axis in zip(axes, "XZ", (1, 0), strict=True):
        sheet.draw(
            panel, sigma[..., axis], f"Sigma of {name} (nT)", **sigma_scale(sigma[..., axis])
        )
    return figure


def _plot_prior(prior: dict[str, Array], sheet: SurveyMap) -> Figure:
    maps = {n: np.where(sheet.nodes[1], v.reshape(sheet.shape), np.nan) for n, v in prior.items()}
    figure, (left, right) = sheet.figure()
    sheet.draw(left, maps["amplitude_nt"], "Amplitude (nT), and strike", norm=LogNorm())
    depth_m = 1000 * maps["depth_km"]
    sheet.draw(right, depth_m, "Depth below the lines (m)", norm=LogNorm(), cmap="cividis_r")
    step = 1 + max(sheet.shape) // _STROKES
    some = (slice(step // 2, None, step),) * 2
    north, east = (np.indices(sheet.shape) + 0.5) * sheet.pixel + sheet.corner[::-1, None, None]
    angle = maps["strike"] + np.radians(sheet.basis.frame.turn)
    stroke = (step * sheet.pixel * maps["alignment"] * np.exp(1j * angle))[some].ravel()
    ends = (east + 1j * north)[some].ravel() + np.outer([-1, 1], stroke)
    left.plot(ends.real, ends.imag, color="white", linewidth=0.7, scalex=False, scaley=False)
    return figure


def _plot_lines(fit: Fit, sheet: SurveyMap) -> Figure:
    data, (figure, axes) = fit.data, sheet.figure()
    heights = 1000 * sheet.frame.places(data.positions)[data.record, 2]
    sheet.draw(axes[0], sheet.largest(data, heights), "The lines, by height (m)", cmap="viridis")
    sheet.draw(axes[1], sheet.largest(data, fit.residuals), "Data minus model (nT)")
    return figure


def survey_report(
    fit: Fit,
    held: Observations | None,
    findings: dict[str, Any],
    settings: dict[str, Any],
    notes: list[str],
) -> Page:
    """The field, the lines, the residuals and those of the data in `held`, which were left out."""
    basis: Any = fit.model.basis
    page = start_page("Survey model", fit, settings, notes)
    sheet = SurveyMap(basis, fit.data, settings.get("near_surface", NEAR_SURFACE_KM))
    model, core = Model(basis, fit.model.parameters), CoreOfData.of(fit.data, sheet)
    maps = _mapped(model, sheet, core)
    add_sections = partial(_add_sections, page, fit, sheet, maps, held, findings)
    if core is None:
        add_sections()
        return page
    # Drawing takes one core, and so does compiling the reduction.
    sketch = side_by_side(partial(Sketch.of, model, sheet, core), add_sections)[0]
    add_interpreted_maps(page, sheet, sketch, maps)
    return page


def _add_sections(
    page: Page,
    fit: Fit,
    sheet: SurveyMap,
    maps: dict[str, Array],
    held_out: Observations | None,
    findings: dict[str, Any],
) -> None:
    basis = sheet.basis
    page.add(
        "Field",
        _plot_field(maps, sheet),
        f"At the survey's own height, typically {1000 * basis.z_of_data:,.0f} m above the "
        "ellipsoid. The axes are km east and north of geocentric latitude "
        f"{basis.frame.latitude:.4f} and longitude "
        f"{basis.frame.longitude:.4f}. Grey ground is far from any data.",
    )
    if fit.model.draws is not None:
        caption = f"From {len(fit.model.draws)} posterior draws, at the same height."
        page.add("Uncertainty", _plot_uncertainty(fit, sheet), caption)
    if prior := basis.local_prior(sheet.places):
        page.add("The prior, place by place", _plot_prior(prior, sheet), _PRIOR_CAPTION)
    largest = "A pixel shows the largest of its data."
    page.add("Lines and residuals", _plot_lines(fit, sheet), largest)
    if held_out is not None:
        page.add("Hold-out errors", plot_holdout(held_out, sheet), largest)
    if findings.get("strays"):
        page.add("Stray records", pd.DataFrame(findings["strays"]), "They were left out.")
    if "layers" in findings:
        caption = "Depths are below the data, and the rms is the prior's typical one at the data."
        page.add("Layers of sources", pd.DataFrame(findings["layers"]), caption)
    misfits = misfit_table(fit, ("platform", "kind", "component"))
    page.add("Misfit by data set", misfits, WEIGHTS_CAPTION)
    add_error_sections(page, fit)
    page.add("Convergence", plot_convergence(fit))
