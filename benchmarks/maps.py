"""The maps that interpreters use: their errors, their error bars and their time.

python -m benchmarks.maps FOLDER simulated [CASE...]|grids|osborne. The peer is harmonica's FFT
filters, which get the padding and the gridding that suit each survey best, as judged by the truth.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RBFInterpolator

import jaxmag as jm
from benchmarks.dipole_surveys import EPOCH, SIDE_M, TENSOR, DipoleSurvey
from benchmarks.measure import heading, real_file, run_python, show
from benchmarks.surveys import EPOCHS, survey_file

ALL_NAMES = "reduced_to_pole,amplitude,d_east,d_north,d_up,analytic_signal,tilt,tensor"
FILTERED = ("d_east", "d_north", "d_up", "reduced_to_pole")
# The defaults were chosen on seeds under 300.
SEEDS = (301, 302, 303, 304)
# Each case's inclination, geology, and least depth of the sources in metres.
SIMULATED = {
    "broad60": (60, "broad", 300),
    "broad20": (20, "broad", 300),
    "broad5": (5, "broad", 300),
    "shallow60": (60, "broad", 150),
    "crowded60": (60, "crowded", 300),
    "crowded20": (20, "crowded", 300),
}
DRAWS = 32
# The interior leaves out this share of the survey's width along each edge.
RIM = 0.1
# Each real grid's file, map, assumed epoch and height in metres, and a window that has no gaps.
GRIDS = {
    "pygmi": (
        "pygmi_mag.asc",
        "+proj=tmerc +lon_0=29 +datum=WGS84",
        1990.0,
        1500,
        (339, 449, 38, 218),
    ),
    "mississippi": ("mag_aligned.tif", "EPSG:5070", 2020.0, 300, (336, 536, 113, 243)),
}


def filtered(grid: xr.DataArray, inclination: float, declination: float, padding: str) -> dict:
    """harmonica's maps of a grid on northing and easting, after `np.pad` in this mode."""
    import harmonica

    rim = max(grid.shape) // 2 * (padding != "none")
    axes = {
        name: axis[0] + (axis[1] - axis[0]) * np.arange(-rim, len(axis) + rim)
        for name, axis in ((name, grid[name].values) for name in grid.dims)
    }
    padded = xr.DataArray(np.pad(grid, rim, padding.replace("none", "edge")), axes, grid.dims)
    with warnings.catch_warnings(action="ignore"):
        maps = (
            harmonica.derivative_easting(padded, method="fft"),
            harmonica.derivative_northing(padded, method="fft"),
            harmonica.derivative_upward(padded),
            harmonica.reduction_to_pole(padded, inclination, declination),
        )
    inside = tuple(slice(rim, rim + length) for length in grid.shape)
    return {name: values.values[inside] for name, values in zip(FILTERED, maps, strict=True)}


def angles(east: float, north: float, up: float) -> np.ndarray:
    """The inclination and the declination of a vector."""
    return np.degrees([np.arctan2(-up, np.hypot(east, north)), np.arctan2(east, north)])


def peers_maps(survey: DipoleSurvey, axis: np.ndarray) -> list[dict]:
    """Thin-plate splines through means of three records, and the filters, with several settings."""
    places, table = survey.lines()
    columns = np.column_stack([places[:, :2], table["total_field_anomaly"]]).reshape(51, -1, 3)
    east, north, anomaly = columns[:, :333].reshape(-1, 3, 3).mean(axis=1).T
    direction, found = angles(*survey.core_direction(np.zeros((1, 3)))[0]), []
    nodes_km = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) / 1000
    for smoothing in (1e-3, 1e-2):
        spline = RBFInterpolator(
            np.column_stack([east, north]) / 1000, anomaly, smoothing=smoothing
        )
        values = spline(nodes_km).reshape(len(axis), -1)
        grid = xr.DataArray(values, {"northing": axis, "easting": axis}, ("northing", "easting"))
        found += [filtered(grid, *direction, mode) for mode in ("none", "edge", "linear_ramp")]
    return found


def relative_error(found: np.ndarray, true: np.ndarray, is_used: np.ndarray) -> float:
    """In per cent of the truth's rms."""
    found, true = (np.reshape(values, (len(is_used), -1))[is_used] for values in (found, true))
    return float(100 * np.linalg.norm(found - true) / np.linalg.norm(true))


def scores(survey: DipoleSurvey, folder: Path) -> dict[tuple[str, str], float]:
    survey.lines()[1].to_csv(folder / "lines.csv", index=False)
    fit = jm.invert_regional(folder / "lines.csv", basis="monopoles", epoch=EPOCH, samples=DRAWS)
    axis = np.linspace(-SIDE_M / 2, SIDE_M / 2, 101)
    places = survey.draped(*np.meshgrid(axis, axis))
    true = survey.truth(places)
    ours = jm.predict(fit.model, survey.table(places), add=ALL_NAMES, epoch=EPOCH, frame="geodetic")
    is_inner = np.abs(places[:, :2]).max(axis=1) <= (0.5 - RIM) * SIDE_M
    theirs, found = peers_maps(survey, axis), {}
    for part, is_used in (("whole", is_inner | True), ("interior", is_inner)):
        for name in FILTERED:
            found[name, f"jaxmag, {part}"] = relative_error(ours[name], true[name], is_used)
            # A filter cannot know the level, so the peer is given the true one.
            found[name, f"harmonica, {part}"] = min(
                relative_error(
                    values - np.mean((values - true[name])[is_used]), true[name], is_used
                )
                for values in (maps[name].ravel() for maps in theirs)
            )
        found["tensor", f"jaxmag, {part}"] = relative_error(
            ours[[*TENSOR]], true[[*TENSOR]], is_used
        )
    for name in ("d_up", "reduced_to_pole"):
        is_within = np.abs(ours[name] - true[name]) <= 1.96 * ours[f"sigma_{name}"]
        found[name, "within the 95% interval"] = 100 * is_within.mean()
    return found


