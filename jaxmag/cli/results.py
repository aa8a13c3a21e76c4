"""The output folder of an inversion."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmag import __version__
from jaxmag.cli.console import say
from jaxmag.cli.settings import Settings, json_ready
from jaxmag.errors import InputError
from jaxmag.io.files import check_target, write_text

RESULTS = ("model.nc", "model.shc", "summary.json", "run.toml", "report.html")
CHECKPOINT = "checkpoint.nc"


def check_folder(folder: Path, overwrite: bool, resume: bool = False) -> None:
    """Refuse, before any long work, to lose an earlier result or an unfinished run."""
    is_unfinished = (folder / CHECKPOINT).exists()
    if is_unfinished and not (resume or overwrite):
        raise InputError(
            f"{folder} holds an unfinished run. Use --resume, or --overwrite to start again."
        )
    for name in RESULTS:
        check_target(folder / name, overwrite or is_unfinished)


def write_results(
    folder: Path,
    settings: Settings,
    model: Any,
    gauss: Any,
    summary: dict[str, Any],
    report: Callable[[], Any],
) -> None:
    """The model goes first and the checkpoint last, so that a failure in between loses nothing."""
    from jaxmag.io.model_file import write_model
    from jaxmag.io.shc import write_shc

    write_model(folder / "model.nc", model, overwrite=True)
    # What an earlier run left must not pass for part of this one.
    for name in ("model.shc", "summary.json", "report.html"):
        (folder / name).unlink(missing_ok=True)
    if gauss is not None:
        write_shc(folder / "model.shc", gauss, comment=f"jaxmag {settings.command}", overwrite=True)
    write_text(folder / "run.toml", settings.toml(), overwrite=True)
    summary = json_ready({"jaxmag_version": __version__, **summary})
    write_text(folder / "summary.json", json.dumps(summary, indent=1) + "\n", overwrite=True)
    page = report()
    write_text(folder / "report.html", page.html(), overwrite=True)
    (folder / CHECKPOINT).unlink(missing_ok=True)
    say("\n".join([*page.verdict, *(f"Warning: {warning}" for warning in page.warnings)]))
    say(f"Results are in {folder}; open {folder / 'report.html'}.")
