"""Spectra, residuals and convergence, as matplotlib figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from jaxmag.arrays import Array
from jaxmag.bases.model import FieldModel
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.susceptibility.solve import SusceptibilityFit
from jaxmag.observations.classes import magnetic_latitude
from jaxmag.observations.data import COMPONENTS
from jaxmag.passes import summed_passes
from jaxmag.report.maps import new_figure
from jaxmag.spectra.power import degree_correlation, power_spectrum

# Only the largest data sets get a histogram, since more curves could not be told apart.
_MOST_PLATFORMS = 8
# For these stages of a fit, the plot shows the relative change of each step in place of the
# distance from the minimiser.
_EARLY_STAGES = ("sigma", "independent", "correlated", "thresholds", "strength", "start")


def add_legend(axes: Axes, labels: list[str], drawn: Any = None) -> None:
    """Label the lines, or what is `drawn`, in order. Labels are never set as mathematics."""
    for text in axes.legend(drawn or axes.get_lines(), labels, fontsize=8).get_texts():
        text.set_parse_math(False)
    axes.grid(alpha=0.3)
    if axes.get_yscale() == "log":
        # Setting powers of ten as mathematics took half of a report's time.
        axes.yaxis.set_major_formatter("{x:.8g}")
        axes.yaxis.set_minor_formatter(_PlainMinorLabels())


class _PlainMinorLabels(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.8g}" if super().__call__(x, pos) else ""


def plot_spectra(models: Mapping[str, FieldModel], *, lowest: int = 1) -> Figure:
    """Plot Lowes spectra, and the first model's degree correlation with the others.

    Args:
        models: Static global models by their labels.
        lowest: The first degree shown.

    Returns:
        A matplotlib figure.

    Example:
        >>> crust = jm.read_model("wmmhr", epoch=2025).band(16, 18)
        >>> jm.plot_spectra({"WMMHR": crust}, lowest=16).savefig("spectra.png")
    """
    gauss = [model.to_gauss() for model in models.values()]
    figure, axes = new_figure(1, min(len(gauss), 2), 3.6)
    for model in gauss:
        power = power_spectrum(model, radius_km=gauss[0].reference_radius_km)[: gauss[0].degree + 1]
        axes[0].semilogy(
            np.arange(len(power))[lowest:], np.where(power > 0, power, np.nan)[lowest:]
        )
    axes[0].set(xlabel="degree", ylabel="power at the reference radius (nT²)")
    add_legend(axes[0], list(models))
    for index, other in enumerate(gauss[1:], start=1):
        correlation = degree_correlation(gauss[0], other)
        axes[1].plot(np.arange(len(correlation))[lowest:], correlation[lowest:], f"C{index}")
    if len(gauss) > 1:
        axes[1].set(xlabel="degree", ylabel="degree correlation", ylim=(-0.1, 1.02))
        add_legend(axes[1], [f"with {name}" for name in list(models)[1:]])
    return figure


def plot_residuals(fit: Fit) -> Figure:
    """Plot the weighted rms residual by latitude, and residuals over sigma by data set.

    Args:
        fit: From `invert`.

    Returns:
        A matplotlib figure.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert(jm.Harmonics(16, 18), data, penalty=jm.Quadratic(1.0))
        >>> jm.plot_residuals(fit).savefig("residuals.png")
    """
    data = fit.data
    figure, (left, right) = new_figure(1, 2, 3.6)
    counts, total, squares = summed_passes(
        _by_latitude, data.component, magnetic_latitude(data), fit.weights, fit.residuals
    )
    present = np.flatnonzero(counts.any(axis=1))
    for rms in np.sqrt(squares / np.where(total > 0, total, np.nan))[present]:
        left.semilogy(np.arange(-87.5, 90, 5), rms, ".-")
    is_magnetic = np.isfinite(data.qd_latitude).all()
    left.set(
        xlabel="quasi-dipole latitude" if is_magnetic else "latitude",
        ylabel="weighted rms residual (nT)",
    )
    add_legend(left, [COMPONENTS[component] for component in present])

    def histograms(record: Array, residual: Array, sigma: Array) -> Array:
        """[platform, bin], with a bin beyond each end."""
        bins = np.clip(4 * residual / sigma + 33, 0, 65).astype(int) + 66 * data.platform[record]
        return np.bincount(bins, minlength=66 * len(data.platform_names)).reshape(-1, 66)

    edges = np.linspace(-8, 8, 65)
    found = summed_passes(histograms, data.record, fit.residuals, data.sigma)
    counts = found.sum(axis=1)
    shown = [index for index in np.argsort(-counts)[:_MOST_PLATFORMS] if counts[index]]
    for index in shown:
        density = found[index, 1:-1] / (counts[index] * 0.25)
        right.semilogy(
            edges[1:] - 0.125, np.where(density > 0, density, np.nan), drawstyle="steps-mid"
        )
    right.semilogy(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k:")
    right.set(xlabel="residual / sigma", ylabel="density", ylim=(1e-5, 2))
    add_legend(right, [*(data.platform_names[index] or "data" for index in shown), "normal"])
    return figure


def _by_latitude(component: Array, latitude: Array, weight: Array, residual: Array) -> Array:
    """Counts, weights and weighted squares, each as [component, band of 5 degrees]."""
    cell = 36 * component.astype(int) + np.minimum((latitude + 90) / 5, 35).astype(int)
    terms = (None, weight, weight * residual**2)
    return np.stack([np.bincount(cell, term, 4 * 36) for term in terms]).reshape(3, 4, 36)


def plot_convergence(fit: Fit | SusceptibilityFit) -> Figure:
    """Plot the objective and the distance from the minimiser at each iteration.

    Args:
        fit: From any inversion.

    Returns:
        A matplotlib figure.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert(jm.Harmonics(16, 18), data, penalty=jm.Quadratic(1.0))
        >>> jm.plot_convergence(fit).savefig("convergence.png")
    """
    history = pd.DataFrame(fit.history)
    figure, (left, right) = new_figure(1, 2, 3.0)
    stages = list(dict.fromkeys(history["stage"]))
    for stage in stages:
        rows = history[history["stage"] == stage]
        steps = rows["iteration"] if "iteration" in rows else rows.index + 1
        left.semilogy(steps, rows["misfit"] + rows["penalty"], ".-")
        left_over = rows[
            "change" if stage in _EARLY_STAGES or "distance" not in rows else "distance"
        ]
        right.semilogy(steps, left_over.where(left_over > 0), ".-")
    left.set(xlabel="iteration", ylabel="misfit + penalty")
    right.set(xlabel="iteration", ylabel="relative change, or at last distance")
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        add_legend(axes, stages)
    return figure
