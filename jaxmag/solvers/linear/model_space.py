"""The normal equations solved for the parameters, by preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import ClassVar

import jax

from jaxmag.arrays import Array
from jaxmag.solvers.linear.block_cg import solve_together
from jaxmag.solvers.linear.cg import Images, constrained
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.linear.solver import Drawn, LinearSolver
from jaxmag.solvers.operators import LinearOperator
from jaxmag.solvers.penalties import Penalty

# Here the residual understates the error of a posterior draw, so it must fall well below the error
# that is acceptable.
_DRAW_REDUCTION = 3e-3
# Roughly how many products with the operator the benchmarks' runs take with a smooth penalty.
_USUAL_PRODUCTS = 200
# An L1 norm takes more, since its zeros have to be found.
_USUAL_PRODUCTS_OF_A_NORM = 700


class ModelSpace(LinearSolver):
    """For a `Preconditioner` of the parameters. It suits data that cover the model evenly."""

    # The weights change after each step, so solving further than this is wasted.
    forcing: ClassVar[float] = 0.03
    # Reweighting turns into Newton's method as the steps shrink, but an outlier has no curvature.
    least_caution: ClassVar[float] = 0.1
    takes_rough_operator: ClassVar[bool] = True
    takes_negative_weights: ClassVar[bool] = True

    @classmethod
    def usual_products(cls, penalty: Penalty) -> int:
        return _USUAL_PRODUCTS_OF_A_NORM if penalty.uses_splitting else _USUAL_PRODUCTS

    def prepare(
        self,
        equations: NormalEquations,
        curvature: Array,
        constraint: Array | None,
        agreement: LinearOperator,
    ) -> NormalEquations:
        inverse = self.preconditioner(curvature)
        response = getattr(self.preconditioner, "constraint_response", None)
        precondition = constrained(
            lambda residual: agreement.mv(inverse(residual)), constraint, response
        )
        return equations._replace(precondition=precondition)

    def draws(
        self,
        equations: NormalEquations,
        noise: Callable[[Array], Images],
        seeds: Array,
        max_steps: Array,
    ) -> Drawn:
        right_sides = jax.lax.map(lambda seed: equations.adjoint(noise(seed)), seeds)
        return solve_together(equations, right_sides, _DRAW_REDUCTION, max_steps)
