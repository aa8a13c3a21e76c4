"""One model of Gauss coefficients from several data sets. Only the last test has real data."""

import json
import tomllib
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmag as jm
from benchmarks.reference import harmonics as reference
from jaxmag.inversion.joint import local_levels
from jaxmag.observations.lattices import find_lattice
from tests.support import igrf, relative, scattered

RADIUS, LOWEST, DEGREE, SIDE, EPOCH = 6371.2, 3, 12, 10.0, 2010
JOINT = {"basis": "harmonics", "progress": False, "epoch": EPOCH}
SMALL = JOINT | {"lowest_degree": LOWEST, "degree": DEGREE}


def crust(degree, lowest, seed=0):
    return jm.StatisticalCrust(0.7, 21, 1.48).random_field(degree, seed=seed).band(lowest, degree)


def even(count, height, seed):
    random = np.random.default_rng(seed)
    latitude = np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    longitude = random.uniform(0, 360, count)
    return jm.Positions(latitude=latitude, longitude=longitude, radius_km=RADIUS + height)


def measured(truth, points, sigma, names, seed=0, times=1.0):
    data = jm.Observations.from_columns(points, **dict.fromkeys(names, 0.0), sigma=sigma)
    data = jm.with_core(data, igrf(), epoch=EPOCH)
    noise = sigma * np.random.default_rng(seed).normal(size=data.size)
    return data.updated(values=np.asarray(data.predicted(truth)) * times + noise)


def vectors(truth, count, sigma):
    return measured(truth, even(count, 400, 1), sigma, ("b_r", "b_theta", "b_phi"), 1)


def anomalies(truth, points, sigma):
    return measured(truth, points, sigma, ("total_field_anomaly",), 2)


@cache
def small():
    """Vectors, and a grid of cell means with a gap and a false field. Also the dense matrices."""
    truth, random = crust(DEGREE, LOWEST), np.random.default_rng(3)
    orbit = vectors(truth, 300, 0.5)
    at = orbit.positions
    green = reference.green(at.latitude, at.longitude, RADIUS / at.radius_km, DEGREE)
    of_orbit = (reference.axes(at.latitude, at.longitude) @ green).reshape(orbit.size, -1)

    axes = {"lat": np.arange(-85.0, 90, SIDE), "lon": np.arange(-175.0, 180, SIDE)}
    latitude, longitude = (a.ravel() for a in np.meshgrid(*axes.values(), indexing="ij"))
    nodes = jm.Positions(latitude=latitude, longitude=longitude, radius_km=RADIUS + 5)
    core = np.asarray(igrf().at(EPOCH).field(nodes))
    along = np.einsum("pc,pcx->px", core, reference.axes(latitude, longitude))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    means = reference.cell_means(latitude, longitude, RADIUS / nodes.radius_km, DEGREE, SIDE)
    of_grid = np.einsum("px,pxk->pk", along, means)
    false = 3 * crust(4, 1, seed=5).to_gauss(DEGREE).to_vector()
    values = of_grid @ (truth.to_vector() + false) + 0.3 * random.normal(size=len(along))
    values[(latitude < -20) & (longitude > 100)] = np.nan
    grid = xr.Dataset({"z": (tuple(axes), values.reshape(18, 36))}, axes, {"radius_km": RADIUS + 5})
    is_held = np.isfinite(values)
    return orbit, grid, of_orbit, of_grid[is_held], values[is_held], latitude[is_held]


def small_fit(**options):
    orbit, grid = small()[:2]
    own = {"file": grid, "sigma": 0.3, "grid_values": "means", "trust": "5:"}
    return jm.invert_global([orbit, own], **SMALL, **{"misfit": "squares"} | options)


def dense_solution(fit):
    """With the priors that the fit chose."""
    orbit, _, of_orbit, of_grid, values, latitude = small()
    below, false = LOWEST**2 - 1, 5**2 - 1
    design = np.block(
        [
            [of_orbit[:, below:], np.zeros((orbit.size, false))],
            [of_grid[:, below:], of_grid[:, :false]],
        ]
    )
    weights = np.append(orbit.sigma**-2, np.cos(np.radians(latitude)) / 0.3**2)
    n = np.sqrt(np.arange(LOWEST**2, (DEGREE + 1) ** 2)).astype(int)
    variance = (
        jm.StatisticalCrust(**fit.progress.prior["crust"]).spectrum(n) / (n + 1) / (2 * n + 1)
    )
    precision = np.append(1 / variance, np.asarray(fit._problem.penalised.factors)[-false:] ** 2)
    spread = np.linalg.inv(design.T * weights @ design + np.diag(precision))
    mean = spread @ (design.T * weights) @ np.append(orbit.values, values)
    return mean[: len(n)], np.diag(spread)[: len(n)]


