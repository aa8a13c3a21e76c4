"""Real Swarm residuals on the defaults, by the fast and the dense path.

python -m benchmarks.real_swarm FOLDER
"""

import sys
from pathlib import Path

import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, real_file, run_jaxmag, show, summary


def main(folder: Path) -> None:
    table, fields = real_file("satellite/swarm_2018_residuals.csv"), []
    sites, lcs1 = (
        jm.read_observations(table, core=None).sites,
        jm.read_model(real_file("models/LCS-1.shc")),
    )
    seconds = {
        method: run_jaxmag(
            "invert",
            table,
            "--sources",
            4000,
            "--errors",
            "independent",
            "--method",
            method,
            "--out",
            folder / method,
            "--overwrite",
        )[0]
        for method in ("auto", "dense")
    }
    heading("Real Swarm residuals, 4,000 sources")
    for method, whole in seconds.items():
        model, result = jm.read_model(folder / method / "model.nc"), summary(folder / method)
        fields.append(np.asarray(model.field(sites)))
        show(
            f"{result['method']}: whole command, strength",
            f"{whole:.0f} s, {result['strength']:.0f}",
        )
        show(
            "Its mean degree correlation with LCS-1, 16-30",
            float(jm.degree_correlation(model.to_gauss(30), lcs1)[16:].mean()),
        )
    show(
        "Relative difference of their fields at the data",
        float(np.linalg.norm(fields[0] - fields[1]) / np.linalg.norm(fields[1])),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
