"""Least squares with bounds on the parameters, by projected gradients.

It minimises |G x - d|^2 with lower <= x <= upper. Each step is

    x_next = clip(y - step M G'(G y - d), lower, upper)

In FISTA (Beck and Teboulle 2009), y is x carried on along the last step, and M is a diagonal
metric. In the method of Baykiev et al. (2020), y = x and M = 1, and an Armijo search finds the
step.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.compiling import filter_jit
from jaxmag.solvers.distance import Trend
from jaxmag.solvers.evidence import signs
from jaxmag.solvers.implicit import solve_symmetric, stop_gradient
from jaxmag.solvers.linear.cg import constrained
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.operators import Chain, Identity, LinearOperator, Scaled, dot, norm

# Power iterations for the largest eigenvalue, which sets FISTA's step. A rough value will do, as
# the step shrinks later if it proves too long.
_POWER_STEPS = 15
# Single steps swing too much to show a trend, so it is taken over at least this many.
_STRETCH = 20
# The step rule is that of Baykiev et al. 2020, eqs 10 and 11, after Lin (2007). A step must gain
# this fraction of the decrease that the gradient promises.
_SUFFICIENT = 0.01
# In that rule, each trial shortens or lengthens the step by this factor.
_STEP_FACTOR = 0.1
# Ends a search that rounding keeps from succeeding. By then it has spanned about 20 powers of ten.
_MOST_TRIALS = 20


class BoundedProblem(eqx.Module):
    """Minimise |forward x - values|^2 with lower <= x <= upper.

    The first `data_rows` are data and the rest penalties. `metric` holds the inverse squared
    column sizes, which the accelerated method steps by. Unless the minimiser `is_unique`,
    only its `forward` image is, and distances are measured there alone.
    """

    forward: LinearOperator
    values: Array
    lower: Array
    upper: Array
    metric: Array
    data_rows: int = eqx.field(static=True)
    is_unique: bool = eqx.field(static=True)

    def project(self, parameters: Array) -> Array:
        return jnp.clip(parameters, self.lower, self.upper)


class BoundedState(NamedTuple):
    """`change` is the length of the last projected gradient, over that of the parameters.

    `trend` has an entry for each stretch of steps. The present one began at `anchor`.
    """

    parameters: Array
    residual: Array
    previous: Array
    previous_residual: Array
    momentum: Array
    step: Array
    change: Array
    iterations: Array
    trend: Trend
    anchor: tuple[Array, Array, Array]


@filter_jit
def begin(problem: BoundedProblem, start: Array, accelerated: bool) -> BoundedState:
    """The state at `start`. The accelerated method's step comes from the largest eigenvalue."""
    parameters = problem.project(start)
    residual, one = problem.forward.mv(parameters) - problem.values, jnp.ones((), start.dtype)
    step: Array = one
    if accelerated:
        root = jnp.sqrt(problem.metric)

        def power(_: int, vector: Array) -> Array:
            return root * problem.forward.rmv(problem.forward.mv(root * vector / norm(vector)))

        step = 1 / norm(jax.lax.fori_loop(0, _POWER_STEPS, power, signs(0, start)))
    count = jnp.int32(0)
    return BoundedState(
        parameters=parameters,
        residual=residual,
        previous=parameters,
        previous_residual=residual,
        momentum=one,
        step=step,
        change=jnp.inf * one,
        iterations=count,
        trend=Trend(*(part.astype(start.dtype) for part in Trend.empty())),
        anchor=(parameters, residual, count),
    )


def distance(problem: BoundedProblem, state: BoundedState) -> Array:
    """The estimated relative distance from the minimiser."""
    estimate = jnp.nan_to_num(state.trend.distance(), nan=jnp.inf)
    if problem.is_unique:
        return estimate
    # The duality gap for a dual point of zero: no image lies further away than the residual.
    return jnp.minimum(estimate, norm(state.residual) / norm(problem.values))


@filter_jit
def is_finished(
    problem: BoundedProblem, state: BoundedState, target: Array, tolerance: Array
) -> Array:
    """Whether the data's residual norm is down to `target`, or the distance to `tolerance`."""
    is_close = distance(problem, state) < tolerance
    return (norm(state.residual[: problem.data_rows]) <= target) | is_close


@filter_jit
def iterate(
    problem: BoundedProblem,
    state: BoundedState,
    target: Array,
    tolerance: Array,
    iterations: Array,
    accelerated: bool,
) -> BoundedState:
    """Step until finished, at most `iterations` times."""
    last, advance = (
        state.iterations + iterations,
        _accelerated_step if accelerated else _armijo_step,
    )
    return jax.lax.while_loop(
        lambda state: ~is_finished(problem, state, target, tolerance) & (state.iterations < last),
        lambda state: _with_trend(problem, advance(problem, state)),
        state,
    )


