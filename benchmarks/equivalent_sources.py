"""A whole fit beside harmonica's EquivalentSourcesSph, each in a fresh process.

python -m benchmarks.equivalent_sources FOLDER. Both get the same 8,000 sources and 80,000 simulated
values of Br. harmonica fits r Br, which is harmonic. The strength and the damping are those that
predicted the held-out points best in a scan.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import heading, run_python, show

SOURCES, DATA, HELD, DEPTH_KM, RADIUS_KM = 8000, 80_000, 10_000, 200.0, 6371.2
STRENGTH, DAMPING = 200.0, 0.05


def simulate(path: Path) -> None:
    import jaxmag as jm

    random, count = np.random.default_rng(0), DATA + HELD
    points = jm.Positions(
        latitude=random.uniform(-87.3, 87.3, count),
        longitude=random.uniform(-180, 180, count),
        radius_km=RADIUS_KM + random.uniform(255, 480, count),
    )
    truth = np.asarray(jm.read_model("wmmhr", epoch=2025).band(16, 133).field(points))[:, 0]
    sources = jm.Monopoles.equal_area(SOURCES, depth_km=DEPTH_KM, body=jm.SPHERE).sources
    np.savez(
        path,
        points=[points.longitude, points.latitude, points.radius_km],
        sources=[sources.longitude, sources.latitude, sources.radius_km],
        truth=truth,
        values=truth + random.normal(size=count),
    )


def fit_with_jaxmag(
    points: np.ndarray, values: np.ndarray, _: np.ndarray
) -> tuple[float, np.ndarray]:
    from jaxmag import SPHERE, Monopoles, Observations, Positions, Quadratic, Squares, invert

    started = time.perf_counter()
    places = Positions(longitude=points[0], latitude=points[1], radius_km=points[2])
    data = Observations.from_columns(places[:DATA], b_r=values[:DATA], sigma=1.0)
    basis = Monopoles.equal_area(SOURCES, depth_km=DEPTH_KM, body=SPHERE)
    fit = invert(basis, data, misfit=Squares(), penalty=Quadratic(STRENGTH), tolerance=0.01)
    return time.perf_counter() - started, np.asarray(fit.model.field(places[DATA:]))[:, 0]


def fit_with_harmonica(
    points: np.ndarray, values: np.ndarray, sources: np.ndarray
) -> tuple[float, np.ndarray]:
    from harmonica import EquivalentSourcesSph

    started, scale = time.perf_counter(), points[2] / RADIUS_KM
    model = EquivalentSourcesSph(damping=DAMPING, points=tuple(sources))
    model.fit(tuple(points[:, :DATA]), (scale * values)[:DATA])
    return time.perf_counter() - started, model.predict(tuple(points[:, DATA:])) / scale[DATA:]


FITS = {"jaxmag": fit_with_jaxmag, "harmonica": fit_with_harmonica}


def measure(name: str, folder: Path) -> None:
    given = np.load(folder / "equivalent.npz")
    seconds, predicted = FITS[name](given["points"], given["values"], given["sources"])
    error = float(np.sqrt(np.mean((predicted - given["truth"][DATA:]) ** 2)))
    (folder / f"{name}.json").write_text(json.dumps([seconds, error]))


def main(folder: Path) -> None:
    simulate(folder / "equivalent.npz")
    results = {}
    for name in FITS:
        peak = run_python("-m", "benchmarks.equivalent_sources", folder, name)[1]
        results[name] = [*json.loads((folder / f"{name}.json").read_text()), peak]
    heading(f"{SOURCES:,} sources and {DATA:,} simulated data")
    for name, (seconds, error, peak) in results.items():
        show(
            f"{name}: fit with compiling, peak memory, error at held-out points",
            f"{seconds:.1f} s, {peak:.2f} GB, {error:.4f} nT",
        )
    speed, _, memory = np.divide(results["harmonica"], results["jaxmag"])
    show("harmonica / jaxmag: time, memory", f"{speed:.1f}, {memory:.1f}")


if __name__ == "__main__":
    measure(sys.argv[2], Path(sys.argv[1])) if len(sys.argv) > 2 else main(Path(sys.argv[1]))
