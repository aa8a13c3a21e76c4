"""Correlated errors and error bars, on simulated orbits and on real data.

python -m benchmarks.errors FOLDER SEED orbits|intervals|other|independent|real...
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmag as jm
from benchmarks.measure import heading, real_file, run_jaxmag, show, summary
from jaxmag.bases.uncertainty import with_draws_in_band

DAYS, SOURCES, BAND, DRAWS = 120, 14_000, (21, 90), 30
VECTOR = ["b_r", "b_theta", "b_phi"]


def truth() -> jm.GaussCoefficients:
    return jm.read_model("wmmhr", epoch=2025).band(16, 133)


def flown(seed: int, **noise: Any) -> pd.DataFrame:
    """Times, positions and values, with nothing of their noise."""
    table = jm.simulate(truth(), days=DAYS, seed=seed, **noise).to_frame()
    return table[["time", "latitude", "longitude", "radius_km", *VECTOR]]


def surface_error(model: Any) -> float:
    n = np.arange(BAND[1] + 1)
    squares = [
        np.sum(jm.power_spectrum(part.band(*BAND)) * (n + 1) / (2 * n + 1))
        for part in (model.to_gauss(BAND[1]) - truth().to_gauss(BAND[1]), truth())
    ]
    return float(np.sqrt(squares[0] / squares[1]))


def inverted(
    folder: Path, name: str, table: pd.DataFrame, *flags: Any, sources: int | None = SOURCES
) -> tuple[Any, float]:
    """The model of a whole command, and its seconds."""
    data, out = folder / f"{name}.nc", folder / name
    jm.write_observations(data, jm.read_observations(table, core=None), overwrite=True)
    seconds, peak = run_jaxmag(
        "invert",
        data,
        *["--sources", sources] * bool(sources),
        *flags,
        "--out",
        out,
        "--overwrite",
        "--no-progress",
    )
    model, result = jm.read_model(out / "model.nc"), summary(out)
    correlation = jm.degree_correlation(model.to_gauss(BAND[1]), truth())[[60, 75, 90]].round(2)
    show(
        f"{name}: errors, converged; error of Br; correlation at 60, 75, 90; time, memory",
        f"{result['errors']}, {result['converged']}; {surface_error(model):.3f}; {correlation}; "
        f"{seconds:.0f} s, {peak:.2f} GB",
    )
    return model, seconds


def differences(table: pd.DataFrame) -> pd.DataFrame:
    """Each record less the next, where that follows at the usual step."""
    first, second = table[:-1].reset_index(drop=True), table[1:].reset_index(drop=True)
    first[VECTOR] -= second[VECTOR]
    ends = second[["latitude", "longitude", "radius_km"]].add_suffix("_2")
    return first.join(ends)[second["time"] - first["time"] < pd.Timedelta(seconds=31)]


def compared(folder: Path, name: str, table: pd.DataFrame) -> float:
    plain, quick = inverted(folder, f"{name}-independent", table, "--errors", "independent")
    model, seconds = inverted(folder, f"{name}-auto", table)
    ratio = surface_error(model) / surface_error(plain)
    show("auto over independent: error, time", f"{ratio:.3f}, {seconds / quick:.2f}")
    return seconds


def orbits(folder: Path, seed: int) -> None:
    table = flown(seed, errors="correlated")
    heading(f"{DAYS} days, {len(table):,} simulated vectors with errors like Swarm's")
    seconds = compared(folder, "orbits", table)
    inverted(folder, "orbits-differences", differences(table), "--errors", "independent")
    model, longer = inverted(folder, "orbits-draws", table, "--samples", DRAWS)
    solve = sum(entry["seconds"] for entry in summary(folder / "orbits-auto")["history"])
    show(f"{DRAWS} draws over one solve", (longer - seconds) / solve)
    coverage(model, truth(), seed)
    show("The same within the degrees that these sources hold", "16-100")
    coverage(with_draws_in_band(model, 16, 100), truth().band(16, 100), seed)


def intervals(folder: Path, seed: int) -> None:
    """With the default number of sources, which hold all of the truth."""
    heading("The same orbits, on the defaults")
    table = flown(seed, errors="correlated")
    coverage(
        inverted(folder, "intervals", table, "--samples", DRAWS, sources=None)[0], truth(), seed
    )


def coverage(model: jm.Model, crust: jm.GaussCoefficients, seed: int) -> None:
    random = np.random.default_rng(seed)
    latitude = np.degrees(np.arcsin(random.uniform(-1, 1, 20_000)))
    for height in (320, 200):
        points = jm.Positions(
            latitude=latitude, longitude=random.uniform(0, 360, 20_000), radius_km=6371.2 + height
        )
        is_held = np.abs(model.field(points) - crust.field(points)) < 1.96 * model.sigma(points)
        shares = np.mean(np.asarray(is_held), axis=0).round(3)
        show(f"Within the 95% interval at {height} km: r, theta, phi", shares)


def other(folder: Path, seed: int) -> None:
    """Power-law noise whose size changes from pass to pass, with a quadrupole, and heavy tails."""
    table, random = flown(seed, noise=0), np.random.default_rng(seed)
    gaps = table["time"].diff() > pd.Timedelta(seconds=31)
    colatitude = np.radians(90 - table["latitude"].to_numpy())
    noise = 0.1 * random.standard_t(4, (len(table), 3))
    for rows in table.groupby(gaps.cumsum()).indices.values():
        count = 4 * len(rows) + 64
        shape = (np.fft.rfftfreq(count) ** 2 + 0.01**2) ** -0.9
        series = np.fft.irfft(np.fft.rfft(random.normal(size=(3, count))) * shape, count)
        theta = colatitude[rows]
        size = np.exp(0.4 * random.normal()) * (1 + 5 * np.cos(theta) ** 12) / series.std()
        noise[rows] += (size * series[:, : len(rows)]).T
        zonal = np.stack([1 - 3 * np.cos(theta) ** 2, 1.5 * np.sin(2 * theta), 0 * theta])
        noise[rows] += 0.7 * random.normal() * zonal.T
    table[VECTOR] += noise
    heading("The same orbits, with errors of another form")
    compared(folder, "other", table)
    inverted(folder, "other-differences", differences(table), "--errors", "independent")


def independent(folder: Path, seed: int) -> None:
    heading("The same orbits, with independent errors")
    compared(folder, "white", flown(seed))


def real(folder: Path, seed: int) -> None:
    table = pd.read_csv(real_file("satellite/swarm_2018_residuals.csv"))
    lcs1, day = (
        jm.read_model(real_file("models/LCS-1.shc")),
        pd.factorize(table["time"].str[:10])[0],
    )
    is_held = np.random.default_rng(seed).permutation(day.max() + 1)[day] % 5 == 0
    held = jm.read_observations(table[is_held])
    is_low = np.abs(held.positions.latitude[held.record]) < 50
    heading(
        f"Real Swarm residuals, 4,000 sources; {is_held.sum():,} vectors of whole days left out"
    )
    for errors in ("independent", "auto"):
        whole, part = (
            jm.invert_global(rows, sources=4000, errors=errors, progress=False).model
            for rows in (table, table[~is_held])
        )
        correlation = float(jm.degree_correlation(whole.to_gauss(30), lcs1)[16:].mean())
        show(f"{errors}: mean degree correlation with LCS-1, 16-30", correlation)
        squares = np.asarray(held.values - held.predicted(part)) ** 2
        rms = np.sqrt([squares.mean(), squares[is_low].mean()]).round(3)
        show(f"{errors}: rms on the days left out, and within 50 degrees", rms, "nT")

    mars = pd.read_csv(real_file("planets/mgs_br_400km.csv")).assign(radius_km=3793.5)
    heading("Mars Global Surveyor's map of Br")
    for name, terms in (
        ("alone", {}),
        ("with nuisance", {"external_degree": 2, "offsets": "dataset"}),
    ):
        fit = jm.invert_global(mars, reference_radius=3393.5, progress=False, **terms)
        is_low = np.abs(fit.data.positions.latitude) < 30
        show(f"{name}: converged, bad", f"{fit.converged}, {fit.is_bad}")
        show(f"{name}: mean residual within 30 degrees", float(fit.residuals[is_low].mean()), "nT")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for case in sys.argv[3:]:
        cases = {run.__name__: run for run in (orbits, intervals, other, independent, real)}
        cases[case](Path(sys.argv[1]), int(sys.argv[2]))
