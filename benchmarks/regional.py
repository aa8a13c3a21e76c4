"""R-SCHA in a noise-free closed loop, at the paper's size on simulated data, and on real data.

python -m benchmarks.regional FOLDER [loop] [paper] [real]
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

CAP, RADIUS_KM = jm.Cap(latitude=-25, longitude=22.5, half_angle=15), 6371.2
INNER = jm.Cap(latitude=-25, longitude=22.5, half_angle=12)
FLAGS = ("--latitude", -25, "--longitude", 22.5, "--half-angle", 15)


def simulated(
    cap: jm.Cap,
    truth: jm.GaussCoefficients,
    *,
    scalar: int,
    vector: int,
    ground: int,
    pairs: int = 0,
    noise: float = 1.0,
) -> jm.Observations:
    """Data at the heights and with the sigmas of Vervelidou et al. 2018, spread evenly over the
    cap.
    """
    random, zeros = np.random.default_rng(0), {"b_r": 0.0, "b_theta": 0.0, "b_phi": 0.0}

    def points(count: int, low: float, high: float, of: int = 0) -> jm.Positions:
        spiral = cap.spiral(of or count, RADIUS_KM + random.uniform(low, high, of or count))
        return spiral[random.permutation(spiral.size)[:count]]

    parts = [
        jm.Observations.from_columns(
            points(scalar, 0, 5), total_field_anomaly=0.0, sigma=40, platform="simulated survey"
        ),
        jm.Observations.from_columns(
            points(vector, 266, 475), **zeros, sigma=2, platform="simulated CHAMP"
        ),
        jm.Observations.from_columns(
            points(ground, 0, 2, 5000), **zeros, sigma=20, platform="simulated ground"
        ),
    ]
    if pairs:
        first = points(2 * pairs, 460, 480)
        second = jm.Positions(
            latitude=first.latitude, longitude=first.longitude + 1.4, radius_km=first.radius_km
        )
        inside = np.flatnonzero(cap.contains(second.latitude, second.longitude))[:pairs]
        parts.append(
            jm.Observations.from_columns(
                first[inside],
                second=second[inside],
                **zeros,
                total_field_anomaly=0.0,
                sigma=2,
                platform="simulated Swarm",
            )
        )
    core = jm.read_model("igrf", epoch=2020)
    data = jm.Observations.concatenate([jm.with_core(part, core) for part in parts])
    return data.updated(
        values=data.predicted(truth, tolerance=1e-6)
        + noise * data.sigma * random.normal(size=data.size)
    )


def closed_loop_errors() -> dict[int, float]:
    """The relative error of the vector field within 12 degrees of the centre, by height."""
    truth = jm.read_model("wmmhr", epoch=2025).band(16, 110)
    data = simulated(CAP, truth, scalar=5000, vector=2000, ground=40, noise=0)
    model = jm.invert(
        jm.CapHarmonics(CAP, kmax=30, pmax=9), data, penalty=jm.Quadratic(0), method="fast"
    ).model
    heights = np.array([0, 5, 25, 50, 100, 150, 200, 300, 400])
    points = INNER.spiral(300, RADIUS_KM + heights[:, None])
    ours, theirs = (np.asarray(m.field(points)).reshape(len(heights), -1) for m in (model, truth))
    return dict(
        zip(
            heights.tolist(),
            np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1),
            strict=True,
        )
    )


def paper_size(folder: Path) -> None:
    truth = jm.read_model(real_file("models/EMM2015.COF")).band(16, 340)
    if not (data := folder / "cap.nc").exists():
        jm.write_observations(
            data, simulated(CAP, truth, scalar=77_626, vector=13_229, ground=188, pairs=27_699)
        )
    out = folder / "cap"
    seconds, peak = run_jaxmag(
        "regional",
        data,
        *FLAGS,
        "--kmax",
        80,
        "--pmax",
        9,
        "--epoch",
        2020,
        "--out",
        out,
        "--overwrite",
    )
    result, model = summary(out), jm.read_model(out / "model.nc")
    dense = dense_iteration_seconds(result["data"], result["parameters"])
    heading(f"R-SCHA, {result['data']:,} simulated data and {result['parameters']:,} parameters")
    show("Converged, iterations", f"{result['converged']}, {result['iterations']}")
    show("Whole command, with reading, compiling and the report", seconds, "s")
    show("Peak memory", peak, "GB")
    show("One dense iteration (estimate from a slice)", dense, "s")
    show("Dense iteration / whole command", dense / seconds)
    points = INNER.spiral(3000, RADIUS_KM + np.array([[5], [50], [400]]))
    for height, ours, theirs in zip(
        (5, 50, 400), model.field(points), truth.field(points), strict=True
    ):
        show(f"Correlation of Z at {height} km", float(np.corrcoef(ours[:, 0], theirs[:, 0])[0, 1]))


def real_data(folder: Path) -> None:
    survey, ground, out = folder / "wdmam.nc", folder / "observatories.nc", folder / "real"
    if not (survey.exists() and ground.exists()):
        run_jaxmag(
            "prepare",
            real_file("near_surface/wdmam_geocentric.dat"),
            "--epoch",
            1990,
            "--platform",
            "WDMAM",
            "--columns",
            "longitude,latitude,radius_km,total_field_anomaly",
            "--out",
            survey,
            "--overwrite",
        )
        run_jaxmag(
            "prepare",
            real_file("near_surface/oamjumpsapplied.dat"),
            "--frame",
            "geodetic",
            "--years",
            "2005:2015",
            "--missing",
            88888,
            "--missing",
            888.888,
            "--missing",
            -999,
            "--scalar-above",
            91,
            "--platform",
            "observatories",
            "--core",
            real_file("models/CHAOS-8.1_core.shc"),
            "--out",
            ground,
            "--overwrite",
        )
    files = (survey, real_file("satellite/swarm_2018_residuals.csv"), ground)
    options = (
        "--sigma",
        40,
        "--sigma",
        2,
        "--sigma",
        100,
        "--holdout",
        0.1,
        "--holdout-by",
        "records",
        "--reference",
        real_file("models/LCS-1.shc"),
    )
    for basis in ("rscha", "monopoles"):
        run_jaxmag(
            "regional",
            *files,
            *FLAGS,
            *options,
            "--basis",
            basis,
            "--strength",
            "auto",
            "--out",
            out / basis,
            "--overwrite",
        )
        result = summary(out / basis)
        heading(
            f"{basis} on {result['data']:,} real data, kmax {result.get('kmax')}, pmax "
            f"{result.get('pmax')}"
        )
        for row in result["holdout"]:
            show(
                f"Left out, {row['platform']} ({row['count']}): misfit of data rms",
                f"{row['rms_nt']:.3g} of {row['data_rms_nt']:.3g} nT",
            )
        for height, value in result["reference_correlation"].items():
            show(f"Correlation of Z with LCS-1 at {height} km", value)


if __name__ == "__main__":
    parts = sys.argv[2:] or ["loop", "paper", "real"]
    if "loop" in parts:
        errors = closed_loop_errors()
        heading("R-SCHA closed loop")
        for height, error in errors.items():
            show(f"Error at {height} km", 100 * float(error), "%")
    if "paper" in parts:
        paper_size(Path(sys.argv[1]))
    if "real" in parts:
        real_data(Path(sys.argv[1]))
