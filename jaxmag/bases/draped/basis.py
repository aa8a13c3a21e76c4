"""Equivalent sources for a survey: vertical dipoles in layers that follow the ground.

The parameters have an independent Gaussian prior of variance 1. They are smoothed along the local
strike, and then scaled to the local amplitude of their layer, to give the dipoles' moments.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from jaxmag.arrays import Array, is_traced, namespace, total
from jaxmag.bases.basis import PAIR_SECONDS, MatrixFree, Parameters
from jaxmag.bases.draped.factor import DrapedRows
from jaxmag.bases.draped.sheets import Sheets
from jaxmag.bases.draped.strike import DEPTH_IN_SPACINGS, AlongStrike
from jaxmag.bases.gradients import with_tensor
from jaxmag.bases.layers.covariance import ends_of
from jaxmag.bases.multipoles.dipole_field import DipoleField, product_cost
from jaxmag.bases.multipoles.direct import DirectDipoles, pair_fields
from jaxmag.bases.multipoles.passes import card_pass_bytes
from jaxmag.bases.stored_fields import from_attributes, source_coordinates
from jaxmag.bases.survey import VIEW_ACCURACY, EquivalentSources
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.lattice import Lattice, cells_of, children, keys_of
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.stations import Stations, smooth_heights
from jaxmag.observations.data import Observations
from jaxmag.solvers.covariance.neighbours import conditioning_blocks
from jaxmag.solvers.covariance.scattered import ScatteredFactor
from jaxmag.solvers.linear.solver import Preconditioner
from jaxmag.solvers.operators import Chain, LinearOperator, Scaled

# The model's error is at most about this many times what the fast operator is planned for. It grows
# between the lines and from the total field to the components, and was measured at 2.
_AMPLIFICATION = 4.0
# Planning the fast operator takes about as long as this many of its products.
_PRODUCTS_PER_PLAN = 5
# A level map lies at least this many of their spacings above the sources, so that none shows.
_MAP_CLEARANCE = 1.25
# The highest source under the survey is sought at this many places.
_MAPPED_PLACES = 200_000
# The gradient's step, in depths of the top layer. Rounding and curvature then both err by 1e-6.
_GRADIENT_STEP = 3e-7
_STORED = {
    "z": ("km", "height in the flat frame"),
    "rms_nt": ("nT", "prior rms of the layer's vertical field"),
    "strike": ("radians", "from the frame's x toward its y"),
    "alignment": ("1", "share of the variance that is elongated along the strike"),
}


class _Dipoles(eqx.Module):
    """From one number for each source to its `moments` [source, axis] times that."""

    moments: Array

    def mv(self, sizes: Array) -> Array:
        return self.moments * sizes[:, None]

    def rmv(self, vectors: Array) -> Array:
        return total(self.moments[:, axis] * vectors[:, axis] for axis in range(3))


class _Components(eqx.Module):
    """From the frame's axes to each point's own `directions` [point, component, axis]."""

    directions: Array

    def mv(self, field: Array) -> Array:
        return total(self.directions[:, :, axis] * field[:, axis, None] for axis in range(3))

    def rmv(self, values: Array) -> Array:
        return total(self.directions[:, k] * values[:, k, None] for k in range(values.shape[1]))


class _Gradient(eqx.Module):
    """`with_tensor` of a `DrapedLayers.operator`, whose plan serves the shifted points too."""

    field: Chain
    step_km: Array

    def mv(self, parameters: Array) -> Array:
        *to_moments, sums, components = self.field.steps
        shifts = self.step_km * np.eye(3, k=-1)
        here, *beside = sums.shifted(Chain(*to_moments).mv(parameters), shifts)  # type: ignore[attr-defined]
        first, second = ((there - here) / self.step_km for there in beside)
        return with_tensor(here, first, second, components.directions)  # type: ignore[attr-defined]


class DrapedLayers(EquivalentSources):
    """The basis of a survey whose prior varies from place to place.

    The model holds above the sources and within `region`, and the `stations` say where the data
    are. The last three fields follow from the others, and are along the frame's axes.
    """

    body: Body = eqx.field(static=True)
    frame: FlatFrame = eqx.field(static=True)
    region: Cap = eqx.field(static=True)
    z_of_data: float = eqx.field(static=True)
    sheets: Sheets
    stations: Stations
    source_places: Array
    dipoles: _Dipoles
    smoothing: AlongStrike
    stored_name: ClassVar[str] = "draped layers"
    _points_per_gradient: ClassVar[int] = 1_000_000

    def __init__(self, frame: FlatFrame, region: Cap, sheets: Sheets, stations: Stations) -> None:
        self.body, self.frame, self.region = frame.body, frame, region
        self.sheets, self.stations = sheets, stations
        self.z_of_data, places = float(np.median(stations.places[:, 2])), sheets.places()
        self.source_places = frame.positions(places).cartesian() @ frame.axes.T
        upward = self.source_places / np.linalg.norm(self.source_places, axis=1, keepdims=True)
        self.dipoles = _Dipoles(upward * (sheets.moments() / frame.scale(places) ** 3)[:, None])
        self.smoothing = AlongStrike.planned(sheets.lattice, sheets.strike, sheets.alignment)

    @property
    def size(self) -> int:
        return self.sheets.lattice.size

    @property
    def sources(self) -> Positions:
        return Positions.from_cartesian(self.source_places @ self.frame.axes)

    @property
    def finest_depth(self) -> float:
        return float(self.sheets.depths[self.sheets.lattice.levels[0]])

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        places, along = self._places(points), self._turned(points.to_cartesian(along))
        fields = pair_fields(places, self.source_places, self.dipoles.moments)
        rows = total(field * along[:, axis, None] for axis, field in enumerate(fields))
        return jax.vmap(self.smoothing.rmv)(rows)

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        places, xp = self._places(points), namespace(points)
        local = xp.stack([points.to_local(axis[None]) for axis in self.frame.axes], axis=-1)
        # Lengths from the middle of the survey keep their digits in float32.
        middle = self.source_places[0]
        sums: LinearOperator = DirectDipoles(
            self.source_places - middle[None], places - middle[None]
        )
        if method == "fast":
            sums = DipoleField.planned(self.source_places, places, tolerance)
        components = _Components(local[:, :1] if radial else local)
        return Chain(self.smoothing, self.dipoles, sums, components)

    def _gradient(self, points: Positions, uses: int, tolerance: float) -> Any:
        field: Any = self.operator(points, self.quicker_method(points, 3 * uses), tolerance)
        return _Gradient(field, np.array(_GRADIENT_STEP * self.finest_depth))

    def _resolving_nodes(self, wanted: Positions) -> tuple[Positions, Array]:
        """Over every other one of the highest sources, at their usual depth below the data.

        Where those are coarse, the nodes are still as close as the lines, so that they reach to the
        survey's edge.
        """
        sheets, is_top = self.sheets, self.sheets.lattice.is_finest()
        surface, lattice = sheets.places(), sheets.lattice
        surface[:, 2] += DEPTH_IN_SPACINGS * lattice.spacings * lattice.secants(sheets.z)
        nodes, found = Lattice(lattice.keys[is_top], lattice.spacing), []
        while nodes.size:
            distance, station = self.stations.nearest(nodes.places())
            lines = self.stations.spacings[station]
            is_near = distance < nodes.spacings + 2 * lines
            is_coarse = (nodes.spacings > lines) & (nodes.levels > 0)
            is_kept = is_near & ~is_coarse & (cells_of(nodes.keys).sum(axis=1) % 2 == 0)
            found.append(nodes.keys[is_kept])
            nodes = Lattice(children(nodes.keys[is_near & is_coarse]), lattice.spacing)
        nodes = Lattice(np.sort(np.concatenate(found)), lattice.spacing)
        nodes = Lattice(nodes.keys[self._is_surveyed(nodes.places())], lattice.spacing)
        places = nodes.places()
        heights = surface[sheets.top_under(places), 2]
        is_between = lattice.find(nodes.keys) < 0
        heights[is_between] = smooth_heights(surface[is_top], places[is_between])
        return self.frame.positions(np.column_stack([places, heights])), nodes.spacings

    def _places(self, points: Positions) -> Array:
        """Along the frame's axes. Points under the floor are raised to it, unless traced."""
        cartesian = points.cartesian()
        if not is_traced(self, points):
            flat = self.frame.places(points)
            if (is_low := flat[:, 2] < (floor := self.floor(flat))).any():
                cartesian, flat[:, 2] = np.array(cartesian), floor
                cartesian[is_low] = self.frame.positions(flat[is_low]).cartesian()
        return self._turned(cartesian)

    def _leeway(self, places: Array) -> Array:
        """A line that the fit has not seen may lie in a valley between the others."""
        return self.stations.spacings[self.stations.nearest(places)[1]]

    def _turned(self, vectors: Array) -> Array:
        return total(vectors[:, k, None] * self.frame.axes[None, :, k] for k in range(3))

    def _product_cost(
        self, points: Positions, method: MatrixFree, accuracy: float
    ) -> tuple[float, float]:
        # Planning and the preconditioner hold this much for each point and each source.
        fixed_bytes = 2500 * points.size + 500 * self.size
        if method == "direct":
            return 2 * PAIR_SECONDS * points.size * self.size, fixed_bytes
        seconds, planned = product_cost(points.size + self.size, accuracy)
        return seconds, fixed_bytes + planned

    def _card_bytes(self, points: Positions, method: MatrixFree, accuracy: float) -> float:
        count = points.size + self.size
        return product_cost(count, accuracy)[1] + 500 * count + card_pass_bytes(count)

    def _amplification(self, sigma: Array, strength: float) -> float:
        return _AMPLIFICATION / min(strength, 1) ** 0.5

    def _identifying(self) -> list[Array]:
        """The prior comes from a search, which magnifies the rounding of each processor."""
        return [cells_of(self.sheets.lattice.keys), self.sheets.z]

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        direct, fast = (self._product_cost(points, way, 1e-5)[0] for way in ("direct", "fast"))
        return "fast" if (uses + _PRODUCTS_PER_PLAN) * fast < uses * direct else "direct"

    def view(self) -> LinearOperator:
        """B_r over the prior's local rms, so that quiet ground converges as loud ground does."""
        places = self._view_places()
        field = self.operator(self.frame.positions(places), "fast", VIEW_ACCURACY, radial=True)
        rms = np.sqrt(self.sheets.variances_at(places).sum(axis=0))
        return Chain(field, Scaled((np.median(rms) / rms)[:, None]))

    def covered_places(self, most: int) -> Array:
        return self.stations.covered_places(most)

    def flight_heights(self, places: Array) -> Array:
        heights = self.stations.flight_heights(places)
        # Beside the lines the two surfaces are guesses, and the sources' guess may be the higher.
        return np.maximum(heights, self.floor(places) + self.finest_depth / 8)

    def floor(self, places: Array) -> Array:
        return self.sheets.floor(places)

    def map_height(self) -> float:
        top = self.sheets.top_under(self.covered_places(_MAPPED_PLACES))
        clear = self.sheets.z + _MAP_CLEARANCE * self.sheets.lattice.spacings
        return max(self.z_of_data, float(clear[top].max()))

    def local_prior(self, places: Array) -> dict[str, Array]:
        """`amplitude_nt` and `depth_km` are those of the field's detail.

        `strike` is in radians from x toward y, and `alignment` is the elongated share.
        """
        sheets, under = self.sheets, self.sheets.under(places)
        variances, depths = sheets.variances_at(places), sheets.depths[:, None]
        shares = variances / depths**2 / np.sum(variances / depths**2, axis=0)
        alignment = shares * sheets.alignment[under]
        spacings = self.stations.spacings[self.stations.nearest(places)[1]]
        # Deep layers are strong but smooth, and must not make a quiet basin look loud.
        of_detail = variances / (1 + (depths / spacings) ** 4)
        return {
            "amplitude_nt": np.sqrt(of_detail.sum(axis=0)),
            "depth_km": np.exp(np.sum(shares * np.log(depths), axis=0)),
            "strike": np.angle(np.sum(alignment * np.exp(2j * sheets.strike[under]), axis=0)) / 2,
            "alignment": alignment.sum(axis=0),
        }

    def _is_surveyed(self, places: Array) -> Array:
        return self.stations.surround(places)

    def is_near_data(self, points: Positions) -> Bool[Array, "*point"]:
        return self.stations.are_near(self.frame.places(points.flatten())).reshape(points.shape)

    def layer_table(self) -> pd.DataFrame:
        lattice = self.sheets.lattice
        layers = pd.Series(self.sheets.rms_nt).groupby(lattice.levels)
        spacing = lattice.spacing * 2.0 ** layers.size().index.to_numpy()
        columns = {"depth_km": self.sheets.depths[layers.size().index], "spacing_km": spacing}
        return pd.DataFrame(columns | {"sources": layers.size(), "field_rms_nt": layers.median()})

    def penalty_weights(self) -> Parameters:
        return np.ones(self.size)

    def preconditioner(
        self, data: Observations, weights: Float[Array, " datum"], surface: Positions | None
    ) -> Preconditioner:
        ends = ends_of(data, self.frame)
        members = conditioning_blocks(ends[:, 0, :3], data.record).members
        return ScatteredFactor(DrapedRows.of(self.sheets, ends, members), members)

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        lattice, stations = self.sheets.lattice, self.stations
        variables = {
            "parameter": ("source", parameters, {"units": "1"}),
            "layer": ("source", lattice.levels.astype(np.int8)),
            "cell": (("source", "cell_axis"), cells_of(lattice.keys).astype(np.int32)),
            "station": (("stations", "station_axis"), stations.places, {"units": "km"}),
            "line_spacing": ("stations", stations.spacings, {"units": "km"}),
        }
        for name, (unit, words) in _STORED.items():
            variables[name] = (
                "source",
                getattr(self.sheets, name),
                {"units": unit, "comment": words},
            )
        attributes = self.frame.attributes() | {"finest_spacing_km": lattice.spacing}
        return xr.Dataset(variables, source_coordinates(self.sources), attributes)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        keys = keys_of(dataset["layer"].values, dataset["cell"].values.astype(np.int64))
        lattice = Lattice(keys, float(dataset.attrs["finest_spacing_km"]))
        basis = cls(
            FlatFrame.from_attributes(dataset.attrs, body),
            from_attributes(Cap, dataset, "cap_"),
            Sheets(lattice, *(dataset[name].values for name in _STORED)),
            Stations(dataset["station"].values, dataset["line_spacing"].values),
        )
        return basis, dataset["parameter"].values
