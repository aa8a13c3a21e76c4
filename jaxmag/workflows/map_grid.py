"""A model's field on a grid in map coordinates, level or draped over the ground."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.model import FieldModel, Model
from jaxmag.bases.survey import SurveyBasis
from jaxmag.errors import InputError
from jaxmag.geometry import projections
from jaxmag.geometry.bodies import Body, body_of_radius
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.surfaces import Surface
from jaxmag.inversion.survey.ground import terrain_heights
from jaxmag.memory import require_memory

# A regional model's extent on the map is found from this many points. With far fewer, the grid
# could miss its edges.
_OUTLINE_POINTS = 20_000
# If no spacing is given, the longer side has at least this many nodes, which makes a smooth map and
# a small file.
_USUAL_NODES = 400
# A default spacing is rounded down to one of these times a power of ten.
_STEPS = np.array([1, 2, 2.5, 5])


@dataclass(frozen=True)
class Drape:
    """A surface that lies `clearance_m` above a `terrain`, whose heights are in km."""

    terrain: Surface
    clearance_m: float

    def __post_init__(self) -> None:
        if not 0 <= self.clearance_m < np.inf:
            raise InputError(f"--clearance is in metres, from 0 up, and not {self.clearance_m:g}.")

    @property
    def edges(self) -> tuple[float, ...]:
        """West, east, south and north, in degrees."""
        return (*self.terrain.longitude[[0, -1]], *self.terrain.latitude[[0, -1]])


@dataclass(frozen=True)
class MapGrid:
    """The axes of a map, and the positions of its `nodes` as [y, x].

    `is_placed` is false for nodes at which the projection has no point on the globe. A draped
    map has a height for each node, which is NaN where the terrain has none.
    """

    crs: Any
    x: Array
    y: Array
    spacing: float
    height_m: float | Array
    nodes: Positions
    is_placed: Array


def plan_map(
    model: FieldModel,
    *,
    crs: Any,
    window: Any,
    spacing_m: float | None,
    spacing_degrees: float | None,
    height: float | Drape | None,
) -> MapGrid:
    """Lay out the grid of a map, choosing whatever is not given to suit the model.

    The window is in the units of `crs`, or of a survey's local metres, or else in degrees.
    """
    basis = model.basis if isinstance(model, Model) else None
    radius_km = model.reference_radius_km
    body = body_of_radius(radius_km)
    if spacing_m is not None and spacing_degrees is not None:
        raise InputError("Give --spacing in degrees or --spacing-m, not both.")
    if not 0 < next((s for s in (spacing_m, spacing_degrees) if s is not None), 1) < np.inf:
        raise InputError("The spacing must be above 0.")
    globe, edges = projections.geographic(body), None if window is None else _edges(window)
    system = None if crs is None else projections.reference_system(crs)
    is_regional = basis is not None and basis.cap is not None
    survey_crs = basis.map_system if isinstance(basis, SurveyBasis) else None
    if (
        system is None
        and spacing_degrees is None
        and survey_crs
        and projections.is_local(survey_crs)
    ):
        system = survey_crs
    whole = height.edges if isinstance(height, Drape) else (-180, 180, -90, 90)
    if system is None:
        outline = _outline(basis, body, whole) if edges is None else _filled(edges)
        is_metric = spacing_m is not None or is_regional and spacing_degrees is None
        system = (survey_crs or _usual_projection(body, outline)) if is_metric else globe
        edges = None if is_metric else edges
    elif edges is None:
        outline = _outline(basis, body, whole)
    elif system.is_geographic:
        _filled(edges)
    if (spacing_m if system.is_geographic else spacing_degrees) is not None:
        wanted = "--spacing, in degrees" if system.is_geographic else "--spacing-m"
        raise InputError(f"The system {system.name} needs {wanted}.")

    is_exact = edges is not None
    if edges is None:
        x, y = outline if system == globe else projections.transformed(globe, system, *outline)
        if np.isnan(x + y).all():
            raise InputError(f"The model lies outside the map of {system.name}.")
        edges = (np.nanmin(x), np.nanmax(x), np.nanmin(y), np.nanmax(y))
    unit_m = system.axis_info[0].unit_conversion_factor
    unit_m *= 1000 * radius_km if system.is_geographic else 1
    step = spacing_degrees or (spacing_m or 0) / unit_m or _usual_step(basis, edges, unit_m)
    nodes = ((edges[1] - edges[0]) / step + 1) * ((edges[3] - edges[2]) / step + 1)
    require_memory(700 * nodes, "This grid", "Use a wider spacing or a smaller window.")
    x, y = (_axis(edges[low_edge], edges[low_edge + 1], step, is_exact) for low_edge in (0, 2))

    longitude, latitude = projections.transformed(system, globe, *np.meshgrid(x, y))
    is_placed = np.abs(latitude) + 0 * longitude <= 90
    longitude, latitude = np.where(is_placed, longitude, 0), np.where(is_placed, latitude, 0)
    height_m: Any = _usual_height_m(basis) if height is None else height
    filled = height_m
    if isinstance(height, Drape):
        height_m = 1000 * terrain_heights(height.terrain, latitude, longitude) + height.clearance_m
        if np.isnan(height_m[is_placed]).all():
            spans = "longitudes {:.4f} to {:.4f} and latitudes {:.4f} to {:.4f}".format(*whole)
            raise InputError(
                f"--drape {height.terrain.name} has no height on this map. It spans {spans}."
            )
        filled = np.where(np.isnan(height_m), np.nanmedian(height_m), height_m)
    if not -0.6 < np.max(filled) / 1000 / radius_km < 14:
        raise InputError(f"A height of {np.max(filled):g} m is out of range.")
    latitude, radii = body.geocentric(latitude, np.asarray(filled / 1000))
    points = Positions(latitude=latitude, longitude=longitude, radius_km=radii)
    return MapGrid(system, x, y, float(step), height_m, points, is_placed)


def _usual_height_m(basis: Any) -> float:
    """In whole metres, or finer where a hundredth of the sources' depth is."""
    if not isinstance(basis, SurveyBasis):
        return 0
    decimals = max(int(np.ceil(-np.log10(10 * basis.finest_depth))), 0)
    return float(np.round(1000 * basis.map_height(), decimals))


