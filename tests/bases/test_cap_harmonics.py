import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

import jaxmag as jm
from jaxmag.bases.caps.functions import (
    degree_bound,
    legendre_functions,
    mehler_functions,
    series_length,
)
from tests.support import RADIUS, checked_product, relative

HALF = np.radians(15)
LENGTH = series_length(HALF, degree_bound(HALF, 84))
SHARES = np.array([0, 0.013, 0.4, 0.77, 0.97, 1])


def conical(n, m):
    """P(n, m) up to a factor, for any complex degree."""
    return lambda t: (
        (mpmath.tan(t / 2) ** m * mpmath.hyp2f1(-n, n + 1, m + 1, mpmath.sin(t / 2) ** 2)).real
    )


def assert_matches(series, function):
    """The value and the slope, from the centre to the rim, to 1e-8 of their largest."""
    theta = [mpmath.mpf(float(share * HALF)) for share in SHARES]
    theirs = [
        [function(t) for t in theta],
        [mpmath.diff(function, t, h=mpmath.mpf("1e-15")) for t in theta],
    ]
    ours = chebval(2 * SHARES - 1, series[:2].T)
    largest = np.abs(ours[0]).argmax()
    theirs = (
        np.array([[float(v / theirs[0][largest]) for v in row] for row in theirs])
        * ours[0, largest]
    )
    assert np.all(np.abs(ours - theirs).max(axis=1) < 1e-8 * np.abs(theirs).max(axis=1))


@pytest.mark.parametrize(
    ("m", "count", "first"),
    [(0, 84, 8.681206), (1, 83, 14.144616), (40, 45, None), (80, 48, 339.724470)],
)
def test_legendre_against_mpmath(m, count, first):
    degrees, series = legendre_functions(HALF, m, count, LENGTH)
    assert first is None or degrees[0] == pytest.approx(first, abs=1e-6)
    assert m == 40 or degrees[-1] > 990
    for k in (0, count - 1):
        with mpmath.workdps(50):
            ends = [mpmath.mpf(degrees[k]) + step for step in (-1e-6, 1e-6)]
            low, high = (conical(n, m)(mpmath.mpf(HALF)) for n in ends)
            root = ends[0] + (ends[1] - ends[0]) * low / (low - high)
            assert low * high < 0 and abs(degrees[k] - root) < 1e-8
            assert_matches(series[:, k], conical(root, m))


@pytest.mark.parametrize("m", [0, 9, 80])
def test_mehler_against_mpmath(m):
    for tau, series in zip(
        (40.7, 367.0),
        mehler_functions(HALF, m, np.array([40.7, 367]), LENGTH).swapaxes(0, 1),
        strict=True,
    ):
        with mpmath.workdps(50):
            assert_matches(series, conical(mpmath.mpc(-0.5, tau), m))


@pytest.fixture(scope="module")
def basis():
    return jm.CapHarmonics(jm.Cap(latitude=-25, longitude=175, half_angle=15), kmax=6, pmax=3)


def test_each_term_is_curl_free_and_solves_laplaces_equation(basis):
    def fields(place):
        points = jm.Positions.from_cartesian(jnp.tile(place, (3, 1)))
        return basis.design(points, points.to_local(jnp.eye(3))).T

    gradients = jax.jit(jax.vmap(jax.jacfwd(fields)))(
        basis.cap.spiral(5, RADIUS + np.linspace(0, 480, 5)).cartesian()
    )
    size = np.abs(gradients).max(axis=(0, 2, 3))
    assert np.all(np.abs(np.trace(gradients, axis1=2, axis2=3)).max(axis=0) < 1e-7 * size)
    assert np.all(
        np.abs(gradients - np.swapaxes(gradients, 2, 3)).max(axis=(0, 2, 3)) < 1e-7 * size
    )


def test_boundary_conditions(basis):
    is_mehler, upward = basis.terms()["family"] == 2, np.tile([1.0, 0, 0], (8, 1))
    rim = jm.Positions(latitude=np.full(8, 75), longitude=np.arange(8) * 41, radius_km=RADIUS + 100)
    rim = jm.Positions.from_cartesian(basis.cap.rotate_out(rim.cartesian()))
    lids = basis.cap.spiral(8, np.resize([basis.bottom_radius_km, basis.top_radius_km], 8))
    on_rim, on_lids = (
        np.abs(eqx.filter_jit(basis.design)(points, upward)).max(axis=0) for points in (rim, lids)
    )
    assert on_rim[~is_mehler].max() < 1e-9 < 1e-4 < on_lids[~is_mehler].min()
    assert on_lids[is_mehler].max() < 1e-9 < 0.5 < on_rim[is_mehler].max()


@pytest.mark.usefixtures("either_path")
def test_fast_against_direct_with_centre_and_rim(basis, random):
    points = basis.cap.spiral(400, RADIUS + np.resize([0, 5, 300, 470, 500], 400))
    points = jm.Positions.concatenate(
        [points, jm.Positions(latitude=[-25, -10], longitude=175, radius_km=RADIUS)]
    )
    parameters = random.normal(size=basis.size)
    fast, direct = (
        checked_product(basis.operator(points, way, 1e-4), parameters) for way in ("fast", "direct")
    )
    assert relative(fast, direct) < 1e-5 and relative(fast[-2:], direct[-2:]) < 1e-5


def test_prediction_outside_the_cone_is_refused(basis):
    for latitude, height in ((-9.9, 0), (-25, 501)):
        with pytest.raises(jm.InputError, match="cannot be extrapolated"):
            jm.Model(basis, np.ones(basis.size)).field(
                jm.Positions(latitude=latitude, longitude=175, radius_km=RADIUS + height)
            )


def test_spectrum_sums_to_the_mean_square_field(basis, random):
    is_legendre = basis.terms()["family"] < 2
    parameters = random.normal(size=basis.size)
    model = jm.Model(basis, parameters * is_legendre)
    mean_square = np.mean(
        np.sum(np.square(model.field(basis.cap.spiral(3000, RADIUS + 100), tolerance=0)), axis=1)
    )
    spectrum = jm.cap_spectrum(model, radius_km=RADIUS + 100)
    assert spectrum["energy"].sum() == pytest.approx(mean_square, rel=2e-3)
    # Expanding from Br on the two spheres finds the Legendre terms, whatever the Mehler terms are.
    expanded = jm.cap_spectrum(jm.Model(basis, parameters), basis, radius_km=RADIUS + 100)
    assert expanded["energy"].to_numpy() == pytest.approx(spectrum["energy"].to_numpy(), rel=1e-5)


@pytest.mark.heavy
def test_cap_spectrum_of_a_global_model_is_near_its_lowes_spectrum():
    model = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(70)
    caps = [jm.Cap(latitude=35, longitude=longitude, half_angle=30) for longitude in (0, 120, 240)]
    tables = [
        jm.cap_spectrum(model, jm.CapHarmonics(cap, kmax=30, pmax=0)).query("16 < degree < 58")
        for cap in caps
    ]
    assert np.mean([table["power"] for table in tables]) == pytest.approx(
        jm.power_spectrum(model)[16:58].mean(), rel=0.2
    )
