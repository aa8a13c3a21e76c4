"""The report of a susceptibility inversion."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxmag.arrays import Array
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.crust import column_thickness_km, integrated_susceptibility
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.susceptibility.fit import SusceptibilityFit
from jaxmag.report.curves import plot_convergence, plot_spectra
from jaxmag.report.maps import centred_scale, draw_map, new_figure
from jaxmag.report.page import Page

# The height of the extra maps near the ground, which show the short wavelengths that fade with
# altitude.
_LOW_ALTITUDE_KM = 5.0


def plot_susceptibility(model: Model, start: Float[Array, " cell"]) -> Figure:
    """Map the mean susceptibility of each column, and its change from the start.

    Args:
        model: Of a crust from `build_crust`.
        start: The start model's susceptibilities in SI.

    Returns:
        A matplotlib figure.

    Example:
        >>> axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
        >>> top, moho = (jm.Surface(**axes, values=np.full((2, 2), km)) for km in (0, -30))
        >>> crust = jm.build_crust([top, moho], jm.read_model("igrf", epoch=2020), resolution=45)
        >>> start = jm.start_from_means(crust)
        >>> jm.plot_susceptibility(jm.Model(crust, 2 * start), start).savefig("crust.png")
    """
    crust: Any = model.basis
    grid = integrated_susceptibility(model)
    thickness = column_thickness_km(crust).reshape(crust.shape)[0]
    mean, before = (
        grid.values / thickness,
        integrated_susceptibility(Model(crust, start)).values / thickness,
    )
    is_wide = np.ptp(grid.longitude) > 1.7 * np.ptp(grid.latitude)
    figure, axes = new_figure(2, 1, 9.4) if is_wide else new_figure(1, 2, 4.4)
    scale = {"cmap": "viridis", "vmin": 0, "vmax": np.percentile(mean, 99) or 1}
    place: Any = {"reference_radius_km": model.reference_radius_km}
    draw_map(
        axes[0], grid.latitude, grid.longitude, mean, "Susceptibility", "SI", scale=scale, **place
    )
    draw_map(
        axes[1],
        grid.latitude,
        grid.longitude,
        mean - before,
        "Change from the start model",
        "SI",
        **place,
    )
    return figure


def _plot_fields(
    model: Model, data: GaussCoefficients, fitted: GaussCoefficients, altitude_km: float
) -> Figure:
    grid = integrated_susceptibility(model)
    axes_of: Any = {"latitude": grid.latitude, "longitude": grid.longitude}
    is_wide = np.ptp(grid.longitude) > 1.7 * np.ptp(grid.latitude)
    figure, axes = new_figure(2, 2, 5.2) if is_wide else new_figure(1, 3, 3.0)
    radius_km = model.reference_radius_km
    observed, predicted = (
        np.asarray(m.grid(**axes_of, radius_km=radius_km + altitude_km))[..., 0]
        for m in (data, fitted)
    )
    for panel, title, values in zip(
        axes,
        ("Data", "Fit", "Data minus fit"),
        (observed, predicted, observed - predicted),
        strict=False,
    ):
        scale = centred_scale(values if "minus" in title else observed)
        draw_map(
            panel,
            grid.latitude,
            grid.longitude,
            values,
            f"{title}: Br at {altitude_km:g} km",
            scale=scale,
            reference_radius_km=radius_km,
        )
    for unused in axes[3:]:
        unused.set_visible(False)
    return figure


def susceptibility_report(
    fit: SusceptibilityFit,
    start: Array,
    data: GaussCoefficients | None,
    fitted: GaussCoefficients,
    degrees: tuple[int, int],
    settings: dict[str, Any],
    notes: list[str],
) -> Page:
    """Make the page of maps, spectra and convergence.

    `fitted` is the field of the whole crust. `data` is None if point observations were inverted.
    """
    caveat = (
        f"The data hold no degrees below {degrees[0]}. Those degrees of the model come "
        "from the start "
        "model and from the bound at zero, not from the data, and so does any pattern "
        "that makes no field."
    )
    page = Page(
        "Susceptibility model",
        fit.converged,
        [*fit.verdict(), *notes, caveat],
        fit.warnings,
        settings,
    )
    is_grid = len(getattr(fit.model.basis, "shape", ())) == 3
    if is_grid:
        maps = plot_susceptibility(fit.model, start)
        page.add("Susceptibility", maps, "The mean over the layers.")
    if data is None or not is_grid:
        page.add("Spectrum", plot_spectra({"fit": fitted}))
    else:
        data, inside = data.band(*degrees), fitted.band(*degrees)
        band = f"Degrees {degrees[0]} to {degrees[1]}."
        page.add("Field", _plot_fields(fit.model, data, inside, settings["altitude"]), band)
        if "window" in settings or "outside" in settings:
            page.add(
                "Field near the ground",
                _plot_fields(fit.model, data, inside, _LOW_ALTITUDE_KM),
                band,
            )
        page.add("Spectra", plot_spectra({"fit": fitted, "data": data}), "Of the whole globe.")
    page.add("Convergence", plot_convergence(fit), "The objective is in nT².")
    return page
