"""The strength of a quadratic penalty that maximises the Bayesian evidence (MacKay 1992).

For the penalty strength |A x|^2, MacKay's fixed-point update is

    next strength = s^2 f / |A x|^2        s^2 = r'Wr / (N - f)

r are the residuals of the N data, W their weights and s^2 the variance of unit weight. f is the
model's degrees of freedom, the trace of the resolution matrix. It is estimated from probes of
random signs (Hutchinson 1989), each of which takes one linear solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, Scalar
from jaxmag.compiling import compiled
from jaxmag.solvers.linear.cg import Solution
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.operators import Scaled, dot, norm
from jaxmag.solvers.problem import Problem

# Noise-free data would drive the strength to zero, so the noise is at least this much of the data.
LEAST_NOISE = 1e-3
# Nor can the noise be told once the model has taken up all but this much of the data's freedom.
LEAST_SPARE_FREEDOM = 0.05
# A probe's solve stops once its residual has fallen to this fraction. The probe is random, so a
# much finer solve would cost steps and gain little.
_PROBE_REDUCTION = 0.02


class Evidence(NamedTuple):
    """MacKay's next strength, and the model's degrees of freedom.

    `is_bounded` says that one of the two limits above set the noise. `leverage` is a noisy
    estimate of each row's part of the degrees of freedom, or with a sample of rows their mean.
    """

    strength: Array
    freedom: Array
    is_bounded: Array
    leverage: Array


def signs(seed: Scalar, like: Array, labels: Array | None = None) -> Array:
    """A repeatable probe of random signs, each from its label or else from its place."""
    # MurmurHash3's finaliser. It compiles far quicker than JAX's generator.
    bits = jnp.arange(len(like), dtype=jnp.uint32) if labels is None else labels
    bits += (jnp.asarray(seed, jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return 1 - 2 * (bits >> 31).astype(like.dtype)


def probe(
    equations: NormalEquations, seed: Array, tolerance: float, steps: Scalar
) -> tuple[Array, Array]:
    """One of Hutchinson's samples of the trace of the resolution matrix, and its terms by row."""
    noise = _noise(equations, seed)
    targets = (noise, jnp.zeros_like(equations.curvature))
    shape = jax.eval_shape(lambda: equations.adjoint(targets))
    zeros = jnp.zeros(shape.shape, shape.dtype)
    solution: Solution = equations.solve(zeros, tolerance, steps, targets)
    return solution.descent, noise * solution.images[0]


@compiled
def first_strength(problem: Problem, residual: Array) -> Array:
    """The strength at which random parameters would make a residual of this size."""
    noise = signs(0, problem.values, problem.labels)
    response = problem.forward.rmv(jnp.sqrt(problem.area) / problem.sigma * noise)
    response = response[: len(response) - getattr(problem.penalised, "count", 0)]
    observed, penalty = dot(residual, problem.weights(residual) * residual), problem.model_penalised
    signal = jnp.maximum(observed - jnp.sum(problem.area), 0.1 * observed + 1e-30)
    if isinstance(penalty, Scaled):
        return norm(response / penalty.factors) ** 2 / signal
    penalised = penalty.mv(signs(1, response))
    return dot(response, response) / signal * len(response) / dot(penalised, penalised)


def evidence(problem: Problem, parameters: Array, residual: Array, max_cg_steps: Array) -> Evidence:
    """One of MacKay's updates. A small model gets more probes, as each is relatively noisier."""
    count = 1 + 2000 // len(parameters) if len(parameters) > 200 else 10
    limits = np.array(_PROBE_REDUCTION, parameters.dtype), max_cg_steps
    no_force = np.zeros(parameters.shape, parameters.dtype)
    return respond(problem, parameters, residual, no_force, np.int32(count), *limits)[0]


@compiled
def respond(
    problem: Problem,
    parameters: Array,
    residual: Array,
    force: Array,
    probes: Array,
    reduction: Array,
    max_cg_steps: Array,
) -> tuple[Evidence, Array]:
    """Estimate the evidence from `probes` probes or, if that is 0, the response to a `force`.

    The response is how far the minimiser moves when that force is added to the downhill gradient.
    The two share one function, so that their solver is compiled once.
    """
    weights, penalised = problem.weights(residual), problem.penalised.mv(parameters)
    equations = problem.normal_equations(weights, problem.penalty.resolving_curvature(penalised))
    count = jnp.maximum(probes, 1)

    def add(seed: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        noise = jnp.where(probes > 0, _noise(equations, seed), 0)
        solution = equations.solve(force, reduction, max_cg_steps, (noise, 0 * penalised))
        terms = (solution.descent, noise * solution.images[0], solution.value)
        share = 1 / count.astype(force.dtype)
        return tuple(total + share * term for total, term in zip(totals, terms, strict=True))

    start = (jnp.zeros((), weights.dtype), jnp.zeros_like(equations.weights), 0 * force)
    freedom, leverage, move = jax.lax.fori_loop(jnp.int32(0), count, add, start)
    used = freedom / jnp.sum(weights > 0, dtype=weights.dtype)
    noise = dot(residual, weights * residual) / jnp.maximum(1 - used, LEAST_SPARE_FREEDOM)
    least = LEAST_NOISE**2 * dot(problem.values, weights * problem.values)
    variance = jnp.maximum(noise, least) / jnp.sum(problem.area)
    if problem.free_terms:
        freedom = jnp.maximum(freedom - problem.free_terms, 0.02 * freedom)
    change = variance * freedom / dot(problem.penalty.slope(penalised), penalised)
    found = Evidence(
        problem.penalty.strength * jnp.clip(change, 1 / 30, 30),
        freedom,
        (noise < least) | (1 - used < LEAST_SPARE_FREEDOM),
        leverage if problem.sample is None else used,
    )
    return found, move


def _noise(equations: NormalEquations, seed: Array) -> Array:
    return jnp.sqrt(equations.weights) * signs(seed, equations.weights, equations.labels)
