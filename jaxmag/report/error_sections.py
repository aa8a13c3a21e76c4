"""What a report says of the errors of a fit's data and model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxmag.arrays import Array
from jaxmag.geometry.grids import regular_axes
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.fit import Fit
from jaxmag.observations.autocorrelation import autocorrelation
from jaxmag.observations.classes import KINDS, kind
from jaxmag.observations.data import COMPONENTS
from jaxmag.observations.tracks import LINED, Tracks
from jaxmag.passes import summed_passes
from jaxmag.report.curves import add_legend
from jaxmag.report.maps import centred_scale, draw_map, new_figure, radial_grid
from jaxmag.report.page import Page

# Each map of residuals takes the page's full width, so only the commonest data get one.
_MOST_MAPS = 2
# The cells of such a map are sized to hold about this many data. Fewer give noisy means, and more
# give a coarse map.
_DATA_PER_CELL = 8
# The autocorrelation uses only this many records from the start, to keep the report quick.
_MOST_RECORDS = 400_000
_ERRORS_CAPTION = (
    "The rms of each part. The smooth and rough ones run along the track, and the external one is "
    "a uniform field that wanders."
)


def sigma_scale(values: Array) -> dict[str, Any]:
    """Colours from zero that saturate for the largest 1% of the values."""
    return {"cmap": "viridis", "vmin": 0, "vmax": centred_scale(values)["vmax"]}


def plot_uncertainty(errors: list[GaussCoefficients]) -> Figure:
    """The rms of these fields' B_r on the reference sphere."""
    axes_of = regular_axes(1.0)
    sigma = np.sqrt(np.mean([radial_grid(error, *axes_of) ** 2 for error in errors], axis=0))
    figure, (axes,) = new_figure(1, 1, 4.0)
    draw_map(
        axes, *axes_of, sigma, f"Sigma of Br at 0 km, to degree {errors[0].degree}",
        reference_radius_km=errors[0].reference_radius_km, scale=sigma_scale(sigma),
    )  # fmt: skip
    return figure


def plot_residual_maps(fit: Fit) -> Figure:
    """Map the weighted mean residual in cells, for the commonest kinds of data."""
    data = fit.data
    types = kind(data) * len(COMPONENTS) + data.component
    counts = np.bincount(types)
    # B_r and the scalar anomaly say the most about the crust, so they win if the counts are close.
    priority = counts * np.resize([1.2, 1, 1, 1.2], len(counts))
    shown = [code for code in np.argsort(-priority, kind="stable")[:_MOST_MAPS] if counts[code]]
    figure, axes = new_figure(len(shown), 1, 3.9 * len(shown))
    for panel, code in zip(axes, shown, strict=True):
        rows = np.flatnonzero(types == code)
        bands = int(np.clip(np.sqrt(len(rows) / _DATA_PER_CELL / 2), 12, 90))
        weight_sums, sums = summed_passes(partial(_by_cell, fit, bands), rows).reshape(2, bands, -1)
        centres = 180 / bands * (np.arange(2 * bands) + 0.5)
        name = f"{COMPONENTS[code % len(COMPONENTS)]} {KINDS[code // len(COMPONENTS)]}"
        means = sums / np.where(weight_sums > 0, weight_sums, np.nan)
        draw_map(
            panel, centres[:bands] - 90, centres - 180, means,
            f"Data minus model: {name}", reference_radius_km=fit.model.reference_radius_km,
        )  # fmt: skip
    return figure


def _by_cell(fit: Fit, bands: int, rows: Array) -> Array:
    """The sums of these rows' weights and weighted residuals."""
    points, weights = fit.data.sites[fit.data.record[rows]], fit.weights[rows]
    row = np.minimum((points.latitude + 90) * bands / 180, bands - 1).astype(int)
    column = np.floor((points.longitude + 180) * bands / 180).astype(int) % (2 * bands)
    cell, terms = row * 2 * bands + column, (weights, weights * fit.residuals[rows])
    return np.stack([np.bincount(cell, term, 2 * bands**2) for term in terms])


def _plot_autocorrelation(fit: Fit) -> Figure | None:
    is_shown = fit.data.record < _MOST_RECORDS
    data = fit.data if is_shown.all() else fit.data.select(is_shown)
    tracks = Tracks.of(data, fit.model.reference_radius_km)
    if not tracks.is_tracked.any():
        return None
    family = int(np.bincount(tracks.family[data.platform[tracks.track >= 0]]).argmax())
    series = {"Residuals": fit.residuals, "After whitening": fit.innovations}
    tables = {
        title: autocorrelation(tracks, values[is_shown], family)
        for title, values in series.items()
        if values is not None
    }
    if tables["Residuals"].empty:
        return None
    figure, axes = new_figure(1, len(tables), 3.0)
    for panel, (title, table) in zip(axes, tables.items(), strict=True):
        for _, component_rows in table.groupby("component"):
            panel.semilogx(component_rows["lag"], component_rows["correlation"], ".-")
        panel.set(xlabel=f"lag ({'km' if family == LINED else 's'})", ylabel="correlation")
        panel.set(ylim=(-1.02, 1.02), title=title)
        panel.xaxis.set_major_formatter("{x:.8g}")
        panel.tick_params(which="minor", labelbottom=False)
        add_legend(panel, [COMPONENTS[code] for code in np.unique(table["component"])])
    return figure


def add_error_sections(page: Page, fit: Fit) -> None:
    """The autocorrelation, the error model and the nuisance terms, where there are any."""
    if (figure := _plot_autocorrelation(fit)) is not None:
        caption = "Along the tracks. Independent errors stay near zero."
        page.add("Autocorrelation of the residuals", figure, caption)
    if (table := fit._error_table) is not None:
        page.add("Error model", table, _ERRORS_CAPTION)
    if fit.external is not None:
        caption = "Estimated with the field, and no part of the model."
        page.add("External field", fit.external, caption)
    if fit.offsets is not None:
        offsets: pd.DataFrame = fit.offsets.sort_values("offset_nt", key=np.abs, ascending=False)
        page.add("Offsets", offsets, "What the data hold beyond the field, the largest first.")
