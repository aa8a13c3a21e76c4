"""A penalised, robust linear inverse problem, and the quadratic model of it at a point.

A problem has two halves, which are compiled apart. The `Objective` is cheap to compile, and changes
with the misfit and the penalty. The `System` holds the operators, which are dear to compile, and so
one program serves all the steps and probes that use the same operators.
"""

from dataclasses import fields

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, Scalar
from jaxmag.compiling import compiled
from jaxmag.solvers.linear.cg import Images, Solution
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


class Objective(eqx.Module):
    """What residuals and penalised values cost. The rows' `labels` seed their random probes."""

    sigma: Array = eqx.field(kw_only=True)
    area: Array = eqx.field(kw_only=True)
    labels: Array = eqx.field(kw_only=True)
    misfit: Misfit = eqx.field(kw_only=True)
    penalty: Penalty = eqx.field(kw_only=True)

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


class System(eqx.Module):
    """The operators of the normal equations G'WG + A'CA, and their solver."""

    forward: LinearOperator
    penalised: LinearOperator
    solver: LinearSolver
    constraint: Array | None
    agreement: LinearOperator

    def equations(self, weights: Array, curvature: Array, labels: Array | None) -> NormalEquations:
        """For the weights W and the penalty's curvature C."""
        equations = NormalEquations(self.forward, weights, labels, self.penalised, curvature)
        of_model = without_terms(self.penalised)
        factors = of_model.factors if isinstance(of_model, Scaled) else 1
        return self.solver.prepare(
            equations, curvature * factors**2, self.constraint, self.agreement
        )


@compiled
def solve_system(
    system: System,
    weights: Array,
    curvature: Array,
    right_side: Array,
    targets: Images,
    reduction: Array,
    max_steps: Array,
    start: Array | None,
) -> Solution:
    """`NormalEquations.solve` for the system."""
    equations = system.equations(weights, curvature, None)
    return equations.solve(right_side, reduction, max_steps, targets, start)


def without_terms(penalised: LinearOperator) -> LinearOperator:
    """As an operator of the model's parameters without any free terms."""
    return penalised.operator if isinstance(penalised, WithTerms) else penalised


def of_sample(sample: RowSample | None, weights: Array) -> Array:
    """The weights of the sample's rows, if there is a sample."""
    return weights if sample is None else weights[sample.rows] * sample.scale


class Problem(Objective):
    """Minimise sum(area misfit((values - forward x) / sigma)) + sum(penalty(penalised x)).

    With a `constraint` c, x keeps to c'x = 0. Distances between models are the lengths of what
    `view` makes of them.
    """

    forward: LinearOperator = eqx.field(kw_only=True)
    values: Array = eqx.field(kw_only=True)
    penalised: LinearOperator = eqx.field(kw_only=True)
    view: LinearOperator = eqx.field(kw_only=True)
    constraint: Array | None = eqx.field(kw_only=True)
    solver: LinearSolver = eqx.field(kw_only=True)
    sample: RowSample | None = eqx.field(kw_only=True)
    # Where there is no sample: a cheaper `forward`, which likewise only shapes the steps.
    rough: LinearOperator | None = eqx.field(default=None, kw_only=True)
    # The identity. On several devices it makes their copies of a vector equal.
    agreement: LinearOperator = eqx.field(default=Identity(), kw_only=True)
    # Whether an L1 penalty is minimised by ADMM, which is slower but repeats older runs.
    uses_admm: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def free_terms(self) -> int:
        """The degrees of freedom of the last parameters, if the penalty leaves those out."""
        return getattr(self.solver.preconditioner, "rank", 0)

    @property
    def objective(self) -> Objective:
        """This problem without its operators."""
        return Objective(**{field.name: getattr(self, field.name) for field in fields(Objective)})

    def system(self, *, exact: bool = False) -> System:
        """With the sample's or the rough operator, unless there is none or `exact` is set."""
        cheaper = self.rough if self.sample is None else self.sample.forward
        forward = self.forward if exact or cheaper is None else cheaper
        return System(forward, self.penalised, self.solver, self.constraint, self.agreement)

    def normal_equations(
        self, weights: Array, curvature: Array, *, exact: bool = False
    ) -> NormalEquations:
        """Those of `system`, for the weights of all the rows."""
        sample = None if exact else self.sample
        labels = self.labels if sample is None else self.labels[sample.rows]
        return self.system(exact=exact).equations(of_sample(sample, weights), curvature, labels)
