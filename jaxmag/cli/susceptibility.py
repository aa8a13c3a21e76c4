"""jaxmag susceptibility: a crust of tesseroids that explains a field model."""

import time
from pathlib import Path
from typing import Any, ClassVar, Literal

from jaxmag.cli.console import working
from jaxmag.cli.options import parse_band, static_model
from jaxmag.cli.results import check_folder, write_results
from jaxmag.cli.settings import Settings, setting
from jaxmag.errors import InputError


class SusceptibilitySettings(Settings):
    """The settings of jaxmag susceptibility."""

    command: ClassVar[str] = "susceptibility"
    argument: ClassVar[str] = "model"
    files: ClassVar[tuple[str, ...]] = ("model", "crust", "start", "oceans", "core", "remanence")

    model: str = setting(..., "The field to explain: a model, or with --observations a table.")
    crust: list[str] = setting(
        ..., "crust1.bnds, or one grid of heights for each boundary from the top down."
    )
    start: str | None = setting(
        None, "A grid or an earlier model.nc; else continent and ocean means."
    )
    start_kind: Literal["integrated", "susceptibility"] | None = setting(
        None, "What the start grid holds; else susceptibility for .xyz, and SI km for all others."
    )
    oceans: str | None = setting(
        None, "A grid that is NaN off oceanic crust; else thin crust is oceanic."
    )
    resolution: float = setting(2.0, "The cells' size in degrees.", ge=0.01, le=90)
    degrees: str | None = setting(
        None, "The band A:B; else from 16 to what cells and model resolve."
    )
    altitude: float = setting(400.0, "In km, of the misfit.", ge=0, le=5000)
    core: str = setting("igrf", "The inducing field.")
    epoch: float | None = setting(None, "The inducing field's decimal year.")
    remanence: str | None = setting(
        None, "A model, or a magnetic-tesseroids file, to subtract first."
    )
    window: str | None = setting(
        None, "W:E:S:N of a tile to refine; --start is then the global model.nc."
    )
    observations: bool = setting(False, "MODEL is a table of point data.")
    upper: float | None = setting(None, "The largest susceptibility, in SI.", gt=0)
    damping: float = setting(0.0, "nT for each SI of rms change from the start model.", ge=0)
    smoothing: float = setting(0.0, "nT for each SI of rms step between neighbours.", ge=0)
    depth_weighting: float = setting(
        0.0, "Favour deeper layers by this power of depth.", ge=0, le=6
    )
    solver: Literal["accelerated", "projected-gradient"] = setting(
        "accelerated", "The second is the paper's."
    )
    precision: Literal["float64", "float32"] = setting("float64", "Of the solver.")
    target_rms: float | None = setting(
        None, "Stop at this misfit in nT; else 1% of the data.", ge=0
    )
    tolerance: float = setting(1e-7, "Also stop at this relative step.", gt=0, lt=1)
    max_iterations: int = setting(10_000, "The most iterations.", ge=1)
    device: str | None = setting(None, "cpu, gpu or gpu:N; else the first that JAX finds.")


