"""Is "Converged" true? Seeded, simulated problems on the defaults, beside dense minimisers.

The errors are taken as independent, as the minimisers take them.
python -m benchmarks.convergence [SEED [NAME...]]
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

import jaxmag as jm
from benchmarks.measure import machine, timed
from benchmarks.reference import monopoles as reference
from benchmarks.reference.minimiser import minimiser
from benchmarks.regional import simulated
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.geometry.grids import surface_grid
from jaxmag.inversion.problem import row_sample

RADIUS_KM, CAP = 6371.2, jm.Cap(latitude=-25, longitude=22.5, half_angle=15)
MISFITS = {"squares": jm.Squares(), "huber": jm.Huber(), "tukey": jm.Tukey()}
Posed = tuple[jm.Basis, jm.Observations]


def shrunk_lcs1(shrink: int, fraction: float, seed: int) -> Posed:
    """LCS-1 with its degrees divided by `shrink`, and noise that suits this `fraction` of its data.

    Heights, depth and separations grow to match, which keeps the attenuation across the band.
    """
    real, top = jm.read_model("wmmhr", epoch=2025).coefficients, 185 // shrink + 1
    # One crustal degree in `shrink` moves down, and carries the power of them all.
    coefficients, moved_down = shrink**0.5 * real[:, :top, :top], real[:, ::shrink, :top]
    coefficients[:, : moved_down.shape[1]] = shrink**1.5 * moved_down
    crust = jm.GaussCoefficients(coefficients).band(15 // shrink + 1, top - 1)
    data = jm.simulate(crust, core=jm.read_model("igrf"), preset="lcs1", fraction=fraction)
    first, second = np.split(data.sites.cartesian(), 2)
    moved = jm.Positions.from_cartesian(np.vstack([first, first + shrink * (second - first)]))
    radius_km = RADIUS_KM * (data.sites.radius_km / RADIUS_KM) ** shrink
    data = data.updated(
        sites=jm.Positions(latitude=moved.latitude, longitude=moved.longitude, radius_km=radius_km),
        sigma=shrink * fraction**0.5 * data.sigma,
    )
    noise = data.sigma * np.random.default_rng(seed).standard_t(4, data.size)
    basis = jm.Monopoles.equal_area(35_000 // shrink**2, depth_km=95 * shrink)
    return basis, data.updated(values=data.predicted(crust) + noise)


def vectors(basis: jm.Basis, records: int, degree: int, seed: int, every: int = 6) -> Posed:
    """CHAMP-like orbits over a random crust, ten times the Earth's so that few data see it."""
    truth = jm.StatisticalCrust(7.0, 21.0, 1.48).random_field(degree, seed=seed)
    core = jm.read_model("igrf")
    data = jm.simulate(truth, core=core, fraction=every * records / 412_000, seed=seed)
    return basis, data.select(data.record % every == 0)


def regional(basis: jm.Basis, scalar: int, vector: int, seed: int) -> Posed:
    truth = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(90, seed=seed).band(16, 90)
    data = simulated(CAP, truth, scalar=scalar, vector=vector, ground=10, noise=1.0)
    return basis, data


@cache
def problem(name: str, seed: int) -> Posed:
    makers: dict[str, Callable[[], Posed]] = {
        "sparse gradients": lambda: shrunk_lcs1(7, 1 / 1500, seed),
        "dense gradients": lambda: shrunk_lcs1(9, 1 / 400, seed),
        "sparse vectors": lambda: vectors(jm.Monopoles.equal_area(900), 400, 14, seed),
        "too few vectors": lambda: vectors(jm.Monopoles.equal_area(900), 400, 30, seed),
        "dense vectors": lambda: vectors(jm.Monopoles.equal_area(700), 6000, 22, seed),
        "harmonics": lambda: vectors(jm.Harmonics(1, 24), 1500, 24, seed),
        "dipoles": lambda: vectors(jm.Dipoles.equal_area(200), 1000, 12, seed),
        "cap": lambda: regional(jm.CapHarmonics(CAP, kmax=14, pmax=4), 2500, 700, seed),
        "cap monopoles": lambda: regional(jm.Monopoles.in_cap(CAP, 400), 1200, 300, seed),
    }
    return makers[name]()


@dataclass(frozen=True)
class Case:
    """The path "sampled" is the fast one, made to sample its rows as it does for large data."""

    problem: str
    misfit: str
    penalty: jm.Penalty
    path: str
    options: dict[str, Any] = field(default_factory=dict)


