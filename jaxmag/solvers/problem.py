"""A penalised, robust linear inverse problem, and the quadratic model of it at a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, Scalar
from jaxmag.solvers.covariance.vecchia import Vecchia
from jaxmag.solvers.linear.cg import Images, Map, Solution, conjugate_gradients, constrained
from jaxmag.solvers.linear.data_space import solve_in_data_space
from jaxmag.solvers.linear.extra_terms import WithTerms
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.operators import Identity, LinearOperator, Scaled
from jaxmag.solvers.penalties import Penalty

# From the penalty's curvature to an approximate inverse of the normal matrix.
Preconditioner = Callable[[Array], Map]


class RowSample(eqx.Module):
    """A weighted sample of the rows. It shapes the steps, but not the minimum that they reach."""

    forward: LinearOperator
    rows: Array
    scale: Array


class Problem(eqx.Module):
    """Minimise sum(area misfit((values - forward x) / sigma)) + sum(penalty(penalised x)).

    With a `constraint` c, x keeps to c'x = 0. The rows' `labels` seed their random probes.
    Distances between models are the lengths of what `view` makes of them.
    """

    forward: LinearOperator = eqx.field(kw_only=True)
    values: Array = eqx.field(kw_only=True)
    sigma: Array = eqx.field(kw_only=True)
    area: Array = eqx.field(kw_only=True)
    labels: Array = eqx.field(kw_only=True)
    misfit: Misfit = eqx.field(kw_only=True)
    penalty: Penalty = eqx.field(kw_only=True)
    penalised: LinearOperator = eqx.field(kw_only=True)
    view: LinearOperator = eqx.field(kw_only=True)
    constraint: Array | None = eqx.field(kw_only=True)
    preconditioner: Preconditioner = eqx.field(kw_only=True)
    sample: RowSample | None = eqx.field(kw_only=True)
    # Where there is no sample: a cheaper `forward`, which likewise only shapes ADMM's steps.
    rough: LinearOperator | None = eqx.field(default=None, kw_only=True)
    # The identity. On several devices it makes their copies of a vector equal.
    agreement: LinearOperator = eqx.field(default=Identity(), kw_only=True)

    @property
    def in_data_space(self) -> bool:
        return isinstance(self.preconditioner, Vecchia)

    @property
    def free_terms(self) -> int:
        """The degrees of freedom of the last parameters, if the penalty leaves those out."""
        return getattr(self.preconditioner, "rank", 0)

    @property
    def model_penalised(self) -> LinearOperator:
        """`penalised`, of the parameters before those."""
        return self.penalised.operator if isinstance(self.penalised, WithTerms) else self.penalised

    def weights(self, residual: Array) -> Array:
        """The rows' weights in reweighted least squares."""
        return self.area / self.sigma**2 * self.misfit.weight(residual / self.sigma)

    def step_weights(self, residual: Array, caution: Scalar) -> Array:
        """The misfit's curvature, but at least `caution` times the weights.

        A caution of 1 gives the safe, slow steps of reweighting, and 0 those of Newton's method.
        """
        curvature = self.area / self.sigma**2 * self.misfit.curvature(residual / self.sigma)
        return jnp.maximum(curvature, caution * self.weights(residual))

    def costs(self, residual: Array, penalised: Array) -> tuple[Array, Array]:
        """The misfit and the penalty, summed in float64."""
        misfit = jnp.sum(self.area * self.misfit.cost(residual / self.sigma), dtype=float)
        return misfit, jnp.sum(self.penalty.cost(penalised), dtype=float)

    def normal_equations(
        self, weights: Array, curvature: Array, *, exact: bool = False
    ) -> "NormalEquations":
        """G'WG + A'CA, with G and W from the sample unless there is none or `exact` is set."""
        forward, labels = self.forward, self.labels
        if self.sample is not None and not exact:
            forward, labels = self.sample.forward, labels[self.sample.rows]
            weights = weights[self.sample.rows] * self.sample.scale
        if self.in_data_space:
            return NormalEquations(
                forward, weights, labels, self.penalised, curvature, self.preconditioner
            )
        response = getattr(self.preconditioner, "constraint_response", None)
        factors = self.model_penalised.factors if isinstance(self.model_penalised, Scaled) else 1
        inverse = self.preconditioner(curvature * factors**2)
        precondition = constrained(
            lambda residual: self.agreement.mv(inverse(residual)), self.constraint, response
        )
        return NormalEquations(forward, weights, labels, self.penalised, curvature, precondition)


class NormalEquations(NamedTuple):
    """The matrix of one step, ready to solve with. It lives inside a compiled function."""

    forward: LinearOperator
    weights: Array
    labels: Array | None
    penalised: LinearOperator
    curvature: Array
    precondition: Any

    def data_term(self, vector: Array) -> Array:
        return self.forward.rmv(self.weights * self.forward.mv(vector))

    def forward_images(self, vector: Array) -> Images:
        return self.forward.mv(vector), self.penalised.mv(vector)

    def weighed(self, images: Images) -> Images:
        return self.weights * images[0], self.curvature * images[1]

    def adjoint(self, images: Images) -> Array:
        return self.forward.rmv(images[0]) + self.penalised.rmv(images[1])

    def mv(self, vector: Array) -> Array:
        return self.adjoint(self.weighed(self.forward_images(vector)))

    def solve(
        self,
        right_side: Array,
        tolerance: Scalar,
        max_steps: Scalar,
        targets: Images | None = None,
        multipliers: Array | None = None,
    ) -> Solution:
        """The right-hand side is `right_side` plus the adjoint of `targets`."""
        if isinstance(self.precondition, Vecchia):
            return solve_in_data_space(
                forward=self.forward, weights=self.weights, penalised=self.penalised,
                curvature=self.curvature, preconditioner=self.precondition, right_side=right_side,
                targets=targets, start=multipliers, tolerance=tolerance, max_steps=max_steps,
            )  # fmt: skip
        return conjugate_gradients(
            self, right_side, self.precondition, tolerance, max_steps, targets
        )
