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

# Each layer is this many times as deep as the one above, and makes one band of wavelengths. A
# smaller ratio would follow the spectrum more closely, but needs more layers.
_LAYER_RATIO = 4.0
# No layer's top but the first two lies deeper than this, however wide the data are, so that the
# sources stay well inside the planet.
_DEEPEST_KM = 2500.0
# A layer's distance below the lowest datum, over the spacing of its sources. With a smaller ratio
# single sources would show in the field, and their number grows as its square.
_DENSITY = 2.0
# A layer extends beyond each datum by this many times the datum's height above it, since sources
# outside the survey add to the field at its edge.
_MARGIN = 2.5
# A layer lies only under data that are at most this many of its depths above it. Its short
# wavelengths have faded higher up, and covering satellite data too would make it huge.
_REACH_IN_DEPTHS = 16.0
# Data are averaged in cells of the top layer's depth divided by this. The sources make little
# detail that is finer, so smaller cells would only add rows.
CELLS_PER_DEPTH = 4.0


def rounded(length: float) -> float:
    """Round a length to two digits, so that run.toml holds it exactly."""
    return float(f"{length:.2g}")


@dataclass(frozen=True)
class SurveyLayout:
    """The geometry of a survey in its flat frame.

    `places` are those of all the data's sites. `z` is the typical height of the survey itself,
    which is the data up to `ceiling_km`.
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
        """The data averaged in cells of size `cell`, which grow with height as the detail fades."""
        if not cell:
            return data
        places = self.places[: data.records]
        rise = np.maximum(places[:, 2] - self.z, 0) / (2 * CELLS_PER_DEPTH * cell)
        doublings = np.floor(np.log2(1 + rise))[:, None]
        # The typical height is the middle of a cell, so that a level line stays whole.
        cells = (places - np.array([0, 0, self.z])) / (cell * 2**doublings)
        return cell_means(data, np.hstack([np.rint(cells), doublings]))

    def layers(self, heights: Array, field_rms: Array) -> tuple[Layer, ...]:
        """The grids of sources between these heights, scaled to make fields of these rms values."""
        layers, places = [], np.ascontiguousarray(self.places.T)
        for z, bottom, rms in zip(heights[:-1], heights[1:], field_rms, strict=True):
            ceiling = np.inf if bottom == heights[-1] else z + _REACH_IN_DEPTHS * (self.z - z)
            spacing = (places[2].min() - z) / _DENSITY
            covered = places if places[2].max() <= ceiling else places[:, places[2] <= ceiling]
            margin = _MARGIN * (covered[2] - z)
            first = [int(np.floor((covered[a] - margin).min() / spacing)) for a in range(2)]
            last = [int(np.ceil((covered[a] + margin).max() / spacing)) for a in range(2)]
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
