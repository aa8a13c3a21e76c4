"""From a simulated survey's file to its grids."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import jaxmag as jm
from benchmarks.reference.surveys import EPOCH, Ground
from jaxmag.inversion.problem.cost import Cost
from tests.invented_surveys import level_survey
from tests.support import relative

GROUND = Ground(179.99, -45.0).bury(12, 3, (0.5, 0.9), 200, 3)
SURVEY = ("--basis", "monopoles", "--epoch", EPOCH)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A survey across the date line, in the columns that such files have, and its model."""
    folder, table = tmp_path_factory.mktemp("survey"), GROUND.fly(7, 0.35, 0.1, 0.2, noise_nt=0.5)
    xyz = jm.read_observations(table, epoch=EPOCH).sites.cartesian()
    longitude, latitude, height = pyproj.Transformer.from_crs(4978, 4979, always_xy=True).transform(
        *1000 * xyz.T
    )
    columns = {"flight_line": "=" + table["line"], "longitude": longitude, "latitude": latitude}
    columns |= {"height_m": height, "total_field_anomaly_nt": table["total_field_anomaly"]}
    pd.DataFrame(columns).to_csv(folder / "survey.csv", index=False)
    jm.invert_regional(
        folder / "survey.csv",
        basis="monopoles",
        epoch=EPOCH,
        holdout=0.1,
        out=folder,
        progress=False,
    )
    return folder


def placed(crs, x, y, height_m):
    local = pyproj.CRS(proj="aeqd", lon_0=GROUND.longitude, lat_0=GROUND.latitude, datum="WGS84")
    east, north = pyproj.Transformer.from_crs(crs, local, always_xy=True).transform(
        *np.meshgrid(x, y)
    )
    places = np.c_[east.ravel(), north.ravel(), np.full(east.size, height_m)] / 1000
    return GROUND.table(places)


def predicted(folder, points):
    table = jm.predict(folder / "model.nc", points, total_field=True, epoch=EPOCH)
    return table["total_field_anomaly"].to_numpy()


def test_the_folder_says_what_was_chosen_and_repeats(folder, run, tmp_path):
    summary, page = (
        json.loads((folder / "summary.json").read_text()),
        (folder / "report.html").read_text(),
    )
    assert summary["converged"] and not summary["is_bad"] and summary["holdout_by"] == "lines"
    lines = pd.read_csv(folder / "survey.csv")["total_field_anomaly_nt"].to_numpy().reshape(20, -1)
    between = (lines[3::10] + lines[5::10]) / 2 - lines[4::10]
    assert summary["holdout"][0]["count"] == between.size
    assert summary["holdout"][0]["rms_nt"] < np.sqrt(np.mean(between**2))
    assert all(
        text in page
        for text in (
            "Hold-out errors",
            "The reduced field is a quick version, at the survey",
            "place by place",
            "linear interpolation",
            "layers of sources",
            "Sigma is",
        )
    )
    said = run("regional", "--config", folder / "run.toml", "--out", tmp_path, stderr=True)
    assert said.index("Rough estimate") < said.index("Iteration 1")
    first, again = (jm.read_model(path / "model.nc").parameters for path in (folder, tmp_path))
    assert relative(again, first) < 1e-3


@pytest.mark.slow
def test_a_profiles_report_says_why_it_is_not_reduced(tmp_path):
    line = level_survey(shape=(1, 400), steps_m=(500, 30))
    jm.invert_regional(line, basis="monopoles", epoch=EPOCH, out=tmp_path, progress=False)
    assert "too little ground" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_an_unfinished_run_resumes(folder, run, tmp_path):
    command = (
        "regional",
        folder / "survey.csv",
        *SURVEY,
        "--holdout",
        0.1,
        "--method",
        "fast",
        "--out",
        tmp_path,
    )
    assert "NOT converged" in run(*command, "--max-iterations", 1, stderr=True)
    said = run(*command, "--resume", stderr=True)
    assert "Resuming after iteration 1" in said and "NOT converged" not in said
    points = GROUND.square(4, 0.2, 50)
    ours, whole = (jm.predict(path / "model.nc", points)["b_r"] for path in (tmp_path, folder))
    assert relative(ours, whole) < 0.02


def test_predict_adds_the_total_field(folder, run, tmp_path):
    truth = GROUND.square(4, 0.3, 50)
    truth.iloc[:, :3].to_csv(tmp_path / "points.csv", index=False)
    command = ("predict", folder / "model.nc", tmp_path / "points.csv", "--total-field", "--out")
    assert "give --epoch" in run(*command, tmp_path / "out.csv", status=2)
    run(*command, tmp_path / "out.csv", "--epoch", EPOCH)
    found = pd.read_csv(tmp_path / "out.csv")["total_field_anomaly"]
    assert relative(found, truth["total_field_anomaly"]) < 0.02
    timed = jm.predict(folder / "model.nc", truth.assign(time="2020-01-01"), total_field=True)
    np.testing.assert_allclose(timed["total_field_anomaly"], found, atol=1e-6)


