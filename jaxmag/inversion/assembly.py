"""From a basis, observations and an objective to the solver's problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmag.arrays import Array, to_device
from jaxmag.bases.basis import Basis, MatrixFree
from jaxmag.bases.cap_harmonics import CapHarmonics
from jaxmag.bases.harmonics import Harmonics
from jaxmag.bases.monopoles import Monopoles
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.cap_preconditioner import cap_preconditioner
from jaxmag.inversion.dense_rows import column_squares, design_matrix
from jaxmag.inversion.placement import OneDevice
from jaxmag.inversion.preconditioners import (
    Jacobi,
    harmonic_preconditioner,
    monopole_preconditioner,
)
from jaxmag.inversion.sampling import row_labels, sample_rows
from jaxmag.memory import device_bytes, on_accelerator, require_memory
from jaxmag.observations.data import Observations
from jaxmag.observations.rows import Rows
from jaxmag.solvers.cholesky import Cholesky, gram
from jaxmag.solvers.misfits import Squares
from jaxmag.solvers.operators import (
    Chain,
    Identity,
    InPrecision,
    LinearOperator,
    Matrix,
    OnlyComponent,
    Scaled,
)
from jaxmag.solvers.penalties import Quadratic
from jaxmag.solvers.problem import Problem, StandIn

METHODS = ("auto", "fast", "direct", "dense")
_TYPICAL_PRODUCTS = 400
_STAND_IN_RECORDS_PER_PARAMETER = 5
_FEWEST_RECORDS_FOR_STAND_IN = 200_000
_POOLED_RECORDS = 200_000
# The penalty only shapes the model, so its operator may be this much rougher.
_SLACK = 10


@dataclass(frozen=True)
class Assembly:
    """The choices that fix a problem's operators. `surface` is where the penalty samples B_r."""

    basis: Basis
    placement: OneDevice
    surface: Positions | None
    method: str
    accuracy: float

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
        rows, size = self.data.size + (self.surface.size if self.surface else 0), self.basis.size
        dense_bytes = 8 * size * (3 * rows + 5 * size)
        method = self.method
        if method == "auto":
            # The normal matrix costs rows x size^2 once, and each product rows x size.
            is_small = rows * size * (size + 4000) < 1e11 and dense_bytes < device_bytes() / 3
            quicker = self.basis.quicker_method(self.data.sites, _TYPICAL_PRODUCTS)
            method = self.placement.team.gather("dense" if is_small else quicker)[0]
        what = f"The {method} method for {self.data.size:,} data and {size:,} parameters"
        if method == "dense":
            require_memory(dense_bytes, what, "Use the fast method.")
        memories = self.placement.local_devices if on_accelerator() else 1
        needed = (350 * self.data.size + 250 * self.data.sites.size) / memories + 150 * size**1.5
        require_memory(needed, what, "Use fewer data, fewer parameters or more devices.")
        return replace(self, method=method)

    def operators(self, share: Array) -> Problem:
        """The problem with its operators. `weighted` then completes it."""
        placement, data = self.placement, self.data
        unset: Any = None
        return Problem(
            placement.operator(self.forward), placement.rows(data.values), unset,
            placement.rows(share), placement.rows(row_labels(data)), Squares(), Quadratic(0.0),
            *placement.everywhere((self.penalised(), self.basis.constraint())), unset,
        )  # fmt: skip

    def weighted(self, problem: Problem, sigma: Array) -> Problem:
        """The problem with these sigmas, and the preconditioner and stand-in that suit them."""
        weights = self.placement.by_datum(problem.share) / sigma**2
        return replace(
            problem,
            sigma=self.placement.rows(sigma, padding=1),
            preconditioner=self.placement.everywhere(self._preconditioner(problem, weights)),
            stand_in=self._stand_in(weights),
        )

    def forward(self, data: Observations) -> LinearOperator:
        """From the parameters to these data."""
        if self.method == "dense":
            return Matrix(design_matrix(self.basis, data.sites, data.rows()))
        is_radial = self.method == "fast" and not data.component.any()
        field = self.basis.operator(data.sites, self._way, self.accuracy, radial=is_radial)
        return Chain(field, data.rows().radial() if is_radial else data.rows())

    def penalised(self) -> LinearOperator:
        """From the parameters to what the penalty acts on."""
        surface = self.surface
        if surface is None:
            weights = self.basis.penalty_weights()
            return Identity() if weights is None else Scaled(weights)
        if self.method == "dense":
            upward = Rows(
                (np.arange(surface.size),), (np.eye(3)[[0] * surface.size],), surface.size
            )
            return Matrix(design_matrix(self.basis, surface, upward))
        accuracy = min(_SLACK * self.accuracy, 0.01)
        return Chain(
            self.basis.operator(surface, self._way, accuracy, radial=True), OnlyComponent()
        )

    @property
    def _way(self) -> MatrixFree:
        return "fast" if self.method == "fast" else "direct"

    def _preconditioner(self, problem: Problem, weights: Array) -> Any:
        basis, team = self.basis, self.placement.team
        if self.method == "dense":
            own: Any = problem.forward
            if not isinstance(own, Matrix):
                own = to_device(self.forward(self.data), self.dtype)
            normal_matrix = team.total(gram(own.entries, weights.astype(self.dtype)))
            return Cholesky(normal_matrix, getattr(problem.penalised, "entries", None))
        data, weights = self._pooled_sample(weights)
        if isinstance(basis, CapHarmonics):
            return cap_preconditioner(basis, data, weights)
        if isinstance(basis, Harmonics):
            return harmonic_preconditioner(basis, data, weights, self.surface)
        if isinstance(basis, Monopoles) and (
            spectral := monopole_preconditioner(basis, data, weights, self.surface)
        ):
            return spectral
        drawn, scale = sample_rows(data, weights, 10 * basis.size, 100)
        sample = data.select(drawn)
        return Jacobi(column_squares(basis, sample.sites, sample.rows(), weights[drawn] * scale))

    def _pooled_sample(self, weights: Array) -> tuple[Observations, Array]:
        """Data and weights that stand for those of all the processes, and are the same on each."""
        if self.placement.team.size == 1:
            return self.data, weights
        drawn, scale = self._sample(weights, _POOLED_RECORDS)
        parts = self.placement.team.gather((self.data.select(drawn), weights[drawn] * scale))
        samples, scaled = zip(*parts, strict=True)
        return Observations.concatenate(samples), np.concatenate(scaled)

    def _sample(self, weights: Array, count: int) -> tuple[Array, Array]:
        """This process's part of a sample of `count` records."""
        own = count * self.data.records // self.placement.team.total(self.data.records)
        return sample_rows(self.data, weights, max(own, 1), int(np.sqrt(self.basis.size)))

    def _stand_in(self, weights: Array) -> StandIn | None:
        count = _STAND_IN_RECORDS_PER_PARAMETER * self.basis.size
        is_global = isinstance(self.basis, Monopoles | Harmonics) and self.basis.cap is None
        records = self.placement.team.total(self.data.records)
        is_large = records >= max(3 * count, _FEWEST_RECORDS_FOR_STAND_IN)
        if self.method == "dense" or not (is_global and is_large):
            return None
        drawn, scale = self._sample(weights, count)
        sample = self.placement.like(self.data.select(drawn))
        rows = sample.rows(self.placement.row_numbers()[drawn])
        return StandIn(sample.operator(self._rough_forward), rows, sample.rows(scale))

    def _rough_forward(self, data: Observations) -> LinearOperator:
        """The stand-in only shapes the steps, so it needs no more digits than its accuracy."""
        forward = self.forward(data)
        return InPrecision(forward, np.float32) if self.accuracy >= 1e-5 else forward
