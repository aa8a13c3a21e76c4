import json

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxmag as jm
from tests.support import RADIUS, finite_difference, random_gauss, relative

PAPER = jm.StatisticalCrust(0.7, 21.0, 1.48)


def test_reference_values():
    assert PAPER.spectrum([16, 100, 650]) == pytest.approx([14.062, 28.010, 17.304], abs=6e-4)
    assert PAPER.rms_nt() == pytest.approx(191.4, abs=0.05)


def test_degree_one_zero_thickness_and_gradients():
    assert PAPER.spectrum(1, exact=True) == pytest.approx(
        (400 * np.pi * 0.7 * np.log(1 - 21 / RADIUS)) ** 2 * 2**-1.48 * 0.4
    )

    def total(values):
        return jm.StatisticalCrust(*values).spectrum(np.arange(1, 50), exact=True).sum()

    gradient, at = jax.jit(jax.grad(total)), np.array([0.7, 21, 1.48])
    assert gradient(at) == pytest.approx(
        [finite_difference(lambda t, a=a: total(at + t * a), 0, 1e-5) for a in np.eye(3)], rel=1e-7
    )
    assert total([0.7, 0.0, 1.48]) == 0 and not np.any(gradient(at * [1, 0, 1]))


def test_random_fields_have_the_stated_moments():
    fields = [PAPER.random_field(8, seed=seed) for seed in range(4000)]
    mean = np.mean([jm.power_spectrum(field) for field in fields], axis=0)[1:]
    assert mean == pytest.approx(PAPER.spectrum(np.arange(1, 9), exact=True), rel=0.04)
    exact = PAPER.covariance(8).toarray()
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    assert (
        np.abs(
            (np.cov([field.to_vector() for field in fields], rowvar=False) - exact) / scale
        ).max()
        < 0.08
    )
    assert np.triu(exact / scale, 1).max() > 0.2
    low, high = PAPER.envelope(8, samples=2000)
    assert np.mean([(low < p) & (p < high) for p in map(jm.power_spectrum, fields)], axis=0)[
        1:
    ] == pytest.approx(0.95, abs=0.02)


def test_eq_10_against_tesseroids():
    from pyshtools.expand import MakeGridDH

    chi = 0.01 * random_gauss(7).coefficients
    values = MakeGridDH(chi, norm=2, sampling=2, lmax=179)[1::2, 1::2]
    west, north = np.meshgrid(np.arange(360), 90 - np.arange(180))
    dipole = jm.GaussCoefficients.from_vector([-30_000.0, 0, 0])
    shell = jm.Tesseroids(
        west=west,
        east=west + 1,
        south=north - 1,
        north=north,
        top_radius_km=RADIUS,
        bottom_radius_km=RADIUS - 30,
        inducing=dipole,
    )
    ours = jm.induced_coefficients(chi, thickness_km=30, dipole_nt=-30_000)
    assert (
        relative(ours.coefficients, jm.Model(shell, values.ravel()).to_gauss(6).coefficients) < 2e-3
    )


def test_intervals_cover_the_truth():
    powers = np.array(
        [jm.power_spectrum(PAPER.random_field(400, seed=seed))[16:] for seed in range(200)]
    )
    low, high = np.moveaxis(
        jm.fit_spectrum(np.arange(16, 401), powers, exact=True).intervals(), 2, 0
    )
    coverage = np.mean((low < [0.7, 21, 1.48]) & (high > [0.7, 21, 1.48]), axis=0)
    assert np.all((coverage >= 0.90) & (coverage <= 0.99)), coverage


@pytest.mark.parametrize(
    "limits",
    [{}, {"gamma": 1.36}, {"magnetization": (0.1, 0.5)}, {"thickness_km": 30.0, "gamma": (1.5, 2)}],
)
def test_binned_fit_against_scipy(limits, random):
    degrees = np.linspace(18.7, 640.2, 50)
    power = PAPER.spectrum(degrees) * random.lognormal(0, 0.1, 50)
    fit = jm.fit_spectrum(degrees, power, **limits)
    low, high = fit.bounds.T
    theirs = least_squares(
        lambda x: np.log(power / jm.StatisticalCrust(*x).spectrum(degrees)),
        np.clip([0.5, 25, 1.4], low, high),
        bounds=(low - 1e-10, high + 1e-10),
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
    )
    assert fit.parameters == pytest.approx(theirs.x, rel=1e-5)
    assert fit.misfit_surface(*fit.parameters) == pytest.approx(2 * theirs.cost)
    assert bool(fit.warnings()) == any(isinstance(limit, tuple) for limit in limits.values())


