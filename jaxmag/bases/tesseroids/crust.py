"""A crust of tesseroids from boundary grids, and start models for its susceptibility."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import SPHERE, Body
from jaxmag.geometry.surfaces import Surface
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.memory import require_memory

GLOBE = (-180.0, 180.0, -90.0, 90.0)
# Baykiev et al.'s mean of the Hemant and Maus model over the continents, in SI.
CONTINENT_SUSCEPTIBILITY = 0.0154
# Their mean over the oceans, in SI.
OCEAN_SUSCEPTIBILITY = 0.0555
# With no map of the oceans, thinner crust counts as oceanic. The value lies between the usual
# thicknesses of oceanic and continental crust.
_THICKEST_OCEAN_KM = 15.0
# A floor on a column's thickness, so that dividing by it stays finite.
_THINNEST_KM = 0.01


def build_crust(
    boundaries: Sequence[Surface],
    inducing: GaussCoefficients,
    *,
    resolution: float = 2.0,
    window: tuple[float, float, float, float] = GLOBE,
    body: Body = SPHERE,
) -> Tesseroids:
    """Fill the space between boundaries with tesseroids.

    Args:
        boundaries: Heights in km above the body's surface, from the top down. They are averaged by
            area.
        inducing: The field that magnetises the cells.
        resolution: The cells' size in degrees.
        window: West, east, south and north in degrees.
        body: The planet.

    Returns:
        Cells [layer, latitude, longitude].

    Example:
        >>> axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
        >>> top, moho = (jm.Surface(**axes, values=np.full((2, 2), km)) for km in (0, -30))
        >>> crust = jm.build_crust([top, moho], jm.read_model("igrf", epoch=2020), resolution=45)
        >>> crust.shape
        (1, 4, 8)
    """
    west, east, south, north = window
    east += 360 * (east < west)
    counts = np.array([north - south, east - west]) / max(resolution, 1e-3)
    if len(boundaries) < 2 or counts.min() < 1 or np.abs(counts - np.round(counts)).max() > 1e-6:
        raise InputError(
            f"A crust needs two boundaries, and a resolution that divides {window}, not "
            f"{resolution}."
        )
    require_memory(1000 * counts.prod() * len(boundaries), "This crust", "Use larger cells.")
    parallels = np.linspace(south, north, round(counts[0]) + 1)
    meridians = np.linspace(west, east, round(counts[1]) + 1)
    heights = np.stack([surface.cell_means(parallels, meridians) for surface in boundaries])
    if np.abs(heights).max() > 500:
        raise InputError(f"A boundary reaches {np.abs(heights).max():g} km. Is it in metres?")
    crossed = (np.diff(heights, axis=0) > 1e-6).mean(axis=(1, 2))
    if crossed.max() > 0.05:
        raise InputError(
            f"{boundaries[int(crossed.argmax()) + 1].name} lies above the boundary before it in "
            f"{crossed.max():.0%} of the cells. Heights are positive up, so depths need a "
            "minus sign."
        )
    surface_km = body.surface_radius_km((parallels[1:] + parallels[:-1]) / 2)
    radii = np.minimum.accumulate(heights) + surface_km[:, None]
    return Tesseroids(
        west=meridians[:-1],
        east=meridians[1:],
        south=parallels[:-1, None],
        north=parallels[1:, None],
        top_radius_km=radii[:-1],
        bottom_radius_km=radii[1:],
        inducing=inducing,
        body=body,
    )


def grid_edges(crust: Tesseroids) -> tuple[Array, Array]:
    """The parallels and meridians of a crust [layer, latitude, longitude]."""
    if len(crust.shape) != 3:
        raise InputError("This needs a crust on a regular grid, as build_crust makes it.")
    edges = crust.edges.reshape(*crust.shape, 4)[0]
    return np.append(edges[:, 0, 2], edges[-1, 0, 3]), np.append(edges[0, :, 0], edges[0, -1, 1])


def column_thickness_km(crust: Tesseroids) -> Array:
    """For each cell, the thickness of all the layers at its place."""
    thickness = crust.thickness_km.reshape(crust.shape)
    if len(crust.shape) == 3:
        thickness = np.broadcast_to(thickness.sum(axis=0), crust.shape)
    return np.maximum(thickness.reshape(-1), _THINNEST_KM)


def start_from_grid(
    crust: Tesseroids, grid: Surface, *, integrated: bool = True
) -> Float[Array, " cell"]:
    """Make a start model from a map.

    Args:
        crust: From `build_crust`.
        grid: Susceptibility times thickness in SI km, or susceptibility.
        integrated: True for the first of these.

    Returns:
        Each cell's susceptibility in SI.

    Example:
        >>> axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
        >>> top, moho = (jm.Surface(**axes, values=np.full((2, 2), km)) for km in (0, -30))
        >>> crust = jm.build_crust([top, moho], jm.read_model("igrf", epoch=2020), resolution=45)
        >>> grid = jm.Surface(**axes, values=np.full((2, 2), 0.6))
        >>> print(jm.start_from_grid(crust, grid)[0].round(4))
        0.02
    """
    means = np.broadcast_to(grid.cell_means(*grid_edges(crust)), crust.shape).reshape(-1)
    return np.maximum(means / column_thickness_km(crust) if integrated else means, 0)


def start_from_means(crust: Tesseroids, oceans: Surface | None = None) -> Float[Array, " cell"]:
    """Make a start model with one susceptibility for continents and one for oceans.

    Args:
        crust: From `build_crust`.
        oceans: Values on oceanic crust and NaN elsewhere, as an age grid has. Without it, crust
            thinner than 15 km is oceanic.

    Returns:
        Each cell's susceptibility in SI.

    Example:
        >>> axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
        >>> top, moho = (jm.Surface(**axes, values=np.full((2, 2), km)) for km in (0, -30))
        >>> crust = jm.build_crust([top, moho], jm.read_model("igrf", epoch=2020), resolution=45)
        >>> print(jm.start_from_means(crust)[0])
        0.0154
    """
    is_ocean = column_thickness_km(crust) < _THICKEST_OCEAN_KM
    if oceans is not None:
        is_ocean = np.isfinite(oceans.nearest(crust.centres.latitude, crust.centres.longitude))
    return np.where(is_ocean, OCEAN_SUSCEPTIBILITY, CONTINENT_SUSCEPTIBILITY)


def integrated_susceptibility(model: Model) -> Surface:
    """A regular crust's susceptibility times thickness in km, summed over its layers."""
    crust = model.basis
    if not isinstance(crust, Tesseroids):
        raise InputError("This needs a tesseroid model.")
    parallels, meridians = grid_edges(crust)
    return Surface(
        latitude=(parallels[1:] + parallels[:-1]) / 2,
        longitude=(meridians[1:] + meridians[:-1]) / 2,
        values=(model.parameters * crust.thickness_km).reshape(crust.shape).sum(axis=0),
        name="the start model",
    )


def outside_of(model: Model, tile: Tesseroids) -> Model:
    """The model without the cells that a tile replaces. The tile must end on their edges."""
    crust = model.basis
    if not isinstance(crust, Tesseroids):
        raise InputError("A tile starts from a tesseroid model.")
    parallels, meridians = grid_edges(tile)
    centres = crust.centres
    inside = (centres.longitude - meridians[0]) % 360 < np.ptp(meridians)
    inside &= (centres.latitude > parallels[0]) & (centres.latitude < parallels[-1])
    replaced = crust.subset(inside).edges if inside.any() else np.zeros((1, 4))
    offsets = [replaced[:, 2].min() - parallels[0], replaced[:, 3].max() - parallels[-1]]
    offsets += [np.abs((replaced[:, i] - meridians[-i] + 180) % 360 - 180).min() for i in (0, 1)]
    if inside.all() or np.abs(offsets).max() > 1e-6:
        raise InputError(
            "The window must be part of the globe, and end on edges of the global model's cells."
        )
    return Model(crust.subset(~inside), np.asarray(model.parameters)[~inside])
