"""The quick ways of the default path, against closed forms and against the long way."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.sizes import rounded_up
from jaxmag.solvers import evidence
from jaxmag.solvers.quasi_newton import minimised
from tests.support import relative, small_problem


def test_the_search_finds_the_bottom_of_rosenbrock_s_valley():
    def cost(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    found = minimised(jax.value_and_grad(cost), jnp.array([-1.2, 1.0, 0.5]), 1e-14, 400)
    assert found == pytest.approx(np.ones(3), abs=1e-5)


def test_the_search_steps_back_from_where_the_cost_has_no_value():
    def cost(x):
        return jnp.sum(50 * x - jnp.log(x))

    found = minimised(jax.value_and_grad(cost), jnp.array([0.5]), 1e-14, 200)
    assert found == pytest.approx([0.02], rel=1e-5)


@pytest.mark.parametrize("strength", [1e-7, 1e-2, 1.0, 1e5])
def test_the_freedom_of_one_probe_is_carried_no_further_than_its_bound_allows(strength):
    eigenvalues = np.geomspace(1e-3, 1e3, 50)

    def shares(strength):
        return eigenvalues / (eigenvalues + strength)

    here = shares(strength)
    freedom = evidence.Freedom(here.sum(), -(here @ (1 - here)) / here.sum(), np.log(strength))
    for damping in np.log(strength) + np.linspace(-12, 12, 48):
        error = abs(np.log(freedom.at(damping) / shares(np.exp(damping)).sum()))
        assert error <= 1.001 * freedom.error_at(damping) + 1e-12


def test_probes_give_the_trace_of_the_resolution_matrix_and_its_slope():
    basis, data, design = small_problem()
    fit = jm.invert(basis, data, misfit=jm.Squares(), penalty=jm.Quadratic(5.0))
    point = (fit._problem, fit.model.parameters, fit.residuals)
    freedom = evidence.probed(*point, evidence.sums_of(*point), np.int32(100))[0]
    without_flux = (design - design.mean(axis=1, keepdims=True)) / data.sigma[:, None]
    eigenvalues = np.linalg.svd(without_flux, compute_uv=False) ** 2
    shares = eigenvalues / (eigenvalues + 5)
    assert freedom.degrees == pytest.approx(shares.sum(), rel=0.1)
    assert freedom.slope == pytest.approx(-(shares @ (1 - shares)) / shares.sum(), rel=0.15)


@pytest.mark.slow
def test_shortcuts_move_the_model_by_far_less_than_its_error():
    truth = jm.read_model("wmmhr", epoch=2025).band(16, 24)
    data = jm.simulate(truth, days=4, errors="correlated", seed=6)
    quick, long = (
        jm.invert(jm.Monopoles.equal_area(1000), data, method="fast", shortcuts=shortcuts)
        for shortcuts in (True, False)
    )
    assert quick.converged and quick._problem.rough is not None and long._problem.rough is None
    ours, theirs = (fit.model.to_gauss(24).coefficients for fit in (quick, long))
    assert relative(ours, theirs) < 0.2 * relative(theirs, truth.coefficients)


def test_sizes_are_rounded_to_eight_steps_an_octave():
    steps = sorted({rounded_up(count) for count in range(1025, 2049)})
    assert steps == list(range(1152, 2049, 128))
    assert [rounded_up(count) for count in (1, 7, 10**7)] == [1, 7, 153 * 2**16]


KEEPING = """
import sys, jaxmag as jm
data = jm.simulate("wmmhr", degrees=(16, 20), days=float(sys.argv[1]), errors="correlated", seed=1)
jm.keep_compiled_code()
assert jm.invert(jm.Monopoles.equal_area(600), data, method="fast").errors is not None
print(data.size)
"""


@pytest.mark.slow
def test_python_keeps_compiled_code_and_it_serves_similar_data(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def solves_kept_after(days):
        command = [sys.executable, "-c", KEEPING, str(days)]
        size = subprocess.check_output(command, env=environment | {"XDG_CACHE_HOME": str(tmp_path)})
        return int(size), {path.name for path in tmp_path.glob("jaxmag/*solve_system*-cache")}

    (size, first), (other_size, second) = solves_kept_after(4), solves_kept_after(4.1)
    assert size != other_size and rounded_up(size) == rounded_up(other_size)
    assert len(first) >= 2 and second == first
