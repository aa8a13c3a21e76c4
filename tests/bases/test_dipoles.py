import numpy as np
import pytest

import jaxmag as jm
from tests.support import checked_product, igrf, relative, scattered

MARS = jm.Body.sphere(3393.5)


@pytest.mark.parametrize("is_induced", [False, True])
def test_field_against_harmonica(is_induced, random):
    import harmonica

    core, points = igrf().at(2020), scattered(50)
    basis = jm.Dipoles.equal_area(30, depth_km=500, inducing=core if is_induced else None)
    parameters = random.normal(size=basis.size)
    local = parameters.reshape(30, -1)
    if is_induced:
        inducing = np.asarray(core.field(basis.sources))
        local = local * inducing / np.linalg.norm(inducing, axis=1, keepdims=True)
    metres = [tuple(1000 * places.cartesian().T) for places in (points, basis.sources)]
    moments = tuple(1e15 * basis.sources.to_cartesian(local).T)
    theirs = np.stack(harmonica.dipole_magnetic(*metres, moments, field="b"), axis=1)
    ours = checked_product(basis.operator(points, "direct", 0), parameters)
    assert relative(ours, points.to_local(theirs)) < 1e-8


def test_gauss_coefficients_against_the_closed_form():
    """An axial dipole at height z has g(n, 0) = mu0 m n z^(n - 1) / (4 pi a^(n + 2))."""
    source = jm.Positions(latitude=[90], longitude=0, radius_km=3200)
    gauss = jm.Model(jm.Dipoles(source, inducing=[1, 0, 0], body=MARS), [2.0]).to_gauss(20)
    n, expected = np.arange(21), np.zeros((2, 21, 21))
    expected[0, :, 0] = 2e8 * n * 3200.0 ** (n - 1) / 3393.5 ** (n + 2)
    assert relative(gauss.coefficients, expected) < 1e-4


def test_a_closed_loop_on_the_direct_path(random):
    basis = jm.Dipoles.equal_area(60, inducing=[1, 0.5, 0], body=MARS)
    truth = jm.Model(basis, 1e4 * random.normal(size=basis.size))
    data = jm.simulate(truth, fraction=0.004, noise=0.01)
    fit = jm.invert(basis, data, penalty=jm.Quadratic(0), method="direct")
    assert fit.converged and relative(fit.model.parameters, truth.parameters) < 1e-3
    everywhere = jm.source_spectrum(fit.model, lambda latitude, longitude: latitude < 100)
    assert everywhere == pytest.approx(jm.power_spectrum(fit.model.to_gauss()))


@pytest.mark.parametrize(
    ("inducing", "message"),
    [([0, 0, 0], "not zero"), ([1, 2], "shape"), (igrf(), "varies in time")],
)
def test_an_unusable_inducing_field_is_refused(inducing, message):
    with pytest.raises(jm.InputError, match=message):
        jm.Dipoles.equal_area(12, inducing=inducing)
