"""The core field beside ChaosMagPy's, and the memory for a year of simulated 1 Hz files.

python -m benchmarks.preparation FOLDER [DAYS]
"""

import sys
from pathlib import Path

import chaosmagpy
import numpy as np

import jaxmag as jm
from benchmarks.measure import best_times, heading, real_file, run_jaxmag, show
from benchmarks.swarm_files import write_level_1b
from jaxmag.observations.simulated.orbits import SWARM_A


def main(folder: Path, count: int) -> None:
    path, days = real_file("models/CHAOS-8.1_core.shc"), 5500 + np.arange(86_400) / 86_400
    core, points = jm.read_model(path).band(1, 15), SWARM_A.positions(days, 6371.2)
    peer = chaosmagpy.load_CHAOS_shcfile(str(path), leap_year=False)

    def theirs() -> np.ndarray:
        return np.transpose(
            peer.synth_values_tdep(
                days, points.radius_km, 90 - points.latitude, points.longitude, nmax=15
            )
        )

    field = core.field(points, mjd2000=days)
    quick, slow = best_times(lambda: core.field(points, mjd2000=days), theirs)
    # Every file repeats that day's track and field at its own date, which costs `prepare` the same.
    files = [folder / f"SW_OPER_MAGA_LR_1B_{day:03}.cdf" for day in range(count)]
    for day, file in enumerate(files):
        if not file.exists():
            write_level_1b(
                file,
                days + day,
                points,
                field,
                Flags_B=0 * days,
                Flags_F=0 * days,
                Flags_q=0 * days,
            )
    seconds, peak = run_jaxmag(
        "prepare", *files, "--core", path, "--out", folder / "year.nc", "--overwrite"
    )

    heading("Preparation")
    show("Core field for a day at 1 Hz, degree 15 / ChaosMagPy", float(slow / quick))
    show("Largest difference", float(np.abs(field - theirs()).max()), "nT")
    show(
        f"{count} days at 1 Hz with every sample kept: time, peak memory",
        f"{seconds:.0f} s, {peak:.2f} GB",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 365)
