"""From a forward model, observations and an objective to the solver's problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.bases.basis import Basis
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.problem.accuracy import Accuracy
from jaxmag.inversion.problem.forward import ForwardModel, WeightedData, matrix_free
from jaxmag.inversion.problem.nuisance import Terms, joined, sparse_design
from jaxmag.inversion.problem.operator_check import check_against_direct_sums
from jaxmag.inversion.problem.placement import OneDevice
from jaxmag.inversion.problem.row_sample import Sampler
from jaxmag.observations.data import Observations
from jaxmag.observations.rows import Rows
from jaxmag.observations.sampling import row_labels
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.extra_terms import WithFreeTerms, WithTerms
from jaxmag.solvers.linear.preconditioners import Cholesky, gram
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.operators import (
    Chain,
    Identity,
    InPrecision,
    Joined,
    LinearOperator,
    Matrix,
    OnlyComponent,
    Scaled,
    apply,
)
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.problem import Problem

# An operator this rough can run in float32, whose rounding is far below its own error.
_FINEST_IN_FLOAT32 = 1e-5
# The terms only need a start, so their least-squares fit may stop early.
_MOST_STARTING_STEPS = 200


@dataclass(frozen=True, kw_only=True)
class Assembly:
    """The choices that fix a problem's operators. `surface` is where the penalty samples B_r.

    The parameters are the basis's, then any others of the forward model, then the nuisance terms.
    Without `shortcuts`, a run takes the same steps as in the releases that had none.
    """

    forward_model: ForwardModel
    placement: OneDevice
    surface: Positions | None
    method: str
    accuracy: Accuracy
    nuisance: tuple[Terms, ...] = ()
    shortcuts: bool = True
    sample_enlargement: float = 1.0

    @property
    def basis(self) -> Basis:
        return self.forward_model.basis

    @property
    def size(self) -> int:
        """The number of all the parameters."""
        return self.forward_model.size + self._nuisance_size

    @property
    def _nuisance_size(self) -> int:
        return sum(terms.size for terms in self.nuisance)

    @property
    def has_free_terms(self) -> bool:
        """Whether there are nuisance terms without a prior."""
        return bool(self.nuisance) and self.nuisance[0].rms_nt is None

    @property
    def data(self) -> Observations:
        """Those of this process."""
        return self.placement.data

    @property
    def dtype(self) -> Any:
        return self.placement.dtype

    @property
    def sampled_share(self) -> float:
        """Of the records, in the products that shape the steps."""
        return min(1, self._sampler.records / self.data.records) if self._is_sampled else 1

    def refined(self, amplification: float) -> "Assembly":
        """With an operator that is fine enough for the tolerance. Itself, if that is so."""
        finer = self.accuracy.refined(amplification)
        return self if finer is self.accuracy else replace(self, accuracy=finer)

    def forget_operators(self) -> None:
        """Free them, once a finer assembly has taken this one's place."""
        for name in ("forward", "_field_forward", "_rough", "values", "_fixed_parts"):
            vars(self).pop(name, None)

    def suits_rough_steps(self, penalty: Penalty) -> bool:
        """Whether a second, cheaper operator should shape the steps."""
        is_allowed = self.basis._linear_solver.takes_rough_operator
        is_allowed &= self.shortcuts or penalty.uses_splitting
        return is_allowed and self.accuracy.suits_rough_steps(penalty.uses_splitting)

    @cached_property
    def values(self) -> Array:
        """The measurements, as the solver's rows."""
        return self.placement.rows(self.data.values)

    @cached_property
    def forward(self) -> LinearOperator:
        """From all the parameters to the solver's rows."""
        return self._with_nuisance(self._field_forward)

    def start(self) -> Array:
        """No field, and the free terms that fit the data best alone.

        Where terms and field can fit the same pattern, the minimiser lies at that end.
        """
        parameters = np.zeros(self.size)
        if self.has_free_terms:
            from scipy.sparse.linalg import lsqr

            roots = 1 / np.where(np.isnan(self.data.sigma).any(), 1, self.data.sigma)
            design = sparse_design(self.nuisance) * roots[:, None]
            fitted = lsqr(design, self.data.values * roots, iter_lim=_MOST_STARTING_STEPS)[0]
            parameters[self.forward_model.size :] = fitted
        return parameters

    def problem(
        self, sigma: Array, misfit: Misfit, penalty: Penalty, whitening: Factor | None = None
    ) -> Problem:
        """With the solver and the sample that suit these sigmas. The rest is made only once.

        With `whitening` the rows are its results, whose sigmas are 1.
        """
        sigma = sigma if whitening is None else np.ones(self.data.size)
        weights = self.forward_model.area(self.data) / sigma**2
        sample, seen = None, (self.data, weights)
        if self._is_sampled and whitening is None:
            sample, data, sampled_weights = self._sampler.row_sample(weights, self._plan_rough)
            seen = (data, sampled_weights)
        solver = self.forward_model.solver(self._weighted(*seen, whitening))
        if self.has_free_terms:
            terms = sparse_design(self.nuisance)
            terms = terms if whitening is None else whitening.matrix() @ terms
            normal = terms.T @ (terms * weights[:, None])
            solver = replace(solver, preconditioner=WithFreeTerms.of(solver.preconditioner, normal))
        strength = 1.0 if penalty.is_automatic else float(penalty.strength)
        solver = self.placement.solver(solver)
        solver = solver.reweighted(lambda: self.placement.rows(weights), strength)
        forward, values = self.forward, self.values
        rough = self._rough if sample is None and self.suits_rough_steps(penalty) else None
        if whitening is not None:
            mixing = self.placement.whitening(whitening)
            forward, values = Joined(forward, mixing), apply(mixing, values)
            if rough is not None:
                rough_mixing = _as_precise_as(self.accuracy.of_steps, mixing)
                rough = Chain(rough, self.placement.everywhere(rough_mixing))
        return Problem(
            forward=forward,
            values=values,
            sigma=self.placement.rows(sigma, padding=1),
            misfit=misfit,
            penalty=penalty,
            solver=self.placement.everywhere(solver),
            sample=sample,
            rough=rough,
            agreement=self.placement.agreement,
            uses_admm=not self.shortcuts,
            **self._fixed_parts,
        )

    def plan_forward(self, data: Observations) -> LinearOperator:
        """From the forward model's parameters to these data."""
        return self._planned(data, self.accuracy.of_data)

    def plan_penalised(self) -> LinearOperator:
        """From the parameters to what the penalty acts on."""
        surface = self.surface
        if surface is None:
            weights = self.forward_model.penalty_weights()
            for terms in self.nuisance:
                if terms.rms_nt is not None and weights is not None:
                    weights = np.append(weights, np.full(terms.size, 1 / terms.rms_nt))
            return Identity() if weights is None else Scaled(weights)
        if self.method == "dense":
            upward = np.eye(3)[[0] * surface.size]
            rows = Rows((np.arange(surface.size),), (upward,), surface.size)
            return Matrix(design_matrix(self.basis, surface, rows))
        accuracy = self.accuracy.of_penalty
        field = self.basis.operator(surface, matrix_free(self.method), accuracy, radial=True)
        # Without a tolerance, derivatives may need every digit of the operator's linearity.
        is_rough = self.accuracy.is_fast and self.accuracy.tolerance < 1
        return _as_precise_as(accuracy if is_rough else 0, Chain(field, OnlyComponent()))

    def placed_penalty(self, penalised: LinearOperator) -> LinearOperator:
        """That operator, as the problem holds it."""
        penalised = self.placement.agreed(penalised)
        if self.has_free_terms:
            penalised = WithTerms(penalised, None, self._nuisance_size)
        return self.placement.everywhere(penalised)

    @cached_property
    def _field_forward(self) -> LinearOperator:
        operator = self.placement.operator(self.plan_forward)
        if self.placement.is_accelerated:
            direct = replace(self, method="direct").plan_forward
            typical = self.forward_model.typical_parameters()
            error = self.accuracy.error
            check_against_direct_sums(operator, self.placement, direct, typical, error)
        return operator

    def _with_nuisance(self, operator: LinearOperator) -> LinearOperator:
        if not self.nuisance:
            return operator
        terms = self.placement.sparse(*joined(self.nuisance), self._nuisance_size)
        return WithTerms(operator, terms, self._nuisance_size)

    @cached_property
    def _fixed_parts(self) -> dict[str, Any]:
        placement, basis = self.placement, self.basis
        view, constraint = placement.agreed(basis.view()), basis.constraint()
        if others := self.size - basis.size:
            view = WithTerms(view, None, others)
            constraint = None if constraint is None else np.pad(constraint, (0, others))
        return {
            "area": placement.rows(self.forward_model.area(self.data)),
            "labels": placement.rows(row_labels(self.data)),
            "penalised": self.placed_penalty(self.plan_penalised()),
            "view": placement.everywhere(view),
            "constraint": placement.everywhere(constraint),
        }

    def _weighted(
        self, data: Observations, weights: Array, whitening: Factor | None
    ) -> WeightedData:
        exact = None
        if self.method == "dense":
            exact = self._exact_preconditioner(weights, whitening)
        else:
            data, weights = self._sampler.pooled(data, weights)
        return WeightedData(data, weights, whitening, self.surface, exact, self.shortcuts)

    def _exact_preconditioner(self, weights: Array, whitening: Factor | None) -> Cholesky:
        dense: Any = self._field_forward
        if not isinstance(dense, Matrix):
            # The shards each hold a part of it.
            dense = to_device(self.plan_forward(self.data), self.dtype)
        matrix, penalised = dense.entries, self._fixed_parts["penalised"]
        if self.has_free_terms:
            penalised = penalised.operator
        elif self.nuisance:
            matrix = np.hstack([matrix, sparse_design(self.nuisance).toarray()])
        if whitening is not None:
            matrix = (whitening.matrix() @ np.asarray(matrix)).astype(self.dtype)
        normal = self.placement.processes.total(gram(matrix, weights.astype(self.dtype)))
        return Cholesky(normal, getattr(penalised, "entries", None))

    @property
    def _sampler(self) -> Sampler:
        return Sampler(self.placement, self.basis.size, self.sample_enlargement)

    @property
    def _is_sampled(self) -> bool:
        is_suited = self.forward_model.suits_sampled_rows and not self.nuisance
        return self.method != "dense" and is_suited and self._sampler.is_worthwhile

    @cached_property
    def _rough(self) -> LinearOperator:
        return self._with_nuisance(self.placement.operator(self._plan_rough))

    def _plan_rough(self, data: Observations) -> LinearOperator:
        """What only shapes the steps needs few digits."""
        accuracy = self.accuracy.of_steps
        return _as_precise_as(accuracy, self._planned(data, accuracy))

    def _planned(self, data: Observations, accuracy: float) -> LinearOperator:
        if self.placement.is_rounded and self.method == "fast":
            return self.forward_model.rounded_operator(data, accuracy)
        return self.forward_model.operator(data, self.method, accuracy)


def _as_precise_as(accuracy: float, operator: LinearOperator) -> LinearOperator:
    return InPrecision(operator, np.float32) if accuracy >= _FINEST_IN_FLOAT32 else operator
