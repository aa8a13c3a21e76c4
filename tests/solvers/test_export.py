"""Operators and solvers lower for CUDA with no call back to the host. This needs no GPU."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag import scattering
from jaxmag.arrays import to_device
from jaxmag.inversion.problem.assemble import assemble
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.susceptibility.problem import Terms
from jaxmag.solvers import bounded, evidence, irls
from jaxmag.solvers.implicit import minimiser
from jaxmag.solvers.problem import RowSample
from jaxmag.solvers.splitting import Split
from tests.support import random_gauss, scattered, small_bases, small_layers, small_problem

FORMATS = Path(__file__).parents[1] / "formats"

pytestmark = pytest.mark.parametrize("precision", ["float64", "float32"])
STEPS = np.int32(5)
COLLIDING_ADDS = re.compile(
    r'"stablehlo.scatter".*unique_indices = false.*\n.*f32.*\n.*stablehlo.add'
)


@pytest.fixture(autouse=True)
def _planned_as_for_a_gpu(monkeypatch):
    monkeypatch.setenv("JAXMAG_KERNELS", "jax")
    monkeypatch.setattr(scattering, "on_accelerator", lambda: True)
    # What was traced for the CPU must not stand in for this, nor this for it.
    jax.clear_caches()
    yield
    jax.clear_caches()


def assert_lowers(precision, function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))
    )
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    text = exported.mlir_module()
    assert exported.out_avals[0].dtype == precision
    assert not any(word in text for word in ("callback", "outfeed", "stablehlo.send", "lapack"))
    # A product of unstated precision would run in TF32.
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert not COLLIDING_ADDS.search(text), "a card would make this a compare-and-swap loop"


@cache
def operator_of(name, method):
    if name == "near and far monopoles":
        basis = jm.Monopoles.equal_area(300, depth_km=100)
        return basis.size, basis.operator(scattered(60, (0, 400)), method, 1e-3)
    basis, data = small_bases()[name]
    return basis.size, basis.operator(data.sites, method, 1e-3)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, way) for name in ("harmonics", "cap") for way in ("fast", "direct")),
        *(("near and far monopoles", way) for way in ("fast", "direct")),
        ("tesseroids", "direct"),
        ("dipoles", "direct"),
    ],
)
def test_operators(name, method, precision):
    size, operator = operator_of(name, method)
    arguments = to_device((operator, np.ones(size)), np.dtype(precision))
    assert_lowers(precision, lambda operator, x: operator.rmv(operator.mv(x)), *arguments)


@cache
def posed(name, method, has_surface, precision, devices=None):
    basis, data = small_problem()[:2] if name == "monopoles" else small_bases()[name]
    penalty = jm.SurfaceL2(1.0) if has_surface else jm.Quadratic(1.0)
    options = {"method": method, "accuracy": 1e-4, "precision": precision, "devices": devices}
    problem = assemble(ForwardModel(basis), data, penalty, **options).problem(
        data.sigma, jm.Squares(), penalty
    )
    parameters = np.zeros(basis.size, precision)
    copy = np.zeros(jax.eval_shape(lambda x: problem.penalised.mv(x), parameters).shape, precision)
    return problem, irls.begin(parameters, problem.values, Split(copy, copy))


@pytest.mark.parametrize(
    ("name", "method", "misfit", "penalty"),
    [
        ("monopoles", "fast", jm.Tukey(), jm.SurfaceL1(1.0)),
        ("monopoles", "dense", jm.Huber(), jm.SurfaceL1(1.0, solver="reweighting")),
        ("monopoles", "dense", jm.Huber(), jm.Entropy(1.0, 1.0)),
        ("harmonics", "direct", jm.Squares(), jm.Quadratic(1.0)),
        ("cap", "direct", jm.Huber(), jm.Quadratic(1.0)),
        ("tesseroids", "direct", jm.Huber(), jm.Quadratic(1.0)),
    ],
)
def test_reweighted_least_squares(name, method, misfit, penalty, precision):
    problem, state = posed(name, method, isinstance(penalty, jm.SurfaceL1), precision)
    problem = replace(problem, misfit=misfit, penalty=penalty)
    assert_lowers(precision, irls.iterate, problem, state, 1e-3, STEPS, STEPS)


@pytest.mark.parametrize("is_draped", [False, True])
def test_layers_of_sources(is_draped, precision, random):
    basis = jm.read_model(FORMATS / "model-1-draped.nc").basis if is_draped else small_layers(0.5)
    points = basis.frame.positions(random.uniform((-1, -1, 1.5), (1, 1, 3), (200, 3)))
    data, penalty = jm.Observations.from_columns(points, b_r=1, sigma=1), jm.Quadratic(1.0)
    assembly = assemble(
        ForwardModel(basis), data, penalty, method="fast", accuracy=1e-3, precision=precision
    )
    problem, zeros = (
        assembly.problem(data.sigma, jm.Huber(), penalty),
        np.zeros(basis.size, precision),
    )
    state = irls.begin(zeros, problem.values, Split(zeros, zeros))
    assert_lowers(precision, irls.iterate, problem, state, 1e-3, STEPS, STEPS)


def test_l1_with_sampled_rows(precision):
    problem, state = posed("monopoles", "direct", True, precision)
    rows = np.arange(len(problem.values))
    sample = RowSample(problem.forward, rows, np.ones(len(rows), precision))
    problem = replace(problem, penalty=jm.SurfaceL1(1.0), sample=sample)
    assert_lowers(precision, irls.iterate, problem, state, 1e-3, STEPS, STEPS)


def test_shards(precision):
    problem, state = posed("monopoles", "direct", False, precision, tuple(jax.devices("cpu")[:2]))
    assert_lowers(precision, irls.iterate, problem, state, 1e-3, STEPS, STEPS)


def test_evidence_and_implicit_derivative(precision):
    problem, state = posed("monopoles", "dense", False, precision)

    def gradient(problem, state):
        def total(values):
            solved = (state.parameters, state.split, 1e-4, STEPS)
            return minimiser(replace(problem, values=values), *solved)[0]

        return jax.grad(total)(problem.values)

    assert_lowers(precision, gradient, problem, state)
    assert_lowers(precision, evidence.first_strength, problem, state.residual)
    force = state.parameters
    assert_lowers(precision, evidence.response_to, problem, *state[:2], force, (0.1, STEPS))


@cache
def bounded_problem():
    crust = small_bases()["tesseroids"][0]
    terms = Terms((2, 5), 400.0, None, 1.0, 1.0, 1.0, 0.0)
    return terms.problem(crust, random_gauss(5), np.zeros(crust.size))


@pytest.mark.parametrize("accelerated", [True, False])
def test_bounded_least_squares(accelerated, precision):
    def solve(problem):
        state = bounded.begin(problem, problem.lower, accelerated)
        return bounded.iterate(problem, state, 0.0, 1e-6, STEPS, accelerated)

    assert_lowers(precision, solve, to_device(bounded_problem(), np.dtype(precision)))


@pytest.mark.slow
def test_derivatives_in_the_geometry_and_batches_of_solves(precision):
    basis, data, _ = small_problem()
    settings = {"penalty": jm.Quadratic(5.0), "method": "fast", "precision": precision}
    inversion = jm.Inversion(basis, data, **settings)

    def moved(inversion, depth_km, sites):
        deeper = jm.Monopoles.equal_area(basis.size, depth_km=depth_km)
        return inversion.solve(basis=deeper, sites=sites).model.parameters[0]

    def batch(inversion, strengths):
        return jax.vmap(lambda s: inversion.solve(strength=s).model.parameters)(strengths)

    assert_lowers("float64", jax.grad(moved, (1, 2)), inversion, np.array(1500.0), data.sites)
    assert_lowers("float64", batch, inversion, np.ones(4))
