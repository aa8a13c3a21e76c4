"""What the commands that fit point observations share: settings, reading, progress, checkpoints."""

import math
import time
from pathlib import Path
from typing import Any, ClassVar, Literal

from jaxmag.cli.console import say, working
from jaxmag.cli.options import TABLE_HELP
from jaxmag.cli.results import CHECKPOINT
from jaxmag.cli.settings import Settings, setting
from jaxmag.errors import InputError


class FitSettings(Settings):
    """The data, the misfit and the solver."""

    argument: ClassVar[str] = "data"

    data: list[str] = setting(..., "Tables of crustal-field data: CSV or netCDF.")
    sigma: list[float] = setting([], "In nT, for data without one: once, or once for each file.")
    core: str = setting("igrf", "The core model that scalar anomalies are projected on, or none.")
    epoch: float | None = setting(None, "The core model's decimal year; else each record's time.")
    columns: str | None = setting(None, TABLE_HELP["columns"])
    missing: list[float] = setting([], TABLE_HELP["missing"])
    frame: Literal["geodetic", "geocentric"] | None = setting(None, TABLE_HELP["frame"])
    date_order: Literal["dmy", "mdy"] | None = setting(None, TABLE_HELP["date_order"])
    reference_radius: float = setting(
        6371.2, "In km. Any other than the Earth's is a sphere.", gt=0
    )
    reject_above: float | None = setting(None, "Leave out data larger than this, in nT.", gt=0)
    misfit: Literal["huber", "tukey", "squares"] = setting("huber", "The misfit.")
    threshold: float | None = setting(None, "In sigmas: 1.5 for huber, 4.5 for tukey.", gt=0)
    method: Literal["auto", "fast", "direct", "dense"] = setting(
        "auto", "How to apply the operator."
    )
    accuracy: float = setting(1e-4, "The fast operator's relative error.", ge=1e-10, le=0.1)
    precision: Literal["float64", "float32"] = setting("float64", "Of the solver.")
    tolerance: float = setting(1e-3, "Stop at this relative change of the model.", gt=0, lt=1)
    max_iterations: int = setting(60, "For each stage.", ge=1)
    max_cg_steps: int = setting(200, "For each iteration.", ge=1)
    reference: str | None = setting(None, "A model to compare with in the report.")
    device: str | None = setting(
        None, "cpu, gpu or gpu:N. gpu:0,1 or all shards the data over several."
    )

    @property
    def is_earth(self) -> bool:
        return self.reference_radius == 6371.2


def read_data(settings: FitSettings, team: Any) -> tuple[Any, list[str]]:
    """This process's share of the observations, and notes on them all for the report."""
    import numpy as np

    from jaxmag.cli.runtime import configure
    from jaxmag.io.columns import Layout
    from jaxmag.io.models import as_core
    from jaxmag.io.observations import read_observations
    from jaxmag.observations.core_field import holds_core_field

    configure(settings.device)
    layout = Layout(
        columns=settings.columns,
        missing=tuple(settings.missing),
        frame=settings.frame,
        date_order=settings.date_order,
        reference_radius_km=settings.reference_radius,
    )
    has_core = settings.core != "none" and (settings.is_earth or settings.core != "igrf")
    sigma: Any = settings.sigma[0] if len(settings.sigma) == 1 else settings.sigma or None
    with working("Reading the data"):
        core = as_core(settings.core) if has_core else None
        data = read_observations(
            settings.data,
            core=core,
            epoch=settings.epoch,
            sigma=sigma,
            layout=layout,
            share=(team.index, team.size),
        )
    if settings.is_earth and (platform := holds_core_field(data)) is not None:
        raise InputError(
            f"{platform or ', '.join(settings.data)}: the data seem to hold the core field still: "
            "they are thousands of nT. Subtract it with jaxmag prepare."
        )
    notes = []
    if any(name.startswith("simulated") for name in data.platform_names):
        notes.append("The data are simulated.")
    if settings.reject_above is not None:
        keep = np.abs(data.values) <= settings.reject_above
        rejected = team.total(np.sum(~keep))
        notes.append(f"{rejected:,} data larger than {settings.reject_above:g} nT were left out.")
        data = data if keep.all() else data.select(keep)
    if team.total(np.isnan(data.sigma).sum()):
        notes.append("Missing sigmas were estimated from the residuals, by data type and latitude.")
    return data, notes


def fit_with_checkpoints(
    settings: FitSettings,
    basis: Any,
    data: Any,
    folder: Path,
    resume: bool,
    team: Any,
    **options: Any,
) -> Any:
    """Invert, with progress on stderr and a checkpoint after every iteration.

    The first process alone reads and writes the folder.
    """
    from jaxmag.cli.runtime import configure
    from jaxmag.inversion.invert import invert
    from jaxmag.io.checkpoint import fingerprint, read_checkpoint, write_checkpoint
    from jaxmag.solvers.misfits import Huber, Squares, Tukey

    # Files may move and the report may change without changing the model.
    decisive = settings.model_dump(exclude={"data", "reference", "device", "degree"})
    decisive["the number of processes"] = team.size
    path, digest, progress = folder / CHECKPOINT, " ".join(team.gather(fingerprint(data))), None
    if resume and team.is_first and path.exists():
        progress = read_checkpoint(path, decisive, digest)
    progress, size = team.gather(progress)[0], team.total(data.size)
    if progress is not None:
        say(f"Resuming after iteration {len(progress.history)}.")
    elif resume:
        say("There is no checkpoint, so the run starts from the beginning.")
    robust: Any = Tukey if settings.misfit == "tukey" else Huber
    threshold = [] if settings.threshold is None else [settings.threshold]

    with working(
        f"Planning and compiling for {size:,} data and {basis.size:,} parameters"
    ) as update:

        def on_iteration(progress: Any) -> None:
            if not team.is_first:
                return
            write_checkpoint(path, progress, decisive, digest)
            last = progress.history[-1]
            done = math.log(min(max(last["change"], settings.tolerance), 1)) / math.log(
                settings.tolerance
            )
            update(
                f"Iteration {len(progress.history)} ({last['stage']}): misfit "
                f"{last['misfit'] / size:.4f} a datum, change {last['change']:.1e}, "
                f"strength {last['strength']:.4g}",
                done,
            )

        return invert(
            basis,
            data,
            misfit=Squares() if settings.misfit == "squares" else robust(*threshold),
            **settings.model_dump(
                include={
                    "method",
                    "accuracy",
                    "precision",
                    "tolerance",
                    "max_iterations",
                    "max_cg_steps",
                }
            ),
            devices=configure(settings.device),
            on_iteration=on_iteration,
            resume=progress,
            **options,
        )


def summarise(fit: Any, notes: list[str], started: float) -> dict[str, Any]:
    """The content of summary.json."""
    from jaxmag.inversion.misfit_table import misfit_table

    names = (
        "converged",
        "warnings",
        "method",
        "rms_nt",
        "normalised_rms",
        "strength",
        "strength_note",
        "omega",
    )
    return {
        **{name: getattr(fit, name) for name in names},
        "notes": notes,
        "data": fit.data.size,
        "parameters": fit.model.basis.size,
        "iterations": len(fit.history),
        "seconds": time.perf_counter() - started,
        "misfit_table": misfit_table(fit).to_dict("records"),
        "history": fit.history,
    }
