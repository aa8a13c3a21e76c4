"""A crust of tesseroids that explains a field model, from the files that describe the crust."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids import crust as crusts
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.inversion.problem.cost import Cost
from jaxmag.inversion.susceptibility.fit import SusceptibilityFit
from jaxmag.io.grids import read_boundaries, read_grid
from jaxmag.io.models import name_of
from jaxmag.io.stored.model_file import is_model_file, read_model_file
from jaxmag.observations.core_field import CORE_DEGREE, core_part
from jaxmag.observations.data import Observations
from jaxmag.processes import Processes
from jaxmag.workflows.console import say, working
from jaxmag.workflows.job import Job, open_job
from jaxmag.workflows.machine.devices import running_on
from jaxmag.workflows.models import at_epoch, on_planet, parse_band, static_model
from jaxmag.workflows.settings.base import takes
from jaxmag.workflows.settings.commands import SusceptibilitySettings
from jaxmag.workflows.susceptibility import invert_susceptibility

# For the estimate of a run, on two cores: what an iteration takes for each cell and degree.
_SECONDS_PER_DEGREE = 1.3e-8
# And for each cell and point of a table.
_SECONDS_PER_SITE = 4e-8
# Building the cells and compiling.
_PLANNING_SECONDS = 15
# The peak of a run, over its cells.
_BYTES_PER_CELL = 2500
# The order of what the benchmarks' runs take.
_USUAL_ITERATIONS = {"accelerated": 100, "projected-gradient": 5000}
# The default band ends at what the cells resolve, but has at least two crustal degrees.
_LEAST_DEGREE = 17
# And it goes no further than cells of half a degree resolve, since its cost grows with the degree.
_MOST_DEGREE = 359
_PASSED_ON = (
    *("damping", "smoothing", "depth_weighting", "solver", "precision", "tolerance"),
    "max_iterations",
)


@takes(SusceptibilitySettings)
def invert_crust(settings: SusceptibilitySettings) -> SusceptibilityFit:
    """Invert a field for the susceptibility of the crust, as `jaxmag susceptibility` does.

    It builds the cells and the start model from files, and calls `invert_susceptibility`. The
    field may be a model object, a DataFrame, a Dataset or `Observations` too.

    Returns:
        The fit. For a tile, its saved model.nc adds the rest of the globe.

    Example:
        >>> for name, metres in (("top.xyz", -2000), ("moho.xyz", -30_000)):
        ...     np.savetxt(name, [(x, y, metres) for x in (0, 180) for y in (-45, 45)])
        >>> fit = jm.invert_crust(
        ...     "wmmhr", crust=["top.xyz", "moho.xyz"], resolution=6, degrees=(16, 18), epoch=2025
        ... )
        >>> fit.converged
        True
    """
    if isinstance(settings.model, Observations | pd.DataFrame | xr.Dataset):
        settings = settings.model_copy(update={"observations": True})
    with running_on(settings.device) as devices, open_job(settings, Processes()) as job:
        if devices is not None:
            raise InputError("--device: a susceptibility inversion runs on one device.")
        source = "a table" if settings.observations else "a field model"
        job.declare(f"this crust's susceptibility from {source}", _uses(settings))
        given, degrees = _data(job)
        with working("Building the crust", settings.progress) as update:
            crust, start, outside = _crust(settings) if settings.cells is None else _cells(settings)
            if settings.progress:
                say(str(_cost(crust, given, degrees[1], settings)))
                if job.resume is not None:
                    say("Resuming from the checkpoint.")
            fit = invert_susceptibility(
                crust,
                _induced_part(given, settings, degrees),
                start=start,
                degrees=degrees,
                altitude_km=settings.altitude,
                outside=outside,
                upper=settings.upper or np.inf,
                target_rms_nt=settings.target_rms,
                on_iteration=lambda entry: update(
                    f"Iteration {entry['iteration']}: misfit {entry['misfit'] ** 0.5:.4g} nT"
                ),
                holdout=settings.holdout if settings.observations else 0.0,
                holdout_by=settings.holdout_by,
                resume=job.resume,
                checkpoint=job.checkpoint,
                **settings.picked(*_PASSED_ON),
            )
        return job.finish(fit)


def _uses(settings: SusceptibilitySettings) -> set[str]:
    """The settings that have an effect."""
    uses = {"observations", "degrees", "remanence", "upper", "target_rms", *_PASSED_ON}
    uses |= settings.table_settings() if settings.observations else set()
    # Point data have their own heights. There the altitude only scales the damped solver's steps.
    uses |= {"altitude"} if settings.damping or not settings.observations else set()
    if settings.cells is not None:
        return uses | {"cells", "outside"} | (set() if settings.degrees else {"resolution"})
    uses |= {"crust", "resolution", "core", "epoch", "window", "start"}
    if settings.start is None:
        return uses | {"oceans"}
    return uses if is_model_file(settings.start) else uses | {"start_kind"}


def _cost(crust: Tesseroids, data: Any, degree: int, settings: SusceptibilitySettings) -> Cost:
    iterations = min(settings.max_iterations, _USUAL_ITERATIONS[settings.solver])
    seconds = _SECONDS_PER_DEGREE * crust.size * degree
    if isinstance(data, Observations):
        seconds += _SECONDS_PER_SITE * crust.size * data.sites.size
    remedy = "a larger --resolution, a --window, or a field model in place of --observations"
    return Cost(_PLANNING_SECONDS + iterations * seconds, _BYTES_PER_CELL * crust.size, remedy)


def _cells(settings: SusceptibilitySettings) -> tuple[Tesseroids, Array, Model | None]:
    start = read_model_file(str(settings.cells))
    if not isinstance(start.basis, Tesseroids):
        raise InputError(f"{settings.cells} is no tesseroid model.")
    outside = None if settings.outside is None else read_model_file(settings.outside)
    return start.basis, start.parameters, outside


def _crust(settings: SusceptibilitySettings) -> tuple[Tesseroids, Array, Model | None]:
    """The cells, their start model and, for a tile, the rest of the globe."""
    paths: Any = settings.crust
    if not paths:
        raise InputError("--crust is missing.")
    if settings.outside is not None:
        raise InputError("--outside goes with --cells. With --crust, a tile needs --window.")
    core = on_planet(settings.core, settings.reference_radius)
    inducing: Any = core_part(at_epoch(core, name_of(settings.core), settings.epoch).to_gauss())
    crust = crusts.build_crust(
        read_boundaries(*paths),
        inducing,
        resolution=settings.resolution,
        window=_window(settings),
        body=Body.sphere(settings.reference_radius),
    )
    if settings.start is not None and is_model_file(settings.start):
        earlier = read_model_file(settings.start)
        start = crusts.start_from_grid(crust, crusts.integrated_susceptibility(earlier))
        return crust, start, None if settings.window is None else crusts.outside_of(earlier, crust)
    if settings.window is not None:
        raise InputError("--window needs the model.nc of a global run as --start.")
    if settings.start is None:
        oceans = read_grid(settings.oceans) if settings.oceans else None
        return crust, crusts.start_from_means(crust, oceans), None
    is_xyz = ".xyz" in Path(str(settings.start).lower()).suffixes
    is_integrated = settings.start_kind == "integrated" or not (settings.start_kind or is_xyz)
    grid = read_grid(settings.start)
    return crust, crusts.start_from_grid(crust, grid, integrated=is_integrated), None


def _window(settings: SusceptibilitySettings) -> tuple[float, float, float, float]:
    if settings.window is None:
        return crusts.GLOBE
    try:
        west, east, south, north = map(float, str(settings.window).split(":"))
    except ValueError:
        raise InputError(f"--window needs W:E:S:N in degrees, not {settings.window!r}.") from None
    if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360):
        raise InputError(f"--window {settings.window} is not W:E:S:N on the globe.")
    return west, east, south, north


def _data(
    job: Job[SusceptibilitySettings],
) -> tuple[GaussCoefficients | Observations, tuple[int, int]]:
    """What is to be explained, and the band. The job learns both."""
    settings = job.settings
    resolved = min(max(round(180 / settings.resolution) - 1, _LEAST_DEGREE), _MOST_DEGREE)
    lowest, highest = parse_band(settings.degrees or (CORE_DEGREE + 1, resolved))
    data: GaussCoefficients | Observations
    if settings.observations:
        data = job.read()
    else:
        data, highest = _coefficients(settings, lowest, highest)
        if not isinstance(settings.model, str):
            job.settle({"model": data})
    job.settle({"degrees": f"{lowest}:{highest}"})
    job.check_folder()
    return data, (lowest, highest)


def _coefficients(
    settings: SusceptibilitySettings, lowest: int, highest: int
) -> tuple[GaussCoefficients, int]:
    """The field model, and the band's highest degree for it."""
    source: Any = settings.model
    data = at_epoch(on_planet(source, settings.reference_radius), name_of(source), None).to_gauss()
    highest = highest if settings.degrees else min(highest, data.degree)
    if not data.band(lowest, max(lowest, highest)).coefficients.any():
        raise InputError(f"{name_of(source)} has no power in degrees {lowest} to {highest}.")
    return data, highest


def _induced_part(
    data: GaussCoefficients | Observations, settings: SusceptibilitySettings, band: tuple[int, int]
) -> GaussCoefficients | Observations:
    if settings.remanence is None:
        return data
    remanent = static_model(settings.remanence)
    if isinstance(data, GaussCoefficients):
        degree = min(band[1], data.degree)
        return data.to_gauss(degree) - remanent.to_gauss(degree)
    longest = data.predicted(remanent.to_gauss(band[0] - 1)) if band[0] > 1 else 0
    return data.updated(values=data.values - (data.predicted(remanent) - longest))
