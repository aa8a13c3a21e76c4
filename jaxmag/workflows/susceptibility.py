"""The susceptibility of given cells, with hold-out and checkpoints around its own solver."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from jaxmag.arrays import Array, ArrayLike, Scalar, as_float, is_traced, precision_type
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.errors import InputError, NotDifferentiableError
from jaxmag.harmonics.gauss import GaussCoefficients, check_degree
from jaxmag.inversion.appraisal.faults import core_field_fault
from jaxmag.inversion.holdout import hold_out, score
from jaxmag.inversion.identity import checksums
from jaxmag.inversion.problem.operator_check import check_against_the_cpu
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.record import Findings, Record
from jaxmag.inversion.result import with_findings, with_record
from jaxmag.inversion.susceptibility.fit import SusceptibilityFit
from jaxmag.inversion.susceptibility.planned import CrustPlan
from jaxmag.inversion.susceptibility.problem import Terms
from jaxmag.inversion.susceptibility.solve import SOLVERS
from jaxmag.io.files import PathLike
from jaxmag.memory import on_accelerator
from jaxmag.observations.data import Observations
from jaxmag.workflows.checkpoints import Checkpoints
from jaxmag.workflows.output.of_crust import of_crust
from jaxmag.workflows.output.presenter import Presenter


def invert_susceptibility(
    crust: Tesseroids,
    data: GaussCoefficients | Observations,
    *,
    start: Float[ArrayLike, "*cell"],
    degrees: tuple[int, int] = (16, 89),
    altitude_km: float = 400.0,
    outside: Model | None = None,
    upper: Float[ArrayLike, "#cell"] = np.inf,
    damping: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    depth_weighting: float = 0.0,
    solver: Literal["accelerated", "projected-gradient"] = "accelerated",
    precision: Literal["float64", "float32"] = "float64",
    target_rms_nt: float | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = 10_000,
    on_iteration: Callable[[dict[str, Any]], None] | None = None,
    holdout: float = 0.0,
    holdout_by: Literal["auto", "lines", "tracks", "blocks", "records"] = "auto",
    resume: Progress | PathLike | None = None,
    checkpoint: PathLike | None = None,
) -> SusceptibilityFit:
    """Find the non-negative susceptibilities that explain a field (Baykiev et al. 2020).

    It minimises misfit^2 + (damping x rms change from `start`)^2 + (smoothing x rms step)^2. It can
    be traced in the data, start, bounds, penalties, and the cells' top and bottom. That needs
    damping, without which the answer depends on the path. Observations of the Earth that still
    hold the core field get a warning.

    Args:
        crust: The cells.
        data: For coefficients, the misfit is the rms of B_r of the band at `altitude_km`. For
            observations it is their weighted rms, without the cells' degrees below the band.
        start: Susceptibilities in SI: one for all, or one for each cell.
        degrees: The band's lowest and highest.
        altitude_km: Above the reference sphere.
        outside: For a tile, the rest of the crust. Its field is subtracted first.
        upper: The largest susceptibility, in SI.
        damping: In nT for each SI.
        smoothing: In nT for each SI, between neighbours in a layer.
        depth_weighting: Favours deeper layers by (depth / mid-crust depth) to this power.
        solver: "accelerated", or the paper's "projected-gradient".
        precision: "float64" or "float32".
        target_rms_nt: Stop at this misfit. The default is 1% of the data's rms if there is no
            penalty, else 0.
        tolerance: Also stop at this estimated relative distance from the minimiser.
        max_iterations: The most steps.
        on_iteration: Called with each new entry of the history.
        holdout: For observations, as for `invert`.
        holdout_by: As for `invert`.
        resume: A `Progress`, such as `fit.progress`, or a checkpoint file to go on from. Only the
            precision and the limits may have changed.
        checkpoint: A file to replace after each entry of the history.

    Returns:
        The model and its misfit. `fit.save(folder)` writes them.

    Example:
        >>> axes = {"latitude": np.array([-45, 45]), "longitude": np.array([0, 180])}
        >>> top, moho = (jm.Surface(**axes, values=np.full((2, 2), km)) for km in (0, -30))
        >>> crust = jm.build_crust([top, moho], jm.read_model("igrf", epoch=2020), resolution=45)
        >>> field = jm.Model(crust, 0.02 + 0.01 * np.cos(np.arange(32))).to_gauss(4)
        >>> jm.invert_susceptibility(crust, field, start=0.02, degrees=(2, 4)).converged
        True
    """
    started, dtype = time.perf_counter(), precision_type(precision)
    if solver not in SOLVERS:
        raise InputError(f"The solver must be one of {SOLVERS}, not {solver!r}.")
    check_degree(degrees[1])
    if not (1 <= degrees[0] <= degrees[1] >= 2 and altitude_km >= 0 and max_iterations >= 1):
        raise InputError("The band must rise from degree 1, with an altitude of 0 or more.")
    if np.size(start) not in (1, crust.size) or not (is_traced(start) or np.isfinite(start).all()):
        raise InputError(f"The start model needs one finite value, or {crust.size:,}.")
    first = as_float(start).reshape(-1) + np.zeros(crust.size)
    terms = Terms(degrees, altitude_km, outside, upper, damping, smoothing, depth_weighting)
    is_concrete = not is_traced(crust, data, first, vars(terms))
    if not is_concrete and (holdout or resume is not None or checkpoint is not None):
        raise NotDifferentiableError("holdout, resume and checkpoint cannot be used under a trace.")

    fitted, split, fault = data, None, None
    if isinstance(data, Observations) and not is_traced(data):
        if fault := core_field_fault(data, crust.body.reference_radius_km):
            warnings.warn(fault, stacklevel=2)
        split = hold_out(data, holdout, holdout_by)
        fitted = split.kept
    elif holdout:
        raise InputError("holdout needs observations: coefficients have no lines or tracks.")
    checkpoints = Checkpoints(resume, checkpoint)
    if on_accelerator() and is_concrete:
        probe = np.random.default_rng(0).normal(size=crust.size)
        check_against_the_cpu(lambda: terms.problem(crust, fitted, first).forward, probe, dtype)
    stopping = {
        "solver": solver,
        "target_rms_nt": target_rms_nt,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
    }
    plan = CrustPlan(
        crust=crust, data=fitted, start=first, terms=terms, dtype=dtype, stopping=stopping
    )
    posed = plan.posed()
    if is_traced(posed.problem, posed.start):
        return posed.traced()

    def after_entry(progress: Progress) -> None:
        checkpoints.keep(progress)
        if on_iteration is not None:
            on_iteration(progress.history[-1])

    objective = {
        "degrees": f"{degrees[0]}:{degrees[1]}",
        "altitude": float(altitude_km),
        "damping": float(damping),
        "smoothing": float(smoothing),
        "depth_weighting": float(depth_weighting),
        "solver": solver,
    }
    identity = objective | _digests(crust, fitted, first, terms)
    progress = checkpoints.checked(checkpoints.saved() or Progress(first), identity, False)
    fit = posed.solve(progress, after_entry)

    settings = objective | {
        "upper": None if np.all(np.isinf(upper)) else upper,
        "precision": precision,
        "target_rms": target_rms_nt,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
    }
    if holdout:
        settings |= {"holdout": holdout, "holdout_by": holdout_by}
    fit = replace(fit, _record=_record(settings, data, Model(crust, first), outside), _plan=plan)
    fit = with_findings(fit, Findings(warnings=[fault] if fault else []))
    if split is not None:
        fit = with_findings(fit, score(split, partial(terms.residuals, fit.model)))
    return with_record(fit, seconds=time.perf_counter() - started)


def _digests(
    crust: Tesseroids, data: GaussCoefficients | Observations, start: Array, terms: Terms
) -> dict[str, Any]:
    """What a checkpoint knows the problem's arrays by."""
    return {
        "data": checksums(data),
        "basis": checksums(crust),
        "start": checksums(start),
        "outside": checksums(terms.outside),
        "upper": checksums(np.nan_to_num(np.asarray(terms.upper, float), posinf=-1)),
    }


def _record(
    settings: dict[str, Any],
    data: GaussCoefficients | Observations,
    start: Model,
    outside: Model | None,
) -> Record:
    """With the files that let the command repeat this call."""
    is_table = isinstance(data, Observations)
    name = "observations.nc" if is_table else "field.shc"
    inputs: dict[str, Any] = {name: data, "start.nc": start}
    settings = {"model": name, "observations": is_table, "cells": "start.nc", **settings}
    if is_table:
        # The data are taken as they come, and the command that repeats this must do so too.
        settings["keep_repeats"] = True
    if outside is not None:
        inputs["outside.nc"], settings["outside"] = outside, "outside.nc"
    return Record(
        outputs=Presenter(of_crust),
        command="susceptibility",
        settings=settings,
        inputs=inputs,
        compared={"data": data, "start": start, "outside": outside},
    )