def test_kolmogorov_smirnov_and_the_outlier_rule(random):
    degrees = np.arange(16, 616)
    power = PAPER.spectrum(degrees) * random.lognormal(0, 0.05, 600)
    power[100::100] *= 5
    fit = jm.fit_spectrum(degrees, power)
    assert fit.ks_test()[0] < 0.01
    power[150::100] /= 5
    p_value, outliers = jm.fit_spectrum(degrees, power).ks_test(reject_outliers=True)
    assert p_value > 0.05 and outliers == 10


def test_two_regions_are_told_apart():
    from pyshtools.expand import MakeGridDH, SHExpandDH

    north, south = (
        MakeGridDH(
            jm.StatisticalCrust(0.5, km, 1.36).random_field(300, seed=km).coefficients, norm=2
        )
        for km in (20, 60)
    )
    model = jm.GaussCoefficients(SHExpandDH(np.vstack([north[:301], south[301:]]), norm=2))
    windows = jm.thickness_map(model, (16, 290), windows=100, half_angle=25)
    for km, side in (
        (20, windows[windows["latitude"] > 30]),
        (60, windows[windows["latitude"] < -30]),
    ):
        assert side["thickness_km"].median() == pytest.approx(km, rel=0.2)
        assert np.mean((side["thickness_km_low"] < km) & (km < side["thickness_km_high"])) > 0.7
    masked = jm.masked_spectrum(model, lambda latitude, _: latitude > 0)
    assert jm.fit_spectrum(np.arange(16, 291), masked[16:291], gamma=1.36).parameters[
        1
    ] == pytest.approx(20, rel=0.15)
    halves = [
        jm.masked_spectrum(model, lambda a, _, s=s: s * a > 0, area_corrected=False)
        for s in (1, -1)
    ]
    assert sum(halves)[16:].sum() == pytest.approx(jm.power_spectrum(model)[16:].sum(), rel=0.02)
    assert (
        jm.thickness_map(model, (16, 90), windows=100, half_angle=25)["resolved"].mean()
        < 0.3
        < windows["resolved"].mean()
    )


@pytest.mark.heavy
@pytest.mark.slow
def test_emm2015(real, run):
    def fitted(*options):
        return json.loads(
            run("fit-spectrum", real / "models/EMM2015.COF", "--degrees", "16:650", *options)
        )

    free, fixed = fitted(), fitted("--gamma", 1.36)
    assert [free[n] for n in ("magnetization", "thickness_km", "gamma", "rms_nt")] == pytest.approx(
        [0.711, 22.3, 1.485, 194.5], rel=0.01
    )
    assert (fixed["magnetization"], fixed["thickness_km"]) == pytest.approx((0.445, 28.0), rel=0.01)
    mask = ("--mask", real / "crust/age.3.20.nc")
    assert fitted(*mask, "--outside")["thickness_km"] > 2 * fitted(*mask)["thickness_km"]


def test_clear_messages(run, tmp_path):
    assert "lies beyond" in run("fit-spectrum", "wmmhr", "--degrees", "16:650", status=2)
    jm.write_shc(tmp_path / "band.shc", PAPER.random_field(60).band(16, 60))
    assert "no power at 6 of the degrees" in run(
        "fit-spectrum", tmp_path / "band.shc", "--degrees", "10:60", status=2
    )
    result = run(
        "fit-spectrum",
        "wmmhr",
        "--degrees",
        "16:133",
        "--thickness",
        "1:2",
        "--plot",
        tmp_path / "fit.png",
    )
    assert "thickness_km ended on its bound" in json.loads(result)["warnings"][0]
    assert (tmp_path / "fit.png").stat().st_size > 10_000
