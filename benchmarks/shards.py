"""The real Swarm sample on two CPU devices, again and again, beside one device.

python -m benchmarks.shards FOLDER [RUNS]. Set JAXMAG_KERNELS=jax for the code that GPUs run.
"""

import os
import sys
from pathlib import Path

import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, real_file, run_jaxmag, show, summary


def surface_field(folder: Path, device: str) -> np.ndarray:
    flags = ("--sources", 4000, "--method", "fast", "--device", device, "--no-progress")
    data = real_file("satellite/swarm_2018_residuals.csv")
    run_jaxmag("invert", data, *flags, "--out", folder, "--overwrite")
    if not summary(folder)["converged"]:
        sys.exit(f"The run on {device} has not converged.")
    places = jm.Monopoles.equal_area(20_000, depth_km=1).sources
    points = jm.Positions(latitude=places.latitude, longitude=places.longitude, radius_km=6378.2)
    return np.asarray(jm.read_model(folder / "model.nc").field(points))[:, 0]


def main(folder: Path, runs: int) -> None:
    os.environ["JAXMAG_PATIENCE"] = "300"
    one = surface_field(folder / "one", "cpu")
    heading("Two shards beside one device")
    for run in range(runs):
        two = surface_field(folder / "two", "cpu:0,1")
        difference = float(np.linalg.norm(two - one) / np.linalg.norm(one))
        show(f"Run {run + 1}: relative difference of surface Br", difference)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 10)
