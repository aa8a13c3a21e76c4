"""What the bases of surveys have in common: sources under the data, placed in a flat frame."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmag.arrays import Array
from jaxmag.bases.basis import REACH_IN_RADIANS, Basis
from jaxmag.errors import InputError
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.flat_frame import FlatFrame
from jaxmag.geometry.positions import Positions
from jaxmag.solvers.linear.data_space import DataSpace
from jaxmag.solvers.linear.solver import LinearSolver
from jaxmag.solvers.operators import LinearOperator

# The most places at which `view` takes B_r. Too few miss the solver's error in narrow anomalies,
# and more slow each check of convergence.
_VIEW_POINTS = 20_000
# The relative error of that B_r. It only measures a distance, so a rough operator serves.
VIEW_ACCURACY = 0.05
# The shortest waves of the top layer that matter have this many radians to the height above it.
_RADIANS_PER_HEIGHT = 4.0


class SurveyBasis(Basis):
    """The model holds above the sources and within `region`. Places are in km in the `frame`.

    The data's typical height there is `z_of_data`.
    """

    frame: eqx.AbstractVar[FlatFrame]
    region: eqx.AbstractVar[Cap]
    z_of_data: eqx.AbstractVar[float]
    has_fast_path: ClassVar[bool] = True
    #: The fast operator's error in tables and grids. Each further digit needs a much larger plan.
    field_tolerance: ClassVar[float] = 1e-5
    _linear_solver: ClassVar[type[LinearSolver]] = DataSpace

    @property
    @abstractmethod
    def sources(self) -> Positions:
        """Where they are, one for each parameter."""

    @property
    @abstractmethod
    def finest_depth(self) -> float:
        """How far the top layer lies below the data, which sets the finest detail."""

    @abstractmethod
    def covered_places(self, most: int) -> Array:
        """A sample [point, 2] of the ground that the data cover."""

    @abstractmethod
    def flight_heights(self, places: Array) -> Array:
        """The survey's own height at places [point, 2], at which its field is mapped."""

    @abstractmethod
    def floor(self, places: Array) -> Array:
        """The least height at which the model holds, at places [point, 2 or 3]."""

    @abstractmethod
    def is_near_data(self, points: Positions) -> Bool[Array, "*point"]:
        """The higher a point is above the data, the further beside them it may lie."""

    def map_height(self) -> float:
        """Of a level map: the data's typical one, or the least that clears all the sources well."""
        return self.z_of_data

    def local_prior(self, places: Array) -> dict[str, Array]:
        """At places [point, 2]: whatever varies of the prior. It is empty if nothing does."""
        return {}

    @property
    def map_system(self) -> Any:
        """The pyproj map that results are given on, if the survey has one of its own."""
        if not self.frame.local_map:
            return None
        # pyproj is slow to load.
        from jaxmag.geometry.projections import reference_system

        return reference_system(self.frame.local_map)

    @property
    def stated_core(self) -> Any:
        """What stands in for the core model, if the survey came with a field of its own."""
        return None

    @property
    def cap(self) -> Cap:
        return self.region

    @property
    def locations(self) -> Positions:
        return self.sources

    def _spent_freedom(self, estimate: float | None) -> float:
        """A survey's sigmas cover its roughest places, so most residuals may be far smaller."""
        return np.inf

    def _site_reach_km(self, points: Positions) -> Array:
        places = self.frame.places(points)
        height = np.maximum(places[:, 2] - self.floor(places), 0) + self.finest_depth / 2
        return REACH_IN_RADIANS * height / _RADIANS_PER_HEIGHT

    def _resolving_nodes(self, wanted: Positions) -> tuple[Positions, Array]:
        """An even grid on the flight surface, which is lowered if the `wanted` points need that."""
        covered, spacing = self.covered_places(_VIEW_POINTS), self.finest_depth / 2
        axes = (np.arange(a.min(), a.max() + spacing, spacing) for a in covered.T)
        places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        places = places[self._is_surveyed(places)]
        points = self.frame.places(wanted)
        drop = max(np.max(self.flight_heights(points[:, :2]) - points[:, 2]) - spacing, 0)
        flown = self.flight_heights(places)
        heights = np.minimum(flown, np.maximum(flown - drop, self.floor(places) + spacing / 2))
        nodes = self.frame.positions(np.column_stack([places, heights]))
        return nodes, np.full(nodes.size, spacing)

    @abstractmethod
    def _is_surveyed(self, places: Array) -> Array:
        """Whether places [point, 2] lie on or between the lines."""

    def _quicker_settings(self) -> str:
        return "a larger --depth or --thinning"

    def view(self) -> LinearOperator:
        points = self.frame.positions(self._view_places())
        return self.operator(points, "fast", VIEW_ACCURACY, radial=True)

    def _leeway(self, places: Array) -> Array | float:
        """How far under the floor a place may be, and still be given the field at the floor."""
        return 0.0

    def _view_places(self) -> Array:
        places = self.covered_places(_VIEW_POINTS)
        return np.column_stack([places, self.flight_heights(places)])

    def covers(self, points: Positions) -> Bool[Array, "*point"]:
        places = self.frame.places(points.flatten())
        return (places[:, 2] >= self.floor(places)).reshape(points.shape) & super().covers(points)

    def check_points(self, points: Positions) -> None:
        places = self.frame.places(points.flatten())
        floor = self.floor(places)
        if not self.region.contains(points.latitude, points.longitude).all():
            super().check_points(points)
        if (is_low := places[:, 2] < floor - self._leeway(places)).any():
            worst = np.argmin(np.where(is_low, places[:, 2] - floor, np.inf))
            raise InputError(
                f"{is_low.sum():,} of {points.size:,} points are not above the sources. The lowest "
                f"is at a height of {1000 * places[worst, 2]:,.0f} m, and the model holds from "
                f"{1000 * floor[worst]:,.0f} m up. Heights are above the ellipsoid."
            )

    def extent(self) -> str:
        floor = 1000 * self.floor(self.covered_places(_VIEW_POINTS))
        least, most = f"{floor.min():,.0f}", f"{floor.max():,.0f}"
        heights = least if least == most else f"between {least} and {most}"
        return f"{super().extent()}, from {heights} m above the ellipsoid"


class EquivalentSources(SurveyBasis):
    """Layers of sources that stand for the field, and not for the rocks."""

    @abstractmethod
    def layer_table(self) -> pd.DataFrame:
        """For each layer: depth_km, spacing_km, sources, and the prior's field_rms_nt."""
