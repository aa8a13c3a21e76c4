"""Maps, as matplotlib figures."""

import io
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxmag.arrays import Array
from jaxmag.bases.model import FieldModel
from jaxmag.geometry.bodies import EARTH_RADIUS_KM, is_earth
from jaxmag.geometry.grids import regular_axes
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.report import globe

DIVERGING = "RdBu_r"


@cache
def coastlines(reference_radius_km: float) -> list[Array]:
    """Lines of (longitude, latitude), or none for a body that is not the Earth."""
    if not is_earth(reference_radius_km):
        return []
    lines = files("jaxmag.report").joinpath("coastlines.txt").read_text().splitlines()
    return [np.array(line.split(), float).reshape(-1, 2) for line in lines if line[0] != "#"]


class _NotebookFigure(Figure):
    """A plain Figure shows in a notebook only once pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def new_figure(rows: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure of the report's width that needs no display, and its axes."""
    figure = _NotebookFigure(figsize=(10, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def centred_scale(values: Array) -> dict[str, Any]:
    """Colours centred on zero that saturate for the largest 1% of the values."""
    sizes = np.abs(values[np.isfinite(values)])
    limit = (np.percentile(sizes, 99) if sizes.size else 0) or 1.0
    return {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}


def draw_map(
    axes: Axes,
    latitude: Array,
    longitude: Array,
    values: Array,
    title: str,
    unit: str = "nT",
    *,
    reference_radius_km: float = EARTH_RADIUS_KM,
    scale: dict[str, Any] | None = None,
) -> None:
    """Draw values [latitude, longitude] that lie on rising, evenly spaced axes.

    If they cover the globe, the map is of equal area and has both polar views.
    """
    spans = [np.ptp(axis) * len(axis) / max(len(axis) - 1, 1) for axis in (latitude, longitude)]
    draw = _draw_globe if spans[0] > 179 and spans[1] > 359 else _draw_region
    scale = scale or centred_scale(values)
    ink = "0.15" if scale["cmap"] == DIVERGING else "white"
    image = draw(axes, latitude, longitude, values, scale, coastlines(reference_radius_km), ink)
    axes.set_title(title, fontsize=10, parse_math=False)
    bar, ends = axes.inset_axes((1.02, 0, 0.025, 1)), "max" if scale["vmin"] == 0 else "both"
    axes.figure.colorbar(image, cax=bar, extend=ends, label=unit).ax.tick_params(labelsize=8)


def _draw_globe(
    axes: Axes,
    latitude: Array,
    longitude: Array,
    values: Array,
    scale: dict[str, Any],
    coast: list[Array],
    ink: str,
) -> Any:
    north, east = globe.pixel_places()
    is_shown, image = np.isfinite(north), np.full(north.shape, np.nan)
    steps = [np.ptp(axis) / (len(axis) - 1) for axis in (latitude, longitude)]
    row = np.clip(np.round((north[is_shown] - latitude[0]) / steps[0]), 0, len(latitude) - 1)
    column = np.round((east[is_shown] - longitude[0]) % 360 / steps[1]) % round(360 / steps[1])
    image[is_shown] = values[row.astype(int), column.astype(int)]
    for outline in np.split(globe.outlines(), 3, axis=1):
        axes.fill(*outline[:, :-1], color="0.75", zorder=-1)
    drawn = axes.imshow(
        image, origin="lower", extent=globe.EXTENT, interpolation="nearest", **scale
    )
    axes.plot(*globe.projected(globe.graticule()), color=ink, linewidth=0.3, alpha=0.4)
    axes.plot(*globe.projected(coast), color=ink, linewidth=0.5)
    axes.plot(*globe.outlines(), color="0.15", linewidth=0.7)
    for label, place in globe.POLE_LABELS.items():
        axes.text(*place, label, fontsize=8, va="center")
    axes.set_axis_off()
    # The layout leaves no room for the label of a colour bar beside so wide a map.
    axes.figure.get_layout_engine().set(rect=(0, 0, 0.97, 1))  # type: ignore[union-attr, call-arg]
    return drawn


def _draw_region(
    axes: Axes,
    latitude: Array,
    longitude: Array,
    values: Array,
    scale: dict[str, Any],
    coast: list[Array],
    ink: str,
) -> Any:
    half = [
        (axis[-1] - axis[0]) / max(2 * len(axis) - 2, 1) or 0.5 for axis in (longitude, latitude)
    ]
    extent: Any = (
        longitude[0] - half[0],
        longitude[-1] + half[0],
        latitude[0] - half[1],
        latitude[-1] + half[1],
    )
    image = axes.imshow(values, origin="lower", extent=extent, **scale)
    lines = [line + np.array([turn, 0]) for line in coast for turn in (-360, 0, 360)]
    # White coastlines must show over missing values too.
    axes.set_facecolor("0.75")
    axes.add_collection(LineCollection(lines, colors=ink, linewidths=0.5), autolim=False)
    axes.tick_params(labelsize=8)
    axes.set_aspect(1 / max(np.cos(np.radians(np.mean(latitude))), 0.2))
    return image


def radial_grid(
    gauss: GaussCoefficients, latitude: Array, longitude: Array, altitude_km: float = 0
) -> Array:
    radius_km = gauss.reference_radius_km + altitude_km
    return np.asarray(gauss.grid(latitude=latitude, longitude=longitude, radius_km=radius_km))[
        ..., 0
    ]


def plot_map(model: FieldModel, *, altitude_km: float = 0.0, spacing: float = 0.5) -> Figure:
    """Map B_r of a global model, from its Gauss coefficients, with equal areas and both poles.

    Args:
        model: Any static global model.
        altitude_km: Above the reference sphere.
        spacing: Of the pixels, in degrees.

    Returns:
        A matplotlib figure.

    Example:
        >>> crust = jm.read_model("wmmhr", epoch=2025).band(16, 18)
        >>> jm.plot_map(crust, altitude_km=400, spacing=5).savefig("map.png")
    """
    gauss, (latitude, longitude) = model.to_gauss(), regular_axes(spacing)
    radius_km = gauss.reference_radius_km
    field = radial_grid(gauss, latitude, longitude, altitude_km)
    figure, (axes,) = new_figure(1, 1, 4.0)
    title = f"Br at {altitude_km:g} km, to degree {gauss.degree}"
    draw_map(axes, latitude, longitude, field, title, reference_radius_km=radius_km)
    return figure
