"""The one loop of iteratively reweighted least squares, for every misfit and penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, compiled, namespace
from jaxmag.solvers.newton import newton_step
from jaxmag.solvers.operators import norm
from jaxmag.solvers.penalties import Absolute
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import ITERATIONS_PER_ROUND, Split, splitting_step


class State(NamedTuple):
    """Where the loop stands. `change` is the last relative change of the parameters."""

    parameters: Array
    residual: Array
    split: Split
    change: Array
    solved: Array
    iterations: Array
    cg_steps: Array
    misfit: Array
    penalty: Array

    def converged(self, tolerance: Array) -> Array:
        xp = namespace(self, tolerance)
        return (xp.asarray(self.change) < xp.asarray(tolerance)) & xp.asarray(self.solved)


def uses_splitting(problem: Problem) -> bool:
    """Whether the steps are rounds of ADMM."""
    return isinstance(problem.penalty, Absolute) and problem.penalty.solver == "splitting"


def begin(parameters: Array, residual: Array, split: Split) -> State:
    """The state before the first iteration."""
    change, zero = np.array(np.inf, parameters.dtype), np.array(0, parameters.dtype)
    count = np.array(0, np.int32)
    return State(parameters, residual, split, change, np.array(False), count, count, zero, zero)


@compiled
def iterate(
    problem: Problem, state: State, tolerance: Array, iterations: Array, max_cg_steps: Array
) -> State:
    """Reweight and step until the change is below `tolerance`, at most `iterations` times."""
    last = state.iterations + iterations

    def reweight(state: State) -> State:
        split, updates = state.split, 1
        if uses_splitting(problem):
            step, split = splitting_step(problem, state.parameters, state.residual, split)
            updates = ITERATIONS_PER_ROUND
        else:
            step = newton_step(problem, state.parameters, state.residual, max_cg_steps)
        parameters, residual = state.parameters + step.parameters, state.residual - step.fitted
        size, costs = norm(parameters), problem.costs(residual, problem.penalised.mv(parameters))
        return State(
            parameters,
            residual,
            split,
            norm(step.parameters) / (updates * jnp.where(size == 0, 1, size)),
            step.solved,
            state.iterations + 1,
            state.cg_steps + step.cg_steps,
            *(cost.astype(size.dtype) for cost in costs),
        )

    def unfinished(state: State) -> Array:
        return ~state.converged(tolerance) & (state.iterations < last) & ~jnp.isnan(state.change)

    return jax.lax.while_loop(unfinished, reweight, state)