def simulated(folder: Path, cases: list[str]) -> None:
    jm.keep_compiled_code()
    for case in cases:
        inclination, geology, depth = SIMULATED[case]
        surveys = [
            DipoleSurvey(
                inclination, seed, geology, lines_run_north=seed % 2 > 0, shallowest_m=depth
            )
            for seed in SEEDS
        ]
        table = pd.DataFrame([scores(survey, folder) for survey in surveys])
        heading(f"Simulated dipoles, {case}: the mean and the range over the seeds, in per cent")
        for (name, what), values in sorted(table.items()):
            show(
                f"{name}: {what}", f"{values.mean():.1f} ({values.min():.1f} to {values.max():.1f})"
            )


def real_grid(name: str, window: tuple[int, int, int, int] | None = None) -> dict[str, float]:
    """The correlations with harmonica's maps, without a fifth of the width along each edge."""
    import pyproj
    import rasterio

    path, crs, epoch, height, usual = GRIDS[name]
    top, bottom, left, right = window or usual
    with rasterio.open(real_file(f"near_surface/{path}")) as image:
        values = image.read(1, masked=True)[top:bottom, left:right][::-1].astype(float)
        east = image.transform.c + image.transform.a * (np.arange(left, right) + 0.5)
        north = image.transform.f + image.transform.e * (np.arange(top, bottom)[::-1] + 0.5)
    assert not np.ma.is_masked(values), "The window must have no gaps."
    values = np.array(values - values.mean())
    x, y = np.meshgrid(east, north)
    table = pd.DataFrame({"easting": x.ravel(), "northing": y.ravel(), "height_m": height})
    data = table.assign(total_field_anomaly=values.ravel())
    fit = jm.invert_regional(data, basis="monopoles", epoch=epoch, crs=crs)
    ours = jm.predict(fit.model, table, add="d_up,reduced_to_pole", epoch=epoch, crs=crs)

    middle = table.mean().to_frame().T
    core = jm.predict("igrf", middle, add="north_east_down", epoch=epoch, crs=crs).iloc[0]
    inclination, declination = angles(core["b_east"], core["b_north"], -core["b_down"])
    declination -= (
        pyproj.Proj(crs).get_factors(core["longitude"], core["latitude"]).meridian_convergence
    )
    grid = xr.DataArray(values, {"northing": north, "easting": east}, ("northing", "easting"))
    theirs = filtered(grid, inclination, declination, "linear_ramp")
    inner = tuple(slice(length // 5, -(length // 5)) for length in values.shape)
    return {
        column: np.corrcoef(
            ours[column].to_numpy().reshape(values.shape)[inner].ravel(),
            theirs[column][inner].ravel(),
        )[0, 1]
        for column in ("d_up", "reduced_to_pole")
    }


def osborne(folder: Path) -> None:
    epoch = ("--epoch", EPOCHS["osborne"], "--overwrite")
    heading("Osborne's map, with the total-field anomaly and with all the names")
    cache = {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(folder / "code"),
    }
    for draws in (0, 16):
        fit = ("regional", survey_file("osborne"), "--basis", "monopoles", "--samples", draws)
        run_python("-m", "jaxmag", *fit, *epoch, "--out", folder / "model")
        plain = ("-m", "jaxmag", "grid", folder / "model/model.nc", "--total-field", *epoch)
        commands = [
            (*plain, *more, "--out", folder / "map.nc") for more in ((), ("--add", ALL_NAMES))
        ]
        for title, variables in (("nothing compiled", {}), ("compiled code kept", cache))[
            : 2 - bool(draws)
        ]:
            runs = [
                [run_python(*each, **variables) for each in commands]
                for _ in range(1 if draws else 3)
            ]
            (first, _), (second, peak) = np.min(runs, axis=0)
            show(f"{draws} draws, {title}: plain, all, their ratio, peak memory",
                 f"{first:.1f} s, {second:.1f} s, {second / first:.2f}, {peak:.2f} GB")  # fmt: skip


if __name__ == "__main__":
    scratch, case, *chosen = Path(sys.argv[1]), *sys.argv[2:]
    scratch.mkdir(parents=True, exist_ok=True)
    if case == "simulated":
        simulated(scratch, chosen or [*SIMULATED])
    elif case == "grids":
        heading("Correlations with harmonica's filters on real level grids")
        for grid_name in GRIDS:
            for quantity, correlation in real_grid(grid_name).items():
                show(f"{grid_name}: {quantity}", f"{correlation:.4f}")
    else:
        osborne(scratch)
