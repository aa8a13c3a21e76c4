"""Simulated surveys over induced dipoles, from the dipole's formula alone."""

from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
import ppigrf
import pyproj
from numpy.polynomial.polynomial import polyvander2d

_TO_CARTESIAN = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)
EPOCH = 2020.0


def spherical(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radius in km, then colatitude and longitude in radians."""
    radius = np.linalg.norm(xyz, axis=1)
    return radius, np.arccos(xyz[:, 2] / radius), np.arctan2(xyz[:, 1], xyz[:, 0])


def local_axes(xyz: np.ndarray) -> np.ndarray:
    """[point, (r, theta, phi), (x, y, z)]."""
    _, theta, phi = spherical(xyz)
    up = xyz / np.linalg.norm(xyz, axis=1, keepdims=True)
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * theta], axis=1)
    return np.stack([up, np.cross(east, up), east], axis=1)


def core_direction(xyz: np.ndarray) -> np.ndarray:
    """IGRF's local unit vectors. ppigrf is slow, so a large survey interpolates some of them."""
    some = xyz[:: 1 + len(xyz) // 5000]
    radius, theta, phi = spherical(some)
    field = ppigrf.igrf_gc(radius, np.degrees(theta), np.degrees(phi), pd.Timestamp("2020"))
    field = np.concatenate(field).T
    if len(some) < len(xyz):
        across = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)[2][:2]
        terms = polyvander2d(
            *across @ (xyz - some.mean(axis=0)).T / np.ptp(some, axis=0).max(), (3, 3)
        )
        field = terms @ np.linalg.lstsq(terms[:: 1 + len(xyz) // 5000], field)[0]
    return field / np.linalg.norm(field, axis=1, keepdims=True)


@numba.njit(parallel=True, fastmath=True)
def dipole_sums(points: np.ndarray, places: np.ndarray, moments: np.ndarray) -> np.ndarray:
    field = np.zeros(points.shape)
    for i in numba.prange(len(points)):
        a = b = c = 0.0
        for j in range(places.shape[1]):
            x, y = points[i, 0] - places[0, j], points[i, 1] - places[1, j]
            z = points[i, 2] - places[2, j]
            inverse = 1 / (x * x + y * y + z * z)
            along = 3 * (x * moments[0, j] + y * moments[1, j] + z * moments[2, j]) * inverse
            cube = inverse * np.sqrt(inverse)
            a += (along * x - moments[0, j]) * cube
            b += (along * y - moments[1, j]) * cube
            c += (along * z - moments[2, j]) * cube
        field[i, 0], field[i, 1], field[i, 2] = a, b, c
    return field


@dataclass
class Ground:
    """Places are km east and north of a geodetic centre, and km above WGS84."""

    longitude: float
    latitude: float

    def __post_init__(self) -> None:
        self._map = pyproj.Proj(
            proj="aeqd", lon_0=self.longitude, lat_0=self.latitude, datum="WGS84"
        )
        self._places, self._moments = np.zeros((2, 0, 3))

    def cartesian(self, places: np.ndarray) -> np.ndarray:
        longitude, latitude = self._map(*1000 * places[:, :2].T, inverse=True)
        return (
            np.transpose(_TO_CARTESIAN.transform(longitude, latitude, 1000 * places[:, 2])) / 1000
        )

    def bury(
        self, count: int, side_km: float, depths_km: tuple[float, float], peak_nt: float, seed: int
    ) -> "Ground":
        """Add dipoles along the core field under a square. Each peaks at about that much."""
        random = np.random.default_rng(seed)
        depth = np.exp(random.uniform(*np.log(depths_km), count))
        places = np.c_[random.uniform(-0.5, 0.5, (count, 2)) * side_km, -depth]
        return self.add(places, random.laplace(size=count) * peak_nt * depth**3 / 2)

    def add(self, places: np.ndarray, sizes: np.ndarray) -> "Ground":
        """Add dipoles along the core field at these places, with moments in nT km^3."""
        xyz = self.cartesian(places)
        moments = np.einsum("pc,pcx->px", core_direction(xyz), local_axes(xyz)) * sizes[:, None]
        self._places = np.vstack([self._places, xyz])
        self._moments = np.vstack([self._moments, moments])
        return self

    def table(self, places: np.ndarray) -> pd.DataFrame:
        """Geocentric positions, with the exact components and total-field anomaly."""
        xyz = self.cartesian(places)
        sums = dipole_sums(xyz.copy(), self._places.T.copy(), self._moments.T.copy())
        field, (radius, theta, phi) = np.einsum("pcx,px->pc", local_axes(xyz), sums), spherical(xyz)
        return pd.DataFrame(
            {
                "latitude": 90 - np.degrees(theta),
                "longitude": np.degrees(phi),
                "radius_km": radius,
                **dict(zip(("b_r", "b_theta", "b_phi"), field.T, strict=True)),
                "total_field_anomaly": np.sum(field * core_direction(xyz), axis=1),
            }
        )

    def fly(
        self,
        side_km: float,
        spacing_km: float,
        step_km: float,
        height_km: float,
        *,
        noise_nt: float,
        heading: float = 0.0,
        centre: tuple[float, float] = (0, 0),
        name: str = "L",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Total-field anomalies on wandering lines over a square."""
        random = np.random.default_rng(seed)
        lines, along = (
            np.arange(-side_km / 2, side_km / 2, d) + d / 2 for d in (spacing_km, step_km)
        )
        phases = random.uniform(0, 2 * np.pi, (2, len(lines), 1))
        sway, lift = np.sin(along * (20 / side_km) + phases)
        turned = (lines[:, None] + 0.08 * spacing_km * sway + 1j * along).ravel()
        turned = turned * np.exp(-1j * np.radians(heading)) + complex(*centre)
        table = self.table(np.c_[turned.real, turned.imag, height_km * (1 + 0.2 * lift.ravel())])
        table = table.drop(columns=["b_r", "b_theta", "b_phi"])
        table["total_field_anomaly"] += noise_nt * random.normal(size=len(table))
        return table.assign(line=np.repeat([f"{name}{n}" for n in range(len(lines))], len(along)))

    def square(self, side_km: float, height_km: float, count: int = 2000) -> pd.DataFrame:
        """The exact field at random points."""
        places = np.random.default_rng(99).uniform(-0.5, 0.5, (count, 2)) * side_km
        return self.table(np.c_[places, np.full(count, height_km)])
