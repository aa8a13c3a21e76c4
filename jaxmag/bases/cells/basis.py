"""Magnetised cells under the ground of a survey, with a regional field beside them."""

from dataclasses import replace
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from jaxmag.arrays import Array, einsum, map_blocks, require_concrete
from jaxmag.bases.basis import REACH_IN_RADIANS, MatrixFree, Parameters
from jaxmag.bases.cells import stored
from jaxmag.bases.cells.fast import FINEST, fast_operator, needed_bytes
from jaxmag.bases.cells.inducing import InducingField
from jaxmag.bases.cells.mesh import IntoBox, Mesh
from jaxmag.bases.cells.prisms import ExactPrisms
from jaxmag.bases.cells.regional import REGIONAL_TERMS, regional_design
from jaxmag.bases.cells.smoothing import Smoothing
from jaxmag.bases.gradients import (
    RADIANS_PER_CLEARANCE,
    STEPS,
    CentralDifferences,
    Gradient,
    step_in_radians,
)
from jaxmag.bases.survey import SurveyBasis
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.map_frame import MapFrame
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.stations import Stations
from jaxmag.solvers.linear.extra_terms import WithTerms
from jaxmag.solvers.operators import Chain, Identity, InPrecision, LinearOperator

#: mu0, in nT for each A/m.
NT_PER_A_M = 400 * np.pi
#: The model holds from this share of a cell's height above them, since at an edge it is infinite.
LEAST_CLEARANCE = 0.05
# The model holds to this many times the reach of its mesh and data, and at least half a degree.
_REGION = 1.3
# The time that the exact field of one cell at one point takes on two cores.
_PRISM_SECONDS = 4e-8
# A fast product's time for each cell of the box and each component, on two cores.
_CELL_SECONDS = 5e-8
# And for each point.
_POINT_SECONDS = 4e-7
# Planning takes as long as the exact fields of this many cells at each point,
_CELLS_PER_PLANNED_POINT = 1500
# and this many seconds more to compile.
_PLANNING_SECONDS = 2.0
# The solver keeps about this many bytes for each parameter.
_SOLVER_BYTES = 350
# A card holds about this share of the host's peak, which has copies for planning and checkpoints.
_SHARE_ON_A_CARD = 0.58
# The model's error is at most about this many times what the fast operator is planned for.
_AMPLIFICATION = 4.0


def inversion_bytes(shape: tuple[int, ...], components: int, data: int, accuracy: float) -> float:
    """Roughly the peak memory of an inversion for a box of this shape."""
    of_operator = needed_bytes(shape, components, data, max(accuracy, FINEST))
    return of_operator + _SOLVER_BYTES * components * float(np.prod(shape))


def coverage_of(
    mesh: Mesh, map_frame: MapFrame, points: Positions, spacing_m: float
) -> tuple[FlatFrame, Cap, Stations]:
    """The frame, the region and the stations of a mesh that is seen from these points."""
    frame = FlatFrame.around(points, map_frame.body)
    corners = np.stack(np.meshgrid(*mesh.corners.T), axis=-1).reshape(-1, 3)
    outline = Positions.concatenate([map_frame.positions(corners), points])
    region = Cap(latitude=frame.latitude, longitude=frame.longitude, half_angle=0.5)
    reach = _REGION * float(region.distance(outline.latitude, outline.longitude).max())
    region = replace(region, half_angle=max(reach, region.half_angle))
    return frame, region, Stations.of(frame.places(points), np.full(points.size, spacing_m / 1000))


class _ByCell(eqx.Module):
    components: int = eqx.field(static=True)

    def mv(self, parameters: Array) -> Array:
        return parameters.reshape(-1, self.components)

    def rmv(self, values: Array) -> Array:
        return values.reshape(-1)


class _Terms(eqx.Module):
    """`design` is [point, channel, term]."""

    design: Array

    def mv(self, terms: Array) -> Array:
        return einsum("pct,t->pc", self.design, terms)

    def rmv(self, values: Array) -> Array:
        return einsum("pct,pc->t", self.design, values)