def _with_trend(problem: BoundedProblem, state: BoundedState) -> BoundedState:
    parameters, residual, since = state.anchor

    def close_stretch() -> BoundedState:
        length = norm(state.residual - residual) / (norm(problem.values) + 1e-30)
        if problem.is_unique:
            moved = norm(state.parameters - parameters) / (norm(state.parameters) + 1e-30)
            length = jnp.maximum(length, moved)
        return state._replace(
            trend=state.trend.after(length, state.change),
            anchor=(state.parameters, state.residual, state.iterations),
        )

    is_due = state.iterations >= since + jnp.maximum(_STRETCH, since // _STRETCH)
    return jax.lax.cond(is_due, close_stretch, lambda: state)


def _advanced(
    problem: BoundedProblem, state: BoundedState, parameters: Array, residual: Array
) -> BoundedState:
    root = jax.lax.rsqrt(problem.metric)
    size = norm(root * parameters)
    return state._replace(
        parameters=parameters,
        residual=residual,
        previous=state.parameters,
        previous_residual=state.residual,
        change=norm(root * (parameters - state.parameters)) / jnp.where(size > 0, size, 1),
        iterations=state.iterations + 1,
    )


def _accelerated_step(problem: BoundedProblem, state: BoundedState) -> BoundedState:
    """FISTA (Beck and Teboulle 2009), with restarts (O'Donoghue and Candes 2015)."""
    momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2
    push = (state.momentum - 1) / momentum
    ahead = state.parameters + push * (state.parameters - state.previous)
    residual_ahead = state.residual + push * (state.residual - state.previous_residual)
    parameters = problem.project(
        ahead - state.step * problem.metric * problem.forward.rmv(residual_ahead)
    )
    residual = problem.forward.mv(parameters) - problem.values

    move, fitted = (parameters - ahead) / problem.metric, residual - residual_ahead
    is_uphill = dot(move, parameters - state.parameters) < 0
    # The power iteration approaches the eigenvalue from below, so the step may need to shrink.
    is_stiff = state.step * dot(fitted, fitted) > 1.2 * dot(move, parameters - ahead) + 1e-10 * dot(
        residual, residual
    )
    return _advanced(problem, state, parameters, residual)._replace(
        momentum=jnp.where(is_uphill, 1, momentum), step=jnp.where(is_stiff, 0.8, 1) * state.step
    )


def _armijo_step(problem: BoundedProblem, state: BoundedState) -> BoundedState:
    """The paper's rule: scale the last step tenfold to the longest that is sufficient."""
    gradient = problem.forward.rmv(state.residual)

    def attempt(step: Array) -> tuple[Array, Array, Array, Array]:
        parameters = problem.project(state.parameters - step * gradient)
        fitted = problem.forward.mv(parameters - state.parameters)
        slope = dot(gradient, parameters - state.parameters)
        return step, parameters, fitted, (1 - _SUFFICIENT) * slope + dot(fitted, fitted) / 2 <= 0

    first = attempt(state.step)
    is_growing = first[3]

    def retry(search: Any) -> Any:
        kept, _, trials = search
        trial = attempt(kept[0] * jnp.where(is_growing, 1 / _STEP_FACTOR, _STEP_FACTOR))
        is_done = jnp.where(is_growing, ~trial[3] | jnp.all(trial[1] == kept[1]), trial[3])
        kept = jax.tree.map(lambda old, new: jnp.where(is_growing & is_done, old, new), kept, trial)
        return kept, is_done, trials + 1

    (step, parameters, fitted, _), _, _ = jax.lax.while_loop(
        lambda search: ~search[1] & (search[2] < _MOST_TRIALS), retry, (first, jnp.bool_(False), 1)
    )
    return _advanced(problem, state, parameters, state.residual + fitted)._replace(step=step)


@eqx.filter_custom_jvp
def bounded_minimiser(problem: BoundedProblem, solved: tuple[Array, Array, Array]) -> Array:
    """Make `solved` (parameters, CG tolerance, CG limit) differentiable in the problem."""
    return solved[0]


@bounded_minimiser.def_jvp
def _bounded_minimiser_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, (_, tolerance, max_cg_steps) = primals
    parameters = bounded_minimiser(*primals)
    fixed, solution = stop_gradient((problem, parameters))
    is_free = (solution > fixed.lower) & (solution < fixed.upper)

    def clamped_and_gradient(problem: BoundedProblem) -> tuple[Array, Array]:
        bound = jnp.where(solution > fixed.lower, problem.upper, problem.lower)
        clamped = jnp.where(is_free, parameters, bound)
        return clamped, is_free * problem.forward.rmv(problem.forward.mv(clamped) - problem.values)

    def hessian(problem: BoundedProblem) -> NormalEquations:
        """The normal equations of the parameters that are not on a bound."""
        precondition = constrained(lambda residual: is_free * problem.metric * residual, None)
        forward, zeros = Chain(Scaled(is_free), problem.forward), jnp.zeros_like(solution)
        return NormalEquations(
            forward, jnp.ones((), solution.dtype), None, Identity(), zeros, precondition
        )

    def solver(right_side: Array) -> Any:
        return hessian(fixed).solve(right_side, tolerance, max_cg_steps)

    moved, push = eqx.filter_jvp(clamped_and_gradient, (problem,), (tangents[0],))[1]
    change = solve_symmetric(hessian(problem).mv, -push, solver, tolerance)
    return parameters, change if moved is None else change + moved
