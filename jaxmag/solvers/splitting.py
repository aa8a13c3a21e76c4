"""A round of ADMM iterations for the L1 penalty, at fixed robust weights (Boyd et al. 2011).

It serves runs without shortcuts, which repeat those of earlier releases. `multipliers.py` reaches
the same minimum in fewer steps.

ADMM, the alternating direction method of multipliers, minimises misfit(x) + 2 strength |A x|_1 by
giving A x a copy z, with a scaled multiplier u. Each iteration does

    x = argmin misfit(x) + rho |A x - z + u|^2
    y = z + relaxation (A x - z)
    z = soft_threshold(y + u, strength / rho)
    u = u + y - z

Here z is `Split.copy`, and u is `Split.sign` times strength / rho. The linear system for x keeps
one well-preconditioned matrix, where reweighting would make it ever worse conditioned.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, einsum, total
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.newton import Step
from jaxmag.solvers.operators import dot, norm
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.secants import Secants

# Over-relaxation, which speeds ADMM up. 1 is the plain method, and it must stay below 2.
_RELAXATION = 1.7
# The factor in ADMM's rho. It affects the speed and not the minimiser: a large rho makes the model
# move slowly, and a small one is slow to make the copy agree with it.
_STIFFNESS = 1.3
# A round ends once its residual has fallen this far, since the weights are stale by then.
_ROUND_REDUCTION = 0.2
# The residual can rise at first, so its fall is measured from the largest of this many iterations.
_FEWEST_ITERATIONS = 4
# A linear solve ends once a search adds this little to the move. Cruder solves stall ADMM.
_LAST_GAIN = 0.2
# It also ends after this many searches. The next iteration carries on from them.
_MOST_SEARCHES = 20
# This many search directions are kept for the later solves of a round. More would save products
# with the operator, but each holds two vectors of parameters and one of penalised values.
REMEMBERED_SEARCHES = 200
# The kept directions are read this many at a time, so that the unused ones can be skipped.
_SEARCHES_PER_PASS = 8
# A step raises the objective if all the data have twice the curvature along it that their sample
# has. So it is shortened from a ratio a little below that.
_MOST_STIFFNESS = 1.8


class Split(NamedTuple):
    """The thresholded copy, and its multiplier: a subgradient of the magnitudes, in -1 to 1."""

    copy: Array
    sign: Array


class _Solve(NamedTuple):
    """A round's linear solve: its solution, residual, and search directions with their images.

    `moved` and `penalised` are the penalised values of the solution and of the searches.
    `applied` is the matrix times the solution.
    """

    direction: Array
    moved: Array
    applied: Array
    residual: Array
    searches: Array
    penalised: Array
    images: Array
    steps: Array


class _Round(NamedTuple):
    """`first` and `last` are the primal and dual residuals, combined, of those iterations."""

    solve: _Solve
    target: Array
    split: Split
    iterations: Array
    first: Array
    last: Array


def coupling(problem: Problem, penalised: Array, split: Split) -> Array:
    """ADMM's rho: about the weight that reweighting gives a typical value that is not zero."""
    active = jnp.maximum(jnp.mean(jnp.abs(split.sign) > 0.999, dtype=penalised.dtype), 0.2)
    return _STIFFNESS * active * problem.penalty.strength / (jnp.mean(jnp.abs(penalised)) + 1e-12)