@pytest.mark.parametrize("method", ["auto", "direct", "dense"])
def test_it_matches_the_dense_solve(method):
    fit = small_fit(method=method)
    assert fit.converged and not fit.is_bad
    view = np.asarray(fit.model.basis.view().factors)
    assert relative(view * fit.model.parameters, view * dense_solution(fit)[0]) < 1e-3


def test_shards_float32_and_the_jax_path_give_the_same_model(monkeypatch):
    monkeypatch.setenv("JAXMAG_KERNELS", "jax")
    assert len(jax.devices("cpu")) > 1
    fit = small_fit(device="cpu:0,1", precision="float32")
    assert fit.converged and relative(fit.model.parameters, dense_solution(fit)[0]) < 1e-3


@pytest.mark.slow
def test_draws_have_the_dense_variances_with_an_external_field_beside_them():
    fit = small_fit(samples=64)
    ratio = np.mean((fit.model.draws - fit.model.parameters) ** 2, axis=0) / dense_solution(fit)[1]
    assert ratio.mean() == pytest.approx(1, abs=0.05) and 0.4 < ratio.min() < ratio.max() < 2
    beside = small_fit(external_degree=1, misfit="tukey")
    assert beside.converged and np.abs(beside.external["value_nt"]).max() < 0.15
    assert relative(beside.model.parameters, fit.model.parameters) < 0.03


@pytest.mark.slow
def test_the_folder_repeats_and_resumes_its_run(run, tmp_path):
    fit = small_fit(out=tmp_path / "first", misfit="huber")
    stored = tomllib.loads((tmp_path / "first/run.toml").read_text())
    assert stored["data"][1] == {"file": "observations_2.nc", "grid_values": "means", "trust": "5:"}
    again = ("invert", "--config", tmp_path / "first/run.toml", "--out", tmp_path / "again")
    assert "NOT converged" in run(*again, "--max-iterations", 1, stderr=True)
    stored["data"][1]["trust"] = "5:11"
    with pytest.raises(jm.InputError, match="trusted degrees or cells have changed"):
        files = [own | {"file": tmp_path / "first" / own["file"]} for own in stored["data"]]
        jm.invert_global(files, **SMALL, out=tmp_path / "again", resume=True)
    assert "Resuming" in run(*again, "--resume", stderr=True)
    model = jm.read_model(tmp_path / "again/model.nc")
    assert relative(model.parameters, fit.model.parameters) < 2e-3
    assert "Which data fix which degrees" in (tmp_path / "again/report.html").read_text()
    chaos = pytest.importorskip("chaosmagpy.data_utils")
    loaded = chaos.load_shcfile(str(tmp_path / "again/model.shc"))[1][:, 0]
    assert loaded[-len(model.parameters) :] == pytest.approx(model.parameters, abs=1e-4)


@pytest.mark.heavy
@pytest.mark.slow
def test_satellites_expose_a_false_field_and_sigmas_and_spectrum_are_found():
    truth, false = crust(60, 16), crust(24, 1, seed=9)
    near = anomalies(truth + false + false, even(12_000, 5, 4), 5.0).updated(sigma=np.nan)
    data = [vectors(truth, 8000, 0.5), near]
    found, trusting = (jm.invert_global(data, **JOINT, degree=60, trust=t) for t in ("auto", "all"))
    ours, theirs = (jm.power_spectrum(f.model.to_gauss() - truth) for f in (found, trusting))
    assert found.converged and not found.is_bad and ours.sum() < 0.5 * theirs.sum()
    assert jm.degree_correlation(found.model.to_gauss(), truth)[16:].min() > 0.96
    assert np.median(found.data.sigma[-near.size :]) == pytest.approx(5, rel=0.08)
    summary, n = found.summary(), np.arange(16, 61)
    fitted = jm.StatisticalCrust(**found.progress.prior["crust"]).spectrum(n)
    assert fitted.sum() == pytest.approx(jm.power_spectrum(truth).sum(), rel=0.1)
    orbit, surface = summary["data_sets"]
    assert orbit["share"][0] > 0.9 > 0.5 > orbit["share"][-1] and surface["share"][-1] > 0.5
    power = np.array(list(surface["false_field_spectrum"].values()))
    assert power[:24].sum() == pytest.approx(4 * jm.power_spectrum(false).sum(), rel=0.25)
    assert power[27:].sum() < 0.01 * power.sum()


