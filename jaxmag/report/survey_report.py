"""The report of a survey's inversion, with maps at the survey's own scale."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.bases.survey import SurveyBasis
from jaxmag.geometry.heights import NEAR_SURFACE_KM
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.appraisal.misfit_table import misfit_table
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.survey.region import survey_records
from jaxmag.observations.data import SCALAR, Observations
from jaxmag.report.curves import plot_convergence
from jaxmag.report.error_sections import add_error_sections, sigma_scale
from jaxmag.report.global_report import WEIGHTS_CAPTION, start_page
from jaxmag.report.maps import centred_scale, new_figure
from jaxmag.report.page import Page

# The most pixels along a map's longer side, which is about the width of its panel in the report.
_PIXELS = 420
# The relative error allowed in the mapped field. It is loose, since the map is only looked at and a
# tighter one takes longer to compute.
_MAP_ACCURACY = 0.05
# Strokes that show the strike, along a map's longer side. More would hide the colours.
_STROKES = 25
_PRIOR_CAPTION = (
    "The size and the depth of the sources that make the field's detail. A stroke lies along the "
    "strike, and is longer where the anomalies are more elongated. The depth is that of equivalent "
    "sources, and only a rough guide to that of the rocks."
)


class _Map:
    """Square pixels over the near-surface data, in km east and north of their centre."""

    def __init__(self, basis: SurveyBasis, data: Observations, ceiling_km: float) -> None:
        self.ceiling_km = ceiling_km
        self.basis, self.frame = basis, replace(basis.frame, turn=0.0)
        places = self.frame.places(data.positions[survey_records(data, basis.body, ceiling_km)])[
            :, :2
        ]
        margin = 0.03 * np.ptp(places, axis=0).max()
        self.corner, sides = places.min(axis=0) - margin, np.ptp(places, axis=0) + 2 * margin
        # Few data get larger pixels, so that they show.
        self.pixel = sides.max() / np.clip(2 * np.sqrt(len(places)), 120, _PIXELS)
        self.shape = np.ceil(sides / self.pixel).astype(int)[::-1]

    def figure(self) -> tuple[Figure, list[Axes]]:
        return new_figure(1, 2, float(np.clip(4 * self.shape[0] / self.shape[1], 1.5, 7)) + 0.7)

    @cached_property
    def places(self) -> Array:
        """The pixels' centres as [pixel, 2], in the basis's own frame."""
        north, east = (np.indices(self.shape) + 0.5) * self.pixel + self.corner[::-1, None, None]
        turned = (east + 1j * north).ravel() * np.exp(-1j * np.radians(self.basis.frame.turn))
        return np.column_stack([turned.real, turned.imag])

    @cached_property
    def nodes(self) -> tuple[Positions, Array]:
        """Those on the flight surface as [row, column], and which of them are to be shown."""
        places = np.column_stack([self.places, self.basis.flight_heights(self.places)])
        points = self.basis.frame.positions(places.reshape(*self.shape, 3))
        return points, self.basis.is_near_data(points) & self.basis.covers(points)

    def largest(self, data: Observations, values: Array) -> Array:
        """In each pixel, the value of largest magnitude among the near-surface data."""
        places = self.frame.places(data.positions)[data.record, :2]
        column, row = np.floor((places - self.corner) / self.pixel).astype(int).T
        is_shown = survey_records(data, self.basis.body, self.ceiling_km)[data.record]
        is_shown &= (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        order = np.flatnonzero(is_shown)[np.argsort(np.abs(values[is_shown]))]
        image = np.full(self.shape, np.nan)
        image[row[order], column[order]] = values[order]
        return image

    def draw(self, axes: Axes, image: Array, title: str, **scale: Any) -> None:
        (west, south), (east, north) = self.corner, self.corner + self.pixel * self.shape[::-1]
        drawn = axes.imshow(
            image,
            origin="lower",
            extent=(west, east, south, north),
            interpolation="nearest",
            **scale or centred_scale(image),
        )
        axes.set_facecolor("0.75")
        axes.set_title(title, fontsize=10)
        axes.tick_params(labelsize=8)
        bar = axes.inset_axes((1.03, 0, 0.04, 1))
        axes.figure.colorbar(drawn, cax=bar, extend="both").ax.tick_params(labelsize=8)


def _plot_field(fit: Fit, sheet: _Map) -> Figure:
    (points, is_shown), data = sheet.nodes, fit.data
    field = np.full((*points.shape, 3), np.nan)
    field[is_shown] = fit.model.field(points[is_shown], tolerance=_MAP_ACCURACY)
    figure, axes = sheet.figure()
    sheet.draw(axes[1], -field[..., 0], "Z, downward (nT)")
    sites = data.record[
        (data.component == SCALAR)
        & survey_records(data, sheet.basis.body, sheet.ceiling_km)[data.record]
    ]
    if data.core_direction is None or not len(sites):
        sheet.draw(axes[0], -field[..., 1], "X, northward (nT)")
        return figure
    sites = sites[:: 1 + len(sites) // 2000]
    nearest = KDTree(data.sites[sites].cartesian()).query(points.cartesian(), eps=0.5)[1]
    anomaly = np.sum(field * data.core_direction[sites[nearest]], axis=-1)
    sheet.draw(axes[0], anomaly, "Total-field anomaly (nT)")
    return figure


def _plot_uncertainty(fit: Fit, sheet: _Map) -> Figure:
    (points, is_shown), (figure, axes) = sheet.nodes, sheet.figure()
    sigma = np.full((*points.shape, 3), np.nan)
    sigma[is_shown] = fit.model.sigma(points[is_shown])
    for panel, name, axis in zip(axes, "XZ", (1, 0), strict=True):
        sheet.draw(
            panel, sigma[..., axis], f"Sigma of {name} (nT)", **sigma_scale(sigma[..., axis])
        )
    return figure


def _plot_prior(prior: dict[str, Array], sheet: _Map) -> Figure:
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


def _plot_lines(fit: Fit, sheet: _Map) -> Figure:
    data, (figure, axes) = fit.data, sheet.figure()
    heights = 1000 * sheet.frame.places(data.positions)[data.record, 2]
    sheet.draw(axes[0], sheet.largest(data, heights), "The lines, by height (m)", cmap="viridis")
    sheet.draw(axes[1], sheet.largest(data, fit.residuals), "Data minus model (nT)")
    return figure


def _plot_holdout(held_out: Observations, sheet: _Map) -> Figure:
    figure, (left, right) = sheet.figure()
    sheet.draw(left, sheet.largest(held_out, held_out.values), "Data left out, minus model (nT)")
    limit = np.quantile(np.abs(held_out.values), 0.99)
    right.stairs(*np.histogram(held_out.values, 61, (-limit, limit)), fill=True)
    right.set(xlabel="error (nT), without the largest 1%", ylabel="data")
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
    sheet = _Map(basis, fit.data, settings.get("near_surface", NEAR_SURFACE_KM))
    page.add(
        "Field",
        _plot_field(fit, sheet),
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
    if held is not None:
        page.add("Hold-out errors", _plot_holdout(held, sheet), largest)
    if findings.get("strays"):
        page.add("Stray records", pd.DataFrame(findings["strays"]), "They were left out.")
    if "layers" in findings:
        caption = "Depths are below the data, and the rms is the prior's typical one at the data."
        page.add("Layers of sources", pd.DataFrame(findings["layers"]), caption)
    misfits = misfit_table(fit, ("platform", "kind", "component"))
    page.add("Misfit by data set", misfits, WEIGHTS_CAPTION)
    add_error_sections(page, fit)
    page.add("Convergence", plot_convergence(fit))
    return page
