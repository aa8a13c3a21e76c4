"""A whole inversion as a pure function, for jit, vmap, grad and jvp.

Its derivatives are implicit. The objective's gradient g(x, p) is zero at the minimiser x, so a
change of anything else, p, moves it by dx = -H^-1 (dg/dp) dp, where H is the Hessian.
"""

import warnings
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, Scalar, require_concrete, to_device, with_fields
from jaxmag.bases.basis import Basis
from jaxmag.bases.model import Model
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.appraisal.faults import core_field_fault
from jaxmag.inversion.appraisal.posterior import traced_draws
from jaxmag.inversion.holdout import check_holdout, mark_held_out
from jaxmag.inversion.limits import ROUGH_CHANGE
from jaxmag.inversion.problem.accuracy import Accuracy
from jaxmag.inversion.problem.assemble import assemble
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.problem.placement import OneDevice
from jaxmag.inversion.state import data_rms
from jaxmag.inversion.traced_holdout import TracedHoldOut
from jaxmag.observations.block_covariance import whitening_entries
from jaxmag.observations.correlated_errors import (
    CorrelatedErrors,
    Sampling,
    TrackedData,
)
from jaxmag.observations.data import SCALAR, Observations
from jaxmag.solvers import irls
from jaxmag.solvers.implicit import minimiser, stop_gradient
from jaxmag.solvers.linear.model_space import ModelSpace
from jaxmag.solvers.linear.preconditioners import Cholesky, gram
from jaxmag.solvers.misfits import Huber, Misfit
from jaxmag.solvers.operators import Chain, Matrix
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import Split


class Solved(eqx.Module):
    """What `Inversion.solve` returns. Derivatives hold only where `converged` is true."""

    model: Model
    converged: Array
    iterations: Array
    cg_steps: Array
    distance: Array
    held_out_residuals: Array | None = None


