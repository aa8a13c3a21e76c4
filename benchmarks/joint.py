"""One model of Gauss coefficients from satellite and near-surface data.

python -m benchmarks.joint FOLDER SEED sphere|ellipsoid|gaps|real|DEGREE...

The first three are simulated from EMM2015 to degree 720, and a DEGREE from a random crust. The
anomalies lie 5 km above the reference sphere, or in one case above the ellipsoid.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
import xarray as xr

import jaxmag as jm
from benchmarks.measure import best_times, heading, real_file, run_jaxmag, show, summary

EPOCH, VECTORS, ANOMALIES_AT_720, NOISE_NT, FALSE_NT, DRAWS = 2015, 1e6, 2e6, 20.0, 30.0, 2


def scalar_field(points: jm.Positions, degree: int, random: Any) -> np.ndarray:
    """Random, of unit rms, with equal power at each degree. It is no potential field's anomaly."""
    n = np.arange(degree + 1)[:, None]
    terms = random.normal(size=(2, degree + 1, degree + 1)) / (n + 1)
    on_sphere = jm.Positions(latitude=points.latitude, longitude=points.longitude, radius_km=6371.2)
    values = np.asarray(jm.GaussCoefficients(terms).field(on_sphere, tolerance=1e-6))[:, 0]
    values = values + random.normal()
    return values / np.sqrt(np.mean(values**2))


def at_5_km(count: int, random: Any, body: jm.Body) -> jm.Positions:
    latitude, radius_km = body.geocentric(np.degrees(np.arcsin(random.uniform(-1, 1, count))), 5.0)
    longitude = random.uniform(-180, 180, count)
    return jm.Positions(latitude=latitude, longitude=longitude, radius_km=radius_km)


def simulated(folder: Path, crust: str, case: str, truth: Any, seed: int) -> list[Path]:
    """The two files, which are kept."""
    paths = [folder / f"{crust}-{seed}-{kind}.nc" for kind in ("satellite", case)]
    if not paths[0].exists():
        # The simulator has fewer samples than this, so three satellites share its orbit.
        share = VECTORS / 3 / 412_000
        flown = (jm.simulate(truth, fraction=share, seed=3 * seed + k) for k in range(3))
        named = [replace(part, platform_names=(f"simulated {k}",)) for k, part in enumerate(flown)]
        jm.write_observations(paths[0], jm.Observations.concatenate(named))
    if paths[1].exists():
        return paths
    random, count = np.random.default_rng(seed), int(ANOMALIES_AT_720 * (truth.degree / 720) ** 2)
    points = at_5_km(count, random, jm.WGS84 if case == "ellipsoid" else jm.Body.sphere())
    errors = NOISE_NT * random.normal(size=count) + FALSE_NT * scalar_field(points, 59, random)
    data = jm.Observations.from_columns(points, total_field_anomaly=errors, sigma=NOISE_NT)
    data = jm.with_core(data, jm.read_model("igrf"), epoch=EPOCH)
    data = data.updated(values=data.values + data.predicted(truth, tolerance=1e-7))
    jm.write_observations(
        paths[1], data.select(~is_in_gap(points, seed)) if case == "gaps" else data
    )
    return paths


def is_in_gap(points: jm.Positions, seed: int) -> np.ndarray:
    """30% of the ocean floor under evenly spread points, in patches some thousands of km across."""
    age = next(iter(xr.load_dataset(real_file("crust/age.3.20.nc")).data_vars.values()))
    north, east = age.dims
    longitude = (points.longitude - age[east].values[0]) % 360 + age[east].values[0]
    places = {north: xr.DataArray(points.latitude), east: xr.DataArray(longitude)}
    is_ocean = age.sel(places, method="nearest").notnull().values
    patches = scalar_field(points, 8, np.random.default_rng(seed + 1))
    return is_ocean & (patches < np.quantile(patches[is_ocean], 0.3))


