"""From a basis, observations and an objective to the solver's problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np

from jaxmag.arrays import Array, is_traced, precision_type, to_device
from jaxmag.bases.basis import Basis, MatrixFree
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.errors import InputError
from jaxmag.geometry.grids import surface_grid
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.accuracy import check_tolerance
from jaxmag.inversion.problem.needs import Needs
from jaxmag.inversion.problem.nuisance import Terms, joined, sparse_design
from jaxmag.inversion.problem.operator_check import check_against_direct_sums, typical_parameters
from jaxmag.inversion.problem.placement import OneDevice, place
from jaxmag.observations.data import Observations
from jaxmag.observations.rows import Rows
from jaxmag.observations.sampling import row_labels, sample_rows
from jaxmag.solvers.covariance.vecchia import Vecchia
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.extra_terms import WithFreeTerms, WithTerms
from jaxmag.solvers.linear.preconditioners import Cholesky, gram
from jaxmag.solvers.misfits import Misfit
from jaxmag.solvers.operators import (
    Chain,
    Identity,
    InPrecision,
    LinearOperator,
    Matrix,
    OnlyComponent,
    Scaled,
    apply,
)
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.problem import Preconditioner, Problem, RowSample

METHODS = ("auto", "fast", "direct", "dense")
_SAMPLED_RECORDS_PER_PARAMETER = 5
_FEWEST_RECORDS_TO_SAMPLE = 200_000
_POOLED_RECORDS = 200_000
# The minimiser moves by about this many times the error of the penalty's operator.
_PENALTY_AMPLIFICATION = 4
# Rounding acts like an error of the operator.
_ROUNDING = {"float64": 1e-15, "float32": 2e-7}
_FINEST = {"float64": 1e-10, "float32": 5e-7}


def assemble(
    basis: Basis,
    data: Observations,
    penalty: Penalty,
    *,
    method: str,
    accuracy: float,
    precision: str,
    area_weights: bool = False,
    devices: Sequence[jax.Device] | None = None,
    tolerance: float | None = None,
    nuisance: tuple[Terms, ...] = (),
    preconditioner: Preconditioner | None = None,
    kind: Callable[..., "Assembly"] | None = None,
) -> "Assembly":
    """Check the settings that fix the operators. Nothing is planned yet.

    With a `tolerance`, the fast operators become as much finer than `accuracy` as it calls for.
    A `preconditioner` stands in for the basis's, and must know of any `nuisance` with a prior.
    """
    check_tolerance(accuracy)
    count = penalty.surface_points(basis.size)
    if count is not None and basis.cap is not None:
        raise InputError("The surface penalties cover the globe, so they need a global basis.")
    if basis._solves_in_data_space and method != "dense":
        check_data_space(penalty, precision, devices)
    placement = place(data, precision_type(precision), devices)
    if nuisance and placement.processes.size > 1:
        raise InputError("Offsets and external fields are estimated in one process only.")
    if nuisance and basis._solves_in_data_space and nuisance[0].rms_nt is None:
        raise InputError("Layers of sources take only the offsets that jaxmag regional plans.")
    assembly = (kind or Assembly)(
        basis=basis,
        placement=placement,
        surface=None if count is None else surface_grid(count, basis.body),
        method=method,
        accuracy=accuracy,
        area_weights=area_weights,
        nuisance=nuisance,
        preconditioner=preconditioner,
    ).checked()
    if tolerance is not None:
        usual: float = assembly._usual_amplification[penalty.is_smooth]
        if basis._solves_in_data_space and penalty.is_complete and not np.isnan(data.sigma).any():
            usual = basis._amplification(data.sigma, float(penalty.strength)) or usual
        assembly = replace(assembly, tolerance=tolerance).refined(usual)
    Needs(assembly).check(penalty)
    return assembly


def check_data_space(penalty: Penalty, precision: str, devices: Sequence[Any] | None) -> None:
    """Refuse what a solve in data space cannot do."""
    if precision != "float64":
        raise InputError("Layers of sources need float64: their fields cancel over many digits.")
    if devices is not None and len(devices) > 1:
        raise InputError("Layers of sources are solved on one device, and cannot be sharded.")
    if not (penalty.is_automatic or penalty.strength > 0):
        raise InputError("Layers of sources outnumber the data, so the strength must be above 0.")


@dataclass(frozen=True, kw_only=True)
class Assembly:
    """The choices that fix a problem's operators. `surface` is where the penalty samples B_r."""

    basis: Basis
    placement: OneDevice
    surface: Positions | None
    method: str
    accuracy: float
    area_weights: bool = False
    tolerance: float = 1.0
    # Of the data's operator, if it is finer than the `accuracy` that the sample's keeps.
    refinement: float = 1.0
    nuisance: tuple[Terms, ...] = ()
    preconditioner: Preconditioner | None = None
    # A `SpectralPrior`, which the run fits to the data.
    prior: Any = None
    # What the data's operator usually needs, for smooth penalties and for others. Planning for it
    # at once spares a second plan.
    _usual_amplification: ClassVar[dict[bool, float]] = {True: 50, False: 1500}

    @property
    def field_size(self) -> int:
        """The parameters of `plan_forward`, which begin with the basis's."""
        return self.basis.size

    @property
    def size(self) -> int:
        """Those, and then any nuisance terms."""
        return self.field_size + self._terms

    @property
    def _terms(self) -> int:
        return sum(part.size for part in self.nuisance)

    @property
    def has_free_terms(self) -> bool:
        return bool(self.nuisance) and self.nuisance[0].rms_nt is None

    @property
    def data(self) -> Observations:
        """Those of this process."""
        return self.placement.data

    @property
    def dtype(self) -> Any:
        return self.placement.dtype

    def checked(self) -> "Assembly":
        """Refuse what cannot work, and settle the method "auto"."""
        if self.method not in METHODS:
            raise InputError(f"The method must be one of {METHODS}, not {self.method!r}.")
        self.basis.check_points(self.data.sites)
        method = Needs(self).quickest_method() if self.method == "auto" else self.method
        is_possible = self.basis.has_fast_path or self.method != "fast"
        return replace(self, method=method if is_possible else "direct")

    @property
    def operator_error(self) -> float:
        """The relative error of the data's operator."""
        planned = self.accuracy * self.refinement if self.method == "fast" else 0
        return max(planned, _ROUNDING[self.dtype.name])

    def operator_distance(self, amplification: float) -> float:
        """How far the operators' errors move the minimiser."""
        is_rough = self.method == "fast" and self.surface is not None
        of_penalty = _PENALTY_AMPLIFICATION * self._penalty_accuracy * is_rough
        return float(np.hypot(amplification * self.operator_error, of_penalty))

    def refined(self, amplification: float) -> "Assembly":
        """With an operator that takes up at most half of the tolerance. Itself, if that is so."""
        needed = max(0.5 * self.tolerance / max(amplification, 1), _FINEST[self.dtype.name])
        if self.method != "fast" or self.operator_error <= 1.4 * needed:
            return self
        return replace(self, refinement=needed / self.accuracy)

    @cached_property
    def forward(self) -> LinearOperator:
        """From the parameters to the solver's rows."""
        return self._with_terms(self._field_forward)

    @cached_property
    def _field_forward(self) -> LinearOperator:
        operator = self.placement.operator(self.plan_forward)
        if self.placement.is_accelerated:
            direct, model = replace(self, method="direct").plan_forward, self.typical_model()
            check_against_direct_sums(operator, self.placement, direct, model, self.operator_error)
        return operator

    def typical_model(self) -> Array:
        """Random parameters of `plan_forward`, of the kind that its accuracy is planned for."""
        return typical_parameters(self.basis)

    def _with_terms(self, operator: LinearOperator) -> LinearOperator:
        if not self.nuisance:
            return operator
        terms = self.placement.sparse(*joined(self.nuisance), self._terms)
        return WithTerms(operator, terms, self._terms)

    def start(self) -> Array:
        """No field, and the free terms that fit the data best alone.

        Where terms and field can fit the same pattern, the minimiser lies at that end.
        """
        parameters = np.zeros(self.size)
        if self.has_free_terms:
            from scipy.sparse.linalg import lsqr

            roots = 1 / np.where(np.isnan(self.data.sigma).any(), 1, self.data.sigma)
            design = sparse_design(self.nuisance) * roots[:, None]
            parameters[self.field_size :] = lsqr(design, self.data.values * roots, iter_lim=200)[0]
        return parameters

    @cached_property
    def values(self) -> Array:
        return self.placement.rows(self.data.values)

    def problem(
        self, sigma: Array, misfit: Misfit, penalty: Penalty, whitening: Factor | None = None
    ) -> Problem:
        """With the preconditioner and the sample that suit these sigmas. The rest is made once.

        With `whitening` the rows are its results, whose sigmas are 1.
        """
        sigma = sigma if whitening is None else np.ones(self.data.size)
        weights = self._area() / sigma**2
        sample, data, own_weights = None, self.data, weights
        if self._is_sampled and whitening is None:
            sample, (data, own_weights) = self._row_sample(weights)
        preconditioner = self._preconditioner(data, own_weights, whitening)
        if self.has_free_terms:
            terms = sparse_design(self.nuisance)
            terms = terms if whitening is None else whitening.matrix() @ terms
            preconditioner = WithFreeTerms.of(preconditioner, terms.T @ (terms * weights[:, None]))
        if isinstance(preconditioner, Vecchia):
            strength = 1.0 if penalty.is_automatic else float(penalty.strength)
            preconditioner = preconditioner.factorised(strength / weights)
        forward, values = self.forward, self.values
        rough = self._rough if penalty.uses_splitting and sample is None else None
        if whitening is not None:
            mixing = self.placement.whitening(whitening)
            forward, values = Chain(forward, mixing), apply(mixing, values)
            rough = rough and Chain(rough, mixing)
        return Problem(
            forward=forward,
            values=values,
            sigma=self.placement.rows(sigma, padding=1),
            misfit=misfit,
            penalty=penalty,
            preconditioner=self.placement.everywhere(preconditioner),
            sample=sample,
            rough=rough,
            agreement=self.placement.agreement,
            **self._fixed_parts,
        )

    def plan_forward(self, data: Observations, accuracy: float | None = None) -> LinearOperator:
        """From the parameters to these data."""
        if self.method == "dense":
            return Matrix(design_matrix(self.basis, data.sites, data.rows()))
        is_radial = not (is_traced(data.component) or data.component.any())
        accuracy = accuracy or self.accuracy * self.refinement
        field = self.basis.operator(data.sites, self.way, accuracy, radial=is_radial)
        rows = data.rows().radial() if is_radial else data.rows()
        return Chain(field, rows.quickest(accuracy) if self.method == "fast" else rows)

    def plan_penalised(self) -> LinearOperator:
        """From the parameters to what the penalty acts on."""
        surface = self.surface
        if surface is None:
            weights = self.basis.penalty_weights()
            for part in self.nuisance:
                if part.rms_nt is not None and weights is not None:
                    weights = np.append(weights, np.full(part.size, 1 / part.rms_nt))
            return Identity() if weights is None else Scaled(weights)
        if self.method == "dense":
            upward = Rows(
                (np.arange(surface.size),), (np.eye(3)[[0] * surface.size],), surface.size
            )
            return Matrix(design_matrix(self.basis, surface, upward))
        field = self.basis.operator(surface, self.way, self._penalty_accuracy, radial=True)
        # Without a tolerance, derivatives may need every digit of the operator's linearity.
        is_rough = self.method == "fast" and self.tolerance < 1
        accuracy = self._penalty_accuracy if is_rough else 0
        return _as_precise_as(accuracy, Chain(field, OnlyComponent()))

    @property
    def _penalty_accuracy(self) -> float:
        needed = max(0.4 * self.tolerance / _PENALTY_AMPLIFICATION, _FINEST[self.dtype.name])
        return min(10 * self.accuracy, 0.01, needed)

    @property
    def way(self) -> MatrixFree:
        return "fast" if self.method == "fast" else "direct"

    def suited(self, misfit: Misfit) -> Misfit:
        """As these data need it."""
        return misfit

    def placed_penalty(self, penalised: LinearOperator) -> LinearOperator:
        """As the problem holds it."""
        penalised = self.placement.agreed(penalised)
        if self.has_free_terms:
            penalised = WithTerms(penalised, None, self._terms)
        return self.placement.everywhere(penalised)

    @cached_property
    def _fixed_parts(self) -> dict[str, Any]:
        placement, basis = self.placement, self.basis
        view, constraint = placement.agreed(basis.view()), basis.constraint()
        if self.size > basis.size:
            view = WithTerms(view, None, self.size - basis.size)
            constraint = None if constraint is None else np.pad(constraint, (0, self._terms))
        return {
            "area": placement.rows(self._area()),
            "labels": placement.rows(row_labels(self.data)),
            "penalised": self.placed_penalty(self.plan_penalised()),
            "view": placement.everywhere(view),
            "constraint": placement.everywhere(constraint),
        }

    def _area(self) -> Array:
        """Each datum's factor in the misfit."""
        if not self.area_weights:
            return np.ones(self.data.size)
        return np.cos(np.radians(self.data.positions.latitude))[self.data.record]

    def _preconditioner(
        self, data: Observations, weights: Array, whitening: Factor | None
    ) -> Preconditioner:
        if self.method != "dense" and whitening is not None:
            return self.basis._whitened_preconditioner(data, weights, self.surface, whitening)
        if self.method != "dense":
            return self.preconditioner or self.basis.preconditioner(
                *self._pooled(data, weights), self.surface
            )
        own: Any = self._field_forward
        if not isinstance(own, Matrix):
            own = to_device(self.plan_forward(self.data), self.dtype)
        matrix, penalised = own.entries, self._fixed_parts["penalised"]
        if self.has_free_terms:
            penalised = penalised.operator
        elif self.nuisance:
            matrix = np.hstack([matrix, sparse_design(self.nuisance).toarray()])
        if whitening is not None:
            matrix = (whitening.matrix() @ np.asarray(matrix)).astype(self.dtype)
        normal = self.placement.processes.total(gram(matrix, weights.astype(self.dtype)))
        return Cholesky(normal, getattr(penalised, "entries", None))

    def _pooled(self, data: Observations, weights: Array) -> tuple[Observations, Array]:
        """Data and weights that stand for those of all the processes, and are the same on each."""
        if self.placement.processes.size == 1:
            return data, weights
        drawn, scale = self._draw(data, weights, _POOLED_RECORDS)
        parts = self.placement.processes.gather((data.select(drawn), weights[drawn] * scale))
        samples, scaled = zip(*parts, strict=True)
        return Observations.concatenate(samples), np.concatenate(scaled)

    def _draw(self, data: Observations, weights: Array, count: int) -> tuple[Array, Array]:
        """This process's part of a sample of `count` records."""
        own = count * data.records // self.placement.processes.total(data.records)
        return sample_rows(data, weights, max(own, 1), int(np.sqrt(self.basis.size)))

    @property
    def _sample_size(self) -> int:
        return _SAMPLED_RECORDS_PER_PARAMETER * self.basis.size

    @property
    def sampled_share(self) -> float:
        """Of the records, in the products that shape the steps."""
        return min(1, self._sample_size / self.data.records) if self._is_sampled else 1

    @property
    def _is_sampled(self) -> bool:
        is_suited = self.basis.suits_sampled_rows and self.basis.cap is None and not self.nuisance
        records = self.placement.processes.total(self.data.records)
        is_large = records >= max(3 * self._sample_size, _FEWEST_RECORDS_TO_SAMPLE)
        return self.method != "dense" and is_suited and is_large

    def _row_sample(self, weights: Array) -> tuple[RowSample, tuple[Observations, Array]]:
        """A sample, and its data and weights."""
        drawn, scale = self._draw(self.data, weights, self._sample_size)
        sample = self.placement.like(self.data.select(drawn))
        rows = sample.rows(self.placement.row_numbers()[drawn])
        operator = sample.operator(self._plan_rough_forward)
        return RowSample(operator, rows, sample.rows(scale)), (sample.data, weights[drawn] * scale)

    @cached_property
    def _rough(self) -> LinearOperator | None:
        """If the data's operator is so much finer than `accuracy` that a second plan pays."""
        is_fine = self.method == "fast" and self.refinement < 0.1
        return (
            self._with_terms(self.placement.operator(self._plan_rough_forward)) if is_fine else None
        )

    def _plan_rough_forward(self, data: Observations) -> LinearOperator:
        """What only shapes the steps needs no more digits than its accuracy."""
        return _as_precise_as(self.accuracy, self.plan_forward(data, self.accuracy))


def _as_precise_as(accuracy: float, operator: LinearOperator) -> LinearOperator:
    """In float32, if its rounding is far below the operator's own error."""
    return InPrecision(operator, np.float32) if accuracy >= 1e-5 else operator
