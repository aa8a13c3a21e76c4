import chaosmagpy.model_utils as chaos
import mpmath
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.harmonics.fast_field import FastField
from jaxmag.harmonics.legendre import legendre_table
from jaxmag.harmonics.synthesis import harmonic_moments
from tests.support import RADIUS, checked_product, igrf, random_gauss, relative, scattered


@pytest.mark.filterwarnings("ignore:Input coordinates include the poles")
def test_synthesis_against_chaosmagpy():
    model, points = random_gauss(40), scattered(60, (0, 500))
    theirs = chaos.synth_values(
        model.to_vector(), points.radius_km, 90 - points.latitude, points.longitude
    )
    assert relative(model.field(points), np.transpose(theirs)) < 1e-12
    latitude, longitude = np.linspace(-90, 90, 7), np.linspace(-180, 180, 9)
    theirs = chaos.synth_values(model.to_vector(), 6500.0, 90 - latitude, longitude, grid=True)
    ours = model.grid(latitude=latitude, longitude=longitude, radius_km=6500)
    assert relative(ours, np.stack(theirs, axis=-1)) < 1e-12


def test_legendre_functions_at_degree_1000():
    colatitude = np.radians([0, 0.05, 21.6, 90, 179.9])
    directions = np.stack([np.sin(colatitude), 0 * colatitude, np.cos(colatitude)], axis=1)
    scanned = [harmonic_moments(np.ones(1), d[None], np.ones(1), 1000)[0, 1000] for d in directions]
    # The addition theorem: the squares of one degree sum to 1.
    assert np.sum(np.square(scanned), axis=1) == pytest.approx(np.ones(5), abs=1e-9)
    for m in (0, 1, 360):
        with mpmath.workdps(60):
            scale = mpmath.sqrt(
                (2 - (m == 0)) * mpmath.factorial(1000 - m) / mpmath.factorial(1000 + m)
            )
            exact = float((-1) ** m * scale * mpmath.legenp(1000, m, mpmath.cos(colatitude[2])))
        assert scanned[2][m] == pytest.approx(exact, rel=1e-10)
        assert legendre_table(colatitude, [m], 1001 - m)[-1, 0, 2] == pytest.approx(
            exact, rel=1e-10
        )


@pytest.mark.parametrize(
    ("tolerance", "heights"), [(1e-3, (255, 480)), (1e-6, (0, 900)), (1e-10, (300, 300))]
)
@pytest.mark.usefixtures("either_path")
def test_fast_transform_meets_its_tolerance(tolerance, heights):
    model, points = random_gauss(40), scattered(3000, heights)
    operator = FastField(
        points, reference_radius_km=RADIUS, amplitude=np.ones(41), tolerance=tolerance
    )
    fast, exact = (
        checked_product(operator, model.coefficients),
        np.asarray(model.field(points, tolerance=0)),
    )
    assert relative(fast, exact) < tolerance
    assert np.abs(fast - exact)[:3].max() < 3 * tolerance * exact.std()


def test_spectra_against_pyshtools():
    model, other = random_gauss(30), random_gauss(25, seed=1)
    theirs = model.to_pyshtools()
    assert (
        relative(
            jm.GaussCoefficients.from_pyshtools(theirs.convert("4pi")).coefficients,
            model.coefficients,
        )
        < 1e-14
    )
    assert jm.power_spectrum(model) == pytest.approx(theirs.spectrum(function="total"))
    assert jm.power_spectrum(model, radius_km=6800)[1:] == pytest.approx(
        chaos.power_spectrum(model.to_vector(), 6800)
    )
    correlation = chaos.degree_correlation(model.to_gauss(25).to_vector(), other.to_vector())
    assert jm.degree_correlation(model, other)[1:] == pytest.approx(correlation)


def test_coefficient_differences_are_per_cent_of_the_degrees_rms():
    reference = jm.GaussCoefficients.from_vector([3.0, 3, -3])
    ours = jm.coefficient_differences(jm.GaussCoefficients.from_vector([3.3, 3, -3.6]), reference)
    assert ours[:, 1] == pytest.approx(np.array([[10, 0], [0, -20]]))


def test_bands_and_radii_keep_the_field():
    model, points = random_gauss(40), scattered(60)
    parts = model.band(1, 15) + model.band(16, 40).with_reference_radius(6000)
    assert relative(parts.field(points), model.field(points)) < 1e-12


@pytest.mark.usefixtures("either_path")
def test_igrf_against_ppigrf():
    import datetime

    import ppigrf

    points = scattered(60)[3:]
    theirs = ppigrf.igrf_gc(
        points.radius_km, 90 - points.latitude, points.longitude, datetime.datetime(2018, 4, 1)
    )
    assert igrf().field(points, mjd2000=6665) == pytest.approx(np.vstack(theirs).T, abs=1e-3)
    with pytest.raises(jm.InputError, match="outside the model's span, 1900.000 to 2030"):
        igrf().at(2031)


def test_chaos_core_against_chaosmagpy(real):
    import chaosmagpy

    path, points, days = (
        real / "models/CHAOS-8.1_core.shc",
        scattered(60)[3:],
        np.linspace(-900, 9000, 57),
    )
    theirs = chaosmagpy.load_CHAOS_shcfile(str(path), leap_year=False).synth_values_tdep(
        days, points.radius_km, 90 - points.latitude, points.longitude
    )
    assert jm.read_model(path).field(points, mjd2000=days) == pytest.approx(
        np.transpose(theirs), abs=1e-3
    )
