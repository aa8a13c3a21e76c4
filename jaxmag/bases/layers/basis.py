"""Equivalent source layers for a survey, from fine and shallow to coarse and deep.

Each layer is a level grid of sources. A source is a monopole at s over an opposite one at s', so
its potential is proportional to

    q (1 / |x - s| - 1 / |x - s'|).

The strengths q have an independent Gaussian prior, with one variance for each layer.
"""

import json
from dataclasses import asdict
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from jaxmag.arrays import Array, total
from jaxmag.bases.basis import PAIR_SECONDS, MatrixFree, Parameters
from jaxmag.bases.layers.covariance import LayerCovariance, vertical_variance
from jaxmag.bases.layers.fast import NODE_BYTES, NODE_SECONDS, fast_operator, grouped
from jaxmag.bases.layers.grids import Layer
from jaxmag.bases.monopoles.kernel import DirectMonopoles, monopole_rows
from jaxmag.bases.stored_fields import from_attributes, source_coordinates
from jaxmag.bases.survey import EquivalentSources
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.coverage import Coverage
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.positions import Positions
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.neighbours import conditioning_blocks
from jaxmag.solvers.covariance.scattered import ScatteredFactor
from jaxmag.solvers.linear.solver import Preconditioner
from jaxmag.solvers.operators import Chain, LinearOperator, Scaled, Stacked

# Closer to the top layer than this many of its spacings, single sources show.
_CLEARANCE = 0.5
# The time allowed for setting up the fast operator. Direct sums that take less are used instead.
_PLANNING_SECONDS = 1.5


