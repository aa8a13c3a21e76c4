"""The one run of every method: hold out, plan, solve, score and record."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.inversion.errors.correlated import Errors
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.holdout import hold_out, score
from jaxmag.inversion.identity import fingerprint, identify
from jaxmag.inversion.limits import Limits
from jaxmag.inversion.plan import Plan, Planner
from jaxmag.inversion.problem.assemble import assemble
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.needs import Needs
from jaxmag.inversion.problem.nuisance import nuisance_at
from jaxmag.inversion.problem.placement import processes_of
from jaxmag.inversion.progress import Progress
from jaxmag.inversion.record import Record
from jaxmag.inversion.result import with_findings, with_record
from jaxmag.inversion.solve import solve
from jaxmag.io.files import PathLike
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.workflows.checkpoints import Checkpoints
from jaxmag.workflows.console import say, working
from jaxmag.workflows.machine.watchdog import bounded_waits
from jaxmag.workflows.output.presenter import Presenter


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What is the same for every method. `invert` describes each of them.

    `identity` has any further settings that must be the same for a checkpoint to be resumed.
    The data are `pooled` if each of several processes is given all of them, and not a share.
    """

    holdout: float = 0.0
    holdout_by: str = "auto"
    samples: int = 0
    method: str = "auto"
    accuracy: float = 1e-4
    precision: str = "float64"
    limits: Limits = Limits()
    shortcuts: bool = True
    devices: Sequence[jax.Device] | None = None
    pooled: bool = False
    resume: Progress | PathLike | None = None
    checkpoint: PathLike | None = None
    progress: bool = False
    on_iteration: Callable[[Progress], object] | None = None
    identity: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (isinstance(self.samples, int | np.integer) and self.samples >= 0):
            raise InputError(f"samples must be a whole number, 0 or more, not {self.samples!r}.")

    def stated(self) -> dict[str, Any]:
        """Those that run.toml holds."""
        names = ["holdout", "samples", "method", "precision", "shortcuts"]
        names += ["holdout_by"] if self.holdout else []
        names += ["accuracy"] if self.method in ("auto", "fast") else []
        return {name: getattr(self, name) for name in names} | vars(self.limits)


def execute(planner: Planner, data: Observations, options: RunOptions) -> Fit:
    """Fit the plan that `planner` makes of the data that are not held out.

    The planner never sees the others, so that they can judge its choices as well as the model.
    """
    started, team = time.perf_counter(), processes_of(options.devices)
    processes = Processes() if options.pooled else team
    if options.pooled and team.size > 1 and len(set(team.gather(fingerprint(data)))) > 1:
        raise InputError("The processes have read different data. Give each the same files.")
    checkpoints = Checkpoints(options.resume, options.checkpoint, team)
    split = hold_out(data, options.holdout, options.holdout_by, processes)
    plan, saved = planner(split.kept), checkpoints.saved()
    if not np.any(plan.data.values):
        raise InputError("Every measured value is zero, so there is nothing to fit.")
    plan = _with_errors_of(saved, plan)
    options = replace(options, accuracy=plan.accuracy or options.accuracy)
    assembly = assemble(
        plan.forward_model,
        plan.data,
        plan.penalty,
        method=options.method,
        accuracy=options.accuracy,
        precision=options.precision,
        devices=options.devices,
        tolerance=options.limits.tolerance,
        nuisance=plan.nuisance,
        shortcuts=options.shortcuts,
        pooled=options.pooled,
        may_whiten=not (isinstance(plan.errors, str) and plan.errors == "independent"),
    )
    identity = plan.chosen | options.identity | identify(plan, processes)
    start = checkpoints.checked(saved or Progress(assembly.start()), identity, options.progress)

    fit = _solved(plan, assembly, start, checkpoints, options)

    record = Record(
        outputs=Presenter(plan.results),
        settings=options.stated() | plan.chosen,
        notes=_data_notes(plan.data, processes),
    )
    fit = replace(fit, _record=record)
    fit = with_findings(fit, plan.describe(fit))
    residuals_of = partial(_residuals_of_held, plan, fit, options.accuracy)
    fit = with_findings(fit, score(split, residuals_of, plan.judge_held_out))
    return with_record(fit, seconds=time.perf_counter() - started)


