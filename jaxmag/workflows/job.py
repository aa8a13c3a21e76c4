"""One call of an inversion command: its settings, its folder, and what it has noted on the way."""

import time
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from jaxmag.errors import InputError
from jaxmag.inversion.fit import Fit
from jaxmag.inversion.limits import Limits
from jaxmag.inversion.plan import Planner
from jaxmag.inversion.record import Findings
from jaxmag.inversion.result import AnyResult, record_of, with_findings, with_record
from jaxmag.io.tables.layout import Layout, given_system
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.workflows.checkpoints import Checkpoints
from jaxmag.workflows.console import say
from jaxmag.workflows.data_files import READING, data_entries
from jaxmag.workflows.execute import RunOptions, execute
from jaxmag.workflows.models import references
from jaxmag.workflows.output.folder import CHECKPOINT, Folder, claimed, finish
from jaxmag.workflows.output.inputs import input_files, named_inputs
from jaxmag.workflows.reading import Shaping, read_data
from jaxmag.workflows.settings.base import flag
from jaxmag.workflows.settings.commands import FitSettings, TableSettings

Kind = TypeVar("Kind", bound=TableSettings)
# The defaults of these have changed. A resumed run keeps those that it began with.
_KEPT_ON_RESUME = (
    "keep_repeats", "near_surface", "layers", "shortcuts", "prior", "screening", "self_check",
    "checks",
)  # fmt: skip


@dataclass(frozen=True)
class Method:
    """A method with its data. `name` ends the sentence "It has no effect on ...".

    `uses` names the settings that have an effect, beyond those that all the command's methods use.
    """

    name: str
    uses: Set[str]
    data: Observations
    planner: Planner


