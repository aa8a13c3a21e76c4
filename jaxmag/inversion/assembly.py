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
from jaxmag.inversion.preconditioners import (
    Jacobi,
    harmonic_preconditioner,
    monopole_preconditioner,
)
from jaxmag.inversion.sampling import sample_rows
from jaxmag.memory import device_bytes, require_memory
from jaxmag.observations.data import Observations
from jaxmag.observations.rows import Rows
from jaxmag.solvers.cholesky import Cholesky, gram
from jaxmag.solvers.misfits import Squares
from jaxmag.solvers.operators import Chain, Identity, LinearOperator, Matrix, OnlyComponent
from jaxmag.solvers.penalties import Quadratic
from jaxmag.solvers.problem import Problem, StandIn

METHODS = ("auto", "fast", "direct", "dense")
_TYPICAL_PRODUCTS = 400
_STAND_IN_RECORDS_PER_PARAMETER = 5
_FEWEST_RECORDS_FOR_STAND_IN = 200_000
# The penalty only shapes the model, so its operator may be this much rougher.
_SLACK = 10


@dataclass(frozen=True)
class Assembly:
    """The choices that fix a problem's operators. `surface` is where the penalty samples B_r."""

    basis: Basis
    data: Observations
    surface: Positions | None
    method: str
    accuracy: float
    dtype: Any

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
            method = (
                "dense"
                if is_small
                else self.basis.quicker_method(self.data.sites, _TYPICAL_PRODUCTS)
            )
        what = f"The {method} method for {self.data.size:,} data and {size:,} parameters"
        if method == "dense":
            require_memory(dense_bytes, what, "Use the fast method.")
        needed = 350 * self.data.size + 250 * self.data.sites.size + 150 * size**1.5
        require_memory(needed, what, "Use fewer data or fewer parameters.")
        return replace(self, method=method)

    def operators(self, share: Array) -> Problem:
        """The problem with its operators. `weighted` then completes it."""
        rows, surface = self.data.rows(), self.surface
        forward: LinearOperator
        penalised: LinearOperator = Identity()
        if self.method == "dense":
            forward = Matrix(design_matrix(self.basis, self.data.sites, rows))
            if surface is not None:
                upward = Rows(
                    (np.arange(surface.size),), (np.eye(3)[[0] * surface.size],), surface.size
                )
                penalised = Matrix(design_matrix(self.basis, surface, upward))
        else:
            forward = Chain(self.basis.operator(self.data.sites, self._way, self.accuracy), rows)
            if surface is not None:
                radial = self.basis.operator(
                    surface, self._way, min(_SLACK * self.accuracy, 0.01), radial=True
                )
                penalised = Chain(radial, OnlyComponent())
        unset: Any = None
        problem = Problem(
            forward, self.data.values, self.data.sigma, share, Squares(), Quadratic(0.0),
            penalised, self.basis.constraint(), unset,
        )  # fmt: skip
        return to_device(problem, self.dtype)

    def weighted(self, problem: Problem, sigma: Array) -> Problem:
        """The problem with these sigmas, and the preconditioner and stand-in that suit them."""
        weights = np.asarray(problem.share) / sigma**2
        parts = (sigma, self._preconditioner(problem, weights), self._stand_in(weights))
        sigma, preconditioner, stand_in = to_device(parts, self.dtype)
        return replace(problem, sigma=sigma, preconditioner=preconditioner, stand_in=stand_in)

    @property
    def _way(self) -> MatrixFree:
        return "fast" if self.method == "fast" else "direct"

    def _preconditioner(self, problem: Problem, weights: Array) -> Any:
        basis, data = self.basis, self.data
        if isinstance(problem.forward, Matrix):
            penalty = problem.penalised.entries if isinstance(problem.penalised, Matrix) else None
            return Cholesky(gram(problem.forward.entries, weights.astype(self.dtype)), penalty)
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

    def _stand_in(self, weights: Array) -> StandIn | None:
        count = _STAND_IN_RECORDS_PER_PARAMETER * self.basis.size
        is_global = isinstance(self.basis, Monopoles | Harmonics) and self.basis.cap is None
        if (
            self.method == "dense"
            or not is_global
            or self.data.records < max(3 * count, _FEWEST_RECORDS_FOR_STAND_IN)
        ):
            return None
        degree = int(np.sqrt(self.basis.size))
        drawn, scale = sample_rows(self.data, weights, count, degree)
        sample = self.data.select(drawn)
        forward = Chain(self.basis.operator(sample.sites, self._way, self.accuracy), sample.rows())
        return StandIn(forward, np.flatnonzero(drawn).astype(np.int32), scale)
