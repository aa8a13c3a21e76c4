"""Three small commands, beside the same ones in another checkout, such as that of a release.

python -m benchmarks.small_jobs FOLDER OTHER_CHECKOUT
"""

import sys
from contextlib import chdir
from pathlib import Path

from benchmarks.measure import heading, real_file, run_jaxmag, show


def main(folder: Path, other: Path) -> None:
    (point := folder / "point.csv").write_text("latitude,longitude,radius_km\n4.4,18.6,6371.2\n")
    model = real_file("models/LCS-1.shc").resolve()
    swarm = real_file("satellite/swarm_2018_residuals.csv").resolve()
    jobs = {
        "predict": ("predict", model, point, "--out", folder / "field.csv"),
        "Swarm": ("invert", swarm, "--sources", 4000, "--out", folder / "swarm"),
        "demo": ("demo", "--out", folder / "demo"),
    }
    heading("The other checkout, this one, and their ratio")
    for name, command in jobs.items():
        # python -m takes the package of the working folder.
        with chdir(other):
            theirs = run_jaxmag(*command, "--overwrite")[0]
        ours = run_jaxmag(*command, "--overwrite")[0]
        show(name, f"{theirs:.1f} s, {ours:.1f} s, {theirs / ours:.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
