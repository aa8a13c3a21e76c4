"""A round of the method of multipliers for the L1 penalty (Hestenes 1969).

It minimises misfit(x) + 2 strength |A x|_1. As in ADMM, A x has a copy z and a multiplier, here
strength times `Split.sign`. But the best z for each x is known, and what then remains is smooth:
each magnitude has become a Huber function, with half the slope

    clip(strength sign + rho A x, -strength, strength)

A few quasi-Newton steps (L-BFGS, Nocedal 1980) lower that smooth objective, and then the slopes
become the new multipliers. Each step costs as much as one of conjugate gradients. The robust
weights and the set of zeros change along the way, so there is no loop within a loop.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, scan
from jaxmag.compiling import compiled
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.newton import Step
from jaxmag.solvers.operators import apply, apply_adjoint, dot
from jaxmag.solvers.problem import Objective, Problem
from jaxmag.solvers.secants import Secants
from jaxmag.solvers.splitting import Split, coupling

# rho is this many times ADMM's. It affects the speed and not the minimiser: a large one makes the
# steps ill conditioned, and a small one is slow to settle the zeros.
_STIFFNESS = 18.0
# With a sample of the rows, each round moves the zeros anyway, so a softer one is quicker.
_STIFFNESS_WITH_A_SAMPLE = 9.0
# Only the values near zero feel rho, so the preconditioner takes this share of it for all values.
_PRECONDITIONED_SHARE = 0.5
# The multipliers are updated after this many steps. Fewer would leave the model behind them.
_STEPS_PER_UPDATE = 12
# A round ends once its residual has fallen this far, so that the run can judge its progress.
_ROUND_REDUCTION = 0.3
# With a sample it ends sooner, since the sample's gradient is stale by then.
_REDUCTION_WITH_A_SAMPLE = 0.4
# L-BFGS keeps this many steps. More gain little, since the set of zeros keeps changing.
_REMEMBERED_STEPS = 8
# So many earlier rounds correct a sample's curvature. Each costs a product with the sample.
_CORRECTING_ROUNDS = 4
# The search along a step takes this many of Newton's iterations, and is then exact enough.
_LINE_ITERATIONS = 5
# A move raises the objective if its lowest point lies before half of its length. So it is
# shortened from a little beyond that.
_LEAST_LENGTH = 0.55


class _Memory(NamedTuple):
    """Steps, oldest first, and how far the downhill gradient fell over each.

    Each pair is scaled to a product of 1. Unused ones are zero.
    """

    steps: Array
    falls: Array

    def after(self, step: Array, fall: Array, is_valid: Array) -> "_Memory":
        """With this pair, unless it is not valid or the misfit is concave there."""
        is_used = is_valid & (dot(step, fall) > 0)
        scale = jax.lax.rsqrt(jnp.where(is_used, dot(step, fall), 1))
        pairs = zip(self, (step, fall), strict=True)
        return _Memory(
            *(
                jnp.where(is_used, jnp.vstack([old[1:], scale * new[None]]), old)
                for old, new in pairs
            )
        )

    def direction(self, downhill: Array, precondition: Map) -> Array:
        """The two loops of L-BFGS."""

        def removed(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            factor = dot(pair[0], vector)
            return vector - factor * pair[1], factor

        def restored(vector: Array, terms: tuple[Array, ...]) -> tuple[Array, None]:
            step, fall, factor = terms
            return vector + (factor - dot(fall, vector)) * step, None

        rest, factors = scan(removed, downhill, tuple(self), reverse=True)
        return scan(restored, precondition(rest), (*self, factors))[0]


class _Round(NamedTuple):
    """`move` leads from the round's start, and `fitted` is what it does to the rows that shape it.

    `first` and `latest` are the optimality residuals at the start and at the last update.
    """

    move: Array
    fitted: Array
    penalised: Array
    split: Split
    memory: _Memory
    last_step: Array
    last_downhill: Array
    steps: Array
    first: Array
    latest: Array


def multiplier_round(
    problem: Problem,
    parameters: Array,
    residual: Array,
    split: Split,
    secants: Secants,
    max_cg_steps: Array,
) -> tuple[Step, Split, Secants]:
    """Run one round.

    Only the gradient at the start and the result use the exact operator. A sample or a rough
    operator gives the changes in between. The exact products are taken outside the round's own
    program, since earlier stages have compiled them already.
    """
    weights, force = _weighted(problem.objective, residual)
    of_misfit = apply_adjoint(problem.forward, force)
    point = (residual, weights, apply(problem.penalised, parameters), of_misfit)
    end, rho = _quasi_newton_steps(problem, point, split, secants, max_cg_steps)
    fitted, stiffness = apply(problem.forward, end.move), (problem.penalty.strength, rho)
    is_sampled = problem.sample is not None
    return _taken(end, fitted, point, split, secants, stiffness, is_sampled)


@partial(compiled, is_brief=True)
def _weighted(objective: Objective, residual: Array) -> tuple[Array, Array]:
    weights = objective.weights(residual)
    return weights, weights * residual


@compiled
def _quasi_newton_steps(
    problem: Problem, point: tuple[Array, ...], split: Split, secants: Secants, max_cg_steps: Array
) -> tuple[_Round, Array]:
    """Where the steps end, and rho.

    `point` holds the residual, its weights, A x, and the downhill gradient of the misfit.
    """
    (residual, weights, penalised, of_misfit), strength = point, problem.penalty.strength
    stiffness, reduction = _STIFFNESS, _ROUND_REDUCTION
    if problem.sample is not None:
        stiffness, reduction = _STIFFNESS_WITH_A_SAMPLE, _REDUCTION_WITH_A_SAMPLE
    rho = stiffness * coupling(problem, penalised, split)
    curvature = jnp.full_like(penalised, _PRECONDITIONED_SHARE * rho)
    equations = problem.normal_equations(weights, curvature)
    correction: Map = jnp.zeros_like
    if problem.sample is not None:
        correction = secants.latest(_CORRECTING_ROUNDS).correction(equations.data_term, of_misfit)

    def on_rows(fitted: Array) -> tuple[Array, Array]:
        """The rows' weights after this move, and how their pull has changed."""
        if problem.sample is not None:
            return equations.weights, -equations.weights * fitted
        moved = problem.weights(residual - fitted)
        return moved, (moved - weights) * residual - moved * fitted

    def pulls(sign: Array, values: Array) -> Array:
        """The slopes over the strength, before they are clipped."""
        return sign + rho / strength * values

    def step(now: _Round) -> _Round:
        row_weights, pull_on_rows = on_rows(now.fitted)
        pull = pulls(now.split.sign, now.penalised)
        slope = strength * jnp.clip(pull, -1, 1)
        downhill = of_misfit - correction(now.move) + equations.adjoint((pull_on_rows, -slope))
        # Across an update the objective has changed, so that step tells nothing of its curvature.
        is_updated = now.steps % _STEPS_PER_UPDATE == 0
        memory = now.memory.after(now.last_step, now.last_downhill - downhill, ~is_updated)
        direction = memory.direction(downhill, lambda vector: equations.precondition(vector)[1])
        fitted, moved = equations.forward_images(direction)

        descent, gap = dot(direction, downhill), slope - strength * now.split.sign
        bend = dot(fitted, row_weights * fitted) + dot(direction, correction(direction))
        length = _lowest_point(descent, bend, pull, rho / strength * moved, strength * moved)
        values, steps = now.penalised + length * moved, now.steps + 1
        pull = pulls(now.split.sign, values)
        sign = jnp.clip(pull, -1, 1)
        updated = Split(strength / rho * (pull - sign), sign)
        is_due = (steps % _STEPS_PER_UPDATE == 0) | (steps == max_cg_steps)
        optimality = jnp.sqrt(jnp.abs(descent) + dot(gap, gap) / rho)
        return _Round(
            move=now.move + length * direction,
            fitted=now.fitted + length * fitted,
            penalised=values,
            split=jax.tree.map(lambda new, old: jnp.where(is_due, new, old), updated, now.split),
            memory=memory,
            last_step=length * direction,
            last_downhill=downhill,
            steps=steps,
            first=jnp.where(now.steps == 0, optimality, now.first),
            latest=jnp.where(is_updated, optimality, now.latest),
        )

    def goes_on(now: _Round) -> Array:
        is_between_updates = now.steps % _STEPS_PER_UPDATE != 0
        is_early = (now.steps == 0) | (now.latest > reduction * now.first)
        return (is_between_updates | is_early) & (now.steps < max_cg_steps)

    zeros, zero = jnp.zeros_like(of_misfit), jnp.zeros((), of_misfit.dtype)
    memory = _Memory(*jnp.zeros((2, _REMEMBERED_STEPS, len(zeros)), zeros.dtype))
    no_rows = jnp.zeros_like(equations.weights)
    start = _Round(zeros, no_rows, penalised, split, memory, zeros, zeros, jnp.int32(0), zero, zero)
    return jax.lax.while_loop(goes_on, step, start), rho