class SourceLayers(EquivalentSources):
    """The basis of a survey with one prior throughout. `coverage` says where the data are.

    Its parameters are in nT, layer by layer from the top.
    """

    body: Body = eqx.field(static=True)
    frame: FlatFrame = eqx.field(static=True)
    layers: tuple[Layer, ...] = eqx.field(static=True)
    z_of_data: float = eqx.field(static=True)
    region: Cap = eqx.field(static=True)
    coverage: Coverage
    stored_name: ClassVar[str] = "source layers"

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)

    @property
    def sources(self) -> Positions:
        """Where the upper monopoles are."""
        return self.frame.positions(np.concatenate([layer.places()[0] for layer in self.layers]))

    @property
    def finest_depth(self) -> float:
        return self.z_of_data - self.layers[0].z

    @property
    def field_rms_nt(self) -> Array:
        """By layer: the rms of the vertical field that the prior expects at the data's height."""
        return np.array(
            [a.amplitude_nt * rms_per_amplitude(a, self.z_of_data) for a in self.layers]
        )

    def monopoles(self) -> tuple[Positions, Array]:
        """[upper or lower, source]: their places, and their amplitudes as `Monopoles` for 1 nT."""
        places = np.concatenate([layer.places() for layer in self.layers], axis=1)
        charges = np.concatenate([np.full(a.size, a.unit_charge) for a in self.layers])
        positions = self.frame.positions(places)
        return positions, np.stack([charges, -charges]) / self.frame.scale(
            places
        ) / positions.radius_km**2

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        positions, amplitudes = self.monopoles()
        return total(
            monopole_rows(points.cartesian(), points.to_cartesian(along), places) * factors[None]
            for places, factors in zip(positions.cartesian(), amplitudes, strict=True)
        )

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        components = 1 if radial else 3

        def direct(points: Positions) -> LinearOperator:
            positions, amplitudes = self.monopoles()
            sums = DirectMonopoles(positions.flatten().cartesian(), points, components)
            return Chain(Stacked(tuple(map(Scaled, amplitudes)), (self.size,) * 2), sums)

        if method == "direct":
            return direct(points)
        return fast_operator(self.frame, self.layers, points, tolerance, components, direct)

    def _product_cost(
        self, points: Positions, method: MatrixFree, accuracy: float
    ) -> tuple[float, float]:
        if method == "direct":
            return 2 * PAIR_SECONDS * points.size * self.size, 3000 * points.size
        groups = grouped(self.layers, self.frame.places(points), accuracy)
        nodes = sum(group.nodes for group in groups if not group.is_quicker_direct(self.size))
        return NODE_SECONDS * nodes + 7e-7 * points.size, NODE_BYTES * nodes + 3000 * points.size

    def _card_bytes(self, points: Positions, method: MatrixFree, accuracy: float) -> float:
        # Two thirds of a point's bytes serve only its planning.
        planned = self._product_cost(points, method, accuracy)[1] - 2000 * points.size
        return planned + 120 * self.size

    def _amplification(self, sigma: Array, strength: float) -> float:
        """The operator's error is roughest for the top layer, where it acts as extra noise."""
        return 1 + float(self.field_rms_nt[0] / (np.median(sigma) * strength**0.5))

    def _typical_parameters(self) -> Parameters:
        return super()._typical_parameters() / self.penalty_weights()

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        direct = uses * self._product_cost(points, "direct", 0)[0]
        if direct < _PLANNING_SECONDS:
            return "direct"
        fast = _PLANNING_SECONDS + (uses + 2) * self._product_cost(points, "fast", 1e-5)[0]
        return "fast" if fast < direct else "direct"

    def covered_places(self, most: int) -> Array:
        return self.coverage.covered_places(most)

    def flight_heights(self, places: Array) -> Array:
        return np.full(len(places), self.z_of_data)

    def floor(self, places: Array) -> Array:
        return np.full(len(places), self.layers[0].z + _CLEARANCE * self.layers[0].spacing)

    def layer_table(self) -> pd.DataFrame:
        rows = [(self.z_of_data - layer.z, layer.spacing, layer.size) for layer in self.layers]
        table = pd.DataFrame(rows, columns=["depth_km", "spacing_km", "sources"])
        return table.assign(field_rms_nt=self.field_rms_nt)

    def _is_surveyed(self, places: Array) -> Array:
        return self.coverage.gap_km(places[:, :2]) == 0

    def is_near_data(self, points: Positions) -> Bool[Array, "*point"]:
        places = self.frame.places(points)
        return self.coverage.gap_km(places[..., :2]) <= np.maximum(
            places[..., 2] - self.z_of_data, 0
        )

    def penalty_weights(self) -> Parameters:
        return np.concatenate([np.full(a.size, 1 / a.amplitude_nt) for a in self.layers])

    def preconditioner(
        self, data: Observations, weights: Float[Array, " datum"], surface: Positions | None
    ) -> Preconditioner:
        z = np.array([*(layer.z for layer in self.layers), self.layers[-1].bottom])
        covariance = LayerCovariance.of(data, self.frame, z, self.z_of_data)
        blocks = conditioning_blocks(covariance.places, data.record)
        return ScatteredFactor.of_parts(covariance, self.field_rms_nt**2, blocks.members)

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        described = {"units": "nT", "comment": "of the upper monopole, over an opposite one"}
        variables = {
            "parameter": ("source", parameters, described),
            "gap": (("coverage_row", "coverage_column"), self.coverage.gaps, {"units": "km"}),
        }
        attributes = {
            **self.frame.attributes(),
            "layers": json.dumps([asdict(layer) for layer in self.layers]),
            "z_of_data": self.z_of_data,
            "coverage": [*self.coverage.corner, self.coverage.spacing],
        }
        return xr.Dataset(variables, source_coordinates(self.sources), attributes)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        stored = dataset.attrs
        layers = tuple(
            Layer(**entry | {name: tuple(entry[name]) for name in ("first", "counts")})
            for entry in json.loads(stored["layers"])
        )
        x, y, spacing = map(float, stored["coverage"])
        basis = cls(
            body=body,
            frame=FlatFrame.from_attributes(stored, body),
            layers=layers,
            z_of_data=float(stored["z_of_data"]),
            region=from_attributes(Cap, dataset, "cap_"),
            coverage=Coverage(dataset["gap"].values, (x, y), spacing),
        )
        return basis, dataset["parameter"].values


def rms_per_amplitude(layer: Layer, z: float) -> float:
    """The rms vertical field at that height, over a wide layer of random parameters of 1 nT."""
    return (
        layer.spacing * float(vertical_variance(z - layer.z, z - layer.bottom) / (2 * np.pi)) ** 0.5
    )
