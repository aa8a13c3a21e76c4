import json
from itertools import islice

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import lsq_linear, nnls

import jaxmag as jm
from benchmarks.reference.tesseroids import projected_gradient
from jaxmag.bases.tesseroids.crust import outside_of
from jaxmag.harmonics.gauss import vector_order
from tests.support import RADIUS, finite_difference, igrf, random_gauss, relative

BAND = (2, 12)
EXACT = {"degrees": BAND, "target_rms_nt": 0.0, "tolerance": 1e-12, "max_iterations": 50_000}


def boundaries(*depths):
    latitude, longitude = np.arange(-85, 90, 10), np.arange(5, 360, 10)
    relief = 1 + 0.5 * np.outer(np.cos(np.radians(latitude)), np.sin(np.radians(2 * longitude)))
    return [
        jm.Surface(latitude=latitude, longitude=longitude, values=-depth * relief)
        for depth in depths
    ]


def crust_of(resolution, *depths, **options):
    return jm.build_crust(
        boundaries(*(depths or (2, 30))), igrf().at(2020), resolution=resolution, **options
    )


@pytest.fixture(scope="module")
def small():
    """72 cells, data that no crust explains, and the weighted matrix of the band."""
    crust, data = crust_of(30), random_gauss(12)
    kind, n, m = vector_order(*BAND)
    weight = (n + 1) * (RADIUS / (RADIUS + 400)) ** (n + 2) / np.sqrt(2 * n + 1)
    columns = jax.jit(jax.vmap(crust.gauss_operator(12).mv))(np.eye(crust.size))
    return (
        crust,
        data,
        weight[:, None] * np.asarray(columns)[:, kind, n, m].T,
        weight * data.coefficients[kind, n, m],
    )


def test_against_scipys_nnls(small):
    crust, data, matrix, values = small
    theirs, misfit = nnls(matrix, values)
    fit = jm.invert_susceptibility(crust, data, start=0.01, **EXACT)
    assert fit.converged and (theirs == 0).any()
    assert relative(fit.model.parameters, theirs) < 1e-4
    assert fit.rms_nt == pytest.approx(misfit, rel=1e-6)


def test_the_papers_step_rule_follows_the_reference(small):
    crust, data, matrix, values = small
    fit = jm.invert_susceptibility(
        crust, data, start=0.01, solver="projected-gradient", **{**EXACT, "max_iterations": 25}
    )
    theirs, _ = next(
        islice(projected_gradient(matrix, values, np.full(crust.size, 0.01)), 24, None)
    )
    assert relative(fit.model.parameters, theirs) < 1e-4


def test_upper_bound_and_damping_against_scipy(small):
    crust, data, matrix, values = small
    volume = crust.solid_angle * (crust.thickness_km + 1e-3)
    weight = 5 * np.sqrt(volume / volume.sum())
    theirs = lsq_linear(
        np.vstack([matrix, np.diag(weight)]), np.append(values, 0.01 * weight), (0, 0.02), "bvls"
    ).x
    fit = jm.invert_susceptibility(crust, data, start=0.01, upper=0.02, damping=5.0, **EXACT)
    assert (theirs == 0.02).any() and relative(fit.model.parameters, theirs) < 1e-4


def test_smoothing_and_depth_weighting(small):
    crust, data = crust_of(30, 2, 15, 30), small[1]

    def layers(**options):
        fit = jm.invert_susceptibility(
            crust, data, start=0.01, degrees=BAND, damping=300.0, max_iterations=500, **options
        )
        return fit.model.parameters.reshape(crust.shape) - 0.01

    plain, deep, smooth = layers(), layers(depth_weighting=2), layers(smoothing=1000.0)
    assert deep[1].std() / deep[0].std() > 2 * plain[1].std() / plain[0].std()
    assert np.diff(smooth).std() < 0.5 * np.diff(plain).std()


