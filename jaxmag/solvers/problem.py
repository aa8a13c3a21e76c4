"""A penalised, robust linear inverse problem, and the quadratic model of it at a point."""

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, Scalar
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.linear.extra_terms import WithTerms
from jaxmag.solvers.linear.solver import LinearSolver
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.operators import Identity, LinearOperator, Scaled
from jaxmag.solvers.penalties import Penalty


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
    solver: LinearSolver = eqx.field(kw_only=True)
    sample: RowSample | None = eqx.field(kw_only=True)
    # Where there is no sample: a cheaper `forward`, which likewise only shapes ADMM's steps.
    rough: LinearOperator | None = eqx.field(default=None, kw_only=True)
    # The identity. On several devices it makes their copies of a vector equal.
    agreement: LinearOperator = eqx.field(default=Identity(), kw_only=True)

    @property
    def free_terms(self) -> int:
        """The degrees of freedom of the last parameters, if the penalty leaves those out."""
        return getattr(self.solver.preconditioner, "rank", 0)

    @property
    def model_penalised(self) -> LinearOperator:
        """`penalised`, as an operator of the model's parameters without any free terms."""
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
    ) -> NormalEquations:
        """G'WG + A'CA, with G and W from the sample unless there is none or `exact` is set."""
        forward, labels = self.forward, self.labels
        if self.sample is not None and not exact:
            forward, labels = self.sample.forward, labels[self.sample.rows]
            weights = weights[self.sample.rows] * self.sample.scale
        equations = NormalEquations(forward, weights, labels, self.penalised, curvature)
        factors = self.model_penalised.factors if isinstance(self.model_penalised, Scaled) else 1
        return self.solver.prepare(
            equations, curvature * factors**2, self.constraint, self.agreement
        )
