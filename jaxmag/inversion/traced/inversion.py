"""A whole inversion as a pure function, for jit, vmap, grad and jvp.

Its derivatives are implicit. The objective's gradient g(x, p) is zero at the minimiser x, so a
change of anything else, p, moves it by dx = -H^-1 (dg/dp) dp, where H is the Hessian.
"""

import warnings
from typing import Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, Scalar, require_concrete, to_device, with_fields
from jaxmag.bases.basis import Basis
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.inversion.appraisal.faults import core_field_fault
from jaxmag.inversion.holdout import check_holdout, mark_held_out
from jaxmag.inversion.problem.assemble import assemble
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.traced.changes import Changes, Solved
from jaxmag.inversion.traced.holdout import TracedHoldOut
from jaxmag.inversion.traced.loop import TracedLimits
from jaxmag.inversion.traced.planned import Planned
from jaxmag.observations.correlated_errors import CorrelatedErrors, TrackedData
from jaxmag.observations.data import Observations
from jaxmag.solvers.misfits import Huber, Misfit
from jaxmag.solvers.operators import apply
from jaxmag.solvers.own_objectives import check_misfit, check_penalty
from jaxmag.solvers.penalties import Penalty


class Solvable(Protocol):
    """What stands behind an `Inversion`, whose members of the same names describe these."""

    @property
    def penalty_positions(self) -> Positions | None: ...

    @property
    def reach_km(self) -> Array: ...

    def solve(self, changes: Changes, /) -> Solved: ...


class Inversion(eqx.Module):
    """An inversion planned once on the host, then solved as often as needed in compiled code.

    Its `solve` works under jit, vmap, grad and jvp. The operators are those of `accuracy`, and the
    tolerance bounds the distance from their minimiser. Data of the Earth that still hold the core
    field get a warning. `fit.inversion()` gives the one that a fit has solved.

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

    _planned: Solvable
    method: str = eqx.field(static=True)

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
        whole, is_held = data, None
        if holdout:
            is_held, units = mark_held_out(data, holdout, holdout_by)
            if not is_held.any():
                raise InputError(f"The data have too few {units} to leave any out.")
            data = data.select(~is_held)
        blocks, whitening, lacks_sigma = None, None, np.isnan(data.sigma)
        if errors is not None:
            if not isinstance(errors, CorrelatedErrors) or basis._linear_solver.whitening_obstacle:
                raise InputError("errors must be a CorrelatedErrors, and the basis no layers.")
            tracked = TrackedData.of(data, basis.body.reference_radius_km, errors)
            whitening = tracked.factor(errors, data.sigma)
            blocks = to_device((tracked.sampling, whitening.members))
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
        check_misfit(misfit := misfit or Huber(), data.size)
        problem = assembly.problem(data.sigma, misfit, penalty, whitening)
        check_penalty(penalty, lambda: apply(problem.penalised, assembly.start()))
        self.method = assembly.method
        self._planned = Planned.of(
            assembly,
            problem,
            TracedLimits.of(tolerance, max_iterations, max_cg_steps, precision),
            blocks=blocks,
            holdout=None if is_held is None else TracedHoldOut.of(assembly, whole, is_held),
        )

    @classmethod
    def _of(cls, planned: Solvable, method: str) -> "Inversion":
        """For a problem that is posed already."""
        return with_fields(object.__new__(cls), _planned=planned, method=method)

    @property
    def penalty_positions(self) -> Positions | None:
        """Where each of the `penalty_weights` acts. None if the parameters have no places."""
        return self._planned.penalty_positions

    @property
    def reach_km(self) -> Float[Array, " site"]:
        """How far `solve` can move each site. Only the fast method has a limit."""
        return self._planned.reach_km

    def solve(
        self,
        *,
        values: Float[ArrayLike, "#datum"] | None = None,
        sigma: Float[ArrayLike, "#datum"] | None = None,
        strength: Scalar | None = None,
        omega: Scalar | None = None,
        penalty: Penalty | None = None,
        penalty_weights: Float[ArrayLike, " value"] | None = None,
        errors: CorrelatedErrors | None = None,
        basis: Basis | None = None,
        sites: Positions | None = None,
        samples: int = 0,
    ) -> Solved:
        """Solve with any of these replaced. Each may be traced.

        Area weights, the preconditioner, the tracks and the lines stay as planned. Sources or sites
        beyond the fast operator's reach raise InputError, or give NaN if they are traced.

        Args:
            values: In nT.
            sigma: In nT.
            strength: The penalty's.
            omega: The entropy's, in nT.
            penalty: The planned one with other numbers in its fields.
            penalty_weights: Factors on the penalty's cost: one for each point of a surface penalty,
                or else for each parameter. They divide the variances of a Gaussian prior.
            errors: The planned error model with other numbers. It takes the place of sigma.
            basis: One of the same size, such as the same grid at another depth. On the fast path,
                monopoles may sink, or rise by a tenth of their distance from the lowest site.
            sites: All of `data.sites`, each moved by up to its `reach_km`.
            samples: How many models to draw from the posterior, for `model.sigma`. It is a plain
                number. Draws work under jit and vmap, and have no derivative.

        Returns:
            An object with model, converged, distance, iterations and cg_steps. Derivatives hold
            only where converged is true. With a hold-out, values, sigma and sites are still those
            of all the data, and held_out_residuals are data minus model in nT for those left out.
        """
        changes = Changes(
            values=values,
            sigma=sigma,
            strength=strength,
            omega=omega,
            penalty=penalty,
            penalty_weights=penalty_weights,
            errors=errors,
            basis=basis,
            sites=sites,
            samples=samples,
        )
        return self._planned.solve(changes)
