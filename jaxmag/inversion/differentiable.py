"""A whole inversion as a pure function, for jit, vmap, grad and jvp."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, require_concrete, to_device
from jaxmag.bases.basis import Basis
from jaxmag.bases.model import Model
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.assembly import Assembly
from jaxmag.inversion.invert import area_shares, assemble
from jaxmag.inversion.placement import OneDevice
from jaxmag.inversion.stages import ROUGH_TOLERANCE, start_strength
from jaxmag.observations.data import SCALAR, Observations
from jaxmag.solvers import irls
from jaxmag.solvers.cholesky import Cholesky, gram
from jaxmag.solvers.implicit import minimiser, stop_gradient
from jaxmag.solvers.misfits import Huber, Misfit, Tukey
from jaxmag.solvers.operators import Matrix
from jaxmag.solvers.penalties import Absolute, Entropy, Penalty, Quadratic
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import Split


class Solved(eqx.Module):
    """What `Inversion.solve` returns. Derivatives hold only where `converged` is true."""

    model: Model
    converged: Array
    iterations: Array
    cg_steps: Array


class Inversion(eqx.Module):
    """An inversion planned once on the host, and then solved as often as needed in compiled code.

    The arguments are those of `invert`, but every sigma, the strength and omega must be numbers.
    The default tolerance is tight, since derivatives are only as good as the solution.
    """

    _problem: Problem
    _basis: Basis
    _data: Observations
    _surface: Positions | None
    _limits: tuple[Array, Array, Array]
    method: str = eqx.field(static=True)
    _has_scalars: bool = eqx.field(static=True)

    def __init__(
        self,
        basis: Basis,
        data: Observations,
        *,
        penalty: Penalty,
        misfit: Misfit | None = None,
        area_weights: bool = False,
        method: str = "auto",
        accuracy: float = 1e-4,
        precision: str = "float64",
        tolerance: float = 1e-7,
        max_iterations: int = 200,
        max_cg_steps: int = 1000,
    ) -> None:
        require_concrete(
            "An Inversion", "Build it first and pass traced values to solve.", basis, data, penalty
        )
        if (
            penalty.is_automatic
            or np.isnan(data.sigma).any()
            or getattr(penalty, "omega", 1) is None
        ):
            raise InputError(
                "An Inversion needs sigmas, a strength and omega. invert can find them."
            )
        assembly = assemble(basis, data, penalty, method, accuracy, precision)
        problem = assembly.weighted(assembly.operators(area_shares(data, area_weights)), data.sigma)
        number = {
            name: jnp.asarray(getattr(penalty, name), assembly.dtype)
            for name in ("strength", "omega")
            if hasattr(penalty, name)
        }
        self._problem = replace(
            problem, misfit=misfit or Huber(), penalty=replace(penalty, **number)
        )
        self._basis, self._data, self._surface = basis, data, assembly.surface
        self._limits = (
            jnp.asarray(max(tolerance, 100 * np.finfo(assembly.dtype).eps), assembly.dtype),
            jnp.int32(max_iterations),
            jnp.int32(max_cg_steps),
        )
        self.method = assembly.method
        self._has_scalars = bool(np.any(data.component == SCALAR))

    def solve(
        self,
        *,
        values: Any = None,
        sigma: Any = None,
        strength: Any = None,
        omega: Any = None,
        basis: Basis | None = None,
        sites: Positions | None = None,
    ) -> Solved:
        """Solve with any of these replaced. Each may be traced.

        `basis` (the same grid at another depth, say) and `sites` (all of `data.sites`, moved)
        need the dense or the direct method. Area weights and the preconditioner stay as planned.
        """
        problem = self._problem if basis is None and sites is None else self._moved(basis, sites)
        dtype = problem.values.dtype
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
        if omega is not None and not isinstance(problem.penalty, Entropy):
            raise InputError("Only the entropy penalty has an omega.")
        numbers = {
            n: jnp.asarray(v, dtype)
            for n, v in (("strength", strength), ("omega", omega))
            if v is not None
        }
        problem = replace(problem, penalty=replace(problem.penalty, **numbers))
        is_stale = not (sigma is None and basis is None and sites is None)
        parameters, *status = _solve(problem, *self._limits, self._basis.size, is_stale)
        return Solved(Model(basis or self._basis, parameters), *status)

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
            basis or self._basis, OneDevice(data, dtype), self._surface, self.method, 0
        )
        # A penalty on the parameters themselves does not move with the basis.
        penalised = problem.penalised if self._surface is None else moved.penalised()
        forward, penalised = to_device((moved.forward(data), penalised), dtype)
        return replace(problem, forward=forward, penalised=penalised, stand_in=None)


@eqx.filter_jit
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
        normal_matrix = gram(fixed.forward.entries, fixed.share / fixed.sigma**2)
        fixed = replace(
            fixed, preconditioner=Cholesky(normal_matrix, getattr(fixed.penalised, "entries", None))
        )
        problem = replace(problem, preconditioner=fixed.preconditioner)
    parameters, residual = jnp.zeros(size, fixed.values.dtype), fixed.values
    copy = fixed.penalised.mv(parameters)
    is_l1 = isinstance(fixed.penalty, Absolute)
    if is_l1 or isinstance(fixed.misfit, Tukey):
        strength = fixed.penalty.strength
        strength = start_strength(strength, fixed.values) if is_l1 else strength
        easy = replace(fixed, misfit=Huber(), penalty=Quadratic(strength))
        start = irls.iterate(
            easy,
            irls.begin(parameters, residual, Split(copy, copy)),
            ROUGH_TOLERANCE,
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
    parameters = minimiser(problem, state, tolerance, cg_steps)
    return parameters, state.converged(tolerance), state.iterations, state.cg_steps
