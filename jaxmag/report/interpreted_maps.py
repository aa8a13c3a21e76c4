"""The maps of a survey that interpreters use: reduced to the pole, the derivative and the tilt."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import AsinhNorm, LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.survey.region import survey_records
from jaxmag.maps.pole.reduction import sketched
from jaxmag.observations.data import SCALAR, Observations
from jaxmag.report.maps import DIVERGING, new_figure
from jaxmag.report.page import Page
from jaxmag.report.survey_map import SurveyMap

# The sun stands in the north-west, where readers expect it, so that highs look like hills.
_SUN = LightSource(azdeg=315, altdeg=45)
# The shading darkens or lightens a colour by at most this share, so that the scale still reads.
_SHADING = 0.45
# This share of the pixels has slopes under 45 degrees in the shaded relief.
_GENTLE_SHARE = 0.9
# The colours reach this quantile of the values' sizes. Anomalies have long tails.
_COLOURED_SHARE = 0.997
# Two maps side by side would be too small if they were flatter than this.
_WIDEST_ASPECT = 0.3
# The analytic signal's scale is logarithmic from this quantile up.
_WEAK_SHARE = 0.2
# The core field's direction is fitted at about this many sites.
_CORE_SITES = 2000
# Terms that they see less than this are left out, as those across a single profile are.
_LEAST_SEEN = 1e-3


class CoreOfData(NamedTuple):
    """The direction that scalar data were projected on, as a quadratic over a survey's map."""

    sheet: SurveyMap
    coefficients: Array

    @classmethod
    def of(cls, data: Observations, sheet: SurveyMap) -> "CoreOfData | None":
        """None if the survey has no scalar data."""
        is_low = survey_records(data, sheet.basis.body, sheet.ceiling_km)[data.record]
        sites = data.record[(data.component == SCALAR) & is_low]
        if data.core_direction is None or not len(sites):
            return None
        sites = sites[:: 1 + len(sites) // _CORE_SITES]
        points = data.sites[sites]
        directions = points.to_cartesian(data.core_direction[sites])
        return cls(sheet, np.linalg.lstsq(_quadratic(sheet, points), directions, _LEAST_SEEN)[0])

    def field(self, points: Positions, *, mjd2000: Any = None) -> Array:
        """As a core model's, but of length 1."""
        vectors = _quadratic(self.sheet, points) @ self.coefficients
        return points.to_local(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _quadratic(sheet: SurveyMap, points: Positions) -> Array:
    """[point, term], which keeps its edge's value far beside the map."""
    sides = sheet.pixel * sheet.shape[::-1]
    x, y = np.clip(
        (sheet.frame.places(points)[:, :2] - sheet.corner - sides / 2) / sides.max(), -1, 1
    ).T
    return np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])


class Sketch(NamedTuple):
    """The image of the `reduced` field, if there is one. It lies `rise_km` above the survey."""

    reduced: Array | None
    rise_km: float
    cautions: list[str]

    @classmethod
    def of(cls, model: Any, sheet: SurveyMap, core: CoreOfData) -> "Sketch":
        points = sheet.nodes[0][sheet.nodes[1]]
        try:
            reduced, rise_km, cautions = sketched(model, points, core.field)
        except InputError as error:
            return cls(None, 0.0, [str(error)])
        return cls(sheet.image(reduced), rise_km, cautions)


def add_interpreted_maps(
    page: Page, sheet: SurveyMap, sketch: Sketch, slopes: dict[str, Array]
) -> None:
    """As the second section. `slopes` has the images of d_up, tilt and analytic_signal."""
    reduced, rise_km, cautions = sketch
    height = f"{1000 * rise_km:,.0f} m above the survey" if rise_km else "at the survey's height"
    page.add(
        "Maps for interpretation",
        _plot(sheet, reduced, slopes),
        f"The sun shines from the north-west. The reduced field is a quick version, {height}, and "
        "takes the magnetisation as induced. The other three are of the total-field anomaly, and "
        "its derivative is downward here. The colour scales are stretched, but for the tilt's, to "
        "show weak anomalies beside strong ones. "
        "jaxmag grid --add gives each map in full. " + " ".join(cautions),
    )
    page.sections.insert(1, page.sections.pop())


def _plot(sheet: SurveyMap, reduced: Array | None, slopes: dict[str, Array]) -> Figure:
    """A very wide survey gets its maps one above another."""
    aspect = sheet.shape[0] / sheet.shape[1]
    if aspect > _WIDEST_ASPECT:
        figure, axes = new_figure(2, 2, 2 * (min(4 * aspect, 6) + 0.6))
    else:
        figure, axes = new_figure(4, 1, 4 * (max(8 * aspect, 1) + 0.6))
    signal = slopes["analytic_signal"]
    maps = [
        (-slopes["d_up"], "Vertical derivative (nT/m)", DIVERGING, _stretched(slopes["d_up"])),
        (slopes["tilt"], "Tilt (degrees)", "PuOr_r", Normalize(-90, 90)),
        (signal, "Analytic signal (nT/m)", "viridis", _logarithmic(signal)),
    ]
    if reduced is None:
        axes.pop().set_axis_off()
    else:
        maps.insert(0, (reduced, "Reduced to the pole (nT)", "Spectral_r", _stretched(reduced)))
    for panel, (values, title, colours, scale) in zip(axes, maps, strict=True):
        bar = sheet.draw(panel, values, title, cmap=colours, norm=scale)
        bar.set_ticks(_ticks(scale))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_locator(NullLocator())
        shaded = _shaded(np.ma.filled(scale(values), np.nan), colormaps.get_cmap(colours))
        panel.imshow(shaded, origin="lower", extent=sheet.extent, interpolation="nearest")
    return figure


def _stretched(values: Array) -> Normalize:
    """Centred on zero: linear up to the typical size, and logarithmic beyond it."""
    typical, limit = np.nanquantile(np.abs(values), [0.5, _COLOURED_SHARE])
    return AsinhNorm(typical or 1.0, -(limit or 1.0), limit or 1.0)


def _logarithmic(values: Array) -> Normalize:
    """For values from 0 up."""
    weak, limit = np.nanquantile(values, [_WEAK_SHARE, _COLOURED_SHARE])
    return AsinhNorm(weak or 1.0, 0, limit or 1.0)


def _ticks(scale: Normalize) -> list[float]:
    """Round values at about even steps along the colour bar."""
    if not isinstance(scale, AsinhNorm):
        return [-90, -45, 0, 45, 90]
    return [float(f"{value:.1g}") for value in scale.inverse(np.linspace(0.06, 0.94, 7).round(9))]


def _shaded(levels: Array, colours: Any) -> Array:
    """As [row, column, RGBA], for values that run from 0 to 1 along the colour scale."""
    north, east = np.nan_to_num(np.gradient(levels))
    gentle = np.quantile(np.hypot(north, east)[np.isfinite(levels)], _GENTLE_SHARE) or 1.0
    normals = np.dstack([-east, -north, np.full(levels.shape, gentle)])
    light = normals @ _SUN.direction / np.linalg.norm(normals, axis=2)
    # Level ground keeps the colour of the scale.
    change = _SHADING * np.clip(light / _SUN.direction[2] - 1, -1, 1)[..., None]
    image = colours(np.clip(levels, 0, 1))
    image[..., :3] += change * np.where(change > 0, 1 - image[..., :3], image[..., :3])
    return image