@partial(compiled, is_brief=True)
def _taken(
    end: _Round,
    fitted: Array,
    point: tuple[Array, ...],
    split: Split,
    secants: Secants,
    stiffness: tuple[Array, Array],
    is_sampled: bool,
) -> tuple[Step, Split, Secants]:
    """The round's result, from what its move has `fitted` of all the data."""
    (_, weights, penalised, of_misfit), (strength, rho) = point, stiffness
    move, ended = end.move, end.split
    if is_sampled:
        # All the data may have far more curvature along the move than their sample has.
        moved, pull = end.penalised - penalised, ended.sign + rho / strength * penalised
        descent = dot(move, of_misfit) - strength * dot(moved, jnp.clip(pull, -1, 1))
        bend = dot(fitted, weights * fitted)
        length = _lowest_point(descent, bend, pull, rho / strength * moved, strength * moved)
        length = jnp.where((length > 0) & (length < _LEAST_LENGTH), length, 1)
        move, fitted = length * move, length * fitted
        ended = jax.tree.map(lambda new, old: new + (1 - length) * (old - new), ended, split)
    taken = Step(move, fitted, end.steps, end.first, jnp.isfinite(end.latest))
    return taken, ended, secants.after(move, of_misfit)


def _lowest_point(descent: Array, bend: Array, pull: Array, rate: Array, lever: Array) -> Array:
    """The length along a line at which the objective is lowest.

    There, descent = length x bend + lever . (clip(pull + length x rate) - clip(pull)). Newton's
    method can cycle on such a broken line, so it is kept between the lengths that bracket the root.
    """
    at_start, tiny = jnp.clip(pull, -1, 1), jnp.finfo(pull.dtype).tiny

    def improved(bracket: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        length, low, high = bracket
        there = pull + length * rate
        left = descent - length * bend - dot(lever, jnp.clip(there, -1, 1) - at_start)
        low, high = jnp.where(left > 0, length, low), jnp.where(left > 0, high, length)
        guess = length + left / (bend + dot(lever, rate * (jnp.abs(there) < 1)) + tiny)
        return (
            jnp.where((low <= guess) & (guess <= high), guess, (low + high) / 2),
            low,
            high,
        ), None

    zero = jnp.zeros_like(descent)
    start: tuple[Array, ...] = (zero, zero - jnp.inf, zero + jnp.inf)
    return jax.lax.scan(improved, start, length=_LINE_ITERATIONS)[0][0]