class Cells(SurveyBasis):
    """Uniformly magnetised prisms, on a mesh in the coordinates of `map_frame`.

    Each cell has a susceptibility in SI or, if it `is_vector`, a magnetisation in A/m along the
    map's three axes. `cell_values` makes those of the parameters, by a mean over `smoothing_m`
    metres. If it `has_regional`, that field's terms are the last parameters.
    """

    mesh: Mesh
    stations: Stations
    map_frame: MapFrame = eqx.field(static=True)
    frame: FlatFrame = eqx.field(static=True)
    region: Cap = eqx.field(static=True)
    inducing: InducingField | None = eqx.field(static=True)
    is_vector: bool = eqx.field(static=True)
    has_regional: bool = eqx.field(static=True)
    smoothing_m: float = eqx.field(static=True)
    body: Body = eqx.field(static=True)
    z_of_data: float = eqx.field(static=True)
    stored_name: ClassVar[str] = "cells"
    plans_on_host: ClassVar[bool] = True
    field_tolerance: ClassVar[float] = 1e-4
    _viewed: ClassVar[str] = "model"
    # The exact field of prisms is a difference of far larger terms.
    _direct_error: ClassVar[float] = 1e-9
    _points_per_gradient: ClassVar[int] = 20_000

    def __init__(
        self,
        mesh: Mesh,
        map_frame: MapFrame,
        coverage: tuple[FlatFrame, Cap, Stations],
        inducing: InducingField | None,
        *,
        is_vector: bool,
        has_regional: bool = False,
        smoothing_m: float = 0.0,
    ) -> None:
        """`coverage` is what `coverage_of` gives."""
        self.mesh, self.map_frame, self.inducing = mesh, map_frame, inducing
        self.frame, self.region, self.stations = coverage
        self.is_vector, self.has_regional, self.smoothing_m = is_vector, has_regional, smoothing_m
        self.body, self.z_of_data = map_frame.body, float(np.median(self.stations.places[:, 2]))

    @property
    def components(self) -> int:
        return 3 if self.is_vector else 1

    @property
    def regional_terms(self) -> int:
        return REGIONAL_TERMS * self.has_regional

    @property
    def size(self) -> int:
        return self.mesh.size * self.components + self.regional_terms

    @property
    def units(self) -> Array:
        """mu0 times the magnetisation of a value of 1, in nT as [component, axis]."""
        if self.is_vector:
            return NT_PER_A_M * np.eye(3)
        assert self.inducing is not None
        return self.inducing.vector[None]

    @property
    def sources(self) -> Positions:
        places = np.repeat(self.mesh.places(), self.components, axis=0)
        middle = np.tile(self.mesh.corners.mean(axis=0), (self.regional_terms, 1))
        return self.map_frame.positions(np.vstack([places, middle]))

    @property
    def finest_depth(self) -> float:
        """A map then gets about one node for each cell."""
        return 2 * float(self.mesh.widths[:2].min()) / 1000

    @property
    def map_system(self) -> Any:
        return self.map_frame.system

    @property
    def stated_core(self) -> Any:
        return self.inducing if self.inducing and self.inducing.is_stated else None

    def cell_values(self, parameters: Parameters) -> Float[Array, "cell component"]:
        """The susceptibility or magnetisation of each of `mesh.places()`. It is differentiable."""
        values = parameters[: self.size - self.regional_terms].reshape(-1, self.components)
        if not self.smoothing_m:
            return values
        into_box = IntoBox.of(self.mesh)
        return _smoothed(into_box, Smoothing.planned(self.mesh, self.smoothing_m), values)

    def design(
        self, points: Positions, along: Float[Array, "point 3"]
    ) -> Float[Array, "point parameter"]:
        places, directions = self.placed(points, along[:, None])
        exact = ExactPrisms(self.mesh.edges, self.units, places, directions)
        rows = _exact_rows(self._into_box(), exact)
        if not self.has_regional:
            return rows
        return jnp.hstack([rows, regional_design(self.mesh, places, directions)[:, 0]])

    def operator(
        self, points: Positions, method: MatrixFree, tolerance: float, *, radial: bool = False
    ) -> LinearOperator:
        along = np.eye(1 if radial else 3, 3)[None]
        return self.operator_along(*self.placed(points, along), method, tolerance)

    def operator_along(
        self, places: Array, directions: Array, method: str, tolerance: float
    ) -> LinearOperator:
        """From the parameters to [point, channel], for what `placed` gives."""
        field: LinearOperator
        if method == "fast" and tolerance >= FINEST and self.mesh.is_even:
            field = fast_operator(self.mesh, self.units, places, directions, tolerance)
        else:
            # The corners' terms are far larger than their differences, so they need every digit.
            exact = ExactPrisms(self.mesh.edges, self.units, places, directions)
            field = InPrecision(exact, np.float64)
        field = Chain(self._into_box(), field)
        if not self.has_regional:
            return field
        regional = _Terms(regional_design(self.mesh, places, directions))
        return WithTerms(field, regional, REGIONAL_TERMS)

    def _gradient(self, points: Positions, uses: int, tolerance: float) -> Gradient:
        """The steps are taken on the map, once the points are clear of the ground."""
        places, axes = self.placed(points, np.eye(3)[None])
        method = self.quicker_method(points, len(STEPS) * uses)
        clearance = places[:, 2] - self._floor_m(places) + LEAST_CLEARANCE * self.mesh.widths[2]
        radians = step_in_radians(tolerance if method == "fast" else self._direct_error)
        steps = radians * clearance / RADIANS_PER_CLEARANCE
        around = (places + np.pad(STEPS, ((0, 0), (0, 1)))[:, None] * steps[:, None]).reshape(-1, 3)
        along = np.broadcast_to(np.eye(3), (len(around), 3, 3))
        field = self.operator_along(around, along, method, tolerance)
        return Gradient(field, CentralDifferences(steps / 1000, axes))

    def _at_the_pole(self, models: Array) -> "tuple[Cells, Array] | None":
        """The regional field has no rocks in the mesh, so it is left out."""
        if self.is_vector or self.inducing is None:
            return None
        downward = replace(self.inducing, inclination=90.0)
        upright = Cells(
            self.mesh, self.map_frame, (self.frame, self.region, self.stations), downward,
            is_vector=False, smoothing_m=self.smoothing_m,
        )  # fmt: skip
        return upright, models[:, : upright.size]

    def placed(self, points: Positions, along: Array) -> tuple[Array, Array]:
        """The points' places, and the local vectors `along` [point, channel, 3] on the map's axes.

        Points under the floor are raised to it.
        """
        remedy = "Keep the model's basis and the points fixed, or move sites through an Inversion."
        require_concrete("The field of cells", remedy, self, points)
        places = self.map_frame.places(points)
        places[:, 2] = np.maximum(places[:, 2], self._floor_m(places))
        return places, along @ self.map_frame.local_axes(points)

    def _into_box(self) -> LinearOperator:
        steps: list[LinearOperator] = [_ByCell(self.components), IntoBox.of(self.mesh)]
        if self.smoothing_m:
            steps.append(Smoothing.planned(self.mesh, self.smoothing_m))
        return Chain(*steps)

    def _floor_m(self, places: Array) -> Array:
        """Beside the mesh, the model holds as far down as its bottom."""
        index, is_inside = self.mesh.indices(places[:, :2])
        tops = np.where(is_inside, self.mesh.tops()[index], self.mesh.edges[2][0])
        return tops + LEAST_CLEARANCE * self.mesh.widths[2]

    def floor(self, places: Array) -> Array:
        heights = places[:, 2] if places.shape[1] > 2 else np.full(len(places), self.z_of_data)
        mapped = self.map_frame.places(
            self.frame.positions(np.column_stack([places[:, :2], heights]))
        )
        return heights + (self._floor_m(mapped) - mapped[:, 2]) / 1000

    def _leeway(self, places: Array) -> float:
        """The cells make steps of the ground, so a place just above it may lie in one."""
        return float(self.mesh.widths.max()) / 1000

    def _site_reach_km(self, points: Positions) -> Array:
        places = self.frame.places(points)
        height = places[:, 2] - self.floor(places) + LEAST_CLEARANCE * self.mesh.widths[2] / 1000
        # Beside a step of the ground, the nearest cell may be closer than the one below.
        return REACH_IN_RADIANS * np.maximum(height, 0) / 6

    def covered_places(self, most: int) -> Array:
        return self.stations.covered_places(most)

    def flight_heights(self, places: Array) -> Array:
        clear = self.floor(places) + self.mesh.widths[2] / 2000
        return np.maximum(self.stations.flight_heights(places), clear)

    def map_height(self) -> float:
        clear = self.mesh.tops().max() + self.mesh.widths[2] / 2
        return max(self.z_of_data, float(clear) / 1000)

    def _is_surveyed(self, places: Array) -> Array:
        return self.stations.surround(places)

    def is_near_data(self, points: Positions) -> Bool[Array, "*point"]:
        return self.stations.are_near(self.frame.places(points.flatten())).reshape(points.shape)

    def view(self) -> LinearOperator:
        """The cells themselves, which converge more slowly than their field does."""
        return WithTerms(Identity(), None, REGIONAL_TERMS) if self.has_regional else Identity()

    def preconditioner(self, data: Any, weights: Array, surface: Positions | None) -> NoReturn:
        raise InputError("Cells are inverted by invert_magnetization, or through jm.operator.")

    def _product_cost(
        self, points: Positions, method: MatrixFree, accuracy: float
    ) -> tuple[float, float]:
        box = float(np.prod(self.mesh.shape))
        if method == "direct" or not self.mesh.is_even:
            return _PRISM_SECONDS * points.size * box, _SOLVER_BYTES * self.size
        seconds = self.components * (_CELL_SECONDS * box + _POINT_SECONDS * points.size)
        return 2 * seconds, inversion_bytes(self.mesh.shape, self.components, points.size, accuracy)

    def _card_bytes(self, points: Positions, method: MatrixFree, accuracy: float) -> float:
        return _SHARE_ON_A_CARD * self._product_cost(points, method, accuracy)[1]

    def quicker_method(self, points: Positions, uses: int) -> MatrixFree:
        planning = _PLANNING_SECONDS + _PRISM_SECONDS * _CELLS_PER_PLANNED_POINT * points.size
        direct = uses * self._product_cost(points, "direct", 0.0)[0]
        return "fast" if self.mesh.is_even and planning < direct else "direct"

    def _amplification(self, sigma: Array, strength: float) -> float:
        return _AMPLIFICATION

    def _identifying(self) -> list[Any]:
        return [self.mesh, self.units, self.smoothing_m]

    def _quicker_settings(self) -> str:
        return "a larger --cell, or a smaller --bottom"

    def to_dataset(self, parameters: Parameters) -> xr.Dataset:
        return stored.to_dataset(self, parameters)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, body: Body) -> tuple[Self, Parameters]:
        fields, parameters = stored.from_dataset(dataset, body)
        return cls(**fields), parameters


@filter_jit
def _smoothed(into_box: IntoBox, smoothing: Smoothing, values: Array) -> Array:
    return into_box.rmv(smoothing.mv(into_box.mv(values)))


@filter_jit
def _exact_rows(into_box: LinearOperator, exact: ExactPrisms) -> Array:
    def block(places: Array, along: Array) -> Array:
        return jax.vmap(into_box.rmv)(exact.rows(places, along)[:, 0])

    return map_blocks(block, exact.block_size, exact.places, exact.along)
