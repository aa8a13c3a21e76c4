"""Simulated surveys on the defaults, against the exact field of their dipoles.

python -m benchmarks.simulated_surveys FOLDER SEED [CASE...]. The cases are components, relief,
levelling, satellites and compilation. With JAXMAG_RELEASE set to the folder of an earlier release,
that fits the compilation too.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmag as jm
from benchmarks.measure import heading, run_jaxmag, run_python, show, summary
from benchmarks.reference.rough_surveys import hills
from benchmarks.reference.surveys import EPOCH, Ground

VECTOR = ["b_r", "b_theta", "b_phi"]
# IGRF's inclination there is 70 and 25 degrees.
STEEP, SHALLOW = (-3.0, 56.5), (80.0, 17.2)


def fitted(data: Any, **options: Any) -> jm.Fit:
    fit = jm.invert_regional(data, basis="monopoles", epoch=EPOCH, progress=False, **options)
    assert fit.converged and not fit.is_bad, fit
    return fit


def errors(model: Any, truth: pd.DataFrame) -> pd.Series:
    """Relative, by column."""
    found = jm.predict(
        model, truth[["latitude", "longitude", "radius_km"]], total_field=True, epoch=EPOCH
    )
    columns = [*VECTOR, "total_field_anomaly"]
    return ((found[columns] - truth[columns]) ** 2).mean() ** 0.5 / (
        truth[columns] ** 2
    ).mean() ** 0.5


def percents(values: Any) -> str:
    return ", ".join(f"{value:.1%}" for value in values)


def components(_: Path, seed: int) -> None:
    for inclination, centre in ((70, STEEP), (25, SHALLOW)):
        ground = Ground(*centre).bury(300, 16, (0.4, 1.5), 150, seed)
        fit = fitted(ground.fly(24, 0.25, 0.03, 0.12, noise_nt=1, seed=seed))
        for height in (0.12, 1.0):
            found = percents(errors(fit.model, ground.square(14, height))[VECTOR])
            show(f"Inclination {inclination}: error of r, theta, phi at {height:g} km", found)


def relief(_: Path, seed: int) -> None:
    """Lines 100 m apart over 8 km, which follow 1 km of relief at a clearance of 100 m."""
    for inclination, centre in ((70, STEEP), (25, SHALLOW)):
        random, ground = np.random.default_rng(seed), Ground(*centre)
        surface = hills(random, 8, 1.0, 4)

        def draped(places: np.ndarray, lift: Any, surface: Any = surface) -> np.ndarray:
            return np.c_[places, surface(places) + lift]

        depth = np.exp(random.uniform(*np.log([0.1, 0.5]), 300))
        sizes = random.laplace(size=300) * 150 * (depth + 0.1) ** 3 / 2
        ground.add(draped(random.uniform(-3, 3, (300, 2)), -depth), sizes)
        line, along = (axis.ravel() for axis in np.mgrid[0:81, -4:4:0.015])
        table = ground.table(draped(np.c_[0.1 * line - 4, along], 0.1)).drop(columns=VECTOR)
        table["total_field_anomaly"] += random.normal(size=len(table))
        truth = ground.table(draped(random.uniform(-2.5, 2.5, (2000, 2)), 0.1))
        found = percents(errors(fitted(table.assign(line=line)).model, truth)[VECTOR])
        show(f"Under relief, inclination {inclination}: error of r, theta, phi", found)


def levelling(_: Path, seed: int) -> None:
    ground = Ground(*STEEP).bury(300, 30, (0.4, 3), 150, seed)
    table = pd.concat([
        ground.fly(20, 0.25, 0.03, 0.12, noise_nt=1, seed=seed),
        ground.fly(20, 2.0, 0.03, 0.12, noise_nt=1, heading=90, name="T", seed=seed + 1),
    ])  # fmt: skip
    names = table["line"].unique()
    injected = pd.Series(np.random.default_rng(seed).normal(0, 10, len(names)), names)
    # What all lines share is a field like any other.
    injected -= injected.mean()
    table["total_field_anomaly"] += injected[table["line"]].to_numpy()
    levelled, truth = fitted(table, offsets="line"), ground.square(14, 0.12)
    missed = levelled.offsets.set_index("line")["offset_nt"] - injected
    show("Error of the offsets", percents([np.sqrt(np.mean(missed**2)) / injected.std()]))
    models = (
        levelled.model,
        jm.invert_regional(table, basis="monopoles", epoch=EPOCH, progress=False).model,
    )
    show(
        "Error of the anomaly with and without offsets",
        percents(errors(m, truth).iloc[3] for m in models),
    )


def satellites(_: Path, seed: int) -> None:
    """The survey's own level is unknown, as that of real ones is."""
    ground = (
        Ground(*STEEP).bury(400, 400, (6, 20), 100, seed).bury(4000, 4000, (100, 300), 20, seed + 1)
    )
    survey = ground.fly(200, 4, 0.5, 1.0, noise_nt=2, seed=seed).assign(platform="survey")
    survey["total_field_anomaly"] -= survey["total_field_anomaly"].mean()
    random = np.random.default_rng(seed)
    orbits = ground.table(
        np.c_[random.uniform(-1200, 1200, (4000, 2)), random.uniform(300, 450, 4000)]
    )
    orbits[VECTOR] += random.normal(0, 0.5, (len(orbits), 3))
    orbits = orbits.drop(columns="total_field_anomaly").assign(platform="satellite")
    fits = {"alone": fitted(survey), "joined": fitted([survey, orbits], offsets="survey")}
    for height in (1, 50, 150):
        truth = ground.square(150, height)
        found = percents(errors(fit.model, truth)["b_r"] for fit in fits.values())
        show(f"Error of Br at {height} km: survey alone, with satellites", found)