def splitting_step(
    problem: Problem,
    parameters: Array,
    residual: Array,
    split: Split,
    secants: Secants,
    max_cg_steps: Array,
) -> tuple[Step, Split, Secants]:
    """Run one round on the quadratic model of the misfit."""
    # With momentum and no line search, three quarters of the weights is the least that is stable.
    weights = problem.step_weights(residual, 0.75 if problem.sample is None else 1.0)
    penalised = problem.penalised.mv(parameters)
    rho = coupling(problem, penalised, split)
    threshold = problem.penalty.strength / rho
    equations = problem.normal_equations(weights, jnp.full_like(penalised, rho))
    downhill = problem.forward.rmv(problem.weights(residual) * residual)
    correction: Map = jnp.zeros_like
    if problem.sample is not None:
        correction = secants.correction(equations.data_term, downhill)

    def iterate(now: _Round) -> _Round:
        copy, sign = now.split
        target = copy - threshold * sign
        shift = rho * problem.penalised.rmv(target - now.target)
        solve = _solved(
            equations, correction, now.solve._replace(residual=now.solve.residual + shift)
        )
        change = _RELAXATION * (penalised + solve.moved - copy)
        relaxed = copy + threshold * sign + change
        sign = jnp.clip(relaxed / threshold, -1, 1)
        last = jnp.sqrt(rho) * norm(change)
        first = jnp.where(
            now.iterations < _FEWEST_ITERATIONS, jnp.maximum(now.first, last), now.first
        )
        split = Split(relaxed - threshold * sign, sign)
        return _Round(solve, target, split, now.iterations + 1, first, last)

    def goes_on(now: _Round) -> Array:
        is_early = (now.iterations < _FEWEST_ITERATIONS) | (now.last > _ROUND_REDUCTION * now.first)
        return is_early & (now.solve.steps < max_cg_steps)

    def blank(vector: Array) -> Array:
        passes = -(-min(REMEMBERED_SEARCHES, len(parameters)) // _SEARCHES_PER_PASS)
        return jnp.zeros((passes * _SEARCHES_PER_PASS, len(vector)), vector.dtype)

    zero, count = jnp.zeros((), parameters.dtype), jnp.int32(0)
    solve = _Solve(
        direction=jnp.zeros_like(parameters),
        moved=jnp.zeros_like(penalised),
        applied=jnp.zeros_like(parameters),
        residual=downhill,
        searches=blank(parameters),
        penalised=blank(penalised),
        images=blank(parameters),
        steps=count,
    )
    end = jax.lax.while_loop(goes_on, iterate, _Round(solve, penalised, split, count, zero, zero))

    direction, moved, ended = end.solve.direction, end.solve.moved, end.split
    fitted = problem.forward.mv(direction)
    if problem.sample is not None:
        true_curvature = dot(fitted, weights * fitted) + rho * dot(moved, moved)
        assumed_curvature = dot(direction, end.solve.applied)
        length = jnp.where(
            true_curvature > _MOST_STIFFNESS * assumed_curvature,
            assumed_curvature / true_curvature,
            1,
        )
        direction, fitted = length * direction, length * fitted
        ended = jax.tree.map(lambda new, old: new + (1 - length) * (old - new), ended, split)
    step = Step(direction, fitted, end.solve.steps, end.first, jnp.isfinite(end.last))
    return step, ended, secants.after(direction, downhill)


def _solved(equations: NormalEquations, correction: Map, solve: _Solve) -> _Solve:
    """Update the solution after its right-hand side has changed.

    The matrix is the same, so the directions searched so far solve much of the system without any
    new product.
    """
    parts = (solve.searches, solve.penalised, solve.images)
    (direction, moved, applied), known = _expanded(
        solve.residual, solve.searches, parts, solve.steps
    )
    solve = solve._replace(
        applied=solve.applied + applied,
        direction=solve.direction + direction,
        moved=solve.moved + moved,
        residual=solve.residual - applied,
    )
    limit = solve.steps + _MOST_SEARCHES

    def search(state: tuple[_Solve, Array, Array]) -> tuple[_Solve, Array, Array]:
        """One new direction, conjugate to the earlier ones."""
        solve, gained, _ = state
        residual, fresh = equations.precondition(solve.residual)
        (searched,), overlap = _expanded(fresh, solve.images, (solve.searches,), solve.steps)
        search = fresh - searched
        parts = equations.forward_images(search)
        image = equations.adjoint(equations.weighed(parts)) + correction(search)
        energy = dot(search, image)
        # What is left of a direction that was searched already is only rounding.
        is_new = energy > 1e-6 * overlap
        scale = jnp.where(is_new, jax.lax.rsqrt(jnp.abs(energy)), 0)
        search, penalised, image = scale * search, scale * parts[1], scale * image
        length, place = dot(search, residual), solve.steps % len(solve.searches)
        solve = _Solve(
            solve.direction + length * search,
            solve.moved + length * penalised,
            solve.applied + length * image,
            residual - length * image,
            jnp.asarray(solve.searches).at[place].set(search),
            jnp.asarray(solve.penalised).at[place].set(penalised),
            jnp.asarray(solve.images).at[place].set(image),
            solve.steps + 1,
        )
        gained += length**2
        return solve, gained, (length**2 > _LAST_GAIN**2 * gained) & (solve.steps < limit)

    start = (solve, known, jnp.bool_(True))
    return jax.lax.while_loop(lambda state: state[2], search, start)[0]


def _expanded(
    vector: Array, duals: Array, parts: tuple[Array, ...], used: Array
) -> tuple[tuple[Array, ...], Array]:
    """Each part's rows summed with the factors duals @ vector, and the factors' sum of squares.

    Most rows are still zero, so only the `used` ones are read.
    """

    def add(index: Array, sums: Any) -> Any:
        dual_rows, *rows = (
            jax.lax.dynamic_slice_in_dim(part, index * _SEARCHES_PER_PASS, _SEARCHES_PER_PASS)
            for part in (duals, *parts)
        )
        factors = einsum("kp,p->k", dual_rows, vector)
        added = tuple(total(f * row for f, row in zip(factors, part, strict=True)) for part in rows)
        return jax.tree.map(jnp.add, sums, (added, dot(factors, factors)))

    zeros = (tuple(jnp.zeros_like(part[0]) for part in parts), jnp.zeros((), vector.dtype))
    passes = -(-jnp.minimum(used, len(duals)) // _SEARCHES_PER_PASS)
    return jax.lax.fori_loop(jnp.int32(0), passes, add, zeros)
