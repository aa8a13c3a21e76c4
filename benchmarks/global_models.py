"""The published global inversions at full size, on simulated data, beside one dense iteration.

python -m benchmarks.global_models kother|lcs1 FOLDER [FRACTION [FLAGS...]]
"""

import sys
from pathlib import Path

import numpy as np

import jaxmag as jm
from benchmarks.measure import (
    dense_iteration_seconds,
    heading,
    real_file,
    run_jaxmag,
    show,
    summary,
)

CASES = {"kother": ("champ", "models/MF7.shc"), "lcs1": ("lcs1", "models/LCS-1.shc")}


def main(preset: str, folder: Path, fraction: float, flags: list[str]) -> None:
    orbits, truth_file = CASES[preset][0], real_file(CASES[preset][1])
    data, out = folder / f"{orbits}-{fraction}.nc", folder / f"{preset}-{fraction}"
    if not data.exists():
        run_jaxmag(
            "simulate", truth_file, "--preset", orbits, "--fraction", fraction, "--out", data
        )
    seconds, peak = run_jaxmag(
        "invert",
        data,
        "--preset",
        preset,
        "--reference",
        truth_file,
        "--out",
        out,
        "--overwrite",
        *flags,
    )
    result, model = summary(out), jm.read_model(out / "model.nc")
    dense = dense_iteration_seconds(result["data"], result["parameters"])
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
    main(
        sys.argv[1],
        Path(sys.argv[2]),
        float(sys.argv[3]) if len(sys.argv) > 3 else 1.0,
        sys.argv[4:],
    )
