"""Every method on the device that JAX finds, in both precisions, beside the CPU reference.

python -m benchmarks.methods [TABLE.md [WORD]]. With a word, it runs only the rows that have it in
their name. All data are simulated, and no file is needed.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

import jaxmag as jm
from benchmarks.measure import machine, timed
from benchmarks.reference import monopoles, rscha, spectrum
from benchmarks.reference.tesseroids import projected_gradient
from benchmarks.spectra import simulated_spectra
from benchmarks.susceptibility import weighted_matrix
from jaxmag.geometry.grids import surface_grid

RADIUS_KM, TOLERANCE = 6371.2, 1e-3
random = np.random.default_rng(0)


@dataclass
class Case:
    """`ours` takes a precision. Both sides return the same quantity, by which they are compared."""

    name: str
    ours: Callable[[str], Any]
    reference: Callable[[], Any]
    precisions: tuple[str, ...] = ("float64", "float32")


def triple(points: jm.Positions) -> monopoles.Points:
    return points.latitude, points.longitude, points.radius_km


def global_cases() -> Iterator[Case]:
    basis, core = jm.Monopoles.equal_area(2000), jm.read_model("igrf", epoch=2015)
    truth = jm.read_model("wmmhr", epoch=2025).band(16, 40)
    vectors = jm.simulate(truth, core=core, fraction=0.02)
    differences = jm.simulate(truth, core=core, preset="lcs1", fraction=0.004)
    differences = differences.select(differences.component < 3)
    surface = monopoles.green(
        triple(surface_grid(jm.SurfaceL2().surface_points(basis.size), basis.body)),
        triple(basis.sources),
    )[0]

    def design(data: jm.Observations) -> np.ndarray:
        blocks = np.array_split(np.arange(data.sites.size), 1 + data.sites.size // 100)
        green = np.hstack(
            [monopoles.green(triple(data.sites[b]), triple(basis.sources)) for b in blocks]
        )
        rows = green[data.component, data.record]
        if data.sites.size > data.records:
            rows -= green[data.component, data.second_site[data.record]]
        return rows

    def case(name: str, data: jm.Observations, penalty: Any, **final: Any) -> Case:
        def ours(precision: str) -> np.ndarray:
            fit = jm.invert(basis, data, penalty=penalty, precision=precision, tolerance=TOLERANCE)
            return surface @ fit.model.parameters

        def reference() -> np.ndarray:
            problem, start = (design(data), data.values, data.sigma), None
            if final:
                start = monopoles.invert(*problem, strength=100, iterations=1)
            return surface @ monopoles.invert(
                *problem, strength=penalty.strength, start=start, tolerance=TOLERANCE, **final
            )

        return Case(f"{name}, {data.size:,} x {basis.size:,}", ours, reference)

    yield case("Monopoles with Huber weights", vectors, jm.Quadratic(100.0))
    yield case("Maximum entropy", vectors, jm.Entropy(100.0, 0.1), omega=0.1)
    yield case("Gradients with L1", differences, jm.SurfaceL1(0.02), surface=surface, epsilon=1e-6)


def regional_case() -> Case:
    cap, count = jm.Cap(latitude=90, longitude=0, half_angle=15), 5000
    points = cap.spiral(count, RADIUS_KM + random.uniform(0, 490, count))
    field = jm.read_model("wmmhr", epoch=2025).band(16, 80).field(points)
    values = np.asarray(field) + random.standard_t(4, (count, 3))
    data = jm.Observations.from_columns(
        points, b_r=values[:, 0], b_theta=values[:, 1], b_phi=values[:, 2], sigma=1.0
    )
    basis = jm.CapHarmonics(cap, kmax=20, pmax=1)

    def ours(precision: str) -> np.ndarray:
        fit = jm.invert(basis, data, penalty=jm.Quadratic(0), precision=precision)
        return data.values - fit.residuals

    def reference() -> np.ndarray:
        angles = np.radians([90 - points.latitude, points.longitude])
        cone = (np.radians(cap.half_angle), basis.bottom_radius_km, basis.top_radius_km)
        matrix = rscha.design(points.radius_km, *angles, *cone, 20, 1, basis.mehler_order)
        matrix = matrix.transpose(1, 0, 2).reshape(data.size, -1)
        return matrix @ rscha.invert(matrix, data.values, data.sigma, iterations=8)

    return Case(f"R-SCHA, {data.size:,} x {basis.size:,}", ours, reference)


def spectrum_case() -> Case:
    degrees, powers = spectrum.DEGREES, simulated_spectra(1000)
    return Case(
        f"Statistical spectrum, {len(powers):,} fits",
        lambda _: jm.fit_spectrum(degrees, powers).parameters,
        lambda: np.array([spectrum.fit(power) for power in powers]),
        ("float64",),
    )


def susceptibility_case() -> Case:
    axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
    boundaries = [jm.Surface(**axes, values=np.full((2, 2), km)) for km in (-2, -32)]
    crust = jm.build_crust(boundaries, jm.read_model("igrf", epoch=2020), resolution=4)
    data, start = jm.read_model("wmmhr", epoch=2025), np.full(crust.size, 0.03)
    matrix, values = weighted_matrix(crust, data, 16, 44)
    target = 0.01 * np.linalg.norm(values)

    def ours(precision: str) -> np.ndarray:
        fit = jm.invert_susceptibility(
            crust, data, start=start, degrees=(16, 44), precision=precision
        )
        return matrix @ fit.model.parameters

    def reference() -> np.ndarray:
        steps = islice(projected_gradient(matrix, values, start), 100_000)
        return matrix @ next(model for model, misfit in steps if misfit <= target)

    return Case(f"Susceptibility, {len(values):,} x {crust.size:,}", ours, reference)


def row(case: Case) -> str:
    expected, slow = timed(case.reference)
    cells = [case.name, f"{slow:.2f} s"]
    for precision in ("float64", "float32"):
        if precision not in case.precisions:
            cells += ["", ""]
            continue
        (_, first), (result, again) = (timed(lambda p=precision: case.ours(p)) for _ in range(2))
        difference = np.linalg.norm(result - expected) / np.linalg.norm(expected)
        cells += [f"{first:.1f} s, {again:.2f} s ({slow / again:.1f} x)", f"{difference:.0e}"]
    return "| " + " | ".join(cells) + " |"


def table(word: str = "") -> Iterator[str]:
    yield f"{machine()}\n"
    yield (
        "| Method, data x parameters | CPU reference | float64: first call, again (speed-up) | "
        "Difference | float32 | Difference |"
    )
    yield "|---" * 6 + "|"
    others = (make() for make in (regional_case, spectrum_case, susceptibility_case))
    yield from (row(case) for case in chain(global_cases(), others) if word in case.name)


if __name__ == "__main__":
    lines = []
    for line in table(*sys.argv[2:3]):
        print(line, flush=True)
        lines.append(line)
    Path(sys.argv[1] if len(sys.argv) > 1 else "methods.md").write_text("\n".join(lines) + "\n")
