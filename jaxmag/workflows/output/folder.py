"""The output folder of an inversion, which one run holds at a time and replaces whole.

The new files are all written into a hidden folder first. Renaming that folder commits them, and
they are then moved into place. If the process dies while moving, the next claim finishes the move.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import filelock

from jaxmag.errors import InputError
from jaxmag.inversion.result import record_of
from jaxmag.io.coefficients.shc import write_shc
from jaxmag.io.files import PathLike, check_target, write_text, written_whole
from jaxmag.io.stored.checkpoint import write_checkpoint
from jaxmag.io.stored.model_file import write_model
from jaxmag.io.termination import cleaned_up
from jaxmag.workflows.console import say
from jaxmag.workflows.output.inputs import WRITERS, is_edited, run_toml

RESULTS = ("model.nc", "model.shc", "summary.json", "run.toml", "report.html")
CHECKPOINT = "checkpoint.nc"
# That of a result which did not converge, while the run that overwrites it keeps its own.
_EARLIER_CHECKPOINT = "checkpoint-earlier.nc"
_REPLACED = (*RESULTS, CHECKPOINT, _EARLIER_CHECKPOINT)
_LOCK = ".jaxmag-lock"
_BEING_WRITTEN = ".partial-result"
_COMMITTED = ".whole-result"
# In the committed folder: the names of the earlier result's files that the new one lacks.
_STALE = ".stale"


@dataclass(frozen=True)
class Folder:
    """A folder that this run holds. `claimed` makes it."""

    path: Path
    may_replace: bool

    def check(self, stored: Iterable[str], input_files: Iterable[str]) -> None:
        """Refuse to lose an earlier result or an input. `stored` are further names to write."""
        input_files = list(input_files)
        for name in (*RESULTS, *stored):
            check_target(self.path / name, self.may_replace, input_files)
        for name in (CHECKPOINT, _EARLIER_CHECKPOINT):
            check_target(self.path / name, True, input_files)

    def keep_earlier_checkpoint(self) -> None:
        """Before a new run writes its first one, so that the earlier result stays whole."""
        present, earlier = self.path / CHECKPOINT, self.path / _EARLIER_CHECKPOINT
        if present.exists() and (self.path / "model.nc").exists() and not earlier.exists():
            with written_whole(earlier, overwrite=False) as partial:
                shutil.copyfile(present, partial)

    def write(self, fit: Any) -> list[str]:
        """Replace any earlier result by this fit's, and return the report's verdict."""
        record = record_of(fit)
        self.check(record.inputs, record.input_files)
        try:
            verdict = self._write_hidden(fit)
        except Exception:
            # A failed figure should not cost the model, if there is no result to keep whole.
            if not any((self.path / name).exists() for name in RESULTS):
                with suppress(OSError):
                    write_model(self.path / "model.nc", fit.model)
                    write_text(self.path / "run.toml", run_toml(record), overwrite=False)
            raise
        self._keep_edited_settings()
        (self.path / _BEING_WRITTEN).rename(self.path / _COMMITTED)
        _tidy(self.path)
        return verdict

    def _keep_edited_settings(self) -> None:
        if (present := self.path / "run.toml").exists() and is_edited(present):
            names = (self.path / f"run-edited-{number}.toml" for number in count(1))
            shutil.copy2(present, next(name for name in names if not name.exists()))

    def _write_hidden(self, fit: Any) -> list[str]:
        record, new = record_of(fit), self.path / _BEING_WRITTEN
        results = record.outputs.results(fit)
        write_model(new / "model.nc", results.model)
        write_text(new / "run.toml", run_toml(record), overwrite=False)
        for name, value in record.inputs.items():
            WRITERS[type(value)](new / name, value)
        if results.gauss is not None:
            write_shc(new / "model.shc", results.gauss, comment=f"jaxmag {record.command}")
        summary = json.dumps(results.summary, indent=1)
        write_text(new / "summary.json", summary + "\n", overwrite=False)
        page = results.page()
        write_text(new / "report.html", page.html(), overwrite=False)
        if not fit.converged and fit.progress is not None:
            write_checkpoint(new / CHECKPOINT, fit.progress)
        stale = [name for name in _REPLACED if not (new / name).exists()]
        write_text(new / _STALE, " ".join(stale), overwrite=False)
        return page.verdict


@contextmanager
def claimed(path: PathLike, overwrite: bool, resume: bool = False) -> Iterator[Folder]:
    """Hold the folder against other runs. One that stays empty is not left behind."""
    folder = Path(path)
    check_target(folder / CHECKPOINT, overwrite=True)
    made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    # The system frees this lock when its process dies, however that happens.
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another run. Wait for it to end, or choose another --out."
        ) from None
    except NotImplementedError:
        say(f"Note: {folder} cannot be locked on its file system, so start no other run in it.")

    def leave() -> None:
        _tidy(folder)
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for parent in made:
                parent.rmdir()

    with cleaned_up(leave):
        _tidy(folder)
        is_unfinished = (folder / CHECKPOINT).exists()
        if is_unfinished and not (resume or overwrite):
            raise InputError(
                f"{folder} holds an unfinished run. Use --resume, or --overwrite to start again."
            )
        yield Folder(folder, may_replace=overwrite or is_unfinished)


def finish(fit: Any, folder: Folder | None, is_shown: bool) -> None:
    """End a workflow: write its folder, if it has one, and give the verdict."""
    verdict = fit.verdict() if folder is None else folder.write(fit)
    if is_shown:
        say("\n".join([*verdict, *(f"Warning: {warning}" for warning in fit.warnings)]))
        if folder is not None:
            say(f"Results are in {folder.path}; open {folder.path / 'report.html'}.")


def _tidy(folder: Path) -> None:
    """Move a committed result into place, and drop one that was never finished."""
    if (committed := folder / _COMMITTED).is_dir():
        for file in sorted(committed.glob("[!.]*")):
            os.replace(file, folder / file.name)
        # What an earlier run left must not pass for part of this one.
        stale = (committed / _STALE).read_text().split() if (committed / _STALE).exists() else []
        for name in set(_REPLACED).intersection(stale):
            (folder / name).unlink(missing_ok=True)
        shutil.rmtree(committed)
    shutil.rmtree(folder / _BEING_WRITTEN, ignore_errors=True)