class Inversion(eqx.Module):
    """An inversion planned once on the host, then solved as often as needed in compiled code.

    Its `solve` works under jit, vmap, grad and jvp. The operators are those of `accuracy`, and the
    tolerance bounds the distance from their minimiser. Data of the Earth that still hold the core
    field get a warning.

    Args:
        basis: The functions that make the field.
        data: Observations that all have a sigma.
        penalty: With numbers for its strength and omega.
        misfit: The default is `Huber()`.
        errors: A model of correlated errors. The data on its tracks then need no sigma.
        holdout: As for `invert`. `solve` then gives the residuals of the data that were left out.
        holdout_by: As for `invert`.
        area_weights: As for `invert`.
        method: As for `invert`.
        accuracy: The fast operator's relative rms error.
        precision: As for `invert`.
        tolerance: As for `invert`. It is tight, since derivatives are only as good as the solution.
        max_iterations: Of the start model, and of the final one.
        max_cg_steps: For each iteration, and for a derivative.
    """

    _problem: Problem
    _basis: Basis
    _data: Observations
    _surface: Positions | None
    _limits: tuple[Array, Array, Array]
    # The error model, with the sampling and the members of its blocks.
    _errors: tuple[CorrelatedErrors, Sampling, Array] | None
    _holdout: TracedHoldOut | None
    method: str = eqx.field(static=True)
    _has_scalars: bool = eqx.field(static=True)

    def __init__(
        self,
        basis: Basis,
        data: Observations,
        *,
        penalty: Penalty,
        misfit: Misfit | None = None,
        errors: CorrelatedErrors | None = None,
        holdout: float = 0.0,
        holdout_by: str = "auto",
        area_weights: bool = False,
        method: str = "auto",
        accuracy: float = 1e-4,
        precision: str = "float64",
        tolerance: float = 1e-7,
        max_iterations: int = 200,
        max_cg_steps: int = 1000,
    ) -> None:
        require_concrete(
            "An Inversion",
            "Build it first and pass traced values to solve.",
            basis,
            data,
            penalty,
            errors,
        )
        if fault := core_field_fault(data, basis.body.reference_radius_km):
            warnings.warn(fault, stacklevel=2)
        check_holdout(holdout, holdout_by)
        self._has_scalars = bool(np.any(data.component == SCALAR))
        whole, is_held = data, None
        if holdout:
            is_held, units = mark_held_out(data, holdout, holdout_by)
            if not is_held.any():
                raise InputError(f"The data have too few {units} to leave any out.")
            data = data.select(~is_held)
        self._errors, whitening, lacks_sigma = None, None, np.isnan(data.sigma)
        if errors is not None:
            if not isinstance(errors, CorrelatedErrors) or basis._linear_solver.whitening_obstacle:
                raise InputError("errors must be a CorrelatedErrors, and the basis no layers.")
            tracked = TrackedData.of(data, basis.body.reference_radius_km, errors)
            whitening = tracked.factor(errors, data.sigma)
            self._errors = to_device((errors, tracked.sampling, whitening.members))
            lacks_sigma &= ~tracked.tracks.is_tracked
        if not penalty.is_complete or lacks_sigma.any():
            raise InputError(
                "An Inversion needs sigmas, a strength and omega. invert can find them."
            )
        assembly = assemble(
            ForwardModel(basis, area_weights),
            data,
            penalty,
            method=method,
            accuracy=accuracy,
            precision=precision,
        )
        penalty = _as_arrays(penalty, assembly.dtype)
        self._problem = assembly.problem(data.sigma, misfit or Huber(), penalty, whitening)
        self._basis, self._data, self._surface = basis, data, assembly.surface
        self._limits = (
            jnp.asarray(max(tolerance, 100 * np.finfo(assembly.dtype).eps), assembly.dtype),
            jnp.int32(max_iterations),
            jnp.int32(max_cg_steps),
        )
        self.method = assembly.method
        self._holdout = None if is_held is None else TracedHoldOut.of(assembly, whole, is_held)

    def solve(
        self,
        *,
        values: Float[ArrayLike, "#datum"] | None = None,
        sigma: Float[ArrayLike, "#datum"] | None = None,
        strength: Scalar | None = None,
        omega: Scalar | None = None,
        penalty: Penalty | None = None,
        errors: CorrelatedErrors | None = None,
        basis: Basis | None = None,
        sites: Positions | None = None,
        samples: int = 0,
    ) -> Solved:
        """Solve with any of these replaced. Each may be traced.

        Area weights, the preconditioner and the tracks stay as planned.

        Args:
            values: In nT.
            sigma: In nT.
            strength: The penalty's.
            omega: The entropy's, in nT.
            penalty: The planned one with other numbers in its fields.
            errors: The planned error model with other numbers. It takes the place of sigma.
            basis: One of the same size, such as the same grid at another depth. It needs the dense
                or the direct method.
            sites: All of `data.sites`, moved. They need those methods too.
            samples: How many models to draw from the posterior, for `model.sigma`. It is a plain
                number. Draws work under jit and vmap, and have no derivative.

        Returns:
            An object with model, converged, distance, iterations and cg_steps. Derivatives hold
            only where converged is true. With a hold-out, values, sigma and sites are still those
            of all the data, and held_out_residuals are data minus model in nT for those left out.
        """
        given = (values, basis, sites)
        if self._holdout is not None:
            values, sigma, sites = self._holdout.of_fitted(values, sigma, sites)
        problem = self._problem if basis is None and sites is None else self._moved(basis, sites)
        dtype = problem.values.dtype
        if (sigma if self._errors else errors) is not None:
            raise InputError("An Inversion planned with errors takes errors, and any other sigma.")
        if self._errors and values is None:
            values = self._data.values
        for name, new in (("values", values), ("sigma", sigma)):
            if new is not None:
                if np.shape(new) not in ((), problem.values.shape):
                    raise InputError(
                        f"{name} has the shape {np.shape(new)} for {len(problem.values)} data."
                    )
                changes: dict[str, Any] = {
                    name: jnp.broadcast_to(jnp.asarray(new, dtype), problem.values.shape)
                }
                problem = replace(problem, **changes)
        if self._errors:
            problem = self._whitened(problem, errors, basis is None and sites is None)
        if penalty is not None and not (
            type(penalty) is type(problem.penalty)
            and penalty.surface_points(self._basis.size) == (self._surface and self._surface.size)
            and penalty.is_complete
        ):
            raise InputError("The penalty must be the planned one with other numbers.")
        penalty = penalty or problem.penalty
        if omega is not None and not hasattr(penalty, "omega"):
            raise InputError("Only the entropy penalty has an omega.")
        numbers = {n: v for n, v in (("strength", strength), ("omega", omega)) if v is not None}
        problem = replace(problem, penalty=_as_arrays(with_fields(penalty, **numbers), dtype))
        is_stale = not (sigma is None and basis is None and sites is None)
        parameters, *status = _solve(problem, *self._limits, self._basis.size, is_stale)
        draws = traced_draws(problem, parameters, samples)
        held_out = None
        if self._holdout is not None:
            held_out = self._holdout.residuals(Model(self._basis, parameters), *given)
        model = Model(basis or self._basis, parameters, draws=draws)
        return Solved(model, *status, held_out_residuals=held_out)  # type: ignore[misc]

    def _whitened(self, problem: Problem, errors: Any, is_whitened: bool) -> Problem:
        """From plain values, and an operator that may already have the planned whitening."""
        assert self._errors is not None and isinstance(self._problem.forward, Chain)
        forward, whitening = self._problem.forward.steps
        if errors is not None:
            entries = whitening_entries(errors, *self._errors[1:]).astype(problem.values.dtype)
            whitening = whitening.with_entries(entries)  # type: ignore[attr-defined]
        forward = Chain(forward if is_whitened else problem.forward, whitening)
        return replace(problem, forward=forward, values=whitening.mv(problem.values), rough=None)

    def _moved(self, basis: Basis | None, sites: Positions | None) -> Problem:
        if self.method == "fast":
            raise NotDifferentiableError(
                "The fast operator is planned on the host for fixed sources and sites. "
                'Build the Inversion with method="direct" or "dense" to move them.'
            )
        if sites is not None and self._has_scalars:
            raise NotDifferentiableError(
                "Sites with scalar anomalies cannot move: their core directions are fixed."
            )
        if basis is not None and basis.size != self._basis.size:
            raise InputError(f"The basis must keep its {self._basis.size} parameters.")
        problem, dtype = self._problem, self._problem.values.dtype
        data = self._data.updated(sites=sites)
        moved = Assembly(
            forward_model=ForwardModel(basis or self._basis),
            placement=OneDevice(data, dtype),
            surface=self._surface,
            method=self.method,
            accuracy=Accuracy(stated=0, precision=dtype.name, is_fast=False),
        )
        # A penalty on the parameters themselves does not move with the basis.
        penalised = problem.penalised if self._surface is None else moved.plan_penalised()
        forward, penalised = to_device((moved.plan_forward(data), penalised), dtype)
        return replace(problem, forward=forward, penalised=penalised, sample=None)


