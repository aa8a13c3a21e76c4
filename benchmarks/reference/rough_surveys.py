"""Simulated surveys of the hard kinds: steep ground, and compilations of quiet and loud blocks.

The rocks are dipoles of many depths and of sizes with a long tail, in clusters and along dykes.
Every line has a levelling error: an offset, and a drift that changes along it.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.reference.surveys import Ground

Heights = Callable[[np.ndarray], np.ndarray]


def hills(random: np.random.Generator, side_km: float, relief_km: float, waves: int) -> Heights:
    """Random ground over a square, with up to so many waves across it and fewer small ones."""
    numbers = np.exp(random.uniform(np.log(0.5), np.log(waves), 40))
    vectors = 2 * np.pi / side_km * numbers * np.exp(2j * np.pi * random.random(40))
    phases = random.uniform(0, 2 * np.pi, 40)

    def shape(places: np.ndarray) -> np.ndarray:
        x, y = places[:, :1], places[:, 1:2]
        return np.cos(x * vectors.real + y * vectors.imag + phases) @ numbers**-1.5

    sample = shape(random.uniform(-0.5, 0.5, (5000, 2)) * side_km)
    return lambda places: relief_km * (shape(places) - sample.min()) / np.ptp(sample)


def _rocks(
    ground: Ground,
    random: np.random.Generator,
    centre: np.ndarray,
    side: float,
    surface: Heights,
    depths: tuple[float, float],
    clearance: float,
    peak_nt: float,
) -> None:
    """Scattered bodies and dykes, whose peaks are about that large at the clearance."""
    count = int(min(0.3 * (side / (depths[0] + clearance)) ** 2, 2500))
    # As many deep bodies as shallow ones would drown the detail.
    depth = depths[0] * (1 - random.random(count) * (1 - depths[0] / depths[1])) ** -1.0
    places = random.uniform(-0.5, 0.5, (count, 2)) * side
    sizes = random.laplace(size=count) * np.exp(2.5 * hills(random, side, 1, 5)(places) - 1.25)
    strike = random.uniform(0, np.pi)
    for _ in range(random.integers(3, 9)):
        along = np.arange(0, random.uniform(0.1, 0.5) * side, (depths[0] + clearance) / 2)
        angle = strike + random.normal(0, 0.2) + random.normal(0, 1.0) * along / side
        dyke = along[:, None] * np.c_[np.cos(angle), np.sin(angle)]
        places = np.vstack([places, dyke - dyke.mean(0) + random.uniform(-0.4, 0.4, 2) * side])
        depth = np.append(depth, np.full(len(along), depths[0] * random.uniform(1, 2)))
        sizes = np.append(sizes, random.normal(0, 0.7) * random.uniform(0.5, 1.5, len(along)))
    places += centre
    moments = sizes * peak_nt * (depth + clearance) ** 3 / 2
    ground.add(np.c_[places, surface(places) - depth], moments)


def _flown(
    ground: Ground,
    random: np.random.Generator,
    centre: np.ndarray,
    side: float,
    spacing: float,
    step: float,
    heights: Heights,
    errors_nt: tuple[float, float],
) -> pd.DataFrame:
    """Wandering lines, with noise and levelling errors of these sizes."""
    across, along = (np.arange(-side / 2, side / 2, gap) + gap / 2 for gap in (spacing, step))

    def wander(length: float) -> np.ndarray:
        phases = random.uniform(0, 2 * np.pi, (3, len(across), 1))
        rates = random.uniform(0.3, 1.5, (3, len(across), 1)) * 2 * np.pi / length
        return np.sin(rates * along + phases).sum(axis=0) / 1.5**0.5

    turned = (across[:, None] + 0.05 * spacing * wander(20 * spacing) + 1j * along).ravel()
    turned *= random.choice([1, 1j])
    places = np.c_[turned.real, turned.imag] + centre
    table = ground.table(
        np.c_[places, heights(places) + 0.04 * spacing * wander(15 * spacing).ravel()]
    )
    levelling = random.normal(size=(len(across), 1)) + 0.5 * wander(30 * spacing)
    errors = errors_nt[0] * random.normal(size=len(table)) + errors_nt[1] * levelling.ravel()
    return table.drop(columns=["b_r", "b_theta", "b_phi"]).assign(
        truth=table["total_field_anomaly"],
        total_field_anomaly=table["total_field_anomaly"] + errors,
        line=np.repeat(np.arange(len(across)), len(along)),
        east_km=places[:, 0],
        north_km=places[:, 1],
    )


def drone(seed: int) -> pd.DataFrame:
    """Lines 25 to 40 m apart, which smoothly follow 300 m of relief over 1.5 km."""
    random, centre = np.random.default_rng(seed), np.zeros(2)
    ground = Ground(random.uniform(-100, 100), random.choice([-35.0, 22.0, 46.0, 62.0]))
    smooth, gullies = hills(random, 1.5, 0.3, 4), hills(random, 0.4, 0.02, 4)
    clearance, spacing = random.uniform(0.035, 0.06), random.uniform(0.025, 0.04)

    def surface(places: np.ndarray) -> np.ndarray:
        return smooth(places) - gullies(places)

    _rocks(ground, random, centre, 1.9, surface, (0.005, 0.3), clearance, 120)
    table = _flown(
        ground, random, centre, 1.5, spacing, 0.003, lambda p: smooth(p) + clearance, (1.0, 3.0)
    )
    return table.assign(part=2 * (table["east_km"] > 0) + (table["north_km"] > 0))


def compilation(seed: int) -> pd.DataFrame:
    """Six adjoining surveys of 50 km, over exposed rock or over basins, each flown its own way."""
    random = np.random.default_rng(seed)
    ground = Ground(random.uniform(-100, 100), random.choice([-35.0, 22.0, 46.0, 62.0]))
    surface, parts = hills(random, 100, 0.6, 12), []
    centres = [50.0 * np.array([number % 3 - 1, number // 3 - 0.5]) for number in range(6)]
    are_loud = random.permutation(6) < 3
    for centre, is_loud in zip(centres, are_loud, strict=True):
        depths, peak_nt = ((0.3, 6.0), 200) if is_loud else ((2.5, 12.0), 15)
        _rocks(ground, random, centre, 52, surface, depths, 0.2, peak_nt)
    for number, centre in enumerate(centres):
        spacing = random.choice([0.5, 1.0, 1.0, 2.0])
        lift, is_level = random.choice([0.1, 0.15, 0.3, 0.8]), random.random() < 0.3

        def heights(
            places: np.ndarray, lift: float = lift, is_level: bool = is_level
        ) -> np.ndarray:
            return (surface(places).max() if is_level else surface(places)) + lift

        errors_nt = (random.uniform(0.2, 1), random.uniform(0.5, 4))
        table = _flown(ground, random, centre, 50, spacing, 0.08, heights, errors_nt)
        parts.append(table.assign(line=table["line"] + 1000 * number, part=number))
    return pd.concat(parts, ignore_index=True)
