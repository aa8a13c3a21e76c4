"""Plots of the statistical spectrum's fit."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from jaxmag.geometry.bodies import EARTH_RADIUS_KM
from jaxmag.geometry.grids import regular_axes
from jaxmag.geometry.positions import Positions
from jaxmag.report.curves import add_legend
from jaxmag.report.maps import draw_map, new_figure
from jaxmag.spectra.spectrum_fit import SpectrumFit

# The shaded band comes from this many random fields. More give it smoother edges, and take longer.
_ENVELOPE_SAMPLES = 100


def plot_spectrum_fit(fit: SpectrumFit) -> Figure:
    """Plot a spectrum with its fit, and the misfit over thickness and magnetization.

    Args:
        fit: From `fit_spectrum`, of one spectrum.

    Returns:
        A matplotlib figure.

    Example:
        >>> n = np.arange(16, 200)
        >>> power = jm.StatisticalCrust(0.7, 21.0, 1.48).spectrum(n)
        >>> jm.plot_spectrum_fit(jm.fit_spectrum(n, power, gamma=1.48)).savefig("fit.png")
    """
    figure, (left, right) = new_figure(1, 2, 3.8)
    magnetization, thickness, gamma = fit.parameters
    left.semilogy(fit.degrees, fit.power, "k", linewidth=0.8)
    left.semilogy(fit.degrees, fit.crust.spectrum(fit.degrees, exact=fit.exact), "C3")
    if np.all(np.diff(fit.degrees) == 1) and fit.degrees[0] % 1 == 0:
        envelope = fit.crust.envelope(int(fit.degrees[-1]), samples=_ENVELOPE_SAMPLES)
        left.fill_between(fit.degrees, *envelope[:, fit.degrees.astype(int)], color="C3", alpha=0.2)
        left.set_title("Shaded: 95% of random fields", fontsize=10)
    left.set(xlabel="degree", ylabel="power (nT²)")
    add_legend(
        left, ["observed", f"{magnetization:.3g} A/m, {thickness:.3g} km, gamma {gamma:.3g}"]
    )

    factors = np.geomspace(1 / 3, 3, 60)
    misfit = fit.misfit_surface(magnetization * factors[:, None], thickness * factors)
    image = right.contourf(
        thickness * factors, magnetization * factors, np.log10(misfit + 1e-12), 20, cmap="viridis_r"
    )
    right.plot(thickness, magnetization, "k+")
    right.set(xlabel="thickness (km)", ylabel="magnetization (A/m)")
    figure.colorbar(image, label="log10 misfit, at the fitted gamma")
    return figure


def plot_thickness_map(
    windows: pd.DataFrame, reference_radius_km: float = EARTH_RADIUS_KM
) -> Figure:
    """Map thickness and magnetization. Windows that do not fix the thickness are grey.

    Args:
        windows: From `thickness_map`.
        reference_radius_km: The Earth's gets coastlines.

    Returns:
        A matplotlib figure.

    Example:
        >>> field = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(60)
        >>> windows = jm.thickness_map(field, (16, 60), windows=12, half_angle=45)
        >>> jm.plot_thickness_map(windows).savefig("thickness.png")
    """
    latitude, longitude = regular_axes(1.0)
    nodes = Positions(latitude=latitude[:, None], longitude=longitude, radius_km=1)
    centres = Positions(latitude=windows["latitude"], longitude=windows["longitude"], radius_km=1)
    nearest = KDTree(centres.unit_vectors()).query(nodes.unit_vectors())[1]
    figure, axes = new_figure(2, 1, 7.8)
    panels = (
        ("thickness_km", "Magnetic thickness", "km"),
        ("magnetization", "Magnetization", "A/m"),
    )
    for panel, (name, title, unit) in zip(axes, panels, strict=True):
        values = windows[name].where(windows["resolved"]).to_numpy()[nearest]
        scale = {
            "cmap": "viridis",
            "vmin": 0,
            "vmax": np.nanpercentile(np.append(values, 1e-9), 97),
        }
        title += "; grey where the band does not fix the thickness"
        draw_map(
            panel,
            latitude,
            longitude,
            values,
            title,
            unit,
            scale=scale,
            reference_radius_km=reference_radius_km,
        )
    return figure
