"""The report of a regional inversion."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.appraisal.misfit_table import misfit_table
from jaxmag.inversion.fit import Fit
from jaxmag.observations.classes import KINDS, data_type, kind
from jaxmag.observations.data import COMPONENTS
from jaxmag.report.curves import add_legend, plot_convergence, plot_residuals
from jaxmag.report.error_sections import add_error_sections, sigma_scale
from jaxmag.report.global_report import WEIGHTS_CAPTION, start_page
from jaxmag.report.maps import centred_scale, coastlines, new_figure
from jaxmag.report.page import Page
from jaxmag.report.statistical_plots import plot_spectrum_fit
from jaxmag.spectra.spectrum_fit import SpectrumFit

# Pixels across a map of the cap. The model is evaluated at each, so the time grows as the square of
# this. An odd number puts one at the centre.
_PIXELS = 161
# A map of residuals is thinned to this many dots. More would hide each other and draw slowly.
_MOST_DOTS = 20_000
# Only the commonest types of data get such a map, in at most three rows of four.
_MOST_PANELS = 12
# The field is mapped near the ground, at a middle height, and at that of a satellite.
_ALTITUDES_KM = (5, 50, 400)


def _project(cap: Cap, latitude: Array, longitude: Array) -> tuple[Array, Array]:
    """Degrees east and north of the centre on an azimuthal equidistant map, which suits any cap."""
    unit = Positions(latitude=latitude, longitude=longitude, radius_km=1).unit_vectors()
    local = Positions.from_cartesian(cap.rotate_in(unit))
    distance, bearing = 90 - local.latitude, np.radians(local.longitude)
    return distance * np.sin(bearing), -distance * np.cos(bearing)


@lru_cache(maxsize=1)
def _coast(cap: Cap, reference_radius_km: float) -> Array:
    """East and north of the coastlines around the cap, as one line with NaN in its gaps."""
    lines = coastlines(reference_radius_km)
    if not lines:
        return np.zeros((2, 0))
    longitude, latitude = np.concatenate(lines).T
    places = np.stack(_project(cap, latitude, longitude))
    places[:, np.hypot(*places) > 1.5 * cap.half_angle] = np.nan
    return np.insert(places, np.cumsum([len(line) for line in lines]), np.nan, axis=1)


def _frame(axes: Axes, image: Any, model: Model, cap: Cap, title: str) -> None:
    axes.plot(*_coast(cap, model.reference_radius_km), "0.15", linewidth=0.6)
    reach = (-cap.half_angle, cap.half_angle)
    axes.set(xlim=reach, ylim=reach, aspect=1)
    axes.set_title(title, fontsize=9, parse_math=False)
    axes.tick_params(labelsize=7)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend="both")
    bar.ax.tick_params(labelsize=7)


def plot_cap_maps(model: Model, *, near_surface: Positions | None = None) -> Figure:
    """Map X, Y and Z on the reference sphere, and Z at several heights, in nT.

    Args:
        model: A regional model.
        near_surface: The positions of the low data. The low maps are greyed out away from them.

    Returns:
        A matplotlib figure.

    Example:
        >>> cap = jm.Cap(latitude=0, longitude=20, half_angle=40)
        >>> basis = jm.CapHarmonics(cap, kmax=3, pmax=1)
        >>> jm.plot_cap_maps(jm.Model(basis, np.ones(basis.size))).savefig("cap.png")
    """
    cap = model.basis.cap
    if cap is None:
        raise InputError("This needs a regional model.")
    inside, directions = _pixels(cap, _PIXELS)
    altitudes = np.array([0, *_ALTITUDES_KM])
    points = Positions.from_cartesian(
        directions * (model.reference_radius_km + altitudes)[:, None, None]
    )
    covered, field = model.basis.covers(points), np.full((*points.shape, 3), np.nan)
    if covered.any():
        field[covered] = model.field(points[covered], tolerance=1e-3)
    panels = [("X", 0, -field[0, :, 1]), ("Y", 0, field[0, :, 2])]
    panels += [
        ("Z", altitude, -layer[:, 0]) for altitude, layer in zip(altitudes, field, strict=True)
    ]

    figure, axes = new_figure(2, 3, 5.8)
    is_bare = np.zeros(inside.shape, bool)
    if near_surface is not None:
        is_bare[inside] = _is_far_from(near_surface, directions)
    extent = (-cap.half_angle, cap.half_angle) * 2
    for panel, (name, altitude, values) in zip(axes, panels, strict=True):
        image = np.full(inside.shape, np.nan)
        image[inside] = values
        drawn = panel.imshow(
            image,
            origin="lower",
            extent=extent,
            **centred_scale(image[~is_bare] if (inside & ~is_bare).any() else image),
        )
        if altitude <= 50:
            panel.imshow(
                np.where(is_bare, 0.5, np.nan),
                origin="lower",
                extent=extent,
                cmap="Greys",
                vmin=0,
                vmax=1,
                alpha=0.7,
            )
        _frame(panel, drawn, model, cap, f"{name} at {altitude} km (nT)")
    return figure


def _pixels(cap: Cap, count: int) -> tuple[Array, Array]:
    """Which of a square's pixels lie in the cap, and their unit vectors."""
    east, north = np.meshgrid(*[np.linspace(-cap.half_angle, cap.half_angle, count)] * 2)
    inside = np.hypot(east, north) < cap.half_angle
    local = Positions(
        latitude=90 - np.hypot(east, north)[inside],
        longitude=np.degrees(np.arctan2(east, -north))[inside],
        radius_km=1,
    )
    return inside, cap.rotate_out(local.unit_vectors())


