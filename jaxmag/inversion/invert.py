"""The inversion of point observations, for any basis, misfit and penalty."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmag.arrays import Array, precision_type, require_concrete
from jaxmag.bases.basis import Basis
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.harmonics.accuracy import check_tolerance
from jaxmag.inversion.assembly import Assembly
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.placement import place
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.stages import Run
from jaxmag.inversion.surface_penalties import surface_points
from jaxmag.observations.data import Observations
from jaxmag.solvers.misfits import Huber, Misfit
from jaxmag.solvers.penalties import Absolute, Penalty, Quadratic


def invert(
    basis: Basis,
    data: Observations,
    *,
    misfit: Misfit | None = None,
    penalty: Penalty | None = None,
    area_weights: bool = False,
    method: str = "auto",
    accuracy: float = 1e-4,
    precision: str = "float64",
    tolerance: float = 1e-3,
    max_iterations: int = 60,
    max_cg_steps: int = 200,
    devices: Sequence[jax.Device] | None = None,
    on_iteration: Callable[[Progress], None] | None = None,
    resume: Progress | None = None,
) -> Fit:
    """Find the parameters that minimise misfit plus penalty.

    The defaults are Huber's misfit and a quadratic penalty of automatic strength. Missing
    sigmas are estimated from the residuals of a first fit.

    area_weights: weigh each datum by sin(colatitude), to even out a polar orbit's sampling.
    method: "fast", "direct", "dense", or "auto" for the one expected to be quickest.
    accuracy: the fast operator's relative rms error.
    tolerance: stop when an update changes the parameters by less than this share of them.
    devices: shard the data over these. If they span processes, each process passes its own share
        of the data, and gets the common model with the residuals of that share.
    on_iteration: called with a Progress after each iteration. Give one as `resume` to go on.
    """
    require_concrete("invert", "Use Inversion for jit, grad and vmap.", basis, data, penalty)
    misfit, penalty = misfit or Huber(), penalty or Quadratic()
    if not (0 < tolerance < 1 and max_iterations >= 1 and max_cg_steps >= 1):
        raise InputError("tolerance must lie between 0 and 1, and iteration limits be 1 or more.")
    if not np.any(data.values):
        raise InputError("Every measured value is zero, so there is nothing to fit.")
    assembly = assemble(basis, data, penalty, method, accuracy, precision, devices)
    run = Run(
        assembly,
        assembly.operators(area_shares(data, area_weights)),
        misfit,
        penalty,
        tolerance,
        max_iterations,
        max_cg_steps,
        resume or Progress(np.zeros(basis.size)),
        on_iteration,
    )
    rows = run.solve()
    end = run.progress
    sigma, residuals = map(assembly.placement.by_datum, (run.problem.sigma, rows))
    return Fit(
        Model(basis, end.parameters),
        data.updated(sigma=sigma),
        residuals,
        np.asarray(misfit.weight(residuals / sigma)),
        end.converged,
        assembly.method,
        float(end.strength or 0),
        _strength_note(penalty, end),
        end.omega,
        end.history,
        end.warnings,
        run.problem,
    )


def assemble(
    basis: Basis,
    data: Observations,
    penalty: Penalty,
    method: str,
    accuracy: float,
    precision: str,
    devices: Sequence[jax.Device] | None = None,
) -> Assembly:
    """Check the settings that fix the operators."""
    check_tolerance(accuracy)
    placement = place(data, precision_type(precision), devices)
    return Assembly(basis, placement, surface_points(basis, penalty), method, accuracy).checked()


def area_shares(data: Observations, area_weights: bool) -> Array:
    """Each datum's factor in the misfit."""
    if not area_weights:
        return np.ones(data.size)
    return np.cos(np.radians(data.positions.latitude))[data.record]


def _strength_note(penalty: Penalty, end: Progress) -> str:
    if not penalty.is_automatic:
        return "as given."
    note = (
        "chosen to maximise the evidence of the quadratic model (MacKay 1992), which has about "
        f"{end.degrees_of_freedom:,.0f} degrees of freedom"
    )
    return note + (", then scaled to the L1 norm." if isinstance(penalty, Absolute) else ".")