def test_the_default_grid_is_a_masked_utm_map(folder, run, tmp_path):
    run(
        "grid", folder / "model.nc", "--total-field", "--epoch", EPOCH, "--out", tmp_path / "map.nc"
    )
    grid = xr.load_dataset(tmp_path / "map.nc")
    crs, values = pyproj.CRS.from_cf(grid["crs"].attrs), grid["total_field_anomaly"].values
    assert crs.to_epsg() == 32760 and grid.attrs["height_m"] == pytest.approx(200, abs=10)
    is_shown = ~np.isnan(values)
    points = placed(crs, grid["x"], grid["y"], grid.attrs["height_m"])[is_shown.ravel()]
    assert relative(values[is_shown], predicted(folder, points)) < 1e-4
    assert 49 < is_shown.sum() * (grid.attrs["spacing"] / 1000) ** 2 < 70
    wide = {"window": (179.9, 180.1, -45.1, -44.9), "spacing": 0.005}
    masked, whole = (
        jm.grid(folder / "model.nc", **wide, mask=mask)["b_r"] for mask in (True, False)
    )
    assert masked.count() < 0.25 * whole.count() == 0.25 * 41**2


def test_a_geotiff_lies_where_it_says(folder, run, tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 2193, always_xy=True).transform(179.99, -45.0)
    run(
        "grid", folder / "model.nc", "--crs", "EPSG:2193", "--spacing-m", 100, "--height", 500,
        "--window", f"{x - 2000}:{x + 1000}:{y - 1000}:{y + 1500}", "--total-field",
        "--epoch", EPOCH, "--out", tmp_path / "map.tif",
    )  # fmt: skip
    with rasterio.open(tmp_path / "map.tif") as image:
        assert image.shape == (26, 31) and image.descriptions[0] == "total_field_anomaly"
        east = [image.xy(0, column)[0] for column in range(31)]
        north = [image.xy(row, 0)[1] for row in range(26)]
        points = placed(image.crs.to_wkt(), east, north, 500)
        assert relative(image.read(1).ravel(), predicted(folder, points)) < 1e-4
        assert relative(image.read(1).ravel(), points["total_field_anomaly"]) < 0.05


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--crs", "nowhere"), "is not known"),
        (("--height", -5000), "above the ellipsoid"),
        (("--height", 500, "--altitude", 1), "not --altitude"),
        (("--window", "1:2:3"), "W:E:S:N"),
        (("--window", "400000:500000:0:1"), "give their --crs"),
        (("--crs", "EPSG:32760", "--spacing", 0.1), "--spacing-m"),
        (("--spacing-m", 1e-3), "wider spacing"),
    ],
)
def test_grids_that_cannot_be_made(flags, words, folder, run, tmp_path):
    assert words in run("grid", folder / "model.nc", *flags, "--out", tmp_path / "a.nc", status=2)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--epoch", EPOCH), "--basis monopoles needs no cap"),
        ((*SURVEY, "--latitude", 3), "--longitude is missing"),
        ((*SURVEY, "--sources", 100, "--thinning", 50), "with no --sources"),
        ((*SURVEY, "--prior", "uniform", "--depth", 0.01), "lowest datum"),
        ((*SURVEY, "--strength", 0), "above 0"),
    ],
)
def test_surveys_that_cannot_be_fitted(flags, words, folder, run, tmp_path):
    assert words in run("regional", folder / "survey.csv", *flags, "--out", tmp_path, status=2)


@pytest.mark.parametrize("name", ["data.csv", "data.nc"])
def test_lines_are_stored_as_text(name, folder, tmp_path):
    lined = jm.read_observations(folder / "survey.csv", epoch=EPOCH)
    plain = jm.read_observations(GROUND.square(4, 0.3, 5), epoch=EPOCH)
    jm.write_observations(tmp_path / name, jm.Observations.concatenate([plain, lined]))
    lines = jm.read_observations(tmp_path / name, epoch=EPOCH).to_frame()["line"]
    assert lines.tolist() == [""] * 5 + lined.to_frame()["line"].tolist()
    assert lines[5] == "=L0" and not (tmp_path / name).read_bytes().count(b"\n=L")


def test_a_long_run_says_so_and_names_a_quicker_setting():
    assert str(Cost(0, 1e9, "less")) == "Rough estimate: 10 s and 1.6 GB of memory."
    assert "This will take hours. Quicker: less." in str(Cost(1e6, 1e9, "less"))
