import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmag as jm
from benchmarks.reference import rscha as reference
from benchmarks.regional import closed_loop_errors, simulated
from tests.support import RADIUS, relative, small_bases


@pytest.mark.parametrize("method", ["dense", "fast"])
def test_against_the_dense_reference(method, random):
    cap = jm.Cap(latitude=90, longitude=0, half_angle=20)
    basis = jm.CapHarmonics(cap, kmax=3, pmax=1, mehler_order=2)
    points = cap.spiral(150, RADIUS + random.uniform(0, 490, 150))
    truncation = (np.radians(20), basis.bottom_radius_km, basis.top_radius_km, 3, 1, 2)
    matrix = reference.design(
        points.radius_km, *np.radians([90 - points.latitude, points.longitude]), *truncation
    )
    matrix = matrix.transpose(1, 0, 2).reshape(450, -1)
    values = 30 * matrix @ random.normal(size=basis.size) + random.standard_t(3, 450)
    data = jm.Observations.from_columns(
        points, b_r=values[::3], b_theta=values[1::3], b_phi=values[2::3], sigma=1.0
    )
    fit = jm.invert(basis, data, penalty=jm.Quadratic(0), method=method, tolerance=1e-9)
    assert (
        relative(values - fit.residuals, matrix @ reference.invert(matrix, values, np.ones(450)))
        < 1e-5
    )


@pytest.mark.parametrize("method", ["dense", "direct"])
def test_damping_weighs_external_terms_by_their_decay(method):
    basis, data = small_bases()["cap"]
    fit = jm.invert(
        basis, data, misfit=jm.Squares(), penalty=jm.Quadratic(3.0), method=method, tolerance=1e-9
    )
    terms, ratio = basis.terms(), basis.top_radius_km / basis.bottom_radius_km
    weights = np.where(terms["family"] == 1, ratio ** (terms["degree"] + 2), 1)
    matrix = np.asarray(basis.design(data.sites[data.record], np.eye(3)[data.component])) / 2
    theirs = np.linalg.solve(
        matrix.T @ matrix + 3 * np.diag(weights**2), matrix.T @ data.values / 2
    )
    assert relative(fit.model.parameters, theirs) < 1e-8


@pytest.mark.heavy
@pytest.mark.slow
def test_noise_free_closed_loop():
    assert max(closed_loop_errors().values()) < 0.03


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Simulated data around a cap on the date line, in two files."""
    folder, truth = (
        tmp_path_factory.mktemp("regional"),
        jm.read_model("wmmhr", epoch=2025).band(16, 50),
    )
    data = simulated(
        jm.Cap(latitude=50, longitude=179, half_angle=16),
        truth,
        scalar=900,
        vector=300,
        ground=5,
        noise=0.01,
    )
    is_scalar = data.component == 3
    jm.write_observations(folder / "survey.csv", data.select(is_scalar).updated(sigma=np.nan))
    jm.write_observations(folder / "vectors.nc", data.select(~is_scalar).updated(sigma=np.nan))
    jm.write_shc(folder / "truth.shc", truth)
    return folder


def regional(files, *options):
    cap = ("--latitude", 50, "--longitude", 179, "--half-angle", 15)
    return (
        "regional",
        files / "survey.csv",
        files / "vectors.nc",
        *cap,
        "--sigma",
        1,
        "--sigma",
        0.1,
        "--epoch",
        2020,
        *options,
    )


@pytest.mark.parametrize(
    "options",
    [("--kmax", 12, "--pmax", 3, "--mehler-order", 12), ("--basis", "monopoles", "--sources", 250)],
)
@pytest.mark.slow
def test_command_predict_and_grid(files, run, tmp_path, options):
    run(
        *regional(
            files,
            *options,
            "--holdout",
            0.1,
            "--holdout-by",
            "records",
            "--reference",
            files / "truth.shc",
            "--out",
            tmp_path,
        )
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["outside_cone"] > 100 and min(summary["reference_correlation"].values()) > 0.99
    assert all(
        row["rms_nt"] < 0.2 * row["data_rms_nt"] for row in summary["holdout"] if row["count"] > 20
    )

    run(
        "grid",
        tmp_path / "model.nc",
        "--altitude",
        100,
        "--spacing",
        2,
        "--out",
        tmp_path / "grid.nc",
    )
    grid = xr.load_dataset(tmp_path / "grid.nc")["b_r"]
    (tmp_path / "at.csv").write_text("latitude,longitude,radius_km\n52,-176,6471.2\n")
    run("predict", tmp_path / "model.nc", tmp_path / "at.csv", "--out", tmp_path / "field.csv")
    assert pd.read_csv(tmp_path / "field.csv")["b_r"][0] == pytest.approx(
        float(grid.sel(latitude=52, longitude=184)), rel=1e-4
    )
    assert np.isnan(grid[0, 0])
    assert "outside the model's cone" in run(
        "predict",
        tmp_path / "model.nc",
        files / "survey.csv",
        "--out",
        tmp_path / "x.csv",
        status=2,
    )


def test_a_truncation_beyond_the_data_gets_a_suggestion(files, run, tmp_path):
    assert "They support about --kmax 1" in run(
        *regional(files, "--kmax", 80, "--out", tmp_path), status=2
    )