@pytest.mark.heavy
@pytest.mark.slow
def test_local_levels_gain_where_the_crust_is_uneven(monkeypatch):
    degree, points = 240, even(130_000, 5, 4)
    # A quarter of the globe has far stronger sources.
    sources = even(60_000, -30, 6)
    sizes = np.where(sources.longitude < 90, 6e-4, 1e-4) * np.random.default_rng(7).normal(
        size=60_000
    )
    truth = jm.Model(jm.Monopoles(sources), sizes - sizes.mean()).to_gauss(degree).band(16, degree)
    near = anomalies(truth, points, float(np.sqrt(jm.power_spectrum(truth).sum())) / 4)
    options = JOINT | {"degree": degree, "tolerance": 1e-2}
    local = jm.invert_global(near, **options)
    monkeypatch.setattr(local_levels, "_LEAST_VARIANCE", np.inf)
    alike = jm.invert_global(near, **options)
    errors = [jm.power_spectrum(f.model.to_gauss() - truth).sum() for f in (local, alike)]
    low, _, high = local.summary()["prior"]["local_levels"]
    assert local.converged and errors[0] < 0.85 * errors[1] and high > 8 * low


@pytest.mark.slow
def test_a_fine_grid_is_averaged_and_its_rough_field_does_not_alias(run, tmp_path):
    truth = crust(20, 16)
    whole = truth + crust(110, 70, seed=2)
    field = jm.grid(whole, spacing=1.5, height=5000, crs="EPSG:4326", total_field=True, epoch=EPOCH)
    field[["total_field_anomaly", "crs"]].to_netcdf(tmp_path / "fine.nc")
    jm.write_observations(tmp_path / "orbit.nc", vectors(truth, 100, 1.0))
    text = run(
        "invert", tmp_path / "fine.nc", tmp_path / "orbit.nc", "--basis", "harmonics",
        "--degree", 20, "--epoch", EPOCH, "--trust", "all", "--out", tmp_path / "out", stderr=True,
    )  # fmt: skip
    assert "values at its nodes" in text and "cells of 6 by 6 degrees" in text
    model = jm.read_model(tmp_path / "out/model.nc").to_gauss()
    assert relative(model.coefficients, truth.coefficients) < 0.35
    assert json.loads((tmp_path / "out/summary.json").read_text())["data"] < 2500


@pytest.mark.parametrize("west", [-180, -30, 0, 170])
def test_lattices_are_told_from_scattered_points(west):
    axes = np.arange(-60, 20, 1 / 3), np.arange(west, west + 60, 0.25).astype(np.float32)
    geodetic, longitude = (a.ravel() for a in np.meshgrid(*axes, indexing="ij"))
    latitude, radius_km = jm.WGS84.geocentric(geodetic, 4 + np.sin(longitude))
    points = jm.Positions(latitude=latitude, longitude=longitude, radius_km=radius_km)
    lattice = find_lattice(points[np.hypot(geodetic + 20, longitude - west - 30) > 15])
    assert lattice.step == pytest.approx((1 / 3, 0.25), rel=5e-3)
    assert lattice.node.max(axis=0).tolist() == [239, 239]
    assert find_lattice(scattered(5000)) is None


@pytest.mark.parametrize(
    ("own", "options", "message"),
    [
        ({}, {"degree": None}, "needs --degree"),
        ({}, {"degree": 2}, "below --lowest-degree"),
        ({}, {"sources": 100}, "--sources does not go with"),
        ({}, {"penalty": "l1"}, "not --penalty l1"),
        ({}, {"strength": 0}, "above 0"),
        ({}, {"trust": "high"}, "--trust takes"),
        ({"trust": "40:"}, {}, "none of the model's degrees"),
        ({"weight": 2}, {}, "entry 1, weight: a file's own settings are"),
        ({"epoch": "May"}, {}, "entry 1, epoch"),
        ({}, {"basis": "monopoles"}, "--lowest-degree needs --basis harmonics"),
        ({"trust": "all"}, {"basis": "monopoles", "lowest_degree": None}, "need jaxmag invert"),
    ],
)
def test_settings_that_cannot_work(own, options, message):
    table = pd.DataFrame({"lat": [0, 5], "lon": 20, "radius_km": 6800, "br": [1.5, -2]})
    with pytest.raises(jm.InputError, match=message):
        jm.invert_global([{"file": table} | own], **SMALL | options)


@pytest.mark.heavy
@pytest.mark.slow
def test_real_wdmam_and_swarm(real, run, tmp_path):
    (tmp_path / "run.toml").write_text(
        f"""basis = "harmonics"
        degree = 70
        [[data]]
        file = '{real / "near_surface/wdmam_geocentric.dat"}'
        columns = "longitude,geocentric_latitude,radius_km,total_field_anomaly"
        epoch = 1990
        [[data]]
        file = '{real / "satellite/swarm_2018_residuals.csv"}'
        """
    )
    run("invert", "--config", tmp_path / "run.toml", "--out", tmp_path / "out")
    model, lcs1 = map(jm.read_model, (tmp_path / "out/model.nc", real / "models/LCS-1.shc"))
    assert jm.degree_correlation(model.to_gauss(), lcs1)[16:61].mean() > 0.88