FLOAT32, REGIONAL = {"precision": "float32"}, {"tolerance": 1e-2}
CASES = {
    "l1-fast": Case("sparse gradients", "tukey", jm.SurfaceL1(0.01), "fast"),
    "l1-dense": Case("sparse gradients", "tukey", jm.SurfaceL1(0.01), "dense"),
    "l1-float32": Case("sparse vectors", "huber", jm.SurfaceL1(), "fast", FLOAT32),
    "l1-misfitting": Case("too few vectors", "huber", jm.SurfaceL1(), "dense", FLOAT32),
    "l1-sampled": Case("dense gradients", "tukey", jm.SurfaceL1(0.01), "sampled"),
    "l1-strong": Case("harmonics", "squares", jm.SurfaceL1(0.3), "fast"),
    "l2-sampled": Case("dense gradients", "huber", jm.SurfaceL2(1e-4), "sampled", FLOAT32),
    "quadratic-fast": Case("sparse vectors", "huber", jm.Quadratic(), "fast"),
    "quadratic-weak": Case("sparse gradients", "squares", jm.Quadratic(1e-3), "fast"),
    "quadratic-sampled": Case("dense vectors", "tukey", jm.Quadratic(), "sampled"),
    "entropy-fast": Case("dense vectors", "huber", jm.Entropy(), "fast", FLOAT32),
    "entropy-dense": Case("sparse vectors", "tukey", jm.Entropy(), "dense", FLOAT32),
    "harmonics": Case("harmonics", "tukey", jm.Quadratic(0), "fast"),
    "dipoles": Case("dipoles", "huber", jm.Quadratic(), "direct"),
    "cap-undamped": Case("cap", "huber", jm.Quadratic(0), "fast", REGIONAL),
    "cap-damped": Case("cap", "huber", jm.Quadratic(), "fast", REGIONAL | FLOAT32),
    "cap-monopoles": Case("cap monopoles", "huber", jm.Quadratic(), "direct", REGIONAL),
}


@contextmanager
def sampling(is_forced: bool) -> Iterator[None]:
    usual = row_sample._FEWEST_RECORDS_TO_SAMPLE
    row_sample._FEWEST_RECORDS_TO_SAMPLE = 0 if is_forced else usual
    row_sample._SAMPLED_RECORDS_PER_PARAMETER = 2.8 if is_forced else 5
    try:
        yield
    finally:
        row_sample._FEWEST_RECORDS_TO_SAMPLE, row_sample._SAMPLED_RECORDS_PER_PARAMETER = usual, 5


def radial_matrix(basis: jm.Basis, points: jm.Positions) -> np.ndarray:
    return np.asarray(basis.design(points, np.eye(3)[[0] * points.size]))


def true_distances(case: Case, fit: jm.Fit) -> list[float]:
    """In B_r at 10,000 surface points. The strength and omega are those that the fit chose.

    Tukey's misfit gets two: to the minimum reached from Huber's, and to that reached from the fit.
    """
    basis, data, count = (
        fit.model.basis,
        fit.data,
        case.penalty.surface_points(fit.model.basis.size),
    )
    weights = basis.penalty_weights()
    penalised = np.eye(basis.size) if weights is None else np.diag(weights)
    if count is not None:
        penalised = radial_matrix(basis, surface_grid(count, basis.body))
    kind = {jm.SurfaceL1: "l1", jm.Entropy: "entropy"}.get(type(case.penalty), "quadratic")
    posed = (np.asarray(design_matrix(basis, data.sites, data.rows())), data.values, data.sigma)
    shared: dict[str, Any] = {"penalised": penalised, "zero_flux": basis.constraint() is not None}
    best = minimiser(
        *posed, strength=fit.history[0]["strength"], robust=reference.squares, **shared
    )
    shared |= {"strength": fit.strength, "kind": kind, "omega": fit.omega or 0}
    if case.misfit != "tukey":
        minima = [minimiser(*posed, robust=getattr(reference, case.misfit), start=best, **shared)]
    else:
        starts = (
            minimiser(*posed, robust=reference.huber, start=best, **shared),
            fit.model.parameters,
        )
        minima = [minimiser(*posed, robust=reference.tukey, start=x, **shared) for x in starts]
    points = surface_grid(10_000, basis.body) if basis.cap is None else CAP.spiral(10_000, 6375.0)
    surface = radial_matrix(basis, points)
    ours = surface @ fit.model.parameters
    return [float(np.linalg.norm(ours - surface @ x) / np.linalg.norm(surface @ x)) for x in minima]


def solved(case: Case, seed: int) -> jm.Fit:
    with sampling(case.path == "sampled"):
        fit = jm.invert(
            *problem(case.problem, seed),
            misfit=MISFITS[case.misfit],
            penalty=case.penalty,
            errors="independent",
            method="fast" if case.path == "sampled" else case.path,  # type: ignore[arg-type]
            **case.options,
        )
    assert (fit._problem.sample is not None) == (case.path == "sampled")
    return fit


def main(seed: int, names: list[str]) -> None:
    print(f"Seed {seed}: {machine()}\n")
    print(
        "| Case | Data x parameters | Converged | Iterations, CG steps | Estimate | True | Time |"
    )
    print("|---|---|---|---|---|---|---|")
    for name in names:
        fit, seconds = timed(lambda name=name: solved(CASES[name], seed))
        true = ", ".join(f"{distance:.1e}" for distance in true_distances(CASES[name], fit))
        verdict = f"{fit.converged}{', BAD' * fit.is_bad}"
        steps = sum(entry["cg_steps"] for entry in fit.history)
        print(
            f"| {name} | {fit.data.size:,} x {fit.model.basis.size:,} | {verdict} | "
            f"{len(fit.history)}, {steps:,} | {fit.distance:.1e} | "
            f"{true} | {seconds:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0, sys.argv[2:] or list(CASES))
