"""The published global inversions at full size, on simulated data, beside one dense iteration.

python -m benchmarks.global_models kother|lcs1 FOLDER [FRACTION]
"""

import sys
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dsyrk

import jaxmag as jm
from benchmarks.measure import best_times, heading, real_file, run_jaxmag, show, summary
from benchmarks.reference.monopoles import green

CASES = {"kother": ("champ", "models/MF7.shc"), "lcs1": ("lcs1", "models/LCS-1.shc")}


def dense_iteration_seconds(sources: jm.Positions, rows: int) -> float:
    """An estimate: G'WG on a slice of 1,500 rows, scaled up, and a scaled-up Cholesky factor.

    Making the rows of G is left out, and the slice takes half of the columns, at the same rate
    of work, so that it fits in memory. Both favour the dense side.
    """
    half = sources[::2]
    points = (np.linspace(-80, 80, 500), np.linspace(0, 3600, 500), np.full(500, 6700.0))
    design = green(points, (half.latitude, half.longitude, half.radius_km)).reshape(1500, -1)
    matrix, small = np.zeros((half.size, half.size), order="F"), np.eye(4000) + 1e-4
    update, factor = best_times(
        lambda: dsyrk(1.0, design.T, beta=1.0, c=matrix, overwrite_c=True), lambda: cholesky(small)
    )
    return update * (sources.size / half.size) ** 2 * rows / 1500 + factor * (sources.size / 4000) ** 3


def main(preset: str, folder: Path, fraction: float) -> None:
    orbits, truth_file = CASES[preset][0], real_file(CASES[preset][1])
    data, out = folder / f"{orbits}-{fraction}.nc", folder / f"{preset}-{fraction}"
    if not data.exists():
        run_jaxmag("simulate", truth_file, "--preset", orbits, "--fraction", fraction, "--out", data)
    seconds, peak = run_jaxmag(
        "invert", data, "--preset", preset, "--reference", truth_file, "--out", out, "--overwrite"
    )
    result, model = summary(out), jm.read_model(out / "model.nc")
    dense = dense_iteration_seconds(model.basis.sources, result["data"])
    correlation = jm.degree_correlation(model.to_gauss(185), jm.read_model(truth_file))
    final = [entry["seconds"] for entry in result["history"] if entry["stage"] == "final"]

    heading(f"--preset {preset}, {result['data']:,} simulated data")
    show("Converged, iterations", f"{result['converged']}, {result['iterations']}")
    show("Whole command, with reading, compiling and the report", seconds, "s")
    show("Median iteration", float(np.median(final)), "s")
    show("Peak memory", peak, "GB")
    show("One dense iteration (estimate from a slice)", dense / 3600, "h")
    show("Dense iteration / whole command", dense / seconds)
    show("Mean degree correlation, 91-100", float(correlation[91:101].mean()))
    for last in (100, 133):
        show(f"Least degree correlation, 16-{last}", float(correlation[16 : last + 1].min()))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]) if len(sys.argv) > 3 else 1.0)
