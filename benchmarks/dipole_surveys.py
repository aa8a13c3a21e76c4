"""Simulated surveys over dipoles, with the closed forms of all that a map can show."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj

EPOCH = 2020.0
SIDE_M = 10_000.0
CLEARANCE_M = 100.0
# Longitudes and latitudes at which the core field has about these inclinations.
SITES = {60: (20.0, 42.5), 20: (100.0, 16.0), 5: (100.0, 9.8), -35: (-50.0, -20.0)}
TENSOR = {"b_ee": (0, 0), "b_en": (0, 1), "b_eu": (0, 2), "b_nn": (1, 1), "b_nu": (1, 2),
          "b_uu": (2, 2)}  # fmt: skip


def dipole_field(points: np.ndarray, sources: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """As [point, axis], for moments in nT m^3."""
    rays = points[:, None] - sources
    distance = np.linalg.norm(rays, axis=2, keepdims=True)
    along = np.sum(rays * moments, axis=2, keepdims=True)
    return np.sum(3 * along * rays / distance**5 - moments / distance**3, axis=1)


def dipole_tensor(points: np.ndarray, sources: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The gradient of `dipole_field`, as [point, axis, axis]."""
    rays = points[:, None] - sources
    distance, along = np.linalg.norm(rays, axis=2), np.sum(rays * moments, axis=2)
    mixed = np.einsum("ps,psi,sj->pij", 3 / distance**5, rays, moments)
    diagonal = np.sum(3 * along / distance**5, axis=1)[:, None, None] * np.eye(3)
    radial = np.einsum("ps,psi,psj->pij", 15 * along / distance**7, rays, rays)
    return mixed + mixed.swapaxes(1, 2) + diagonal - radial


@dataclass
class DipoleSurvey:
    """Lines 200 m apart over hills. Places are metres east, north and up from the middle.

    The "compact" `geology` is 40 induced dipoles, down to 900 m under the ground. The "broad" one
    adds four that lie 1.5 to 3 km deep, and eight up to 2 km outside. The "crowded" one has 600 of
    either sign, down to 3 km and out to 3 km. The noise is a share of the anomaly's rms.
    """

    inclination: int
    seed: int
    geology: str = "broad"
    noise: float = 0.02
    relief_m: float = 150.0
    lines_run_north: bool = True
    # That is two line spacings under the lines, which then resolve the sources (Reid 1980).
    shallowest_m: float = 300.0

    def __post_init__(self) -> None:
        random = self.random = np.random.default_rng(self.seed)
        longitude, latitude = SITES[self.inclination]
        self.to_degrees = pyproj.Transformer.from_pipeline(
            f"+proj=pipeline +step +inv +proj=topocentric +lon_0={longitude} +lat_0={latitude} "
            "+ellps=WGS84 +step +inv +proj=cart +ellps=WGS84"
        )
        self.phases = random.uniform(0, 2 * np.pi, 3)
        places, depths = (
            random.uniform(-0.45, 0.45, (40, 2)),
            random.uniform(self.shallowest_m, 900, 40),
        )
        if self.geology == "broad":
            outside = random.uniform(-0.5, 0.5, 8) + 1j * random.uniform(0.53, 0.7, 8)
            outside *= 1j ** np.arange(8)
            broad = random.uniform(-0.5, 0.5, (4, 2))
            places = np.vstack([places, broad, np.column_stack([outside.real, outside.imag])])
            depths = np.r_[depths, random.uniform(1500, 3000, 4), random.uniform(400, 1200, 8)]
        elif self.geology == "crowded":
            places = random.uniform(-0.8, 0.8, (600, 2))
            depths = self.shallowest_m / np.sqrt(
                random.uniform((self.shallowest_m / 3000) ** 2, 1, 600)
            )
        east, north = SIDE_M * places.T
        self.sources = np.column_stack([east, north, self.ground(east, north) - depths])
        # Each would make 60 to 300 nT at the pole.
        self.sizes = random.uniform(30, 150, len(depths)) * (depths + CLEARANCE_M) ** 3
        if self.geology == "crowded":
            self.sizes *= random.choice([-1, 1], len(depths))
        self.moments = self.sizes[:, None] * self.core_direction(self.sources)

    def ground(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        a, b, c = self.phases
        hills = np.sin(east / 1100 + a) * np.cos(north / 1400 + b)
        return 500 + self.relief_m * (hills + 0.3 * np.sin((east + north) / 700 + c))

    def draped(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        east, north = east.ravel(), north.ravel()
        return np.column_stack([east, north, self.ground(east, north) + CLEARANCE_M])

    def table(self, places: np.ndarray) -> pd.DataFrame:
        columns = self.to_degrees.transform(*places.T)
        return pd.DataFrame(dict(zip(("longitude", "latitude", "height_m"), columns, strict=True)))

    def core_direction(self, places: np.ndarray) -> np.ndarray:
        """On the axes of the middle. It comes from ppigrf, and not from jaxmag."""
        import ppigrf

        table = self.table(places)
        where = (table["longitude"], table["latitude"], table["height_m"] / 1000)
        local = np.concatenate(ppigrf.igrf(*where, pd.Timestamp(int(EPOCH), 1, 1))).T
        field = np.einsum("pi,pij->pj", local, self.local_axes(places))
        return field / np.linalg.norm(field, axis=1, keepdims=True)

    def local_axes(self, places: np.ndarray) -> np.ndarray:
        """[point, (east, north, up), axis], on the axes of the middle."""
        here = self.table(places).to_numpy()
        moved = [
            np.transpose(self.to_degrees.transform(*(here + step).T, direction="INVERSE")) - places
            for step in np.diag([1e-4, 1e-4, 10])
        ]
        return np.stack([step / np.linalg.norm(step, axis=1)[:, None] for step in moved], axis=1)

    def lines(self) -> tuple[np.ndarray, pd.DataFrame]:
        """The places of the records, and the table that a survey would deliver."""
        across, along = np.meshgrid(*(np.linspace(-0.5, 0.5, n) for n in (51, 334)), indexing="ij")
        east, north = (across, along) if self.lines_run_north else (along, across)
        places = self.draped(SIDE_M * east, SIDE_M * north)
        field = dipole_field(places, self.sources, self.moments)
        anomaly = np.sum(field * self.core_direction(places), axis=1)
        noise = np.random.default_rng([self.seed, 1]).normal(size=len(places))
        return places, self.table(places).assign(
            line=np.repeat(np.arange(51), 334),
            total_field_anomaly=anomaly + self.noise * anomaly.std() * noise,
        )

    def truth(self, places: np.ndarray) -> pd.DataFrame:
        axes, core = self.local_axes(places), self.core_direction(places)
        tensor = axes @ dipole_tensor(places, self.sources, self.moments) @ axes.swapaxes(1, 2)
        slopes = np.einsum("pij,pjk,pk->pi", tensor, axes, core)
        upright = self.sizes[:, None] * self.local_axes(self.sources)[:, 2]
        reduced = np.sum(dipole_field(places, self.sources, upright) * axes[:, 2], axis=1)
        columns = dict(zip(("d_east", "d_north", "d_up"), slopes.T, strict=True))
        columns |= {name: tensor[:, i, j] for name, (i, j) in TENSOR.items()}
        return pd.DataFrame(columns | {"reduced_to_pole": reduced})
