"""LCS-1 to susceptibility at 2 and 0.5 degrees and in the Bangui tile, beside the dense reference.

python -m benchmarks.susceptibility FOLDER [TIMES]. The reference is stopped once it has taken
TIMES as long as the 2 degree command.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, real_file, run_jaxmag, show, summary
from benchmarks.reference.tesseroids import projected_gradient
from jaxmag.arrays import to_device
from jaxmag.harmonics.gauss import vector_order

TARGET_NT, RADIUS_KM = 0.039, 6371.2


def weighted_matrix(
    crust: jm.Tesseroids, data: jm.GaussCoefficients, lowest: int, highest: int
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix and right side whose residual norm is the rms misfit of Br at 400 km."""
    (kind, n, m), operator = vector_order(lowest, highest), crust.gauss_operator(highest, 1e-6)
    weight = (n + 1) * (1 + 400 / RADIUS_KM) ** (-2.0 - n) / np.sqrt(2 * n + 1)
    blank = jax.numpy.zeros((2, highest + 1, highest + 1))
    row = jax.jit(lambda operator, i: operator.rmv(blank.at[i].set(1.0)))
    operator = to_device(operator)
    matrix = weight[:, None] * np.array([row(operator, i) for i in zip(kind, n, m, strict=True)])
    return matrix, weight * data.coefficients[kind, n, m]


def dense_reference(limit_s: float) -> tuple[int, float, float]:
    """Iterations, seconds and misfit. Its matrix is given to it free, from the closed form."""
    crust = jm.build_crust(
        jm.read_boundaries(real_file("crust/crust1.bnds")), jm.read_model("igrf", epoch=2014)
    )
    start = jm.start_from_grid(crust, jm.read_grid(real_file("crust/suscp_sphint.nc")))
    matrix, values = weighted_matrix(crust, jm.read_model(real_file("models/LCS-1.shc")), 16, 89)
    began = time.perf_counter()
    for iteration, (_, misfit) in enumerate(projected_gradient(matrix, values, start), start=1):
        if misfit <= TARGET_NT or time.perf_counter() - began > limit_s:
            return iteration, time.perf_counter() - began, misfit
    raise AssertionError


def main(folder: Path, times: float) -> None:
    model = real_file("models/LCS-1.shc")
    common = (
        "susceptibility",
        model,
        "--crust",
        real_file("crust/crust1.bnds"),
        "--epoch",
        2014,
        "--overwrite",
    )
    start = ("--start", real_file("crust/suscp_sphint.nc"))
    runs = {
        "2 degrees": (*start, "--resolution", 2, "--degrees", "16:89"),
        "0.5 degrees": (*start, "--resolution", 0.5, "--degrees", "16:185"),
        "Bangui": (
            "--start",
            folder / "2 degrees/model.nc",
            "--window",
            "4:32:-10:18",
            "--resolution",
            0.5,
            "--degrees",
            "16:185",
            "--altitude",
            100,
        ),
    }
    measured = {
        name: run_jaxmag(*common, *options, "--out", folder / name)
        for name, options in runs.items()
    }
    iterations, seconds, misfit = dense_reference(times * measured["2 degrees"][0])

    heading("Susceptibility from LCS-1")
    for name, (whole, peak) in measured.items():
        result = summary(folder / name)
        show(
            f"{name}: misfit, iterations, least susceptibility",
            f"{result['rms_nt']:.4f} nT, {result['iterations']}, "
            f"{result['least_susceptibility']:g}",
        )
        show(f"{name}: whole command, peak memory", f"{whole:.0f} s, {peak:.2f} GB")
    reached = "reached" if misfit <= TARGET_NT else "stopped before"
    show(
        f"Dense reference at 2 degrees, {reached} {TARGET_NT} nT",
        f"{misfit:.3f} nT, {iterations} iterations, {seconds:.0f} s",
    )
    for name in ("2 degrees", "0.5 degrees"):
        show(
            f"Dense reference / {name}" + ("" if misfit <= TARGET_NT else ", at least"),
            seconds / measured[name][0],
        )
    points = jm.Cap(latitude=4, longitude=18, half_angle=10).spiral(2000, RADIUS_KM + 5)
    ours, theirs = (
        jm.read_model(path).band(16, 185).field(points)[:, 0]
        for path in (folder / "Bangui/model.shc", model)
    )
    show(
        "Bangui, Br at 5 km: rms of the tile's and LCS-1's, correlation",
        f"{ours.std():.0f} nT, {theirs.std():.0f} nT, {np.corrcoef(ours, theirs)[0, 1]:.3f}",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if len(sys.argv) > 2 else np.inf)
