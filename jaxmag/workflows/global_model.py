"""A global model from satellite data, with presets and an automatic grid."""

import math
from pathlib import Path
from typing import Any

import jax

from jaxmag.bases.basis import Basis
from jaxmag.bases.monopoles.basis import Monopoles, default_depth_km
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.inversion.fit import Fit
from jaxmag.io.models import name_of
from jaxmag.io.stored.model_file import read_model_file
from jaxmag.observations.core_field import CORE_DEGREE
from jaxmag.observations.data import Observations
from jaxmag.observations.polar_gap import HIGHEST_DEGREE, polar_gap_data
from jaxmag.processes import Processes
from jaxmag.solvers.penalties import Entropy, Penalty, Quadratic, SurfaceL1, SurfaceL2
from jaxmag.workflows.fitting import Fitting, body_of
from jaxmag.workflows.machine.cluster import cluster
from jaxmag.workflows.machine.devices import running_on
from jaxmag.workflows.models import at_epoch, in_band, on_planet, references
from jaxmag.workflows.output.folder import finish
from jaxmag.workflows.settings.base import takes
from jaxmag.workflows.settings.commands import GlobalSettings

_LEVELS = {30 * 4**level + 2: level for level in range(9)}
_DATA_PER_SOURCE, _FEWEST_SOURCES, _MOST_SOURCES = 10, 200, 35_000


@takes(GlobalSettings)
def invert_global(settings: GlobalSettings) -> Fit:
    """Invert data for a global model, as `jaxmag invert` does.

    Data may also be DataFrames, Datasets or `Observations`, and models may be objects. With
    `out`, a checkpoint is kept there and the results are saved. Data of the Earth that still
    hold the core field are refused. With `coordinator`, a process exits if another one dies.

    Returns:
        The fit. `fit.save(folder)` writes the same folder as `out`.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert_global(data, preset="kother", sources=482, strength="auto")
        >>> fit.converged, fit.model.basis.size
        (True, 482)
    """
    joined = cluster(settings.coordinator, settings.process, settings.device)
    with joined, running_on(settings.device) as devices:
        processes = Processes.all_known() if jax.process_count() > 1 else Processes()
        fitting = Fitting(settings, processes, devices)
        compared = references(settings.reference, settings.reference_radius)
        if settings.basis == "harmonics":
            # Its prior needs modules of SciPy that are slow to load.
            from jaxmag.workflows.planners.joint import solve_joint

            fit = solve_joint(fitting, settings)
        else:
            fit = _solve_for_sources(fitting, settings)
        fit = fitting.recorded(fit, compared)
        if processes.is_first:
            finish(fit, settings.out, settings.progress)
    return fit


def _solve_for_sources(fitting: Fitting, settings: GlobalSettings) -> Fit:
    for name in ("lowest_degree", "trust", "grid_values"):
        if getattr(settings, name) not in (None, "auto"):
            raise InputError(f"--{name.replace('_', '-')} needs --basis harmonics.")
    penalty, data = _penalty(settings), fitting.read()
    if settings.polar_gap is not None and fitting.processes.is_first:
        data = Observations.concatenate([data, _polar_gap(settings, fitting.notes)])
    basis, chosen = _basis(settings, fitting.processes.total(data.size))
    return fitting.solve(basis, data, penalty, chosen, settings.area_weights)


def _polar_gap(settings: GlobalSettings, notes: list[str]) -> Observations:
    assert settings.polar_gap is not None
    name, radius_km = name_of(settings.polar_gap), settings.reference_radius
    band = (CORE_DEGREE + 1 if is_earth(radius_km) else 1, HIGHEST_DEGREE)
    model = at_epoch(in_band(on_planet(settings.polar_gap, radius_km), name, band), name, None)
    filling = polar_gap_data(model.to_gauss())
    notes.append(f"{filling.size:,} synthetic data from {Path(name).name} fill the polar gaps.")
    return filling


def _basis(settings: GlobalSettings, data: int) -> tuple[Basis, dict[str, Any]]:
    """The basis, and the settings that shaped it with their gaps filled in."""
    if settings.basis_file is not None:
        basis = read_model_file(settings.basis_file).basis
        return basis, {"reference_radius": basis.body.reference_radius_km}
    body = body_of(settings, settings.surface == "ellipsoid")
    count = settings.sources or min(max(data // _DATA_PER_SOURCE, _FEWEST_SOURCES), _MOST_SOURCES)
    if settings.grid == "icosahedral":
        count = settings.sources or min(_LEVELS, key=lambda size: abs(math.log(size / count)))
        if count not in _LEVELS:
            sizes = ", ".join(f"{size}" for size in list(_LEVELS)[1:7])
            raise InputError(
                f"An icosahedral grid has {sizes}, ... sources, not {count}. Or use "
                "--grid equal-area."
            )
    depth = settings.depth or default_depth_km(count, body)
    chosen = {"sources": count, "depth": depth}
    chosen |= settings.picked("grid", "surface", "reference_radius")
    if settings.grid == "icosahedral":
        return Monopoles.icosahedral(_LEVELS[count], depth_km=depth, body=body), chosen
    return Monopoles.equal_area(count, depth_km=depth, body=body), chosen


def _penalty(settings: GlobalSettings) -> Penalty:
    strength, points = settings.strength, settings.surface_points
    if settings.penalty == "l1":
        return SurfaceL1(strength, points=points, solver=settings.l1_solver)
    if settings.penalty == "l2":
        return SurfaceL2(strength, points=points)
    if settings.penalty == "entropy":
        return Entropy(strength, settings.omega)
    return Quadratic(strength)
