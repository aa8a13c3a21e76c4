"""The normal equations solved for one multiplier a datum, where the data are very uneven.

With a diagonal penalty C, the solution of (G'WG + C) x = g + G't is x = (g + G'a) / C for the
multipliers a = t - WGx. Conjugate gradients find them from I + sqrt(W) G C^-1 G' sqrt(W). The
length of that system's residual bounds the error of x in the norm of the normal matrix.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, Scalar
from jaxmag.errors import InputError
from jaxmag.solvers.linear.cg import Images, Solution
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.linear.solver import Drawn, LinearSolver
from jaxmag.solvers.operators import LinearOperator, dot
from jaxmag.solvers.penalties import Penalty

# The residual bounds the error of a posterior draw. A few draws give sigma less closely than this
# anyway, so a finer solve would be wasted.
_DRAW_REDUCTION = 3e-2
# Roughly how many products with the operator the benchmarks' surveys take. They are few, because
# the Vecchia factor is nearly the exact inverse.
_USUAL_PRODUCTS = 100
# A rejected datum has a weight of 0, and its noise must stay finite.
_LEAST_WEIGHT = 1e-100


class DataSpace(LinearSolver):
    """For a `ScatteredFactor` of the data's covariance, and a penalty that is diagonal."""

    # The residual bounds the error of the step itself, so a larger one is as safe.
    forcing: ClassVar[float] = 0.1
    # Newton's weights jump, and each jump would need a new preconditioner.
    least_caution: ClassVar[float] = 1.0
    # A few steps do here, and a larger dense factor would cost more than all of them.
    most_dense_parameters: ClassVar[float] = 1500
    # Whitening would mix the rows whose covariance the preconditioner has factorised.
    whitening_obstacle: ClassVar[str] = (
        "layers of sources model only those that jaxmag regional plans"
    )

    @classmethod
    def check(cls, penalty: Penalty, processes: int, has_free_terms: bool) -> None:
        if processes > 1:
            raise InputError("Layers of sources are solved by one process, on any of its devices.")
        if not (penalty.is_automatic or penalty.strength > 0):
            raise InputError(
                "Layers of sources outnumber the data, so the strength must be above 0."
            )
        if has_free_terms:
            raise InputError("Layers of sources take only the offsets that jaxmag regional plans.")

    @classmethod
    def usual_products(cls, penalty: Penalty) -> int:
        return _USUAL_PRODUCTS

    def on_rows(self, row_numbers: Array) -> Self:
        return replace(self, preconditioner=replace(self.preconditioner, row_numbers=row_numbers))

    def reweighted(self, weights: Callable[[], Array], strength: float) -> Self:
        noise = strength / np.maximum(np.asarray(weights(), float), _LEAST_WEIGHT)
        factor = self.preconditioner.factorised(noise)
        return self if factor is self.preconditioner else replace(self, preconditioner=factor)

    def cold_start(self, residual: Array) -> Array:
        return 0 * residual

    def prepare(
        self,
        equations: NormalEquations,
        curvature: Array,
        constraint: Array | None,
        agreement: LinearOperator,
    ) -> NormalEquations:
        def inverse(vector: Array) -> Array:
            return agreement.mv(self.preconditioner.inverse(vector))

        return equations._replace(precondition=inverse, krylov_loop=_solve_for_multipliers)

    def draws(
        self,
        equations: NormalEquations,
        noise: Callable[[Array], Images],
        seeds: Array,
        max_steps: Array,
    ) -> Drawn:
        def one(seed: Array) -> Drawn:
            zeros = jnp.zeros_like(equations.curvature)
            solution = equations.solve(zeros, _DRAW_REDUCTION, max_steps, noise(seed))
            return Drawn(solution.value, solution.steps, solution.reduction <= _DRAW_REDUCTION)

        each = jax.lax.map(one, seeds)
        return Drawn(each.deviations, each.steps.max(), each.solved.all())


class _State(NamedTuple):
    value: Array
    fitted: Array
    multipliers: Array
    residual: Array
    direction: Array
    energy: Array
    reduction: Array
    steps: Array


def _solve_for_multipliers(
    equations: NormalEquations,
    right_side: Array,
    tolerance: Scalar,
    max_steps: Scalar,
    targets: Images | None,
    start: Array | None,
) -> Solution:
    """As `conjugate_gradients`, from the multipliers `start`. `penalised` must be diagonal.

    The first pass applies the start, so that the operator and its adjoint are compiled once.
    """
    forward, weights = equations.forward, equations.weights
    penalised, curvature = equations.penalised, equations.curvature
    zeros = jnp.zeros_like(weights)
    on_data, on_penalty = targets or (zeros, jnp.zeros_like(curvature))
    force = right_side + penalised.rmv(on_penalty)
    stiffness = penalised.rmv(curvature * penalised.mv(jnp.ones_like(force)))
    has_weight, root = weights > 0, jnp.sqrt(jnp.maximum(weights, 0))
    inverse_root = jnp.where(has_weight, 1 / jnp.where(has_weight, root, 1), 0)
    start = jnp.where(has_weight, zeros if start is None else start, on_data)

    def step(state: _State) -> _State:
        is_first = state.steps < 0
        push = jnp.where(is_first, start, root * state.direction)
        move = (forward.rmv(push) + jnp.where(is_first, force, 0)) / stiffness
        image = forward.mv(move)
        response = state.direction + root * image
        length = jnp.where(is_first, 1, state.energy / dot(state.direction, response))
        value, fitted = state.value + length * move, state.fitted + length * image
        residual = state.residual - length * response
        search = inverse_root * equations.precondition(inverse_root * residual)
        energy = dot(residual, search)
        size = dot(fitted, weights * fitted) + dot(value, stiffness * value)
        return _State(
            value,
            fitted,
            state.multipliers + length * push,
            residual,
            search + energy / state.energy * state.direction,
            energy,
            jnp.sqrt(dot(residual, residual) / jnp.where(size == 0, 1, size)),
            state.steps + 1,
        )

    def goes_on(state: _State) -> Array:
        return (state.reduction > tolerance) & (state.steps < max_steps)

    one, residual = jnp.ones((), weights.dtype), inverse_root * (on_data - start)
    first = _State(0 * force, zeros, zeros, residual, zeros, one, jnp.inf * one, jnp.int32(-1))
    end = jax.lax.while_loop(goes_on, step, first)
    descent = jnp.maximum(dot(force, end.value) + dot(on_data, end.fitted), 0)
    images = (end.fitted, penalised.mv(end.value))
    return Solution(end.value, images, descent, end.steps, end.reduction, end.multipliers)
