"""Operators and solvers lower for CUDA with no call back to the host. This needs no GPU."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.arrays import to_device
from jaxmag.inversion.invert import assemble
from jaxmag.solvers import irls
from jaxmag.solvers.splitting import Split
from tests.support import small_problem


def lowered(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))
    )
    return jax.export.export(flat, platforms=["cuda"])(*leaves)


@pytest.mark.parametrize(
    ("precision", "penalty"), [("float64", jm.Entropy(1.0, 1.0)), ("float32", jm.SurfaceL1(1.0))]
)
def test_fast_iteration_lowers_for_cuda(precision, penalty):
    basis, data, _ = small_problem()
    assembly = assemble(basis, data, penalty, "fast", 1e-4, precision)
    problem = replace(
        assembly.weighted(assembly.operators(np.ones(data.size)), data.sigma),
        penalty=penalty,
        misfit=jm.Tukey(),
    )
    parameters = to_device(np.zeros(basis.size), assembly.dtype)
    copy = jnp.zeros(
        jax.eval_shape(lambda x: problem.penalised.mv(x), parameters).shape, assembly.dtype
    )
    state = irls.begin(parameters, problem.values, Split(copy, copy))
    exported = lowered(irls.iterate, problem, state, 1e-3, jnp.int32(5), jnp.int32(50))
    assert exported.out_avals[0].dtype == precision
    assert "callback" not in exported.mlir_module() and "stablehlo.while" in exported.mlir_module()
