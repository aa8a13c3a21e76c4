"""Users' own penalties, misfits and weights, which act or are refused, and solves under vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.inversion.traced import batches
from tests.support import relative, small_problem

PLAIN = {"errors": "independent", "tolerance": 1e-6, "max_iterations": 500}


def tripled(parent):
    class Tripled(parent):
        def cost(self, values):
            return 3 * parent.cost(self, values)

    return Tripled


def parameters(**settings):
    fit = jm.invert(*small_problem()[:2], **PLAIN | settings)
    assert fit.converged
    return fit.model.parameters


@pytest.mark.parametrize("parent", [jm.Squares, jm.Huber])
def test_another_cost_in_a_built_in_misfit_acts(parent):
    ours = parameters(misfit=tripled(parent)(), penalty=jm.Quadratic(150.0))
    assert relative(ours, parameters(misfit=parent(), penalty=jm.Quadratic(50.0))) < 1e-4


def test_another_cost_in_the_l1_penalty_acts_with_reweighting():
    options = {"solver": "reweighting", "epsilon": 0.1}
    ours = parameters(penalty=tripled(jm.SurfaceL1)(0.5, **options))
    assert relative(ours, parameters(penalty=jm.SurfaceL1(1.5, **options))) < 1e-4


class OtherWeight(jm.Huber):
    def weight(self, scaled):
        return 1 / (1 + scaled**2)


class Roughness(jm.Penalty):
    def cost(self, values):
        return self.strength * (values - jnp.roll(values, 1)) ** 2


class OtherSlope(jm.Quadratic):
    def slope(self, values):
        return self.strength * jnp.tanh(values)


@pytest.mark.parametrize("entry", [jm.invert, jm.Inversion])
@pytest.mark.parametrize(
    ("objective", "words"),
    [
        ({"penalty": tripled(jm.SurfaceL1)(0.5)}, "splitting solver would ignore"),
        ({"penalty": Roughness(1.0)}, "each value alone"),
        ({"penalty": OtherSlope(1.0)}, "does not follow from its cost"),
        ({"penalty": jm.Quadratic(1.0), "misfit": OtherWeight()}, "does not follow from its cost"),
    ],
)
def test_what_would_be_ignored_is_refused(entry, objective, words):
    with pytest.raises(jm.InputError, match=words):
        entry(*small_problem()[:2], **objective)


def test_penalty_weights_give_the_closed_form(random):
    basis, data, design = small_problem()
    inversion = jm.Inversion(basis, data, penalty=jm.Quadratic(5.0), misfit=jm.Squares())
    weights, scaled = random.lognormal(0, 2, basis.size), design / data.sigma[:, None]
    inverse = np.linalg.inv(scaled.T @ scaled + 5 * np.diag(weights))
    inverse -= np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    found = inversion.solve(penalty_weights=weights).model.parameters
    assert relative(found, inverse @ scaled.T @ (data.values / data.sigma)) < 1e-6
    assert inversion.penalty_positions.size == basis.size
    for wrong in (weights[1:], -weights):
        with pytest.raises(jm.InputError, match="penalty_weights"):
            inversion.solve(penalty_weights=wrong)


def test_even_weights_of_an_l1_penalty_are_a_strength():
    inversion = jm.Inversion(*small_problem()[:2], penalty=jm.SurfaceL1(0.5))
    weighted = inversion.solve(penalty_weights=np.full(inversion.penalty_positions.size, 3.0))
    assert (
        relative(weighted.model.parameters, inversion.solve(strength=1.5).model.parameters) < 1e-5
    )


@pytest.mark.parametrize(
    ("method", "name", "is_small"),
    [
        ("fast", "values", True),
        ("fast", "sigma", True),
        ("fast", "strength", False),
        ("dense", "strength", True),
        ("dense", "sigma", True),
    ],
)
@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_solution(method, name, is_small, random, monkeypatch):
    basis, data, _ = small_problem()
    if not is_small:
        monkeypatch.setattr(batches, "_MOST_PARAMETERS", 0)
    inversion = jm.Inversion(basis, data, penalty=jm.Quadratic(5.0), method=method)
    usual = getattr(data, name, 5.0)
    members = usual * random.lognormal(0, 0.3, (3, *np.shape(usual)))

    @jax.value_and_grad
    def measure(member):
        return jnp.sum(inversion.solve(**{name: member}).model.parameters ** 2)

    values, slopes = jax.jit(jax.vmap(measure))(members)
    value, slope = jax.jit(measure)(members[2])
    assert relative(values[2], value) < 1e-6 and relative(slopes[2], slope) < 1e-5
    assert relative(values[0], value) > 1e-4


@pytest.mark.slow
def test_the_fast_paths_l1_derivative_is_the_dense_methods():
    def slope(method):
        inversion = jm.Inversion(*small_problem()[:2], penalty=jm.SurfaceL1(0.5), method=method)
        return jax.grad(lambda s: jnp.sum(inversion.solve(strength=s).model.parameters ** 2))(0.5)

    assert relative(slope("fast"), slope("dense")) < 0.005


@pytest.mark.parametrize("method", ["fast", "dense"])
@pytest.mark.slow
def test_a_grid_search_nests_two_vmaps(method):
    inversion = jm.Inversion(*small_problem()[:2], penalty=jm.SurfaceL2(0.01), method=method)

    def solved(depth_km, strength):
        basis = jm.Monopoles.equal_area(122, depth_km=depth_km)
        return inversion.solve(basis=basis, strength=strength).model.parameters

    grid = jax.jit(jax.vmap(jax.vmap(solved, (None, 0)), (0, None)))
    found = grid(np.array([1500.0, 1600.0]), np.array([0.01, 0.02, 0.05]))
    assert relative(found[1, 2], solved(1600.0, 0.05)) < 1e-6