def run(settings: SusceptibilitySettings, out: Path, overwrite: bool) -> None:
    """Invert a field model for the susceptibility of the crust, over the globe or in a tile."""
    import numpy as np

    from jaxmag.bases.model import Model
    from jaxmag.cli.runtime import configure
    from jaxmag.inversion.susceptibility import invert_susceptibility

    started = time.perf_counter()
    check_folder(out, overwrite)
    if configure(settings.device) is not None:
        raise InputError("--device: a susceptibility inversion runs on one device.")
    with working("Building the crust") as update:
        crust, start, outside = _crust(settings)
        data, degrees = _data(settings)
        fit = invert_susceptibility(
            crust,
            data,
            start=start,
            degrees=degrees,
            altitude_km=settings.altitude,
            outside=outside,
            upper=settings.upper or np.inf,
            target_rms_nt=settings.target_rms,
            on_iteration=lambda at: update(
                f"Iteration {at['iteration']}: misfit {at['misfit'] ** 0.5:.4g} nT"
            ),
            **settings.model_dump(
                include={
                    "damping",
                    "smoothing",
                    "depth_weighting",
                    "solver",
                    "precision",
                    "tolerance",
                    "max_iterations",
                }
            ),
        )
    model = fit.model
    if outside is not None:
        model = Model(crust.joined(outside.basis), np.append(model.parameters, outside.parameters))
    gauss = model.to_gauss(degrees[1])
    settings = settings.model_copy(update={"degrees": f"{degrees[0]}:{degrees[1]}"})
    warnings = (
        []
        if fit.converged
        else ["Not converged. Raise --max-iterations or --target-rms, or add --damping."]
    )
    names = ("converged", "iterations", "rms_nt", "data_rms_nt", "start_rms_nt")
    summary = {
        **{name: getattr(fit, name) for name in names},
        "warnings": warnings,
        "cells": crust.size,
        "least_susceptibility": float(fit.model.parameters.min()),
        "largest_susceptibility": float(fit.model.parameters.max()),
        "seconds": time.perf_counter() - started,
        "history": fit.history,
    }

    def report() -> Any:
        from jaxmag.report.susceptibility_report import susceptibility_report

        band = None if settings.observations else data
        return susceptibility_report(fit, start, band, gauss, degrees, settings.used(), warnings)

    write_results(out, settings, model, gauss, summary, report)


def _crust(settings: SusceptibilitySettings) -> tuple[Any, Any, Any]:
    """The cells, their start model and, for a tile, the rest of the globe."""
    from jaxmag.bases import crust as crusts
    from jaxmag.io.grids import read_boundaries, read_grid
    from jaxmag.io.model_file import is_model_file, read_model_file
    from jaxmag.observations.core_field import core_part

    window: Any = crusts.GLOBE
    if settings.window is not None:
        try:
            west, east, south, north = window = tuple(map(float, settings.window.split(":")))
        except ValueError:
            raise InputError(
                f"--window needs W:E:S:N in degrees, not {settings.window!r}."
            ) from None
        if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360):
            raise InputError(f"--window {settings.window} is not W:E:S:N on the globe.")
    inducing: Any = core_part(static_model(settings.core, epoch=settings.epoch).to_gauss())
    crust = crusts.build_crust(
        read_boundaries(*settings.crust), inducing, resolution=settings.resolution, window=window
    )
    if settings.start is not None and is_model_file(settings.start):
        earlier = read_model_file(settings.start)
        start = crusts.start_from_grid(crust, crusts.integrated_susceptibility(earlier))
        return crust, start, None if settings.window is None else crusts.outside_of(earlier, crust)
    if settings.window is not None:
        raise InputError("--window needs the model.nc of a global run as --start.")
    if settings.start is None:
        return (
            crust,
            crusts.start_from_means(crust, read_grid(settings.oceans) if settings.oceans else None),
            None,
        )
    kind = settings.start_kind or (
        "susceptibility" if ".xyz" in Path(settings.start.lower()).suffixes else "integrated"
    )
    return (
        crust,
        crusts.start_from_grid(crust, read_grid(settings.start), integrated=kind == "integrated"),
        None,
    )


def _data(settings: SusceptibilitySettings) -> tuple[Any, tuple[int, int]]:
    """What is to be explained, less the remanent field, and the band."""
    from jaxmag.io.observations import read_observations

    lowest, highest = parse_band(
        settings.degrees or f"16:{min(max(round(180 / settings.resolution) - 1, 17), 359)}"
    )
    data: Any
    if settings.observations:
        data = read_observations(settings.model, core=settings.core, epoch=settings.epoch)
    else:
        data = static_model(settings.model).to_gauss()
        highest = highest if settings.degrees else min(highest, data.degree)
        if not data.band(lowest, max(lowest, highest)).coefficients.any():
            raise InputError(f"{settings.model} has no power in degrees {lowest} to {highest}.")
    if settings.remanence is None:
        return data, (lowest, highest)
    remanent = static_model(settings.remanence)
    if not settings.observations:
        return data.to_gauss(min(highest, data.degree)) - remanent.to_gauss(
            min(highest, data.degree)
        ), (lowest, highest)
    field = data.predicted(remanent) - (
        data.predicted(remanent.to_gauss(lowest - 1)) if lowest > 1 else 0
    )
    return data.updated(values=data.values - field), (lowest, highest)