def test_gradient_through_the_non_negative_solver(small):
    data, (west, south) = small[1], np.meshgrid(np.arange(-180, 180, 30), np.arange(-90, 90, 30))

    def measure(move):
        moho = RADIUS - 30 - move[0] * np.cos(np.radians(west))
        crust = jm.Tesseroids(
            west=west,
            east=west + 30,
            south=south,
            north=south + 30,
            top_radius_km=RADIUS,
            bottom_radius_km=moho,
            inducing=igrf().at(2020),
        )
        scaled = jm.GaussCoefficients(data.coefficients * move[1])
        fit = jm.invert_susceptibility(
            crust, scaled, start=0.01, damping=move[2], upper=move[3], **EXACT
        )
        return np.cos(np.arange(72) ** 2.0) @ fit.model.parameters

    both, at = jax.jit(jax.value_and_grad(measure)), np.array([5, 1, 5, 0.02])
    for index, axis in enumerate(np.diag(at)):
        expected = finite_difference(lambda t, a=axis: both(at + t * a)[0], 0, 1e-4)
        assert both(at)[1][index] * at[index] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["coefficients", "points"])
def test_a_tile_recovers_what_the_globe_cannot(kind, random):
    coarse, tile = crust_of(30), crust_of(10, window=(150, -150, 0, 30))
    outside = outside_of(jm.Model(coarse, random.uniform(0.01, 0.03, 72)), tile)
    truth = random.uniform(0, 0.05, tile.size)
    whole = jm.Model(tile.joined(outside.basis), np.append(truth, outside.parameters))
    data = whole.to_gauss(24)
    if kind == "points":
        points = jm.Cap(latitude=15, longitude=180, half_angle=35).spiral(150, RADIUS + 500)
        data = jm.Observations.from_columns(
            points, b_r=(whole.field(points) - whole.to_gauss(2).field(points))[:, 0]
        )
    fit = jm.invert_susceptibility(
        tile, data, start=0.025, degrees=(3, 24), outside=outside, target_rms_nt=1e-5
    )
    assert fit.converged and relative(fit.model.parameters, truth) < 0.01


@pytest.fixture(scope="module")
def earth(real):
    crust = jm.build_crust(jm.read_boundaries(real / "crust/crust1.bnds"), igrf().at(2014))
    return crust, jm.start_from_grid(crust, jm.read_grid(real / "crust/suscp_sphint.nc"))


@pytest.mark.heavy
def test_the_papers_synthetic_tests(real, earth):
    crust, truth = earth
    data = jm.Model(crust, truth).to_gauss(89)
    stays = jm.invert_susceptibility(crust, data, start=truth, target_rms_nt=0.0, max_iterations=20)
    assert relative(stays.model.parameters, truth) < 1e-5
    start = jm.start_from_means(crust, jm.read_grid(real / "crust/age.3.20.nc"))
    fit = jm.invert_susceptibility(crust, data, start=start, target_rms_nt=0.009)
    assert fit.converged and fit.rms_nt <= 0.0093 < 1 < fit.start_rms_nt


@pytest.mark.heavy
def test_lcs1_from_the_command_line(real, earth, run, tmp_path):
    run(
        "susceptibility",
        real / "models/LCS-1.shc",
        "--crust",
        real / "crust/crust1.bnds",
        "--start",
        real / "crust/suscp_sphint.nc",
        "--resolution",
        2,
        "--degrees",
        "16:89",
        "--epoch",
        2014,
        "--out",
        tmp_path,
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["data_rms_nt"] == pytest.approx(2.75, abs=0.005)
    # An independent script, with its own resampling of the grids, left 2.33 nT.
    assert summary["start_rms_nt"] == pytest.approx(2.33, rel=0.03)
    left = (
        jm.read_model(tmp_path / "model.nc").to_gauss(89) - jm.read_model(real / "models/LCS-1.shc")
    ).band(16, 89)
    n = np.arange(90)
    assert (
        np.sqrt(jm.power_spectrum(left, radius_km=RADIUS + 400) @ ((n + 1) / (2 * n + 1))) <= 0.039
    )
    assert xr.load_dataset(tmp_path / "model.nc")["susceptibility"].min() >= 0
    assert "not from the data" in (tmp_path / "report.html").read_text()