def _plot_uncertainty(model: Model, cap: Cap) -> Figure:
    inside, directions = _pixels(cap, _PIXELS // 2)
    radii = model.reference_radius_km + np.array(_ALTITUDES_KM)
    points = Positions.from_cartesian(directions * radii[:, None, None])
    covered, sigma = model.basis.covers(points), np.full(points.shape, np.nan)
    sigma[covered] = model.sigma(points[covered])[:, 0]
    figure, axes = new_figure(1, len(radii), 2.9)
    for panel, altitude, values in zip(axes, _ALTITUDES_KM, sigma, strict=True):
        image, extent = np.full(inside.shape, np.nan), (-cap.half_angle, cap.half_angle) * 2
        image[inside] = values
        drawn = panel.imshow(image, origin="lower", extent=extent, **sigma_scale(values))
        _frame(panel, drawn, model, cap, f"Sigma of Z at {altitude} km (nT)")
    return figure


def _is_far_from(data: Positions, directions: Array) -> Array:
    if data.size < 2:
        return np.ones(len(directions), bool)
    places = np.unique(data.unit_vectors(), axis=0)
    tree = KDTree(places)
    spacing = np.median(tree.query(places, 2)[0][:, 1])
    return tree.query(directions)[0] > np.clip(1.5 * spacing, np.radians(0.3), np.radians(1.5))


def _plot_residual_maps(fit: Fit, cap: Cap) -> Figure:
    data, types = fit.data, data_type(fit.data)
    shown = np.sort(np.argsort(-np.bincount(types))[: min(len(np.unique(types)), _MOST_PANELS)])
    figure, axes = new_figure(-(-len(shown) // 4), 4, 2.3 * -(-len(shown) // 4))
    for panel, code in zip(axes, shown, strict=False):
        rows = np.flatnonzero(types == code)
        rows = rows[:: -(-len(rows) // _MOST_DOTS)]
        points, values = data.sites[data.record[rows]], fit.residuals[rows]
        size = float(np.clip(6000 / len(rows), 0.6, 25))
        dots = panel.scatter(
            *_project(cap, points.latitude, points.longitude),
            size,
            values,
            linewidths=0,
            **centred_scale(values),
        )
        label = data.platform_names[data.platform[data.record[rows[0]]]][:28]
        _frame(
            panel,
            dots,
            fit.model,
            cap,
            f"{label}\n{COMPONENTS[data.component[rows[0]]]} {KINDS[kind(data)[rows[0]]]}",
        )
    for unused in axes[len(shown) :]:
        unused.set_visible(False)
    return figure


def _plot_cap_spectra(spectra: dict[str, pd.DataFrame]) -> Figure:
    figure, (axes,) = new_figure(1, 1, 3.4)
    for table in spectra.values():
        axes.semilogy(table["degree"][table["valid"]], table["power"][table["valid"]], ".-")
    add_legend(axes, list(spectra))
    first_spectrum = next(iter(spectra.values()))
    axes.semilogy(first_spectrum["degree"], first_spectrum["power"], "C0:")
    axes.set(xlabel="degree", ylabel="power (nT² a degree)")
    return figure


def regional_report(
    fit: Fit,
    near_surface: Positions,
    spectra: dict[str, pd.DataFrame],
    spectrum_fit: SpectrumFit | None,
    settings: dict[str, Any],
    notes: list[str],
) -> Page:
    """Maps, residuals, the paper's Table 2, and the spectrum with its fit."""
    page, cap = start_page("Regional model", fit, settings, notes), fit.model.basis.cap
    assert cap is not None
    axes = "The axes are degrees east and north of the centre."
    page.add(
        "Field",
        plot_cap_maps(fit.model, near_surface=near_surface),
        f"{axes} Grey areas have no near-surface data.",
    )
    if fit.model.draws is not None:
        caption = f"From {len(fit.model.draws)} posterior draws."
        page.add("Uncertainty", _plot_uncertainty(fit.model, cap), caption)
    page.add("Residuals", _plot_residual_maps(fit, cap), "Data minus model, in nT.")
    page.add("Residuals by latitude and data set", plot_residuals(fit))
    add_error_sections(page, fit)
    page.add(
        "Misfit by data set",
        misfit_table(fit, ("platform", "kind", "component")),
        WEIGHTS_CAPTION,
    )
    if spectra:
        page.add(
            "Cap spectrum",
            _plot_cap_spectra(spectra),
            "Dotted where the truncation no longer holds every order.",
        )
    if spectrum_fit is not None:
        page.add(
            "Statistical fit", plot_spectrum_fit(spectrum_fit), " ".join(spectrum_fit.warnings())
        )
    page.add("Convergence", plot_convergence(fit))
    return page
