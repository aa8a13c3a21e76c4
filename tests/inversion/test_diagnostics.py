import numpy as np
import pytest

import jaxmag as jm
from benchmarks.reference import monopoles as reference
from tests.support import relative, scattered, small_problem


@pytest.fixture(scope="module")
def fit():
    basis, data, _ = small_problem()
    return jm.invert(basis, data, penalty=jm.Quadratic(20.0), tolerance=1e-8)


def resolution(fit, curvature):
    """Kother's eqs 26 and 27, on the models that have zero flux."""
    design = small_problem()[2]
    normal = design.T @ (design * (fit.weights / fit.data.sigma**2)[:, None])
    inverse = np.linalg.inv(normal + np.diag(curvature))
    return (inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()) @ normal


def test_degrees_of_freedom_and_resolution(fit):
    exact = resolution(fit, np.full(122, 20.0))
    estimate = jm.degrees_of_freedom(fit)
    assert estimate.value == pytest.approx(np.trace(exact), rel=0.03)
    assert abs(estimate.value - np.trace(exact)) < 3 * estimate.error
    assert relative(jm.resolution_column(fit, 40), exact[:, 40]) < 1e-5


def test_degrees_of_freedom_of_entropy():
    basis, data, _ = small_problem()
    fit = jm.invert(basis, data, penalty=jm.Entropy(100.0))
    exact = resolution(fit, 200 * fit.omega / np.hypot(fit.model.parameters, 2 * fit.omega))
    assert jm.degrees_of_freedom(fit).value == pytest.approx(np.trace(exact), rel=0.03)


def test_l_curve_matches_cold_solves(fit):
    _, data, design = small_problem()
    curve = jm.l_curve(fit, [1, 100, 10], tolerance=1e-7)
    assert curve["converged"].all() and curve["misfit"].is_monotonic_decreasing
    for strength, norm in zip(curve["strength"], curve["norm"], strict=True):
        assert norm == pytest.approx(
            np.sum(reference.invert(design, data.values, data.sigma, strength=strength) ** 2),
            rel=1e-5,
        )


def test_misfit_table_adds_up(fit):
    table = jm.misfit_table(fit)
    row = table.query("kind == 'difference' and component == 'b_r' and region == 'polar'").iloc[0]
    data = fit.data
    chosen = (
        (data.component == 0)
        & (data.second_site >= 0)[data.record]
        & (np.abs(data.qd_latitude) > 55)[data.record]
    )
    assert table["count"].sum() == data.size and row["count"] == chosen.sum()
    assert row["rms_nt"] == pytest.approx(
        np.sqrt(np.average(fit.residuals[chosen] ** 2, weights=fit.weights[chosen]))
    )


@pytest.mark.heavy
def test_variances_against_the_inverse_and_olsens_finding():
    import chaosmagpy.model_utils as chaos

    basis, points = jm.Harmonics(2, 10), scattered(1500)[3:]

    def differences(north, east):
        second = jm.Positions(
            latitude=points.latitude * (1 - north),
            longitude=points.longitude + east,
            radius_km=points.radius_km,
        )
        sigma = 1 + 0.5 * np.cos(np.radians(points.longitude))
        return jm.Observations.from_columns(points, b_r=0.0, second=second, sigma=sigma)

    along = differences(0.05, 0)
    first, second = (
        chaos.design_gauss(p.radius_km, 90 - p.latitude, p.longitude, 10)[0][:, 3:]
        for p in (points, along.sites[along.records :])
    )
    design = (first - second) / along.sigma[:, None]
    exact = np.diag(np.linalg.inv(design.T @ design))
    alone = jm.coefficient_variances(basis, along, method="dense")
    assert alone.value == pytest.approx(exact, rel=1e-6)
    estimate = jm.coefficient_variances(basis, along, method="direct", samples=40)
    assert np.mean(np.abs(estimate.value - exact) < 2 * estimate.error) > 0.85
    assert np.median(np.abs(estimate.value / exact - 1)) < 0.1

    both = jm.coefficient_variances(
        basis, jm.Observations.concatenate([along, differences(0, 2)]), method="dense"
    )
    ratio = jm.variance_ratio(both, alone).value
    assert ratio[-2:].max() < 0.2 < 0.8 < ratio[-21]  # sectoral and zonal terms of degree 10
