"""Derivatives of a problem's minimiser, by implicit differentiation.

At the minimiser x, the objective's gradient g(x, p) is zero for any inputs p. So

    H dx = -(dg/dp) dp

where H is the Hessian. A derivative costs one more linear solve, however many steps found x.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, slope_of
from jaxmag.solvers import irls
from jaxmag.solvers.linear.cg import Map, Solution
from jaxmag.solvers.operators import dot
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import Split, coupling

# Values that L1 has set to zero are held there by a spring this much stiffer than ADMM's.
_STIFFNESS = 1e6


def stop_gradient(tree: Any) -> Any:
    """`jax.lax.stop_gradient`, for trees in which some leaves are not arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def solve_symmetric(matrix: Map, right_side: Array, solver: Any, tolerance: Array) -> Array:
    """A differentiable solve.

    If `solver` misses its tolerance the result is NaN, not a wrong number.
    """

    def solve(_: Map, right_side: Array) -> Array:
        solution: Solution = solver(right_side)
        return jnp.where(solution.reduction <= 100 * tolerance, solution.value, jnp.nan)

    return jax.lax.custom_linear_solve(matrix, right_side, solve, symmetric=True)


def minimiser(problem: Problem, state: irls.State, tolerance: Array, max_cg_steps: Array) -> Array:
    """The converged parameters of `state`, made differentiable in all the arrays of `problem`."""
    return _minimiser(
        problem, stop_gradient((state.parameters, state.split, tolerance, max_cg_steps))
    )


@eqx.filter_custom_jvp
def _minimiser(problem: Problem, solved: Any) -> Array:
    return solved[0]


@_minimiser.def_jvp
def _minimiser_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, (_, split, tolerance, max_cg_steps) = primals
    parameters = _minimiser(*primals)
    fixed, solution = stop_gradient((problem, parameters))
    slope = _penalty_slope(fixed, solution, split)

    def project(vector: Array) -> Array:
        normal = fixed.constraint
        return (
            vector
            if normal is None
            else vector - normal * dot(normal, vector) / dot(normal, normal)
        )

    def force(problem: Problem, residual: Array) -> Array:
        return problem.weights(residual) * residual

    def gradient(problem: Problem) -> Array:
        residual = problem.values - problem.forward.mv(parameters)
        uphill = problem.penalised.rmv(slope(problem, problem.penalised.mv(parameters)))
        return project(uphill - problem.forward.rmv(force(problem, residual)))

    weights = slope_of(lambda r: force(problem, r), problem.values - problem.forward.mv(parameters))
    curvature = slope_of(lambda z: slope(problem, z), problem.penalised.mv(parameters))
    solver = fixed.normal_equations(*stop_gradient((weights, curvature)), exact=True)
    hessian = solver._replace(
        forward=problem.forward, weights=weights, penalised=problem.penalised, curvature=curvature
    )
    change = solve_symmetric(
        lambda vector: project(hessian.mv(project(vector))),
        -eqx.filter_jvp(gradient, (problem,), (tangents[0],))[1],
        lambda right_side: solver.solve(right_side, tolerance, max_cg_steps),
        tolerance,
    )
    return parameters, change


def _penalty_slope(fixed: Problem, parameters: Array, split: Split) -> Any:
    """Half the penalty's derivative near the solution, as a function of problem and values."""
    if not fixed.penalty.uses_splitting:
        return lambda problem, values: problem.penalty.slope(values)
    at_solution = fixed.penalised.mv(parameters)
    spring = _STIFFNESS * coupling(fixed, at_solution, split) * (jnp.abs(split.sign) < 1)
    return lambda problem, values: (
        problem.penalty.strength * split.sign + spring * (values - at_solution)
    )