class Job(Generic[Kind]):
    """`open_job` makes it. Only the first of the `processes` has the `folder`.

    The `holders` are the processes that the data are divided among: all of them, or only this one.
    """

    def __init__(self, settings: Kind, processes: Processes, folder: Folder | None) -> None:
        self._started = time.perf_counter()
        self.settings, self.processes, self._folder = settings, processes, folder
        self.holders = processes
        self._input_files = input_files(settings)
        self._findings: list[Findings] = []
        self._used: Set[str] = set(type(settings).model_fields)
        self._to_store: Observations | list[dict[str, Any]] | None = None
        self.checkpoint = None if settings.out is None else Path(settings.out, CHECKPOINT)
        self.resume = self._checkpoint_to_resume()
        if saved := Checkpoints(self.resume, None, processes).saved():
            unset = set(type(settings).model_fields) - settings.model_fields_set
            kept = {n: saved.identity[n] for n in _KEPT_ON_RESUME if n in unset & {*saved.identity}}
            self.settings = settings.model_copy(update=kept)
        self.check_folder()
        if folder is not None and self.resume is None:
            folder.keep_earlier_checkpoint()

    def note(self, findings: Findings) -> None:
        """Keep them for the verdict and the report."""
        self._findings.append(findings)

    def read(self, shape: Shaping | None = None, *, whole: bool = False) -> Observations:
        """This process's share of the command's tables, or the `whole` of them."""
        self.holders = Processes() if whole else self.processes
        read = read_data(self.settings, self.entries, self.holders, shape)
        self.note(read.findings)
        self._to_store = read.to_store
        self.check_folder()
        return read.data

    @property
    def entries(self) -> list[dict[str, Any]]:
        """For each table, its "file" and any settings of its own."""
        tables = getattr(self.settings, self.settings.argument)
        return data_entries(tables if isinstance(tables, list) else [tables])

    @property
    def local_map(self) -> str | None:
        """The system of the run's --origin, or of the first that a file has."""
        origins = [self.settings.origin, *(entry.get("origin") for entry in self.entries)]
        if (origin := next(filter(None, origins), None)) is None:
            return None
        layout = Layout(origin=origin, reference_radius_km=self.settings.reference_radius)
        return given_system(layout)

    @property
    def given_map(self) -> Any:
        """That system, or else the first --crs that any file is given in, or None."""
        crs: Any = self.settings.crs
        systems = [self.local_map, *crs, *(entry.get("crs") for entry in self.entries)]
        return next(filter(None, systems), None)

    def declare(self, method: str, uses: Set[str]) -> None:
        """Record only these settings and the common ones, and warn of any other that was given."""
        self._used = self.settings.common_settings() | set(uses)
        warnings = [
            f"{flag(name)} has no effect on {method}, and is ignored."
            for name in self.settings.given()
            if name not in self._used
        ]
        self.note(Findings(warnings=warnings))
        # The verdict repeats them, but the run may take hours.
        if warnings and self.settings.progress and self.processes.is_first:
            say("\n".join(f"Warning: {warning}" for warning in warnings))

    def settle(self, chosen: dict[str, Any]) -> None:
        """Fill in settings that were left open."""
        fields = type(self.settings).model_fields
        known = {name: value for name, value in chosen.items() if name in fields}
        self.settings = self.settings.model_copy(update=known)

    def check_folder(self) -> None:
        """Refuse, before any long work, to replace anything by what is to be stored."""
        if self._folder is not None:
            self._folder.check(self._stated()[1], self._input_files)

    def finish(self, fit: AnyResult, **compared: Any) -> AnyResult:
        """The fit with all that its folder needs, written and with its verdict given."""
        record = record_of(fit)
        # What was noted of the reading comes first.
        fit = with_record(fit, notes=[])
        for findings in (*self._findings, Findings(notes=record.notes)):
            fit = with_findings(fit, findings)
        settings, inputs = self._stated()
        fit = with_record(
            fit,
            command=self.settings.command,
            settings=settings,
            inputs=inputs,
            input_files=self._input_files,
            compared=record.compared | compared,
            seconds=time.perf_counter() - self._started,
        )
        if self.processes.is_first:
            finish(fit, self._folder, self.settings.progress)
        return fit

    def _checkpoint_to_resume(self) -> Path | None:
        if not self.settings.resume:
            return None
        if self.checkpoint is None:
            raise InputError("resume needs the folder of the earlier run as out.")
        if self.processes.gather(self.checkpoint.exists())[0]:
            return self.checkpoint
        if self.settings.progress:
            say("There is no checkpoint, so the run starts from the beginning.")
        return None

    def _stated(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings for run.toml, and the objects from memory that it names."""
        used = {name: value for name, value in self.settings.stated().items() if name in self._used}
        if self._to_store is not None:
            used = {name: value for name, value in used.items() if name not in READING}
            used[self.settings.argument] = self._to_store
        return named_inputs(used, self.settings.files)


@contextmanager
def open_job(settings: Kind, processes: Processes) -> Iterator[Job[Kind]]:
    """While it is open, no other run can have its folder."""
    claim: Any = nullcontext()
    if settings.out is not None and processes.is_first:
        claim = claimed(settings.out, settings.overwrite, settings.resume)
    with claim as folder:
        yield Job(settings, processes, folder)


def run_method(
    job: Job[Any], choose: Callable[[Job[Any]], Method], devices: list[Any] | None
) -> Fit:
    """Fit point data by the method that `choose` returns, and finish the job."""
    settings: FitSettings = job.settings
    compared = references(settings.reference, settings.reference_radius)
    method = choose(job)
    job.declare(method.name, method.uses)
    options = RunOptions(
        **settings.picked("holdout", "holdout_by", "samples", "method", "accuracy", "precision"),
        limits=Limits(settings.tolerance, settings.max_iterations, settings.max_cg_steps),
        shortcuts=settings.shortcuts,
        devices=devices,
        pooled=job.holders != job.processes,
        resume=job.resume,
        checkpoint=job.checkpoint,
        progress=settings.progress,
        identity=settings.picked("epoch", "keep_repeats", "shortcuts", "checks"),
    )
    fit = execute(method.planner, method.data, options)
    job.settle(record_of(fit).settings)
    return job.finish(fit._gathered(job.holders), **compared)
