"""What the workflows for point data share: reading with its guards, and solving into a folder."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmag.bases.basis import Basis
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import EARTH_RADIUS_KM, WGS84, Body
from jaxmag.inversion.appraisal.faults import core_field_fault
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.problem.assembly import Assembly, assemble
from jaxmag.inversion.problem.nuisance import plan_nuisance
from jaxmag.inversion.record import Record
from jaxmag.inversion.run import Limits
from jaxmag.inversion.stages.thresholds import LocalThresholds
from jaxmag.io.models import name_of
from jaxmag.io.notes import noted
from jaxmag.io.observations import Part, read_parts, with_cores
from jaxmag.io.tables.positions import OTHER_PLANET
from jaxmag.io.tables.table import Share
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.solvers.misfits import Huber, Misfit, Squares, Tukey
from jaxmag.solvers.penalties import Penalty
from jaxmag.workflows.console import say, working
from jaxmag.workflows.data_files import READING, data_entries, entries_to_store, how_to_read
from jaxmag.workflows.invert import data_notes, run
from jaxmag.workflows.output.folder import CHECKPOINT, check_folder, named_inputs
from jaxmag.workflows.settings.commands import FitSettings

if TYPE_CHECKING:
    from jaxmag.inversion.joint.prior import SpectralPrior
    from jaxmag.inversion.survey.design import SurveyPlan


def body_of(settings: FitSettings, is_flattened: bool = True) -> Body:
    """The Earth's ellipsoid, or a sphere."""
    is_wgs84 = is_flattened and settings.reference_radius == EARTH_RADIUS_KM
    return WGS84 if is_wgs84 else Body.sphere(settings.reference_radius)