def _as_arrays(penalty: Penalty, dtype: Any) -> Penalty:
    """So that other numbers compile nothing. Counts stay as they are."""
    scales = {name: getattr(penalty, name, None) for name in ("strength", "omega")}
    penalty = with_fields(penalty, **{n: 1.0 * v for n, v in scales.items() if v is not None})
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if _is_float(leaf) else leaf, penalty)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


@filter_jit
def _solve(
    problem: Problem,
    tolerance: Array,
    iterations: Array,
    cg_steps: Array,
    size: int,
    is_stale: bool,
) -> tuple[Array, ...]:
    fixed = stop_gradient(problem)
    if is_stale and isinstance(fixed.forward, Matrix):
        normal_matrix = gram(fixed.forward.entries, fixed.area / fixed.sigma**2)
        solver = ModelSpace(Cholesky(normal_matrix, getattr(fixed.penalised, "entries", None)))
        fixed, problem = replace(fixed, solver=solver), replace(problem, solver=solver)
    parameters, residual = jnp.zeros(size, fixed.values.dtype), fixed.values
    copy = fixed.penalised.mv(parameters)
    # Newton's method reaches a smooth, convex minimum from anywhere.
    if fixed.misfit.start() is not fixed.misfit or not fixed.penalty.is_smooth:
        penalty = fixed.penalty.start(data_rms(fixed.values))
        easy = replace(fixed, misfit=fixed.misfit.start(), penalty=penalty)
        start = irls.iterate(
            easy,
            irls.begin(parameters, residual, Split(copy, copy)),
            ROUGH_CHANGE,
            iterations,
            cg_steps,
        )
        parameters, residual, copy = (
            start.parameters,
            start.residual,
            fixed.penalised.mv(start.parameters),
        )
    state = irls.begin(parameters, residual, Split(copy, jnp.sign(copy)))
    state = irls.iterate(fixed, state, tolerance, iterations, cg_steps)
    best = minimiser(problem, state, tolerance, cg_steps)
    return (
        best,
        state.converged(tolerance),
        state.iterations,
        state.cg_steps,
        state.distance(),
    )
