"""The inversion of point observations, for any basis, misfit and penalty."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.arrays import require_concrete
from jaxmag.bases.basis import Basis
from jaxmag.inversion.appraisal.faults import core_field_fault
from jaxmag.inversion.errors.correlated import Errors
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.holdout import hold_out
from jaxmag.inversion.limits import Limits
from jaxmag.inversion.plan import Plan, Planner
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.problem.nuisance import plan_nuisance
from jaxmag.inversion.problem.placement import processes_of
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.result import record_of, with_record
from jaxmag.io.files import PathLike
from jaxmag.io.observations import read_observations
from jaxmag.io.tables.layout import Layout
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.solvers.misfits import Huber, Misfit
from jaxmag.solvers.penalties import Penalty, Quadratic
from jaxmag.workflows.checkpoints import Checkpoints
from jaxmag.workflows.execute import RunOptions, execute, needs_all_data
from jaxmag.workflows.output.of_fields import results_for


def invert(
    basis: Basis,
    data: Observations | pd.DataFrame | xr.Dataset,
    *,
    misfit: Misfit | None = None,
    penalty: Penalty | None = None,
    errors: Errors = "auto",
    offsets: Literal["none", "line", "track", "dataset"] = "none",
    external_degree: int = 0,
    external_hours: float | None = None,
    samples: int = 0,
    holdout: float = 0.0,
    holdout_by: Literal["auto", "lines", "tracks", "blocks", "records"] = "auto",
    area_weights: bool = False,
    method: Literal["auto", "fast", "direct", "dense"] = "auto",
    accuracy: float = 1e-4,
    precision: Literal["float64", "float32"] = "float64",
    tolerance: float = 1e-3,
    max_iterations: int = 60,
    max_cg_steps: int = 200,
    shortcuts: bool = True,
    devices: Sequence[jax.Device] | None = None,
    on_iteration: Callable[[Progress], object] | None = None,
    resume: Progress | PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Fit:
    """Find the parameters that minimise misfit plus penalty.

    Missing sigmas are estimated from the residuals of a first fit. Data of the Earth that still
    hold the core field get a warning. For presets and automatic grids see `invert_global` and
    `invert_regional`, and for derivatives `Inversion`.

    Args:
        basis: The functions that make the field.
        data: Observations, or a table that `read_observations` understands.
        misfit: The default is `Huber()`.
        penalty: The default is `Quadratic("auto")`.
        errors: "independent", "correlated" to estimate how they run along tracks or lines, "auto"
            for that if the residuals show it, or a `CorrelatedErrors` to take as it is.
        offsets: Estimate a constant for each component of each line, track or platform.
        external_degree: Estimate an external field up to this degree, in the planet's frame.
        external_hours: The length of that field's time bins. By default it is static.
        samples: How many models to draw from the posterior. They give `fit.model.sigma`.
        holdout: Leave this share of the data out of the fit, up to a half. `fit.summary()` then
            says how well the model predicts them.
        holdout_by: What is left out whole. "auto" takes the first kind that the data have.
        area_weights: Weigh each datum by sin(colatitude), to even out a polar orbit's sampling.
        method: "fast", "direct", "dense", or "auto" for the one expected to be quickest.
        accuracy: The fast operator's largest relative rms error. It is made finer where the
            tolerance calls for that.
        precision: Of the solver, "float64" or "float32".
        tolerance: Stop when B_r at the surface is estimated to be this close to that of the
            minimiser, in relative rms.
        max_iterations: For each stage, counting those before a `resume`.
        max_cg_steps: For each iteration.
        shortcuts: Whether to find the strength and the error model the quick way. The long way is
            that of earlier releases, and gives a model that differs by far less than its error.
        devices: Shard the data over these. If they span processes, each process passes its own
            share of the data, and gets the common model with the residuals of that share.
        on_iteration: Called with a `Progress` after each iteration.
        resume: A `Progress`, such as `fit.progress`, or a checkpoint file to go on from. The
            basis, data, misfit and penalty must be the same.
        checkpoint: A file to replace after each iteration.
        progress: Whether to show a progress bar.

    Returns:
        The model, its residuals and a verdict. `fit.save(folder)` writes them.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert(jm.Harmonics(16, 18), data, penalty=jm.Quadratic(1.0))
        >>> fit.converged, fit.distance < 1e-3
        (True, True)
    """
    require_concrete("invert", "Use Inversion for jit, grad and vmap.", basis, data, penalty)
    radius_km = basis.body.reference_radius_km
    if not isinstance(data, Observations):
        data = read_observations(data, layout=Layout(reference_radius_km=radius_km))
    misfit, penalty = misfit or Huber(), penalty or Quadratic()
    team = processes_of(devices)
    pooled = needs_all_data(errors, offsets, external_degree, shortcuts) and team.size > 1
    if pooled and (saved := Checkpoints(resume, None, team).saved()):
        pooled = saved.identity.get("the number of processes", 1) == 1
    options = RunOptions(
        holdout=holdout,
        holdout_by=holdout_by,
        samples=samples,
        method=method,
        accuracy=accuracy,
        precision=precision,
        limits=Limits(tolerance, max_iterations, max_cg_steps),
        shortcuts=shortcuts,
        devices=devices,
        pooled=pooled,
        resume=resume,
        checkpoint=checkpoint,
        progress=progress,
        on_iteration=on_iteration,
    )
    if fault := core_field_fault(data, radius_km):
        warnings.warn(fault, stacklevel=2)

    def plan(data: Observations) -> Plan:
        return Plan(
            forward_model=ForwardModel(basis, area_weights),
            data=data,
            misfit=misfit,
            penalty=penalty,
            errors=errors,
            nuisance=plan_nuisance(data, radius_km, offsets, external_degree, external_hours),
            results=results_for(basis),
        )

    fit = _of_own_share(plan, data, options, team) if pooled else execute(plan, data, options)
    settings = {
        "data": ["observations.nc"],
        # The data are taken as they come, and the command that repeats this must do so too.
        "keep_repeats": True,
        "basis_file": "model.nc",
        "reference_radius": radius_km,
        "core": "none" if data.core_direction is None else "igrf",
        **misfit.settings(),
        **penalty.settings(),
        "errors": errors,
        "offsets": offsets,
        "external_degree": external_degree,
        "external_hours": external_hours,
        "area_weights": area_weights,
        **record_of(fit).settings,
    }
    fit = with_record(fit, settings=settings, inputs={"observations.nc": data})
    return replace(fit, warnings=[fault, *fit.warnings]) if fault else fit


def _of_own_share(
    planner: Planner, share: Observations, options: RunOptions, team: Processes
) -> Fit:
    """Fit the shares of all the processes together, and keep the residuals of this one's."""
    kept = hold_out(share, options.holdout, options.holdout_by, team).kept
    first = sum(team.gather(kept.size)[: team.index])
    fit = execute(planner, Observations.concatenate(team.gather(share)), options)
    is_own = np.zeros(fit.data.size, bool)
    is_own[first : first + kept.size] = True
    return replace(
        fit,
        data=fit.data.select(is_own),
        residuals=fit.residuals[is_own],
        weights=fit.weights[is_own],
        innovations=None if fit.innovations is None else fit.innovations[is_own],
    )