@dataclass
class Fitting:
    """One run of a workflow. It collects the notes and findings of the report as it goes."""

    settings: FitSettings
    processes: Processes
    devices: list[Any] | None
    notes: list[str] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)
    _started: float = field(default_factory=time.perf_counter)
    _from_memory: Observations | list[dict[str, Any]] | None = None

    def __post_init__(self) -> None:
        settings = self.settings
        if settings.out is None and settings.resume:
            raise InputError("resume needs the folder of the earlier run as out.")
        self._check_folder()

    @cached_property
    def entries(self) -> list[dict[str, Any]]:
        """For each source, its "file" and any settings of its own."""
        return data_entries(_listed(self.settings.data))

    def read(self, shape: Callable[[list[Part]], list[Observations]] | None = None) -> Observations:
        """This process's share of the observations.

        With `shape`, each source is a data set of its own, and that gives the data of each.
        """
        settings, processes, entries = self.settings, self.processes, self.entries
        sources, radius_km = [entry["file"] for entry in entries], settings.reference_radius
        if shape is None and any({"trust", "grid_values"} & set(entry) for entry in entries):
            raise InputError("A file's trust and grid_values need jaxmag invert --basis harmonics.")
        layout, sigmas, cores = how_to_read(settings, entries)
        is_in_memory = not all(isinstance(source, str | os.PathLike) for source in sources)
        with working("Reading the data", settings.progress), noted() as assumed:
            parts = read_parts(sources, sigmas, layout, Share(processes.index, processes.size))
            if shape is not None:
                if is_in_memory:
                    self._from_memory = entries_to_store(entries, parts)
                parts = [p._replace(data=d) for p, d in zip(parts, shape(parts), strict=True)]
            data = with_cores(parts, cores, radius_km)
            del parts
        self.findings["assumptions"] = assumed
        self.notes += assumed
        if data.sites.radius_km.max() < 0.9 * settings.reference_radius:
            raise InputError(
                f"The data lie far inside a planet of {settings.reference_radius:g} km: their "
                f"largest radius_km is {data.sites.radius_km.max():g}. {OTHER_PLANET}"
            )
        names = ", ".join(name_of(source, "The table") for source in sources)
        if fault := core_field_fault(data, settings.reference_radius, names):
            raise InputError(fault)
        if is_in_memory:
            if shape is None:
                self._from_memory = Observations.concatenate(processes.gather(data))
            self._check_folder()
        if (limit := settings.reject_above) is not None:
            keep = np.abs(data.values) <= limit
            left_out = processes.total(np.sum(~keep))
            self.notes.append(f"{left_out:,} data larger than {limit:g} nT were left out.")
            data = data if keep.all() else data.select(keep)
        return data

    def solve(
        self,
        basis: Basis,
        data: Observations,
        penalty: Penalty,
        chosen: dict[str, Any],
        area_weights: bool = False,
        survey: "SurveyPlan | None" = None,
        prior: "SpectralPrior | None" = None,
    ) -> Fit:
        """With a checkpoint in the folder. `chosen` holds the settings that shaped the basis."""
        self.settings = settings = self.settings.model_copy(update=chosen)
        self.notes += data_notes(data, self.processes.total(np.isnan(data.sigma).sum()))
        checkpoint = None if settings.out is None else Path(settings.out, CHECKPOINT)
        is_there = self.processes.gather(checkpoint is not None and checkpoint.exists())[0]
        if settings.resume and not is_there and settings.progress:
            say("There is no checkpoint, so the run starts from the beginning.")
        nuisance = survey.nuisance if survey else plan_nuisance(
            data, basis.body.reference_radius_km, settings.offsets, settings.external_degree,
            settings.external_hours,
        )  # fmt: skip
        kind: Any = Assembly
        if prior is not None:
            from jaxmag.inversion.joint.forward import JointAssembly

            kind = partial(JointAssembly, prior=prior)
        assembly = assemble(
            basis, data, penalty, area_weights=area_weights, devices=self.devices,
            nuisance=nuisance, kind=kind,
            preconditioner=survey.preconditioner if survey else None,
            **settings.picked("method", "accuracy", "precision", "tolerance"),
        )  # fmt: skip
        limits = Limits(settings.tolerance, settings.max_iterations, settings.max_cg_steps)
        misfit = self._misfit()
        if survey is not None and settings.misfit != "squares":
            misfit = LocalThresholds(misfit)
        fit = run(
            assembly, misfit, penalty, limits, checkpoint=checkpoint,
            resume=checkpoint if settings.resume and is_there else None,
            is_shown=settings.progress, settings=chosen | settings.picked("epoch"),
            errors="independent" if survey else settings.errors, samples=settings.samples,
        )  # fmt: skip
        if fit.progress and not survey:
            self.settings = settings.model_copy(update={"errors": fit.progress.identity["errors"]})
        return fit._gathered(self.processes)

    def recorded(self, fit: Fit, references: dict[str, Any]) -> Fit:
        """With all that its folder needs."""
        used, inputs = self._stated()
        record = Record(
            command=self.settings.command,
            settings=used,
            inputs=inputs,
            notes=self.notes,
            findings=self.findings,
            compared=references,
            seconds=time.perf_counter() - self._started,
        )
        return replace(fit, _record=record)

    def _stated(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings for run.toml, and the objects from memory that it names."""
        used = self.settings.used()
        if self._from_memory is not None:
            used = {name: value for name, value in used.items() if name not in READING}
            used["data"] = self._from_memory
        return named_inputs(used, self.settings.files)

    def _check_folder(self) -> None:
        settings = self.settings
        if settings.out is not None and self.processes.is_first:
            check_folder(settings.out, settings.overwrite, settings.resume, self._stated()[1])

    def _misfit(self) -> Misfit:
        name, threshold = self.settings.misfit, self.settings.threshold
        if name == "squares":
            return Squares()
        robust = Tukey if name == "tukey" else Huber
        return robust() if threshold is None else robust(threshold)


def _listed(values: Any) -> list[Any]:
    """The settings have made lists of these, which a type checker cannot know."""
    return list(values)
