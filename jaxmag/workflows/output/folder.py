"""The output folder of an inversion."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.record import Record
from jaxmag.inversion.result import Result
from jaxmag.io.coefficients.shc import write_shc
from jaxmag.io.files import PathLike, check_target, write_text
from jaxmag.io.observations import write_observations
from jaxmag.io.stored.checkpoint import write_checkpoint
from jaxmag.io.stored.model_file import write_model
from jaxmag.observations.data import Observations
from jaxmag.workflows.console import say
from jaxmag.workflows.output.results import record_of, results_of, whole_model
from jaxmag.workflows.settings.base import FORMAT_VERSION

RESULTS = ("model.nc", "model.shc", "summary.json", "run.toml", "report.html")
CHECKPOINT = "checkpoint.nc"
_WRITERS: dict[type, Any] = {
    Observations: write_observations, Model: write_model, GaussCoefficients: write_shc
}  # fmt: skip
_CORE_REMARK = (
    "# The stored observations do not hold the core model of their scalar anomalies.\n"
    "# To repeat the run, core and epoch must name the one that was used.\n"
)


def check_folder(
    folder: PathLike, overwrite: bool, resume: bool = False, inputs: Iterable[str] = ()
) -> None:
    """Refuse, before any long work, to lose an earlier result or an unfinished run.

    `inputs` are the names under which objects from memory are to be stored.
    """
    is_unfinished = Path(folder, CHECKPOINT).exists()
    if is_unfinished and not (resume or overwrite):
        raise InputError(
            f"{folder} holds an unfinished run. Use --resume, or --overwrite to start again."
        )
    for name in (*RESULTS, *inputs):
        check_target(Path(folder, name), overwrite or is_unfinished)


def named_inputs(
    settings: dict[str, Any], files: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings with a file name in place of each object that can be stored, and the objects."""
    named, inputs = dict(settings), {}
    for key in files:
        if type(value := settings.get(key)) in _WRITERS:
            stem = (
                "observations" if isinstance(value, Observations) else key.replace("model", "field")
            )
            name = stem + (".shc" if isinstance(value, GaussCoefficients) else ".nc")
            named[key], inputs[name] = [name] if key == "data" else name, value
    if isinstance(named.get("data"), list):
        named["data"] = [*named["data"]]
        for index, entry in enumerate(named["data"]):
            if isinstance(entry, dict) and isinstance(entry.get("file"), Observations):
                inputs[name := f"observations_{index + 1}.nc"] = entry["file"]
                named["data"][index] = entry | {"file": name}
    return named, inputs


def save(fit: Result, folder: PathLike, *, overwrite: bool) -> None:
    """Write the folder, unless that would lose something."""
    check_folder(folder, overwrite, inputs=record_of(fit).inputs)
    _write(fit, Path(folder))


def finish(fit: Any, folder: PathLike | None, is_shown: bool) -> None:
    """End a workflow, whose folder was checked at the start: write it, and give the verdict."""
    verdict = fit.verdict() if folder is None else _write(fit, Path(folder))
    if is_shown:
        say("\n".join([*verdict, *(f"Warning: {warning}" for warning in fit.warnings)]))
        if folder is not None:
            say(f"Results are in {folder}; open {Path(folder, 'report.html')}.")


def _write(fit: Any, folder: Path) -> list[str]:
    """The model goes first and the checkpoint last, so that a failure in between loses nothing.

    It returns the report's verdict.
    """
    record = record_of(fit)
    write_model(folder / "model.nc", whole_model(fit), overwrite=True)
    # What an earlier run left must not pass for part of this one.
    for name in RESULTS[1:]:
        (folder / name).unlink(missing_ok=True)
    write_text(folder / "run.toml", _run_toml(record), overwrite=True)
    for name, value in record.inputs.items():
        _WRITERS[type(value)](folder / name, value, overwrite=True)
    results = results_of(fit)
    if results.gauss is not None:
        comment = f"jaxmag {record.command}"
        write_shc(folder / "model.shc", results.gauss, comment=comment, overwrite=True)
    summary = json.dumps(results.summary, indent=1)
    write_text(folder / "summary.json", summary + "\n", overwrite=True)
    page = results.page()
    write_text(folder / "report.html", page.html(), overwrite=True)
    if fit.converged or getattr(fit, "progress", None) is None:
        (folder / CHECKPOINT).unlink(missing_ok=True)
    else:
        write_checkpoint(folder / CHECKPOINT, fit.progress)
    return page.verdict


def _run_toml(record: Record) -> str:
    text = tomli_w.dumps(
        {"format_version": FORMAT_VERSION, "command": record.command, **record.stated()}
    )
    has_scalars = any(
        getattr(v, "core_direction", None) is not None for v in record.inputs.values()
    )
    return _CORE_REMARK * has_scalars + text
