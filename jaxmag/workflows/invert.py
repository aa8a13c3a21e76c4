"""The inversion of point observations, for any basis, misfit and penalty."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.arrays import require_concrete
from jaxmag.bases.basis import Basis
from jaxmag.errors import InputError
from jaxmag.inversion.appraisal.faults import core_field_fault
from jaxmag.inversion.errors.correlated import Errors
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.identity import check_identity, identify
from jaxmag.inversion.problem.assembly import Assembly, assemble
from jaxmag.inversion.problem.needs import Needs
from jaxmag.inversion.problem.nuisance import plan_nuisance
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.record import Record
from jaxmag.inversion.run import Limits
from jaxmag.inversion.solve import solve
from jaxmag.io.files import PathLike, check_target
from jaxmag.io.observations import read_observations
from jaxmag.io.stored.checkpoint import read_checkpoint, write_checkpoint
from jaxmag.io.tables.columns import Layout
from jaxmag.observations.data import Observations
from jaxmag.solvers.misfits import Huber, Misfit
from jaxmag.solvers.penalties import Penalty, Quadratic
from jaxmag.workflows.console import say, working
from jaxmag.workflows.machine.watchdog import bounded_waits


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
    area_weights: bool = False,
    method: Literal["auto", "fast", "direct", "dense"] = "auto",
    accuracy: float = 1e-4,
    precision: Literal["float64", "float32"] = "float64",
    tolerance: float = 1e-3,
    max_iterations: int = 60,
    max_cg_steps: int = 200,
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
        area_weights: Weigh each datum by sin(colatitude), to even out a polar orbit's sampling.
        method: "fast", "direct", "dense", or "auto" for the one expected to be quickest.
        accuracy: The fast operator's largest relative rms error. It is made finer where the
            tolerance calls for that.
        precision: Of the solver, "float64" or "float32".
        tolerance: Stop when B_r at the surface is estimated to be this close to that of the
            minimiser, in relative rms.
        max_iterations: For each stage, counting those before a `resume`.
        max_cg_steps: For each iteration.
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
    started, radius_km = time.perf_counter(), basis.body.reference_radius_km
    if not isinstance(data, Observations):
        data = read_observations(data, layout=Layout(reference_radius_km=radius_km))
    misfit, penalty = misfit or Huber(), penalty or Quadratic()
    limits = Limits(tolerance, max_iterations, max_cg_steps)
    if fault := core_field_fault(data, radius_km):
        warnings.warn(fault, stacklevel=2)
    operators: dict[str, Any] = {
        "method": method, "accuracy": accuracy, "precision": precision, "area_weights": area_weights
    }  # fmt: skip
    nuisance = plan_nuisance(data, radius_km, offsets, external_degree, external_hours)
    assembly = assemble(
        basis, data, penalty, **operators, devices=devices, tolerance=tolerance, nuisance=nuisance
    )
    fit = run(
        assembly, misfit, penalty, limits,
        resume=resume, checkpoint=checkpoint, is_shown=progress, on_iteration=on_iteration,
        errors=errors, samples=samples,
    )  # fmt: skip
    settings = {
        "data": ["observations.nc"],
        "basis_file": "model.nc",
        "reference_radius": radius_km,
        "core": "none" if data.core_direction is None else "igrf",
        **misfit.settings(),
        **penalty.settings(),
        "errors": fit.progress.identity["errors"]
        if fit.progress and isinstance(errors, str)
        else errors,
        "offsets": offsets,
        "external_degree": external_degree,
        "external_hours": external_hours,
        "samples": samples,
        **operators,
        **vars(limits),
    }
    record = Record(
        settings=settings,
        inputs={"observations.nc": data},
        notes=data_notes(data, np.isnan(data.sigma).any()),
        seconds=time.perf_counter() - started,
    )
    return replace(fit, warnings=[fault, *fit.warnings] if fault else fit.warnings, _record=record)


def data_notes(data: Observations, lacks_sigma: object) -> list[str]:
    """What a reader of the results should know of the data."""
    notes = []
    if any(name.startswith("simulated") for name in data.platform_names):
        notes.append("The data are simulated.")
    if lacks_sigma:
        notes.append("Missing sigmas were estimated from the residuals, by data type and latitude.")
    return notes


def run(
    assembly: Assembly,
    misfit: Misfit,
    penalty: Penalty,
    limits: Limits,
    *,
    resume: Progress | PathLike | None,
    checkpoint: PathLike | None,
    is_shown: bool,
    errors: Errors,
    samples: int,
    on_iteration: Callable[[Progress], object] | None = None,
    settings: dict[str, Any] | None = None,
) -> Fit:
    """Solve with checkpoints and a progress bar. The first process alone touches the files.

    `settings` shaped the basis and the data, and let a refusal to resume name the one that changed.
    """
    basis, data, processes = assembly.basis, assembly.data, assembly.placement.processes
    if not np.any(data.values):
        raise InputError("Every measured value is zero, so there is nothing to fit.")
    if not (isinstance(samples, int | np.integer) and samples >= 0):
        raise InputError(f"samples must be a whole number, 0 or more, not {samples!r}.")
    if checkpoint is not None and processes.is_first:
        check_target(checkpoint, overwrite=True)
    start, size = Progress(assembly.start()), processes.total(data.size)
    if isinstance(resume, Progress):
        start = resume
    elif resume is not None:
        start = processes.gather(read_checkpoint(resume) if processes.is_first else start)[0]
    # A run that began with independent errors keeps them.
    if isinstance(errors, str) and (errors, start.identity.get("errors")) == (
        "auto",
        "independent",
    ):
        errors = "independent"
    identity = (settings or {}) | identify(assembly, misfit, penalty, errors)
    check_identity(start.identity, identity, "resume" if start is resume else str(resume))
    if start.history and is_shown:
        say(f"Resuming after iteration {len(start.history)}.")
    cost = Needs(assembly).cost(penalty)
    if is_shown:
        say(str(cost))

    opening = f"Planning and compiling for {size:,} data and {basis.size:,} parameters"
    devices = assembly.placement.devices
    waits = bounded_waits(cost.seconds) if len(devices) * processes.size > 1 else nullcontext()
    # Whatever is planned once for all the shards must suit their kind of device.
    with waits, jax.default_device(devices[0]), working(opening, is_shown) as update:

        def after_iteration(at: Progress) -> None:
            if processes.is_first:
                if checkpoint is not None:
                    write_checkpoint(checkpoint, at)
                update(*_status(at, size, limits.tolerance))
            if on_iteration is not None:
                on_iteration(at)

        start = replace(start, identity=identity)
        return solve(
            assembly, misfit, penalty, limits, start, after_iteration,
            errors=errors, samples=int(samples),
            on_drawing=lambda: update(f"Drawing {samples:,} models from the posterior", 1.0),
        )  # fmt: skip


def _status(at: Progress, size: int, tolerance: float) -> tuple[str, float]:
    last = at.history[-1]
    measure = "distance" if last["stage"] == "final" else "change"
    text = (
        f"Iteration {len(at.history)} ({last['stage']}): misfit {last['misfit'] / size:.4f} a "
        f"datum, {measure} {last[measure]:.1e}, strength {last['strength']:.4g}"
    )
    return text, math.log(min(max(last[measure], tolerance), 1)) / math.log(tolerance)
