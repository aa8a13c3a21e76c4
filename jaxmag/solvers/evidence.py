"""The strength of a quadratic penalty that maximises the Bayesian evidence (MacKay 1992).

For the penalty strength |A x|^2, MacKay's fixed-point update is

    next strength = s^2 f / |A x|^2        s^2 = r'Wr / (N - f)

r are the residuals of the N data, W their weights and s^2 the variance of unit weight. f is the
model's degrees of freedom, the trace of the resolution matrix. It is estimated from probes of
random signs (Hutchinson 1989), each of which takes one linear solve. That solve also gives the
slope of f with the strength, so a probe serves all the strengths near its own.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, Scalar
from jaxmag.compiling import compiled
from jaxmag.solvers.linear.cg import Solution
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.operators import LinearOperator, Scaled, apply, apply_adjoint, dot, norm
from jaxmag.solvers.problem import (
    Objective,
    Problem,
    RowSample,
    of_sample,
    solve_system,
    without_terms,
)

# Noise-free data would drive the strength to zero, so the noise is at least this much of the data.
LEAST_NOISE = 1e-3
# Nor can the noise be told once the model has taken up all but this much of the data's freedom.
LEAST_SPARE_FREEDOM = 0.05
# A probe's solve stops once its residual has fallen to this fraction. The probe is random, so a
# much finer solve would cost steps and gain little.
_PROBE_REDUCTION = 0.02
# Probes are added until they hold about this many parameters, since a small model's are noisier.
_PROBED_PARAMETERS = 2000
# No model gets more probes than this.
_MOST_PROBES = 10
# One update changes the strength by at most this factor.
_LARGEST_FACTOR = 30.0
# Free terms are counted exactly and the rest only roughly, so at least this share is the model's.
_LEAST_MODEL_SHARE = 0.02


class Freedom(NamedTuple):
    """The degrees of freedom that probes found, with any free terms.

    They depend on the `damping`, log(strength / the sum of the weights), and `slope` is that of
    their logarithm with it, from -1 to 0.
    """

    degrees: float
    slope: float
    damping: float

    def at(self, damping: float) -> float:
        """The degrees of freedom at another damping."""
        return self.degrees * float(np.exp(self.slope * (damping - self.damping)))

    def error_at(self, damping: float) -> float:
        """The largest relative error of `at`. The slope can grow in step with the strength."""
        distance = abs(damping - self.damping)
        with np.errstate(all="ignore"):
            return float(abs(self.slope) * (np.expm1(distance) - distance))


class Sums(NamedTuple):
    """What MacKay's update needs of a model: r'Wr, d'Wd, strength |A x|^2, and more."""

    misfit: float
    data: float
    penalty: float
    weights: float
    area: float
    rows: float
    strength: float

    @property
    def damping(self) -> float:
        """See `Freedom`. Without a penalty, or without weights, it is merely far out."""
        tiny = np.finfo(float).tiny
        return float(np.log(self.strength + tiny) - np.log(self.weights + tiny))


class Evidence(NamedTuple):
    """MacKay's next strength, and the model's degrees of freedom with their `Freedom.slope`.

    `is_bounded` says that one of the two limits above set the noise.
    """

    strength: float
    freedom: float
    slope: float
    is_bounded: bool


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
    noise = jnp.sqrt(equations.weights) * signs(seed, equations.weights, equations.labels)
    targets = (noise, jnp.zeros_like(equations.curvature))
    shape = jax.eval_shape(lambda: equations.adjoint(targets))
    zeros = jnp.zeros(shape.shape, shape.dtype)
    solution: Solution = equations.solve(zeros, tolerance, steps, targets)
    return solution.descent, noise * solution.images[0]


def first_strength(problem: Problem, residual: Array) -> Array:
    """The strength at which random parameters would make a residual of this size."""
    noise, signal = _noise_and_signal(problem.objective, residual)
    response = apply_adjoint(problem.forward, noise)
    return _balancing_strength(problem.penalised, response, signal)


@partial(compiled, is_brief=True)
def _noise_and_signal(objective: Objective, residual: Array) -> tuple[Array, Array]:
    noise = jnp.sqrt(objective.area) / objective.sigma * signs(0, residual, objective.labels)
    observed = dot(residual, objective.weights(residual) * residual)
    return noise, jnp.maximum(observed - jnp.sum(objective.area), 0.1 * observed + 1e-30)


@partial(compiled, is_brief=True)
def _balancing_strength(penalised: LinearOperator, response: Array, signal: Array) -> Array:
    response = response[: len(response) - getattr(penalised, "count", 0)]
    if isinstance(of_model := without_terms(penalised), Scaled):
        return norm(response / of_model.factors) ** 2 / signal
    typical = of_model.mv(signs(1, response))
    return dot(response, response) / signal * len(response) / dot(typical, typical)


