"""Where a survey's layers of sources lie, and which of its data are averaged."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.layers.basis import rms_per_amplitude
from jaxmag.bases.layers.grids import Layer
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.observations.data import Observations
from jaxmag.observations.thinning import cell_means

_LAYER_RATIO, _DEEPEST_KM = 4.0, 2500.0
# A layer's distance from the lowest datum over its spacing, and its margin over a datum's distance.
_DENSITY, _MARGIN = 2.0, 2.5
# A layer lies only under data that are at most this many of its depths above it.
_REACH_IN_DEPTHS = 16.0
CELLS_PER_DEPTH = 4.0


def rounded(length: float) -> float:
    """To two digits, so that run.toml holds it exactly."""
    return float(f"{length:.2g}")


@dataclass(frozen=True)
class SurveyLayout:
    """The places of all the data's sites, and the height `z` of the typical low one.

    The low ones are those up to `ceiling_km`.
    """

    frame: FlatFrame
    places: Array
    z: float
    offsets: str
    ceiling_km: float

    @cached_property
    def _extent(self) -> float:
        return float(np.hypot(np.ptp(self.places[:, 0]), np.ptp(self.places[:, 1])))

    def levels(self, depth: float) -> Array:
        """The layers' tops, down to a quarter of the data's extent, and then the last bottom."""
        deepest = min(self._extent, _DEEPEST_KM)
        count = 1 + int(np.log(max(deepest / depth, 1)) / np.log(_LAYER_RATIO))
        return self.z - depth * _LAYER_RATIO ** np.arange(max(count, 2) + 1)

    def thinned(self, data: Observations, cell: float) -> Observations:
        """Cells grow with height, as the detail fades."""
        if not cell:
            return data
        places = self.places[: data.records]
        rise = np.maximum(places[:, 2] - self.z, 0) / (2 * CELLS_PER_DEPTH * cell)
        doublings = np.floor(np.log2(1 + rise))[:, None]
        # The typical height is the middle of a cell, so that a level line stays whole.
        cells = (places - np.array([0, 0, self.z])) / (cell * 2**doublings)
        return cell_means(data, np.hstack([np.rint(cells), doublings]))

    def layers(self, heights: Array, field_rms: Array) -> tuple[Layer, ...]:
        layers, places = [], np.ascontiguousarray(self.places.T)
        for z, bottom, rms in zip(heights[:-1], heights[1:], field_rms, strict=True):
            ceiling = np.inf if bottom == heights[-1] else z + _REACH_IN_DEPTHS * (self.z - z)
            spacing = (places[2].min() - z) / _DENSITY
            own = places if places[2].max() <= ceiling else places[:, places[2] <= ceiling]
            margin = _MARGIN * (own[2] - z)
            first = [int(np.floor((own[a] - margin).min() / spacing)) for a in range(2)]
            last = [int(np.ceil((own[a] + margin).max() / spacing)) for a in range(2)]
            layer = Layer(
                z=float(z),
                bottom=float(bottom),
                spacing=float(spacing),
                first=(first[0], first[1]),
                counts=(last[0] - first[0] + 1, last[1] - first[1] + 1),
            )
            layers.append(
                replace(layer, amplitude_nt=float(rms / rms_per_amplitude(layer, self.z)))
            )
        return tuple(layers)
