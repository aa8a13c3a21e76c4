"""A round of ADMM iterations for the L1 penalty, at fixed robust weights.

The penalised values get a copy of their own, which is soft-thresholded. The linear system then
keeps one well-preconditioned matrix, where reweighting makes it ever worse conditioned.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, einsum
from jaxmag.solvers.newton import Step
from jaxmag.solvers.operators import dot
from jaxmag.solvers.problem import Problem

ITERATIONS_PER_ROUND = 10
_CG_STEPS = 2
_RELAXATION = 1.7


class Split(NamedTuple):
    """The thresholded copy, and its multiplier: a subgradient of the magnitudes, in -1 to 1."""

    copy: Array
    sign: Array


class _Inner(NamedTuple):
    """A round's linear solve: its solution, residual, and search directions with their images.

    The solution and each search hold the parameters and then their penalised values.
    """

    direction: Array
    unmet: Array
    searches: Array
    images: Array


def coupling(problem: Problem, penalised: Array, split: Split) -> Array:
    """ADMM's rho: the weight that reweighting gives a typical value that is not zero."""
    active = jnp.maximum(jnp.mean(jnp.abs(split.sign) > 0.999, dtype=penalised.dtype), 0.2)
    return active * problem.penalty.strength / (jnp.mean(jnp.abs(penalised)) + 1e-12)


def splitting_step(
    problem: Problem, parameters: Array, residual: Array, split: Split
) -> tuple[Step, Split]:
    """Run one round on the quadratic model of the misfit."""
    weights = problem.weights(residual)
    penalised = problem.penalised.mv(parameters)
    size, rho = len(parameters), coupling(problem, penalised, split)
    threshold = problem.penalty.strength / rho
    equations = problem.normal_equations(weights, jnp.full_like(penalised, rho))

    def descend(index: Array, inner: _Inner) -> _Inner:
        """One new search direction, conjugate to all the earlier ones of this round."""
        unmet, search = equations.precondition(inner.unmet)
        overlaps = einsum("kp,p->k", inner.images, search)
        search -= einsum("k,kp->p", overlaps, inner.searches[:, :size])
        images = equations.forward_images(search)
        image = equations.adjoint(equations.weighed(images))
        energy = dot(search, image)
        scale = jnp.where(energy > 0, jax.lax.rsqrt(jnp.abs(energy)), 0)
        length = scale * dot(search, unmet)
        search, image = scale * jnp.concatenate([search, images[1]]), scale * image
        return _Inner(
            inner.direction + length * search,
            unmet - length * image,
            inner.searches.at[index].set(search),
            inner.images.at[index].set(image),
        )

    def iterate(count: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        inner, target, copy, sign = state
        # The right-hand side moves with the target. The matrix does not, so the directions
        # searched so far solve part of the new system at no cost.
        following = copy - threshold * sign
        unmet = inner.unmet + rho * problem.penalised.rmv(following - target)
        lengths = einsum("kp,p->k", inner.searches[:, :size], unmet)
        inner = inner._replace(
            direction=inner.direction + einsum("k,kp->p", lengths, inner.searches),
            unmet=unmet - einsum("k,kp->p", lengths, inner.images),
        )
        inner = jax.lax.fori_loop(
            0, _CG_STEPS, lambda i, now: descend(_CG_STEPS * count + i, now), inner
        )
        moved = inner.direction[size:]
        relaxed = _RELAXATION * (penalised + moved) + (1 - _RELAXATION) * copy + threshold * sign
        sign = jnp.clip(relaxed / threshold, -1, 1)
        return inner, following, relaxed - threshold * sign, sign

    steps = ITERATIONS_PER_ROUND * _CG_STEPS
    none = jnp.zeros((steps, size + len(penalised)), parameters.dtype)
    inner = _Inner(none[0], problem.forward.rmv(weights * residual), none, none[:, :size])
    start = (inner, penalised, *split)
    inner, _, copy, sign = jax.lax.fori_loop(0, ITERATIONS_PER_ROUND, iterate, start)

    direction = inner.direction[:size]
    fitted = problem.forward.mv(direction)
    if problem.stand_in is not None:
        # Where the stand-in is softer than the data, the full round would overshoot. The
        # penalty has no curvature of its own to hold it back.
        sampled = equations.forward.mv(direction)
        softness = dot(sampled, equations.weights * sampled) / (
            dot(fitted, weights * fitted) + 1e-30
        )
        length = jnp.minimum(1, softness)
        direction, fitted = length * direction, length * fitted
        copy += (1 - length) * (split.copy - copy)
        sign += (1 - length) * (split.sign - sign)
    return Step(direction, fitted, jnp.int32(steps), jnp.bool_(True)), Split(copy, sign)