def sums_of(problem: Problem, parameters: Array, residual: Array) -> Sums:
    """Of the model with these parameters, which leave this residual."""
    penalised = apply(problem.penalised, parameters)
    found = _sums(problem.objective, problem.values, residual, penalised)
    return Sums(*np.asarray(found, float).tolist())


@partial(compiled, is_brief=True)
def _sums(objective: Objective, values: Array, residual: Array, penalised: Array) -> Array:
    weights, penalty = objective.weights(residual), objective.penalty
    terms = (weights * residual**2, weights * values**2, penalty.slope(penalised) * penalised)
    plain = (weights, objective.area, weights > 0, penalty.strength)
    return jnp.stack([jnp.sum(term, dtype=float) for term in (*terms, *plain)])


def evidence(sums: Sums, freedom: Freedom, free_terms: int) -> Evidence:
    """One of MacKay's updates."""
    count = freedom.at(sums.damping)
    with np.errstate(all="ignore"):
        spare = 1 - np.divide(count, sums.rows)
        noise = sums.misfit / np.maximum(spare, LEAST_SPARE_FREEDOM)
        least = LEAST_NOISE**2 * sums.data
        of_model = max(count - free_terms, _LEAST_MODEL_SHARE * count)
        change = np.maximum(noise, least) / sums.area * of_model / sums.penalty
    strength = sums.strength * float(np.clip(change, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
    is_bounded = bool(noise < least or spare < LEAST_SPARE_FREEDOM)
    return Evidence(strength, of_model, freedom.slope, is_bounded)


def probed(
    problem: Problem, parameters: Array, residual: Array, sums: Sums, max_cg_steps: Array
) -> tuple[Freedom, Array]:
    """The degrees of freedom, and a noisy estimate of each row's part of them.

    With a sample of the rows, the second is only their mean.
    """
    count = min(1 + _PROBED_PARAMETERS // len(parameters), _MOST_PROBES)
    no_force = np.zeros(parameters.shape, parameters.dtype)
    totals: tuple[Array, ...] | None = None
    for seed in range(count):
        given = (problem, parameters, residual, no_force, _PROBE_REDUCTION, max_cg_steps)
        solution, noise, curvature = _solved(*given, seed)
        terms = _of_probe(solution.descent, solution.images, noise, curvature)
        totals = terms if totals is None else jax.tree.map(jnp.add, totals, terms)
    assert totals is not None
    freedom, fall = float(totals[0]) / count, float(totals[1]) / count
    found = Freedom(freedom, -min(fall / freedom, 1) if freedom > 0 else 0.0, sums.damping)
    if problem.sample is not None:
        return found, np.asarray(freedom / max(sums.rows, 1))
    return found, totals[2] / count if count > 1 else totals[2]


def response_to(
    problem: Problem, parameters: Array, residual: Array, force: Array, limits: tuple[float, Array]
) -> Array:
    """How far the minimiser moves when this force is added to the downhill gradient.

    The `limits` are the reduction at which the solve ends, and its most steps.
    """
    return _solved(problem, parameters, residual, force, *limits, -1)[0].value


def _solved(
    problem: Problem,
    parameters: Array,
    residual: Array,
    force: Array,
    reduction: float,
    max_cg_steps: Array,
    seed: int,
) -> tuple[Solution, Array, Array]:
    """The solution for a force and a probe, that probe, and the penalty's curvature.

    A negative seed stands for no probe.
    """
    point = (residual, apply(problem.penalised, parameters))
    weights, curvature, targets = _linearised(
        problem.objective, problem.sample, *point, np.int32(seed)
    )
    limits = (np.array(reduction, parameters.dtype), max_cg_steps)
    start = problem.solver.cold_start(residual)
    solution = solve_system(problem.system(), weights, curvature, force, targets, *limits, start)
    return solution, targets[0], curvature


@partial(compiled, is_brief=True)
def _linearised(
    objective: Objective, sample: RowSample | None, residual: Array, penalised: Array, seed: Array
) -> tuple[Array, Array, tuple[Array, Array]]:
    weights = of_sample(sample, objective.weights(residual))
    labels = objective.labels if sample is None else objective.labels[sample.rows]
    noise = jnp.where(seed >= 0, jnp.sqrt(weights) * signs(seed, weights, labels), 0)
    return weights, objective.penalty.resolving_curvature(penalised), (noise, 0 * penalised)


@partial(compiled, is_brief=True)
def _of_probe(
    descent: Array, images: tuple[Array, ...], noise: Array, curvature: Array
) -> tuple[Array, ...]:
    """Its degrees of freedom, how fast they fall with log(strength), and their terms by row."""
    return descent, dot(images[1], curvature * images[1]), noise * images[0]
