"""Derivatives of a problem's minimiser, by implicit differentiation.

At the minimiser x, the objective's gradient g(x, p) is zero for any inputs p. So

    H dx = -(dg/dp) dp

where H is the Hessian. A derivative costs one more linear solve, however many steps found x.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag.arrays import Array, slope_of
from jaxmag.solvers.linear.cg import Map, Solution, conjugate_gradients
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.linear.preconditioners import Cholesky
from jaxmag.solvers.operators import dot
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import Split, coupling

# Values that L1 has set to zero are held there by a spring this much stiffer than ADMM's.
_STIFFNESS = 1e6
# Without an exact preconditioner, the steps grow as the root of the stiffness and the derivative's
# error falls as its inverse. With this one the error is about 0.3%.
_STIFFNESS_WITH_A_ROUGH_PRECONDITIONER = 500.0
# So such a solve need not go further than this.
_REDUCTION_WITH_SOFT_SPRINGS = 1e-5
# It may take this many times the usual steps, since it has to find all the zeros' forces at once.
_MORE_STEPS_FOR_A_NORM = 50
# A derivative takes about as many rough solves as the inversion takes iterations: far fewer.
_MOST_ROUGH_SOLVES = 200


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


def minimiser(
    problem: Problem, parameters: Array, split: Split, tolerance: Array, max_cg_steps: Array
) -> Array:
    """The converged `parameters`, made differentiable in all the arrays of `problem`."""
    return _minimiser(problem, stop_gradient((parameters, split, tolerance, max_cg_steps)))


@eqx.filter_custom_jvp
def _minimiser(problem: Problem, solved: Any) -> Array:
    return solved[0]


@_minimiser.def_jvp
def _minimiser_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, (_, split, tolerance, max_cg_steps) = primals
    parameters = _minimiser(*primals)
    fixed, solution = stop_gradient((problem, parameters))
    stiffness = _STIFFNESS
    if fixed.penalty.uses_splitting:
        max_cg_steps = _MORE_STEPS_FOR_A_NORM * max_cg_steps
        if not isinstance(fixed.solver.preconditioner, Cholesky):
            stiffness = _STIFFNESS_WITH_A_ROUGH_PRECONDITIONER
            tolerance = jnp.maximum(tolerance, _REDUCTION_WITH_SOFT_SPRINGS)
    slope = _penalty_slope(fixed, solution, split, stiffness)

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

    residual = problem.values - problem.forward.mv(parameters)
    weights = slope_of(lambda r: force(problem, r), residual)
    curvature = slope_of(lambda z: slope(problem, z), problem.penalised.mv(parameters))
    hessian = NormalEquations(problem.forward, weights, None, problem.penalised, curvature)
    at_solution = stop_gradient((residual, weights, curvature))
    change = solve_symmetric(
        lambda vector: project(hessian.mv(project(vector))),
        -eqx.filter_jvp(gradient, (problem,), (tangents[0],))[1],
        _hessian_solver(fixed, at_solution, project, tolerance, max_cg_steps),
        tolerance,
    )
    return parameters, change


def _hessian_solver(
    problem: Problem,
    at_solution: tuple[Array, Array, Array],
    project: Map,
    tolerance: Array,
    max_steps: Array,
) -> Callable[[Array], Solution]:
    """`at_solution` are the residual, and half the second derivatives of misfit and penalty.

    Where a cheaper operator shaped the inversion's steps, a rough solve with it preconditions.
    """
    residual, weights, curvature = at_solution
    exact, solver = problem.normal_equations(weights, curvature, exact=True), problem.solver
    is_convex = problem.misfit.start() is problem.misfit
    has_cheaper = problem.system().forward is not problem.forward
    if not has_cheaper and (is_convex or solver.takes_negative_weights):
        return lambda right_side: exact.solve(right_side, tolerance, max_steps)
    rough = problem.normal_equations(
        problem.step_weights(residual, solver.least_caution), curvature
    )

    def precondition(left: Array) -> tuple[Array, Array]:
        return project(left), rough.solve(project(left), solver.forcing, max_steps).value

    return lambda right_side: conjugate_gradients(
        exact, right_side, precondition, tolerance, _MOST_ROUGH_SOLVES
    )


def _penalty_slope(fixed: Problem, parameters: Array, split: Split, stiffness: float) -> Any:
    """Half the penalty's derivative near the solution, as a function of problem and values."""
    if not fixed.penalty.uses_splitting:
        return lambda problem, values: problem.penalty.slope(values)
    at_solution = fixed.penalised.mv(parameters)
    spring = stiffness * coupling(fixed, at_solution, split) * (jnp.abs(split.sign) < 1)
    return lambda problem, values: (
        problem.penalty.strength * split.sign + spring * (values - at_solution)
    )