def _edges(window: Any) -> tuple[float, ...]:
    try:
        west, east, south, north = map(
            float, window.split(":") if isinstance(window, str) else window
        )
    except (ValueError, TypeError):
        raise InputError(f"--window needs W:E:S:N, not {window!r}.") from None
    if not (-np.inf < west < east < np.inf and -np.inf < south < north < np.inf):
        raise InputError(f"--window {window}: west must be below east, and south below north.")
    return west, east, south, north


def _filled(edges: tuple[float, ...]) -> Array:
    """Longitudes and latitudes all over a window in degrees."""
    if max(np.abs(edges[:2])) > 360 or max(np.abs(edges[2:])) > 90:
        raise InputError("--window is not in degrees. For other units, give their --crs.")
    axes = (np.linspace(edges[low_edge], edges[low_edge + 1], 50) for low_edge in (0, 2))
    return np.reshape(np.meshgrid(*axes), (2, -1))


def _outline(basis: Any, body: Body, whole: tuple[float, ...]) -> Array:
    """Longitudes and geodetic latitudes all over the model, or over the `whole` if it is global."""
    if basis is None or basis.cap is None:
        return _filled(whole)
    if isinstance(basis, SurveyBasis):
        places = basis.covered_places(_OUTLINE_POINTS)
        points = basis.frame.positions(np.insert(places, 2, 0, axis=1))
    else:
        points = basis.cap.spiral(_OUTLINE_POINTS, 1.0)
    centre = (basis.cap.longitude + 180) % 360 - 180
    tangent = np.tan(np.radians(points.latitude)) / (1 - body.flattening) ** 2
    return np.stack(
        [(points.longitude - centre + 180) % 360 - 180 + centre, np.degrees(np.arctan(tangent))]
    )


def _usual_projection(body: Body, outline: Array) -> Any:
    units = Positions(latitude=outline[1], longitude=outline[0], radius_km=1).unit_vectors()
    centre = Positions.from_cartesian(units.mean(axis=0) + 1e-9)
    radius = np.degrees(np.arccos(np.clip((units @ centre.unit_vectors()).min(), -1, 1)))
    if radius > 100:
        raise InputError("A spacing in metres needs a --window or a --crs.")
    return projections.usual_projection(
        body, float(centre.longitude), float(centre.latitude), radius
    )


def _usual_step(basis: Any, edges: tuple[float, ...], unit_m: float) -> float:
    """A round number that resolves a survey's top layer, or gives some hundred nodes a side."""
    step = max(edges[1] - edges[0], edges[3] - edges[2]) / _USUAL_NODES
    if isinstance(basis, SurveyBasis):
        step = 500 * basis.finest_depth / unit_m
    rounds = _STEPS * 10 ** np.floor(np.log10(step))
    return float(rounds[rounds <= step * (1 + 1e-9)][-1])


def _axis(first: float, last: float, step: float, is_exact: bool) -> Array:
    """Return an axis that starts at `first` if `is_exact`, or else lies on multiples of `step`."""
    if is_exact:
        return first + step * np.arange(int((last - first) / step + 1e-6) + 1)
    return step * np.arange(np.floor(first / step + 1e-6), np.ceil(last / step - 1e-6) + 1)
