"""Maps at a survey's own scale, of its data and of what a model makes of them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from jaxmag.arrays import Array
from jaxmag.bases.survey import SurveyBasis
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.survey.region import survey_records
from jaxmag.observations.data import Observations
from jaxmag.report.maps import centred_scale, new_figure

# The most pixels along a map's longer side, which is about the width of its panel in the report.
_PIXELS = 420
# With fewer than this, a map would show no shapes.
_FEWEST_PIXELS = 30


class SurveyMap:
    """Square pixels over the near-surface data, in km east and north of their centre."""

    def __init__(
        self, basis: SurveyBasis, data: Observations, ceiling_km: float, least_pixel_km: float = 0.0
    ) -> None:
        self.ceiling_km = ceiling_km
        self.basis, self.frame = basis, replace(basis.frame, turn=0.0)
        places = self.frame.places(data.positions[survey_records(data, basis.body, ceiling_km)])[
            :, :2
        ]
        margin = 0.03 * np.ptp(places, axis=0).max()
        self.corner, sides = places.min(axis=0) - margin, np.ptp(places, axis=0) + 2 * margin
        # Few data get larger pixels, so that they show.
        self.pixel = sides.max() / np.clip(2 * np.sqrt(len(places)), 120, _PIXELS)
        self.pixel = max(self.pixel, min(least_pixel_km, sides.max() / _FEWEST_PIXELS))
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

    def image(self, values: Array) -> Array:
        """From a value for each of the `nodes` that is shown."""
        image = np.full(self.shape, np.nan)
        image[self.nodes[1]] = values
        return image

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

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """West, east, south and north."""
        (west, south), (east, north) = self.corner, self.corner + self.pixel * self.shape[::-1]
        return west, east, south, north

    def draw(self, axes: Axes, image: Array, title: str, **scale: Any) -> Colorbar:
        drawn = axes.imshow(
            image,
            origin="lower",
            extent=self.extent,
            interpolation="nearest",
            **scale or centred_scale(image),
        )
        axes.set_facecolor("0.75")
        axes.set_title(title, fontsize=10)
        axes.tick_params(labelsize=8)
        bar = axes.inset_axes((1.03, 0, 0.04, 1))
        bar.tick_params(labelsize=8)
        return axes.figure.colorbar(drawn, cax=bar, extend="both")


def plot_holdout(held_out: Observations, sheet: SurveyMap) -> Figure:
    """Where the data that were left out are missed, and by how much."""
    figure, (left, right) = sheet.figure()
    sheet.draw(left, sheet.largest(held_out, held_out.values), "Data left out, minus model (nT)")
    limit = np.quantile(np.abs(held_out.values), 0.99)
    right.stairs(*np.histogram(held_out.values, 61, (-limit, limit)), fill=True)
    right.set(xlabel="error (nT), without the largest 1%", ylabel="data")
    return figure
