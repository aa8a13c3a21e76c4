"""Real surveys on the defaults, with every tenth line left out, beside harmonica.

python -m benchmarks.surveys FOLDER osborne|rio|scaling [scan]. With scan, harmonica tries the
settings around its best ones too. It is given block means, and its time is that of the fit alone.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import heading, real_file, run_jaxmag, run_python, show, summary

EPOCHS = {"osborne": 1990.5, "rio": 1978.3}
# In metres: the block means, the sources' spacing and depth, and the window. Then the damping.
BEST = {"osborne": (50, 150, 400, 3000, 10.0), "rio": (0, 500, 1500, 22_500, 10.0)}


def survey_file(name: str) -> Path:
    return real_file(f"near_surface/{name}-magnetic.csv.xz")


def fit_with_harmonica(name: str, folder: Path, *settings: float) -> None:
    import harmonica
    import pyproj
    import verde

    block, spacing, depth, window, damping = settings
    table = pd.read_csv(survey_file(name))
    mercator = pyproj.Proj(proj="merc", lat_ts=table["latitude"].mean())
    places = np.array(
        [*mercator(table["longitude"], table["latitude"]), table.filter(like="height").squeeze()]
    )
    values = table["total_field_anomaly_nt"].to_numpy(float)
    lines = table["flight_line" if name == "osborne" else "line_number"]
    is_held = lines.isin(np.unique(lines)[4::10]).to_numpy()
    given, fitted = tuple(places[:, ~is_held]), values[~is_held]
    if block:
        given, fitted = verde.BlockReduce("mean", spacing=block, drop_coords=False).filter(
            given, fitted
        )
    model = harmonica.EquivalentSourcesGB(
        damping=damping, depth=depth, block_size=spacing, window_size=window, random_state=0
    )
    started = time.perf_counter()
    model.fit(given, fitted)
    seconds = time.perf_counter() - started
    error = np.sqrt(np.mean((model.predict(tuple(places[:, is_held])) - values[is_held]) ** 2))
    (folder / "harmonica.json").write_text(json.dumps([seconds, error, int(is_held.sum())]))


def fit_with_jaxmag(path: Path, name: str, folder: Path) -> tuple[float, float, dict]:
    flags = ("--basis", "monopoles", "--epoch", EPOCHS[name], "--holdout", 0.1, "--overwrite")
    return *run_jaxmag("regional", path, *flags, "--out", folder / name), summary(folder / name)


def compare(name: str, folder: Path, scans: bool) -> None:
    seconds, peak, result = fit_with_jaxmag(survey_file(name), name, folder)
    held, trials = result["holdout"][0], [np.array(BEST[name])]
    heading(f"{name}, {result['data_before_thinning']:,} data and {held['count']:,} left out")
    show(
        "jaxmag: converged, whole command, peak memory, error on the lines left out",
        f"{result['converged']}, {seconds:.1f} s, {peak:.2f} GB, {held['rms_nt']:.2f} nT",
    )
    show("Of which reading, fitting and scoring", f"{result['seconds']:.1f} s")
    for place, factor in ((2, 0.7), (2, 1.4), (3, 1.5), (4, 0.1), (4, 10)) if scans else ():
        trials.append(trials[0] * np.where(np.arange(5) == place, factor, 1))
    for settings in trials:
        peak = run_python("-m", "benchmarks.surveys", folder, "harmonica", name, *settings)[1]
        theirs, error, count = json.loads((folder / "harmonica.json").read_text())
        assert count == held["count"], "The two must leave out the same lines."
        show(f"harmonica {settings.tolist()}: fit, peak memory, error, time over jaxmag's",
             f"{theirs:.1f} s, {peak:.2f} GB, {error:.2f} nT, {theirs / seconds:.1f}")  # fmt: skip


def scaling(folder: Path) -> None:
    """Osborne, and ten mirrored copies of it side by side."""
    table, copies = pd.read_csv(survey_file("osborne")), []
    for number in range(10):
        copy = table.assign(flight_line=table["flight_line"] + 100_000 * number)
        for axis, step in zip(("longitude", "latitude"), divmod(number, 2), strict=True):
            least, side = table[axis].min(), np.ptp(table[axis]) + 0.002
            inside = side - 0.002 - (table[axis] - least) if step % 2 else table[axis] - least
            copy[axis] = (least + step * side + inside).round(6)
        copies.append(copy)
    results = []
    for part in (table, pd.concat(copies)):
        part.to_csv(folder / "part.csv", index=False)
        results.append((len(part), *fit_with_jaxmag(folder / "part.csv", "osborne", folder)[:2]))
    heading("From Osborne to ten copies of it")
    for title, (small, large) in zip(("Data", "Seconds", "GB"), np.transpose(results), strict=True):
        show(title, f"{small:,.4g} to {large:,.4g}: {large / small:.1f} times")


if __name__ == "__main__":
    scratch, case, *rest = Path(sys.argv[1]), *sys.argv[2:]
    scratch.mkdir(parents=True, exist_ok=True)
    if case == "harmonica":
        fit_with_harmonica(rest[0], scratch, *map(float, rest[1:]))
    else:
        scaling(scratch) if case == "scaling" else compare(case, scratch, bool(rest))
