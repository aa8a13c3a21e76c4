import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.support import finite_difference, relative, small_bases, small_problem

PROBE = np.cos(np.arange(122) ** 2.0)


def check_gradient(function, at, step=1e-5, tolerance=1e-4):
    """Each entry of the gradient, against central differences."""
    both = jax.jit(jax.value_and_grad(function))
    gradient = both(at)[1]
    for index, axis in enumerate(np.eye(len(at))):
        expected = finite_difference(lambda t, axis=axis: both(at + t * axis)[0], 0.0, step)
        assert abs(expected) > 0 and gradient[index] == pytest.approx(expected, rel=tolerance), (
            index
        )


def changed(data, move):
    wave = np.sin(np.arange(data.size))
    return {"values": data.values + move[0] * wave, "sigma": data.sigma * jnp.exp(move[1] * wave)}


@pytest.mark.parametrize("method", ["dense", "direct"])
@pytest.mark.heavy
def test_huber_gradient_in_data_sigma_strength_depth_and_positions(method):
    basis, data, _ = small_problem()
    data = data.select(data.component < 3)
    inversion = jm.Inversion(basis, data, penalty=jm.Quadratic(5.0), method=method, tolerance=1e-11)

    def measure(move):
        sites = jm.Positions(
            latitude=data.sites.latitude * (1 - 0.01 * move[4]),
            longitude=data.sites.longitude + move[5],
            radius_km=data.sites.radius_km + 100 * move[6],
        )
        deeper = jm.Monopoles.equal_area(122, depth_km=1500 + 100 * move[3])
        solved = inversion.solve(
            **changed(data, move), strength=5 + move[2], basis=deeper, sites=sites
        )
        return PROBE @ solved.model.parameters

    check_gradient(measure, np.full(7, 0.1))


@pytest.mark.parametrize(
    ("penalty", "tolerance"), [(jm.Entropy(20.0, 0.3), 1e-4), (jm.SurfaceL1(0.5), 1e-3)]
)
def test_entropy_and_l1_gradients(penalty, tolerance):
    basis, data, _ = small_problem()
    inversion = jm.Inversion(basis, data, penalty=penalty, tolerance=1e-11, max_iterations=3000)
    is_entropy = isinstance(penalty, jm.Entropy)

    def measure(move):
        omega = 0.3 + move[3] if is_entropy else None
        return (
            PROBE
            @ inversion.solve(
                **changed(data, move), strength=penalty.strength + move[2], omega=omega
            ).model.parameters
        )

    check_gradient(measure, np.zeros(3 + is_entropy), 1e-4, tolerance)


@pytest.mark.parametrize("name", ["harmonics", "cap", "tesseroids", "dipoles"])
def test_gradients_in_the_other_bases(name):
    basis, data = small_bases()[name]
    inversion = jm.Inversion(basis, data, penalty=jm.Quadratic(0.5), tolerance=1e-11)

    def measure(move):
        sites = jm.Positions(
            latitude=data.sites.latitude * (1 - 1e-3 * move[-1]),
            longitude=data.sites.longitude,
            radius_km=data.sites.radius_km + move[-1],
        )
        solved = inversion.solve(**changed(data, move), strength=0.5 + move[2], sites=sites)
        return PROBE[: basis.size] @ solved.model.parameters

    check_gradient(measure, np.full(4, 0.1), 1e-4)


def test_vmap_and_jvp_against_the_closed_form():
    basis, data, design = small_problem()
    inversion = jm.Inversion(
        basis, data, penalty=jm.Quadratic(5.0), misfit=jm.Squares(), tolerance=1e-10
    )

    def with_slope(strength):
        return jax.jvp(lambda s: inversion.solve(strength=s).model.parameters, (strength,), (1.0,))

    models, slopes = jax.jit(jax.vmap(with_slope))(jnp.array([2.0, 50.0]))
    scaled = design / data.sigma[:, None]
    inverse = np.linalg.inv(scaled.T @ scaled + 50 * np.eye(122))
    inverse -= np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    assert relative(models[1], inverse @ scaled.T @ (data.values / data.sigma)) < 1e-8
    assert relative(slopes[1], -inverse @ np.asarray(models[1])) < 1e-7


@pytest.mark.heavy
def test_fast_path_differentiates_its_data_and_invert_is_refused():
    basis, data, _ = small_problem()
    inversion = jm.Inversion(basis, data, penalty=jm.Quadratic(5.0), method="fast", tolerance=1e-11)
    check_gradient(
        lambda move: (
            PROBE @ inversion.solve(**changed(data, move), strength=5 + move[2]).model.parameters
        ),
        np.zeros(3),
    )
    with pytest.raises(jm.NotDifferentiableError, match="Use Inversion"):
        jax.grad(lambda s: jm.invert(basis, data, penalty=jm.Quadratic(s)).model.parameters[0])(1.0)


@pytest.mark.parametrize("penalty", [jm.Entropy(20.0, 0.3), jm.SurfaceL1(0.5)])
def test_the_planned_penalty_may_stay_as_it_is_under_jit(penalty):
    basis, data, _ = small_problem()
    inversion = jm.Inversion(basis, data, penalty=penalty)
    shape = jax.eval_shape(lambda v: inversion.solve(values=v).model.parameters, data.values).shape
    assert shape == (basis.size,)


def test_forward_model_is_differentiable_at_the_pole():
    model = jm.Model(small_problem()[0], PROBE)

    def measure(place, model=model):
        return model.field(jm.Positions(latitude=place[0], longitude=place[1], radius_km=place[2]))[
            1
        ]

    pole = np.array([90.0, 30, 7000])
    gauss = eqx.filter_jit(jax.grad(measure))(pole, model.to_gauss(60))
    assert relative(gauss, jax.jit(jax.grad(measure))(pole)) < 1e-3
    check_gradient(measure, np.array([40.0, 30, 7000]), 1e-3)


@pytest.mark.slow
def test_a_sharded_float32_fit_is_posed_again_and_a_fit_can_be_pickled():
    basis, data, _ = small_problem()
    settings = {"penalty": jm.Quadratic(5.0), "errors": "independent"}
    plain = pickle.loads(pickle.dumps(jm.invert(basis, data, **settings)))
    sharded = jm.invert(
        basis, data, **settings, method="fast", precision="float32", devices=jax.devices()
    )
    expected = jm.Inversion(basis, data, penalty=jm.Quadratic(50.0)).solve().model.parameters
    for fit in (plain, sharded):
        assert relative(fit.inversion().solve(strength=50.0).model.parameters, expected) < 1e-3


def test_a_crust_without_damping_is_solved_again_but_has_no_derivative():
    crust = small_bases()["tesseroids"][0]
    field = jm.Model(crust, 0.02 + 0.01 * np.cos(np.arange(32))).to_gauss(4)
    fit = jm.invert_susceptibility(crust, field, start=0.02, degrees=(2, 4))
    solve = fit.inversion().solve
    assert relative(solve(values=field.to_vector()).model.parameters, fit.model.parameters) < 1e-9
    with pytest.raises(jm.NotDifferentiableError, match="needs damping"):
        jax.grad(lambda values: solve(values=values).model.parameters[0])(field.to_vector())
    with pytest.raises(jm.InputError, match="no sigmas or sites"):
        solve(sigma=1.0)
