"""The demo's inversion in float32 beside float64: python -m benchmarks.precision FOLDER."""

import sys
from pathlib import Path

import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, run_jaxmag, show, summary


def main(folder: Path) -> None:
    demo = run_jaxmag("demo", "--out", folder / "demo", "--overwrite")
    repeat = ("invert", "--config", folder / "demo/run.toml", "--overwrite")
    runs = {
        precision: run_jaxmag(*repeat, "--precision", precision, "--out", folder / precision)
        for precision in ("float64", "float32")
    }
    heading("The demo")
    show("Simulation, inversion and report", "{:.0f} s, {:.2f} GB".format(*demo))
    for precision, (seconds, peak) in runs.items():
        history = summary(folder / precision)["history"]
        typical = np.median([entry["seconds"] for entry in history])
        show(
            f"{precision}: its inversion and report, peak memory, iterations, median iteration",
            f"{seconds:.0f} s, {peak:.2f} GB, {len(history)}, {typical:.2f} s",
        )
    surface = jm.Monopoles.equal_area(20_000, depth_km=1e-6).sources
    double, single = (jm.read_model(folder / p / "model.nc").field(surface)[:, 0] for p in runs)
    show(
        "Their difference in surface Br", float(100 * np.std(single - double) / np.std(double)), "%"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
