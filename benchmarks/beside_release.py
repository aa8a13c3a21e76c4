"""Whole commands, beside the same ones in another checkout, such as that of a release.

python -m benchmarks.beside_release FOLDER OTHER_CHECKOUT [JOB...]

The other checkout needs its native kernels built. The two sides take turns.
"""

import sys
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import jaxmag as jm
from benchmarks.measure import heading, real_file, run_jaxmag, show, summary
from benchmarks.surveys import EPOCHS, survey_file
from jaxmag.solvers.operators import apply

# Short runs scatter most, so a job is repeated until it has taken this long, and at least twice.
LEAST_SECONDS = 100
JOBS = ("swarm", "rio", "osborne", "wdmam", "susceptibility", "lcs1", "demo")


def command_of(job: str, folder: Path) -> tuple[Any, ...]:
    """With its defaults, and any file that it needs made."""
    lcs1 = real_file("models/LCS-1.shc").resolve()
    swarm = real_file("satellite/swarm_2018_residuals.csv").resolve()
    if job == "swarm":
        return ("invert", swarm, "--sources", 4000)
    if job in EPOCHS:
        return (
            "regional",
            survey_file(job).resolve(),
            "--basis",
            "monopoles",
            "--epoch",
            EPOCHS[job],
        )
    if job == "wdmam":
        wdmam = {
            "file": str(real_file("near_surface/wdmam_geocentric.dat").resolve()),
            "columns": "longitude,geocentric_latitude,radius_km,total_field_anomaly",
            "epoch": 1990,
        }
        (config := folder / "wdmam.toml").write_text(tomli_w.dumps({"data": [wdmam, str(swarm)]}))
        return ("invert", "--config", config, "--basis", "harmonics", "--degree", 150)
    if job == "susceptibility":
        crust, start = (
            real_file(f"crust/{n}").resolve() for n in ("crust1.bnds", "suscp_sphint.nc")
        )
        return ("susceptibility", lcs1, "--crust", crust, "--start", start, "--epoch", 2014)
    if job == "lcs1":
        if not (data := folder / "lcs1.nc").exists():
            run_jaxmag("simulate", lcs1, "--preset", "lcs1", "--out", data)
        return ("invert", data, "--preset", "lcs1")
    return (job,)


def difference(ours: Path, theirs: Path) -> float:
    """Relative rms, in the field in which the basis measures convergence."""
    new, old = (jm.read_model(folder / "model.nc") for folder in (ours, theirs))
    fields = [np.asarray(apply(model.basis.view(), model.parameters)) for model in (new, old)]
    return float(np.linalg.norm(fields[0] - fields[1]) / np.linalg.norm(fields[1]))


def main(folder: Path, other: Path, jobs: list[str]) -> None:
    heading("The other checkout and this one: least time, its ratio, peak memory, and the models")
    for job in jobs:
        command, ours, theirs = command_of(job, folder), folder / job, folder / f"{job}-other"
        runs: list[Any] = []
        while len(runs) < 2 or np.sum(runs, axis=(0, 1))[0] < LEAST_SECONDS:
            # python -m takes the package of the working folder.
            with chdir(other):
                before = run_jaxmag(*command, "--out", theirs, "--overwrite")
            runs.append((before, run_jaxmag(*command, "--out", ours, "--overwrite")))
        (old_seconds, old_peak), (seconds, peak) = np.min(runs, axis=0)
        tolerance = summary(ours)["tolerance"]
        show(
            job,
            f"{old_seconds:.1f} s, {seconds:.1f} s, {seconds / old_seconds:.2f}; "
            f"{old_peak:.2f} GB, {peak:.2f} GB; {difference(ours, theirs):.1e} apart, with a "
            f"tolerance of {tolerance:g}",
        )
        if difference(ours, theirs) > tolerance and job != "demo":
            run_jaxmag(command[0], "--config", theirs / "run.toml", "--out", ours, "--overwrite")
            show(f"{job}: apart, if the other's run.toml is repeated", difference(ours, theirs))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]), sys.argv[3:] or list(JOBS))
