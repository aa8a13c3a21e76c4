import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from benchmarks.reference.monopoles import green
from jaxmag.bases.monopoles.kernel import monopole_field
from tests.support import checked_product, random_gauss, relative, scattered, triple


def test_kernel_against_the_papers_appendix(random):
    basis, points = jm.Monopoles.icosahedral(1), scattered(50, (0, 500))
    matrix, amplitudes = (
        green(triple(points), triple(basis.sources)),
        random.normal(size=basis.size),
    )
    assert (
        relative(
            checked_product(basis.operator(points, "direct", 0), amplitudes),
            (matrix @ amplitudes).T,
        )
        < 1e-12
    )
    along = random.normal(size=(50, 3))
    assert (
        relative(
            eqx.filter_jit(basis.design)(points, along), np.einsum("pc,cpk->pk", along, matrix)
        )
        < 1e-12
    )


def test_kernel_is_minus_the_gradient_of_the_potential():
    source, point = jnp.array([6000.0, 1000, -500]), jnp.array([6400.0, 1500, 300])
    gradient = jax.grad(lambda x: source @ source / jnp.linalg.norm(x - source))(point)
    assert relative(monopole_field(point, source), -gradient) < 1e-14


@pytest.mark.parametrize(
    ("tolerance", "heights", "radial"),
    [(1e-4, (255, 480), False), (1e-7, (7, 500), False), (1e-4, (7, 8), True)],
)
@pytest.mark.heavy
@pytest.mark.usefixtures("either_path")
def test_fast_against_direct(random, tolerance, heights, radial):
    basis, points = jm.Monopoles.equal_area(3000, depth_km=150), scattered(1500, heights)
    amplitudes = random.normal(size=basis.size)
    fast = checked_product(basis.operator(points, "fast", tolerance, radial=radial), amplitudes)
    direct = np.asarray(jm.Model(basis, amplitudes).field(points, tolerance=0))[:, : fast.shape[1]]
    assert relative(fast, direct) < tolerance
    assert np.abs(fast - direct)[:3].max() < 3 * tolerance * direct.std()


def test_gauss_coefficients_give_the_same_field(random):
    amplitudes = random.normal(size=122)
    model = jm.Model(jm.Monopoles.icosahedral(1, depth_km=1500), amplitudes - amplitudes.mean())
    points = scattered(50, (1000, 2000))
    assert relative(model.to_gauss(70).field(points), model.field(points)) < 1e-11


def test_sources_lie_below_the_ellipsoid():
    radius_km = jm.Monopoles.equal_area(35_000).sources.radius_km
    assert (radius_km.min(), radius_km.max()) == pytest.approx((6256.752, 6278.137), abs=2e-3)
    with pytest.raises(jm.InputError, match="not above the sources"):
        jm.Model(jm.Monopoles.equal_area(50), np.ones(50)).field(
            jm.Positions(latitude=0, longitude=0, radius_km=450)
        )


@pytest.mark.parametrize("method", ["fast", "direct"])
@pytest.mark.usefixtures("either_path")
def test_gauss_coefficients_as_a_basis(method, random):
    basis, truth, points = jm.Harmonics(3, 12), random_gauss(12).band(3, 12), scattered(50)
    parameters, along = truth.to_vector()[8:], random.normal(size=(50, 3))
    field = checked_product(basis.operator(points, method, 1e-8), parameters)
    assert relative(field, truth.field(points)) < 1e-8
    assert (
        relative(
            eqx.filter_jit(basis.design)(points, along) @ parameters, np.sum(field * along, axis=1)
        )
        < 1e-7
    )