def needs_all_data(errors: Errors, offsets: str, external_degree: int, shortcuts: bool) -> bool:
    """Whether each of several processes must hold all the data, as it must to see whole tracks.

    Earlier releases took "auto" as "independent" there, and runs without shortcuts repeat theirs.
    """
    is_named = isinstance(errors, str)
    is_independent = is_named and (errors == "independent" or errors == "auto" and not shortcuts)
    return not is_independent or offsets != "none" or external_degree > 0


def _with_errors_of(saved: Progress | None, plan: Plan) -> Plan:
    """A run that began with independent errors keeps them."""
    is_open = isinstance(plan.errors, str) and plan.errors == "auto"
    if not (is_open and saved and saved.identity.get("errors") == "independent"):
        return plan
    return replace(plan, errors="independent", chosen=plan.chosen | {"errors": "independent"})


def _solved(
    plan: Plan, assembly: Assembly, start: Progress, checkpoints: Checkpoints, options: RunOptions
) -> Fit:
    """With checkpoints and a progress bar."""
    devices, team = assembly.placement.devices, assembly.placement.team
    size, cost = (
        assembly.placement.processes.total(plan.data.size),
        Needs(assembly).cost(plan.penalty, plan.errors),
    )
    if options.progress:
        say(str(cost))
    opening = f"Planning and compiling for {size:,} data and {assembly.basis.size:,} parameters"
    longest = (cost.if_correlated or cost).seconds
    waits = bounded_waits(longest) if len(devices) * team.size > 1 else nullcontext()
    # Whatever is planned once for all the shards must suit their kind of device.
    with waits, jax.default_device(devices[0]), working(opening, options.progress) as update:

        def after_iteration(progress: Progress) -> None:
            checkpoints.keep(progress)
            if team.is_first:
                update(*_status(progress, size, options.limits.tolerance))
            if options.on_iteration is not None:
                options.on_iteration(progress)

        drawing = f"Drawing {options.samples:,} models from the posterior"
        return solve(
            plan,
            assembly,
            options.limits,
            start,
            samples=int(options.samples),
            on_iteration=after_iteration,
            on_drawing=lambda: update(drawing, 1.0),
        )


def _status(progress: Progress, size: int, tolerance: float) -> tuple[str, float]:
    """A line of text, and how far the stage has come on a logarithmic scale."""
    last = progress.history[-1]
    measure = "distance" if last["stage"] == progress.stage_names[-1] else "change"
    text = (
        f"Iteration {len(progress.history)} ({last['stage']}): misfit "
        f"{last['misfit'] / size:.4f} a datum, {measure} {last[measure]:.1e}, strength "
        f"{last['strength']:.4g}"
    )
    return text, math.log(min(max(last[measure], tolerance), 1)) / math.log(tolerance)


def _data_notes(data: Observations, processes: Processes) -> list[str]:
    """What a reader of the results should know of the data."""
    notes = []
    if any(name.startswith("simulated") for name in data.platform_names):
        notes.append("The data are simulated.")
    if processes.total(np.isnan(data.sigma).sum()):
        notes.append("Missing sigmas were estimated from the residuals, by data type and latitude.")
    return notes


def _residuals_of_held(plan: Plan, fit: Fit, accuracy: float, held: Observations) -> Array:
    """NaN for data that lie beyond what the others span, and so outside the model."""
    model, residuals = plan.forward_model, np.full(held.size, np.nan)
    if (is_covered := model.covers(held)).any():
        assert fit.progress is not None
        covered = held.select(is_covered)
        predicted = model.predicted(fit.progress.parameters[: model.size], covered, accuracy)
        nuisance = nuisance_at(fit.offsets, fit.external, covered, fit.model.reference_radius_km)
        residuals[is_covered] = covered.values - predicted - nuisance
    return residuals
