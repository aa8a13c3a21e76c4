"""Near-uniform and regular point sets on the sphere, as latitudes and longitudes in degrees."""

import numpy as np
import scipy

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.positions import Positions

# This many points lie about 5 km apart on the Earth. The limit turns a mistyped count into a
# message before it exhausts the memory.
LARGEST_GRID = 20_000_000


def equal_area_grid(count: int) -> tuple[Array, Array]:
    """Centres of Leopardi's (2006) recursive zonal partition into `count` equal areas."""
    if not 3 <= count <= LARGEST_GRID:
        raise InputError(f"An equal-area grid has 3 to {LARGEST_GRID:,} points, not {count:,}.")
    polar_cap = np.arccos(1 - 2 / count)
    collars = max(1, round((np.pi - 2 * polar_cap) / np.sqrt(4 * np.pi / count)))
    ideal_edges = np.linspace(polar_cap, np.pi - polar_cap, collars + 1)
    # Rounding the running total carries each collar's excess on to the next.
    cells_above = np.rint(count * (1 - np.cos(ideal_edges)) / 2).astype(int)
    edges = np.degrees(np.arcsin(1 - 2 * cells_above / count))
    sizes = np.diff(cells_above)
    latitudes, longitudes = [np.array([90.0])], [np.zeros(1)]
    turn = 0.0
    for size, following, latitude in zip(
        sizes, [*sizes[1:], 1], (edges[:-1] + edges[1:]) / 2, strict=True
    ):
        latitudes.append(np.full(size, latitude))
        longitudes.append(360 * ((np.arange(size) + 0.5) / size + turn))
        # Leopardi's twist keeps the points of neighbouring collars apart.
        turn += (1 / following - 1 / size + np.gcd(size, following) / (size * following)) / 2
    longitude = np.concatenate([*longitudes, [0.0]])
    return np.concatenate([*latitudes, [-90.0]]), (longitude + 180) % 360 - 180


def surface_grid(count: int, body: Body) -> Positions:
    """Equal-area points on the body's surface."""
    latitude, longitude = equal_area_grid(count)
    radius_km = body.surface_radius_km(latitude)
    return Positions(latitude=latitude, longitude=longitude, radius_km=radius_km)


def icosahedral_grid(level: int) -> tuple[Array, Array]:
    """Vertices and face centres of an icosahedron split `level` times: 30 * 4^level + 2 points."""
    if not 0 <= level <= 9:
        raise InputError(f"The icosahedral level must be from 0 to 9, not {level}.")
    ring = np.degrees(np.arctan(0.5))
    vertices = Positions(
        latitude=[90, *[ring, -ring] * 5, -90], longitude=[0, *range(0, 360, 36), 0], radius_km=1
    ).unit_vectors()
    faces = scipy.spatial.ConvexHull(vertices).simplices
    for _ in range(level):
        sides = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
        sides, side_index = np.unique(sides, axis=0, return_inverse=True)
        a, b, c = faces.T
        ab, bc, ca = (len(vertices) + side_index.reshape(-1, 3)).T
        middles = vertices[sides].sum(axis=1)
        vertices = np.vstack([vertices, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
        faces = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
    points = Positions.from_cartesian(np.vstack([vertices, vertices[faces].sum(axis=1)]))
    return points.latitude, points.longitude


def regular_axes(spacing: float) -> tuple[Array, Array]:
    """Latitudes from -90 to 90 and longitudes from -180 to 180, both ends included."""
    rows = 180 / spacing if spacing > 0 else 0
    if not 1 <= rows <= 18_000 or abs(rows - round(rows)) > 1e-3:
        raise InputError(f"The spacing must divide 180 degrees and be 0.01 or more, not {spacing}.")
    return np.linspace(-90, 90, round(rows) + 1), np.linspace(-180, 180, 2 * round(rows) + 1)