def compilation(folder: Path, seed: int) -> None:
    """Sixteen surveys of 250 km, each with its own spacing, height, heading and noise."""
    random = np.random.default_rng(seed)
    ground = Ground(20.0, -28.0).bury(20_000, 1100, (2, 8), 150, seed)
    ground.bury(1500, 1400, (10, 60), 60, seed + 1)
    surveys = [
        ground.fly(
            250, random.choice([1, 2, 2, 3, 5]), 0.4, random.choice([0.15, 0.3, 0.6, 1.5, 3]),
            noise_nt=random.uniform(1, 5), heading=random.choice([0, 90]), name=f"S{n}-",
            centre=(250 * (n % 4) - 375, 250 * (n // 4) - 375), seed=seed + n,
        )
        for n in range(16)
    ]  # fmt: skip
    table = pd.concat(surveys)
    table.to_csv(path := folder / "compilation.csv", index=False)
    flags = ("--basis", "monopoles", "--epoch", EPOCH, "--holdout", 0.1, "--overwrite")
    seconds, peak = run_jaxmag("regional", path, *flags, "--out", folder / "compilation")
    result, left_out, misses = summary(folder / "compilation"), table["line"].unique()[4::10], []
    for survey in surveys:
        is_held = np.isin(survey["line"].unique(), left_out)
        lines = survey["total_field_anomaly"].to_numpy().reshape(len(is_held), -1)
        padded = np.pad(lines, ((1, 1), (0, 0)), mode="reflect")
        misses.append(((padded[:-2] + padded[2:]) / 2 - lines)[is_held].ravel())
    show(f"Compilation of {len(table):,} data: converged, whole command, peak memory",
         f"{result['converged']}, {seconds:.0f} s, {peak:.2f} GB")  # fmt: skip
    held, straight = result["holdout"][0], np.sqrt(np.mean(np.concatenate(misses) ** 2))
    show("Lines left out: their rms, the error, that of linear interpolation",
         f"{held['data_rms_nt']:.1f}, {held['rms_nt']:.2f}, {straight:.2f} nT")  # fmt: skip
    found = errors(folder / "compilation" / "model.nc", ground.square(800, 5.0))
    show("Error of r, theta, phi and the anomaly at 5 km", percents(found))
    if release := os.environ.get("JAXMAG_RELEASE"):
        command = ("-P", "-m", "jaxmag", "regional", path, *flags, "--out", folder / "earlier")
        theirs, peak = run_python(*command, PYTHONPATH=release)
        error = summary(folder / "earlier")["holdout"][0]["rms_nt"]
        show("The release: whole command, peak memory, error, time over today's",
             f"{theirs:.0f} s, {peak:.2f} GB, {error:.2f} nT, {theirs / seconds:.1f}")  # fmt: skip


if __name__ == "__main__":
    scratch, cases = Path(sys.argv[1]), (components, relief, levelling, satellites, compilation)
    scratch.mkdir(parents=True, exist_ok=True)
    heading("Simulated surveys")
    for case in cases:
        if case.__name__ in sys.argv[3:] or not sys.argv[3:]:
            case(scratch, int(sys.argv[2]))
