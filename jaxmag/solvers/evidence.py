"""The strength of a quadratic penalty that maximises the evidence (MacKay 1992)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.solvers.irls import State
from jaxmag.solvers.operators import Scaled, dot, norm
from jaxmag.solvers.problem import NormalEquations, Problem

# Noise-free data would drive the strength to zero, so the noise is at least sigma / 10.
_LEAST_VARIANCE = 0.01


def signs(seed: Array, like: Array, labels: Array | None = None) -> Array:
    """A repeatable probe of random signs, each from its label or else from its place."""
    # MurmurHash3's finaliser. It compiles far quicker than JAX's generator.
    bits = jnp.arange(len(like), dtype=jnp.uint32) if labels is None else labels
    bits += (jnp.asarray(seed, jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return 1 - 2 * (bits >> 31).astype(like.dtype)


def trace_sample(equations: NormalEquations, seed: Array, tolerance: float, steps: Array) -> Array:
    """One of Hutchinson's samples of the trace of the resolution matrix."""
    noise = signs(seed, equations.weights, equations.labels)
    pull = (jnp.sqrt(equations.weights) * noise, jnp.zeros_like(equations.curvature))
    shape = jax.eval_shape(lambda: equations.adjoint(pull))
    return equations.solve(jnp.zeros(shape.shape, shape.dtype), tolerance, steps, pull).descent


@eqx.filter_jit
def first_strength(problem: Problem) -> Array:
    """The strength at which random parameters would give the data their observed size."""
    noise = signs(0, problem.values, problem.labels)
    probe = problem.forward.rmv(jnp.sqrt(problem.share) / problem.sigma * noise)
    observed = dot(problem.values, problem.weights(problem.values) * problem.values)
    signal = jnp.maximum(observed - jnp.sum(problem.share), 0.1 * observed + 1e-30)
    if isinstance(problem.penalised, Scaled):
        return norm(probe / problem.penalised.factors) ** 2 / signal
    penalised = problem.penalised.mv(signs(1, probe))
    return dot(probe, probe) / signal * len(probe) / dot(penalised, penalised)


@eqx.filter_jit
def next_strength(problem: Problem, state: State, max_cg_steps: Array) -> tuple[Array, Array]:
    """MacKay's update, noise variance x degrees of freedom / sum of squares, and those degrees."""
    weights = problem.weights(state.residual)
    penalised = problem.penalised.mv(state.parameters)
    equations = problem.normal_equations(weights, problem.penalty.curvature(penalised))
    seeds = jnp.arange(1 + 2000 // len(state.parameters) if len(state.parameters) > 200 else 10)
    freedom = jax.lax.map(lambda s: trace_sample(equations, s, 0.02, max_cg_steps), seeds).mean()
    unexplained = jnp.maximum(1 - freedom / jnp.sum(weights > 0, dtype=weights.dtype), 0.05)
    variance = dot(state.residual, weights * state.residual) / jnp.sum(problem.share) / unexplained
    strength = jnp.maximum(variance, _LEAST_VARIANCE) * freedom / dot(penalised, penalised)
    present = problem.penalty.strength
    return jnp.clip(strength, present / 30, present * 30), freedom
