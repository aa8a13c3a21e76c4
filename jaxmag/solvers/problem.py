"""A penalised, robust linear inverse problem, and the quadratic model of it at a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.solvers.cg import Images, Map, Solution, conjugate_gradients, constrained
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.operators import LinearOperator, Scaled
from jaxmag.solvers.penalties import Penalty


class StandIn(eqx.Module):
    """A weighted sample of the rows. It shapes the steps, but not the minimum that they reach."""

    forward: LinearOperator
    rows: Array
    scale: Array


class Problem(eqx.Module):
    """Minimise sum(share misfit((values - forward x) / sigma)) + sum(penalty(penalised x)).

    With a `constraint` c, x keeps to c'x = 0. `preconditioner` maps the penalty's curvature to
    an approximate inverse of the normal matrix. The rows' `labels` seed their random probes.
    """

    forward: LinearOperator
    values: Array
    sigma: Array
    share: Array
    labels: Array
    misfit: Misfit
    penalty: Penalty
    penalised: LinearOperator
    constraint: Array | None
    preconditioner: Callable[[Array], Map]
    stand_in: StandIn | None = None

    def weights(self, residual: Array) -> Array:
        """The rows' weights in reweighted least squares."""
        return self.share / self.sigma**2 * self.misfit.weight(residual / self.sigma)

    def costs(self, residual: Array, penalised: Array) -> tuple[Array, Array]:
        """The misfit and the penalty, summed in float64."""
        misfit = jnp.sum(self.share * self.misfit.cost(residual / self.sigma), dtype=float)
        return misfit, jnp.sum(self.penalty.cost(penalised), dtype=float)

    def normal_equations(
        self, weights: Array, curvature: Array, *, exact: bool = False
    ) -> "NormalEquations":
        """G'WG + A'CA, with G and W from the stand-in unless there is none or `exact` is set."""
        forward, labels = self.forward, self.labels
        if self.stand_in is not None and not exact:
            forward, labels = self.stand_in.forward, labels[self.stand_in.rows]
            weights = weights[self.stand_in.rows] * self.stand_in.scale
        response = getattr(self.preconditioner, "constraint_response", None)
        factors = self.penalised.factors if isinstance(self.penalised, Scaled) else 1
        precondition = constrained(
            self.preconditioner(curvature * factors**2), self.constraint, response
        )
        return NormalEquations(forward, weights, labels, self.penalised, curvature, precondition)


class NormalEquations(NamedTuple):
    """The matrix of one step, ready to solve with. It lives inside a compiled function."""

    forward: LinearOperator
    weights: Array
    labels: Array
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
        self, right_side: Array, tolerance: Array, max_steps: Array, pull: Images | None = None
    ) -> Solution:
        return conjugate_gradients(self, right_side, self.precondition, tolerance, max_steps, pull)
