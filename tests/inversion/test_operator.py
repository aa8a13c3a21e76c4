"""`jm.operator`, for every basis, and in other libraries' solvers and samplers."""

from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import numpyro
import pytest
from numpyro import distributions, infer
from scipy.sparse.linalg import lsmr, lsqr

import jaxmag as jm
from tests.support import (
    finite_difference,
    igrf,
    relative,
    small_bases,
    small_layers,
    small_problem,
)

NAMES = ["monopoles", "harmonics", "cap", "tesseroids", "dipoles", "layers", "draped"]


@cache
def case(name):
    if name == "monopoles":
        return small_problem()[:2]
    if name not in ("layers", "draped"):
        return small_bases()[name]
    basis = small_layers(1.0)
    if name == "draped":
        basis = jm.read_model(Path(__file__).parents[1] / "formats/model-1-draped.nc").basis
    places = np.random.default_rng(0).uniform(-0.3, 0.3, (50, 3)) + [0, 0, basis.z_of_data + 0.5]
    data = jm.Observations.from_columns(basis.frame.positions(places), b_r=0, total_field_anomaly=0)
    return basis, jm.with_core(data, igrf(), epoch=2020)


@pytest.mark.parametrize("method", ["fast", "direct", "dense"])
@pytest.mark.parametrize("name", NAMES)
def test_it_gives_what_the_data_measure_and_has_its_adjoint(name, method, random):
    basis, data = case(name)
    forward = jm.operator(basis, data, method=method)
    parameters, probe = random.normal(size=basis.size), random.normal(size=data.size)
    image, back = np.asarray(forward @ parameters), np.asarray(forward.T @ probe)
    assert forward.shape == (data.size, basis.size) == forward.T.shape[::-1]
    assert relative(image, data.predicted(jm.Model(basis, parameters), tolerance=0)) < 3e-6
    assert abs(image @ probe - parameters @ back) < 1e-11 * np.sqrt(image @ image * (probe @ probe))
    # lineax transposes the product for itself.
    assert relative(jax.linear_transpose(forward.matvec, parameters)(probe)[0], back) < 1e-10


def test_it_is_a_pytree_that_takes_matrices_and_derivatives(either_path, random):
    basis, data, design = small_problem()
    forward, many = jm.operator(basis, data, method="fast"), random.normal(size=(basis.size, 3))
    assert relative(jax.jit(lambda a, x: a @ x)(forward, many), design @ many) < 1e-5
    assert relative(data.values @ forward, data.values @ design) < 1e-5
    assert (
        relative(
            jax.linear_transpose(forward.matvec, many[:, 0])(data.values)[0], data.values @ design
        )
        < 1e-5
    )
    with pytest.raises(jm.InputError, match="cannot take"):
        forward @ data.values

    def size(depth_km):
        return jnp.sum(jm.operator(jm.Monopoles.equal_area(122, depth_km=depth_km), data) @ many)

    assert float(jax.grad(size)(1500.0)) == pytest.approx(finite_difference(size, 1500.0, 0.1))


@pytest.fixture(scope="module")
def overdetermined():
    basis, data = small_bases()["harmonics"]
    design = np.asarray(jm.operator(basis, data, method="dense") @ np.eye(basis.size))
    return jm.operator(basis, data, method="fast"), data, design


@pytest.mark.parametrize("solver", [lsqr, lsmr])
def test_scipy_solves_with_it(solver, overdetermined):
    forward, data, design = overdetermined
    found = solver(forward, data.values, atol=1e-10, btol=1e-10)[0]
    assert relative(found, np.linalg.lstsq(design, data.values)[0]) < 1e-4


def test_lineax_solves_with_it(overdetermined):
    forward, data, design = overdetermined
    matrix = lineax.FunctionLinearOperator(forward.matvec, jnp.zeros(forward.shape[1]))
    found = lineax.linear_solve(matrix, jnp.asarray(data.values), lineax.LSMR(1e-10, 1e-10)).value
    assert relative(found, np.linalg.lstsq(design, data.values)[0]) < 1e-4


@pytest.mark.slow
def test_numpyro_samples_the_posterior_that_has_a_closed_form(overdetermined):
    forward, data, design = overdetermined

    def model():
        parameters = numpyro.sample("x", distributions.Normal(0, 1).expand(forward.shape[1:]))
        numpyro.sample("d", distributions.Normal(forward @ parameters, 2), obs=data.values)

    chain = infer.MCMC(infer.NUTS(model), num_warmup=150, num_samples=400, progress_bar=False)
    chain.run(jax.random.key(0))
    covariance = np.linalg.inv(design.T @ design / 4 + np.eye(design.shape[1]))
    draws, sigma = np.asarray(chain.get_samples()["x"]), np.sqrt(np.diag(covariance))
    assert (
        np.abs((draws.mean(axis=0) - covariance @ design.T @ data.values / 4) / sigma).max() < 0.3
    )
    assert draws.std(axis=0) == pytest.approx(sigma, rel=0.25)
