"""Offsets and external fields that are estimated with the crust, and posterior draws."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmag as jm
from benchmarks.reference import errors as reference
from jaxmag.inversion.problem.nuisance import nuisance_at
from jaxmag.observations.tracks import Tracks
from tests.support import RADIUS, relative, scattered, small_problem

BASIS = jm.Harmonics(16, 20)


@cache
def quiet():
    truth = jm.read_model("wmmhr", epoch=2025).band(16, 20)
    return truth, jm.simulate(truth, days=3, noise=0.05, seed=2)


def external_field(data, coefficients):
    from chaosmagpy.model_utils import synth_values

    points = data.positions
    place = (points.radius_km, 90 - points.latitude, points.longitude)
    return np.array(synth_values(coefficients, *place, source="external"))[
        data.component, data.record
    ]


@pytest.mark.parametrize(
    ("method", "penalty"), [("fast", jm.Quadratic()), ("dense", jm.SurfaceL1(0.01))]
)
def test_a_static_external_field_and_offsets_stay_out_of_the_model(method, penalty):
    (truth, data), coefficients = quiet(), np.array([20.0, -3, 5, 2, 1, -1, 4, 3])
    added = external_field(data, coefficients) + np.array([7.0, -40, 2])[data.component]
    fit = jm.invert(
        BASIS, data.updated(values=data.values + added), external_degree=2, offsets="dataset",
        errors="independent", method=method, penalty=penalty,
    )  # fmt: skip
    assert fit.converged and fit.external["value_nt"].tolist() == pytest.approx(
        coefficients, abs=0.05
    )
    assert fit.offsets["offset_nt"].tolist() == pytest.approx([7, -40, 2], abs=0.05)
    assert relative(fit.model.to_gauss().coefficients, truth.coefficients) < 0.05
    assert nuisance_at(fit.offsets, fit.external, data, RADIUS) == pytest.approx(added, abs=0.2)


def test_an_external_field_by_time_bin(random):
    truth, data = quiet()
    bins = np.unique(np.floor(data.mjd2000 * 4 + 1e-9), return_inverse=True)[1]
    coefficients = 10 * random.normal(size=(bins.max() + 1, 3))
    added = external_field(data, coefficients[bins])
    fit = jm.invert(
        BASIS, data.updated(values=data.values + added), external_degree=1, external_hours=6
    )
    assert fit.external["value_nt"].tolist() == pytest.approx(coefficients.ravel(), abs=0.1)
    assert relative(fit.model.to_gauss().coefficients, truth.coefficients) < 0.05
    assert nuisance_at(None, fit.external, data, RADIUS) == pytest.approx(added, abs=0.2)


def test_track_offsets_match_a_dense_solve_with_free_columns(random):
    data = quiet()[1]
    group = pd.factorize(3 * Tracks.of(data, RADIUS).passes()[data.record] + data.component)[0]
    data = data.select(group < 90)
    group = group[group < 90]
    data = data.updated(values=data.values + 5 * random.normal(size=90)[group])
    basis = jm.Harmonics(16, 17)
    fit = jm.invert(
        basis, data, offsets="track", errors="independent", misfit=jm.Squares(),
        penalty=jm.Quadratic(3.0), method="direct", tolerance=1e-7,
    )  # fmt: skip
    field = [data.predicted(basis.to_gauss(row, None)) for row in np.eye(basis.size)]
    design = np.column_stack([*field, group[:, None] == np.arange(90)])
    prior = np.append(np.full(basis.size, 3.0), np.zeros(90))
    mean = reference.posterior(design, data.values, np.diag(data.sigma**2), prior)[0]
    assert relative(np.append(fit.model.parameters, fit.offsets["offset_nt"]), mean) < 1e-5
    assert (
        pd.to_datetime(fit.offsets["end"]) - pd.to_datetime(fit.offsets["start"])
    ).max().seconds < 2800


def test_draws_of_monopoles_keep_zero_flux_and_have_the_dense_variances():
    basis, data, design = small_problem()
    model = jm.invert(
        basis, data, misfit=jm.Squares(), penalty=jm.Quadratic(2.0), method="fast", samples=320
    ).model
    spread = reference.posterior(
        design, data.values, np.diag(data.sigma**2), np.full(basis.size, 2.0)
    )[1]
    spread -= np.outer(spread.sum(0), spread.sum(0)) / spread.sum()
    ratios = np.mean((model.draws - model.parameters) ** 2, axis=0) / np.diag(spread)
    assert np.abs(model.draws.sum(axis=1)).max() < 1e-8
    assert ratios.mean() == pytest.approx(1, abs=0.04) and np.abs(ratios - 1).max() < 0.35


@pytest.mark.slow
def test_commands_store_draws_and_give_error_bars(run, tmp_path):
    jm.write_observations(
        tmp_path / "data.nc", jm.simulate("wmmhr", degrees=(16, 19), days=3, errors="correlated")
    )
    said = run(
        "invert", tmp_path / "data.nc", "--sources", 800, "--samples", 12, "--external-degree", 1,
        "--out", tmp_path / "fit", stderr=True,
    )  # fmt: skip
    assert "correlated along tracks" in said and "error passes the model's signal" in said
    result = json.loads((tmp_path / "fit/summary.json").read_text())
    assert (result["errors"], result["samples"], len(result["external"])) == ("correlated", 12, 3)
    assert 19 <= result["error_passes_signal_at"] <= 22
    page = (tmp_path / "fit/report.html").read_text()
    assert all(name in page for name in ("Uncertainty", "Autocorrelation", "Map of the residuals"))

    path, points = tmp_path / "fit/model.nc", scattered(5)
    model = jm.read_model(path)
    fields = np.array([jm.Model(model.basis, draw).field(points) for draw in model.draws])
    table = pd.DataFrame(vars(points))
    names = ["sigma_b_r", "sigma_b_theta", "sigma_b_phi"]
    expected = np.sqrt(np.mean((fields - model.field(points)) ** 2, axis=0))
    assert relative(jm.predict(path, table)[names], expected) < 1e-3
    same = jm.predict(path, table.join(table.add_suffix("_2")), total_field=True, epoch=2020)
    assert same[[*names, "sigma_total_field_anomaly"]].to_numpy().max() < 1e-9

    run("grid", path, "--degrees", "16:19", "--spacing", 5, "--out", tmp_path / "grid.nc")
    grid, spectrum = xr.load_dataset(tmp_path / "grid.nc"), jm.spectrum(path, degrees=(16, 19))
    squares = sum(grid[name] ** 2 for name in names).weighted(np.cos(np.radians(grid["latitude"])))
    assert float(squares.mean()) == pytest.approx(spectrum["error_power"].sum(), rel=0.03)


def test_presets_and_earlier_settings_keep_independent_errors(tmp_path):
    from jaxmag.workflows.settings.commands import GlobalSettings

    def errors(text, **given):
        (tmp_path / "run.toml").write_text(f'{text}\ndata = ["a.csv"]')
        return GlobalSettings.gather({"config": tmp_path / "run.toml", **given}).errors

    assert [errors(f"format_version = {v}") for v in (1, 2, 3)] == ["independent"] * 2 + ["auto"]
    assert [errors("", preset=name) for name in ("kother", "lcs1")] == ["independent"] * 2
    assert errors("", preset="lcs1", errors="auto") == "auto"
