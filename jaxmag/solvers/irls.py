"""The one loop of iteratively reweighted least squares (IRLS), for every misfit and penalty.

It minimises sum(misfit((d - G x) / sigma)) + sum(penalty(A x)). Each iteration freezes the robust
weights W at the present residuals, and takes a step on the least-squares problem that they pose.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, Scalar, namespace
from jaxmag.compiling import compiled
from jaxmag.solvers.distance import Trend
from jaxmag.solvers.newton import Step, newton_step
from jaxmag.solvers.operators import dot, norm
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.secants import Secants
from jaxmag.solvers.splitting import Split, splitting_step

# An iteration of several steps ends once the optimality residual has fallen this far.
_ITERATION_REDUCTION = 0.6


class State(NamedTuple):
    """Where the loop stands. The trend's lengths are in the problem's view, over the model's.

    `last` is the last step and what it fitted. `multipliers` start the next linear solve.
    """

    parameters: Array
    residual: Array
    split: Split
    last: tuple[Array, Array]
    secants: Secants
    trend: Trend
    solved: Array
    iterations: Array
    cg_steps: Array
    misfit: Array
    penalty: Array
    multipliers: Array | None = None

    def distance(self) -> Array:
        """The estimated relative distance from the minimiser. NaN before the first step."""
        return self.trend.distance()

    def converged(self, tolerance: Scalar) -> Array:
        xp = namespace(self, tolerance)
        return (xp.asarray(self.distance()) < xp.asarray(tolerance)) & xp.asarray(self.solved)


def begin(parameters: Array, residual: Array, split: Split, trend: Trend | None = None) -> State:
    """The state before the first iteration, or with `trend` before the next."""
    zero, count = np.array(0, parameters.dtype), np.array(0, np.int32)
    return State(
        parameters=parameters,
        residual=residual,
        split=split,
        last=(0 * parameters, 0 * residual),
        secants=Secants.empty(parameters),
        trend=Trend(*(part.astype(parameters.dtype) for part in trend or Trend.empty())),
        solved=np.array(False),
        iterations=count,
        cg_steps=count,
        misfit=zero,
        penalty=zero,
    )


@compiled
def iterate(
    problem: Problem, state: State, tolerance: Scalar, iterations: Array, max_cg_steps: Array
) -> State:
    """Reweight and step until the distance is below `tolerance`, at most `iterations` times."""
    last = state.iterations + iterations
    if state.multipliers is None:
        state = state._replace(multipliers=problem.solver.cold_start(state.residual))

    def reweight(state: State) -> State:
        if problem.penalty.uses_splitting:
            step, state = _rounds(problem, state, max_cg_steps)
        else:
            step, state = _newton_steps(problem, state, max_cg_steps)
        parameters, residual = state.parameters + step.parameters, state.residual - step.fitted
        costs = problem.costs(residual, problem.penalised.mv(parameters))
        # One loop for both compiles the view once.
        length, size = jax.lax.map(
            lambda vector: norm(problem.view.mv(vector)), jnp.stack([step.parameters, parameters])
        )
        return State(
            parameters,
            residual,
            state.split,
            state.last,
            state.secants,
            state.trend.after(length / jnp.where(size == 0, 1, size), step.optimality),
            step.solved,
            state.iterations + 1,
            state.cg_steps + step.cg_steps,
            costs[0].astype(size.dtype),
            costs[1].astype(size.dtype),
            state.multipliers,
        )

    def unfinished(state: State) -> Array:
        return ~state.converged(tolerance) & (state.iterations < last) & ~jnp.isnan(state.misfit)

    return jax.lax.while_loop(unfinished, reweight, state)


def _newton_steps(problem: Problem, state: State, max_cg_steps: Array) -> tuple[Step, State]:
    """One Newton step, or several where a misfit that is not convex leads over plateaus.

    No rule for the step's length crosses them faster: each plateau ends only as some data cross the
    misfit's threshold.
    """
    caution = jnp.clip(
        jnp.nan_to_num(state.trend.lengths[0], nan=1), problem.solver.least_caution, 1
    )

    def one(carried: tuple[Step, State, Array]) -> tuple[Step, State, Array]:
        so_far, state, _ = carried
        point = state.parameters + so_far.parameters, state.residual - so_far.fitted
        step = newton_step(problem, *point, state.last, caution, max_cg_steps, state.multipliers)
        last = (step.parameters, step.fitted)
        so_far = _extended(so_far, step, last)
        has_room = (step.cg_steps > 0) & step.solved & (so_far.cg_steps < max_cg_steps)
        state = state._replace(last=last, multipliers=step.multipliers)
        return so_far, state, _is_slow(so_far, state) & has_room

    start = (_no_step(state), state, jnp.bool_(True))
    if problem.misfit.start() is problem.misfit:
        return one(start)[:2]
    return jax.lax.while_loop(lambda carried: carried[2], one, start)[:2]


def _no_step(state: State) -> Step:
    parameters, fitted = jnp.zeros_like(state.parameters), jnp.zeros_like(state.residual)
    return Step(
        parameters, fitted, jnp.int32(0), jnp.zeros((), state.parameters.dtype), jnp.bool_(True)
    )


def _extended(so_far: Step, step: Step, move: tuple[Array, Array]) -> Step:
    return step._replace(
        parameters=so_far.parameters + move[0],
        fitted=so_far.fitted + move[1],
        cg_steps=so_far.cg_steps + step.cg_steps,
        multipliers=None,
    )


def _is_slow(so_far: Step, state: State) -> Array:
    return so_far.optimality > _ITERATION_REDUCTION * jnp.nanmin(state.trend.residuals)


def _rounds(problem: Problem, state: State, max_cg_steps: Array) -> tuple[Step, State]:
    """One round of ADMM, or several where few data hold the model and reweighting is slow.

    Further rounds have the momentum and restarts of O'Donoghue and Candes (2015). With a sample of
    the rows there is only one round, since momentum would upset the secant updates of its
    curvature.
    """

    def one(carried: tuple[Step, State, Array]) -> tuple[Step, State, Array]:
        so_far, state, count = carried
        ahead = [count / (count + 3) * part for part in state.last]
        step, split, secants = splitting_step(
            problem,
            state.parameters + so_far.parameters + ahead[0],
            state.residual - so_far.fitted - ahead[1],
            state.split,
            state.secants,
            max_cg_steps,
        )
        last = (ahead[0] + step.parameters, ahead[1] + step.fitted)
        so_far = _extended(so_far, step, last)
        count = jnp.where(dot(step.parameters, last[0]) > 0, count + 1, 0)
        return so_far, state._replace(split=split, secants=secants, last=last), count

    def goes_on(carried: tuple[Step, State, Array]) -> Array:
        so_far = carried[0]
        has_room = so_far.cg_steps < max_cg_steps
        return (so_far.cg_steps == 0) | (_is_slow(so_far, state) & has_room)

    zero: Any = jnp.zeros((), state.parameters.dtype)
    start = (_no_step(state), state, zero)
    if problem.sample is not None:
        return one(start)[:2]
    return jax.lax.while_loop(goes_on, one, start)[:2]