def inverted(out: Path, files: list[Path], truth: Any, *flags: Any) -> tuple[Any, float]:
    """The model of a whole command, and its seconds."""
    seconds, peak = run_jaxmag(
        "invert", *files, "--basis", "harmonics", "--degree", truth.degree, "--epoch", EPOCH,
        *flags, "--out", out, "--overwrite", "--no-progress",
    )  # fmt: skip
    result, model = summary(out), jm.read_model(out / "model.nc")
    correlation, history = jm.degree_correlation(model.to_gauss(), truth), result["history"]
    show("Data, parameters", f"{result['data']:,}, {result['parameters']:,}")
    show(
        "Converged, bad, distance",
        f"{result['converged']}, {result['is_bad']}, {result['distance']:.1e}",
    )
    show("Iterations, CG steps", f"{len(history)}, {sum(entry['cg_steps'] for entry in history)}")
    show("Whole command, with reading, compiling and the report", seconds, "s")
    show("Peak memory", peak, "GB")
    for last in (133, truth.degree * 35 // 36, truth.degree):
        show(f"Least degree correlation, 16-{last}", float(correlation[16 : last + 1].min()))
    return model, seconds


def ducc_seconds(degree: int, count: int) -> float:
    """B_r and the horizontal field on one sphere, at the loosest accuracy of these fits."""
    random, terms = np.random.default_rng(0), (degree + 1) * (degree + 2) // 2
    place = np.stack([np.arccos(random.uniform(-1, 1, count)), random.uniform(0, 6.28, count)], 1)
    alm = random.normal(size=(1, terms)) + 0j
    shared = {"alm": alm, "lmax": degree, "loc": place, "epsilon": 1e-4, "nthreads": 0}

    def vector() -> None:
        ducc0.sht.synthesis_general(spin=0, **shared)
        ducc0.sht.synthesis_general(spin=1, mode="GRAD_ONLY", **shared)

    return float(best_times(vector)[0])


def emm(folder: Path, seed: int, case: str) -> None:
    truth = jm.read_model(real_file("models/EMM2015.COF"), epoch=EPOCH).band(16, 720)
    files = simulated(folder, "emm", case, truth, seed)
    heading(f"Simulated from EMM2015: {case}")
    model, seconds = inverted(folder / case, files, truth, *["--samples", DRAWS] * (case == "gaps"))
    if case != "gaps":
        ratio = seconds / ducc_seconds(720, int(ANOMALIES_AT_720))
        return show("Whole command over one vector synthesis of ducc0", ratio)
    points = at_5_km(100_000, np.random.default_rng(seed), jm.Body.sphere())
    error = np.asarray(model.field(points) - truth.field(points))[:, 0]
    sigma, is_gap = model.sigma(points)[:, 0], is_in_gap(points, seed)
    for where, rows in (("in the gaps", is_gap), ("elsewhere", ~is_gap)):
        sizes = ", ".join(f"{np.sqrt(np.mean(v[rows] ** 2)):.1f}" for v in (sigma, error))
        show(f"Rms of Br's sigma and of its true error at 5 km, {where}", sizes, "nT")


def random_crust(folder: Path, seed: int, degree: int) -> None:
    truth = jm.StatisticalCrust(0.7, 21, 1.48).random_field(degree, seed=seed).band(16, degree)
    files = simulated(folder, f"crust-{degree}", "sphere", truth, seed)
    heading(f"Simulated from a random crust to degree {degree}")
    inverted(folder / f"crust-{degree}", files, truth)


def real(folder: Path) -> None:
    swarm = {"file": real_file("satellite/swarm_2018_residuals.csv")}
    wdmam = {
        "file": real_file("near_surface/wdmam_geocentric.dat"),
        "columns": "longitude,geocentric_latitude,radius_km,total_field_anomaly",
        "epoch": 1990,
    }
    lcs1 = jm.read_model(real_file("models/LCS-1.shc"))
    heading("WDMAM and Swarm, to degree 150: mean degree correlation with LCS-1")
    for name, files in {
        "Both": [wdmam, swarm],
        "WDMAM alone": [wdmam],
        "Swarm alone": [swarm],
        "Both, with WDMAM trusted only above degree 100": [wdmam | {"trust": "101:"}, swarm],
    }.items():
        out = folder / "real" if name == "Both" else None
        fit = jm.invert_global(
            files, basis="harmonics", degree=150, out=out, overwrite=True, progress=False
        )
        correlation = jm.degree_correlation(fit.model.to_gauss(), lcs1)
        means = (
            correlation[a : b + 1].mean() for a, b in ((16, 60), (16, 30), (61, 100), (121, 150))
        )
        words = "{:.3f}; {:.3f}, {:.3f}, {:.3f}".format(*means)
        show(f"{name}: 16-60; 16-30, 61-100, 121-150; converged", f"{words}; {fit.converged}")


if __name__ == "__main__":
    (scratch := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for case in sys.argv[3:]:
        if case == "real":
            real(scratch)
        elif case.isdecimal():
            random_crust(scratch, int(sys.argv[2]), int(case))
        else:
            emm(scratch, int(sys.argv[2]), case)
