"""jaxmag invert: a global monopole model from satellite data."""

import math
import time
from pathlib import Path
from typing import Any, ClassVar, Literal

from jaxmag.cli.cluster import cluster
from jaxmag.cli.fitting import FitSettings, fit_with_checkpoints, read_data, summarise
from jaxmag.cli.options import crustal_model, static_model
from jaxmag.cli.results import check_folder, write_results
from jaxmag.cli.settings import setting
from jaxmag.errors import InputError

_LEVELS = {30 * 4**level + 2: level for level in range(9)}


class InvertSettings(FitSettings):
    """The settings of jaxmag invert."""

    command: ClassVar[str] = "invert"
    files: ClassVar[tuple[str, ...]] = ("data", "core", "reference", "polar_gap")
    # The lcs1 strength is not the paper's 3: docs/methods.md says why.
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "kother": {
            "sources": 30_722, "grid": "icosahedral", "surface": "sphere", "penalty": "quadratic",
            "strength": 928.0, "misfit": "huber", "area_weights": True, "reject_above": 100.0,
            "tolerance": 1e-2,
        },
        "lcs1": {
            "sources": 35_000, "grid": "equal-area", "surface": "ellipsoid", "penalty": "l1",
            "strength": 0.01, "misfit": "tukey", "area_weights": False, "tolerance": 1e-4,
        },
    }  # fmt: skip

    preset: Literal["kother", "lcs1"] | None = setting(
        None, "A paper's grid, weights, penalty and stop."
    )
    sources: int | None = setting(
        None, "How many; else a tenth of the data, up to 35,000.", ge=12, le=5_000_000
    )
    grid: Literal["equal-area", "icosahedral"] = setting("equal-area", "The sources' grid.")
    depth: float | None = setting(
        None, "Of the sources in km; else 100, or more on a coarse grid.", gt=0
    )
    surface: Literal["ellipsoid", "sphere"] = setting(
        "ellipsoid", "What the depth is measured from."
    )
    penalty: Literal["quadratic", "entropy", "l1", "l2"] = setting(
        "quadratic", "l1 and l2 act on surface Br."
    )
    strength: float | Literal["auto"] = setting("auto", "The penalty's factor, or auto.")
    omega: float | None = setting(
        None, "The entropy's scale in nT; else from the quadratic model.", gt=0
    )
    l1_solver: Literal["splitting", "reweighting"] = setting(
        "splitting", "reweighting is the paper's."
    )
    surface_points: int | None = setting(None, "For l1 and l2; else 10 for every 7 sources.", ge=12)
    area_weights: bool = setting(False, "Weigh data by sin(colatitude).")
    polar_gap: str | None = setting(
        None, "Fill the polar gaps with synthetic data from this model."
    )
    degree: int | None = setting(
        None, "Of model.shc; else what the sources resolve.", ge=1, le=1800
    )
    # These two belong to one launch, so run.toml leaves them out.
    coordinator: str | None = setting(
        None, "For several processes: slurm, or HOST:PORT of the first.", exclude=True
    )
    process: str | None = setting(None, "K/N: this is process K of N, from 0.", exclude=True)


def run(settings: InvertSettings, out: Path, overwrite: bool, resume: bool) -> None:
    """Invert satellite data for a global monopole model."""
    with cluster(settings.coordinator, settings.process) as team:
        _run(settings, out, overwrite, resume, team)


def _run(settings: InvertSettings, out: Path, overwrite: bool, resume: bool, team: Any) -> None:
    from jaxmag.observations.data import Observations
    from jaxmag.observations.polar_gap import polar_gap_data

    started = time.perf_counter()
    if team.is_first:
        check_folder(out, overwrite, resume)
    penalty = _penalty(settings)
    references = _references(settings)
    data, notes = read_data(settings, team)
    if settings.polar_gap is not None and team.is_first:
        filling = polar_gap_data(static_model(settings.polar_gap, "16:60"))
        data = Observations.concatenate([data, filling])
        notes.append(
            f"{filling.size:,} synthetic data from {Path(settings.polar_gap).name} fill "
            "the polar gaps."
        )
    basis, settings = _basis(settings, team.total(data.size))
    fit = fit_with_checkpoints(
        settings,
        basis,
        data,
        out,
        resume,
        team,
        penalty=penalty,
        area_weights=settings.area_weights,
    )._gathered(team)
    if not team.is_first:
        return

    from jaxmag.report.global_report import global_report
    from jaxmag.spectra.power import degree_correlation

    gauss = fit.model.to_gauss(settings.degree)
    summary = summarise(fit, notes, started)
    for name, reference in references.items():
        correlation = degree_correlation(gauss, reference)
        summary["degree_correlation"] = dict(enumerate(correlation.tolist()))
        notes.append(_agreement(name, correlation))
    write_results(
        out,
        settings,
        fit.model,
        gauss,
        summary,
        lambda: global_report(fit, gauss, references, settings.used(), notes),
    )


def _references(settings: InvertSettings) -> dict[str, Any]:
    if settings.reference is None:
        return {}
    return {Path(settings.reference).name: crustal_model(settings.reference).to_gauss()}


def _agreement(name: str, correlation: Any) -> str:
    degrees = [n for n, value in enumerate(correlation) if not math.isnan(value)]
    last = next((n - 1 for n in degrees if correlation[n] < 0.7), max(degrees, default=0))
    if not degrees or last < degrees[0]:
        return f"The degree correlation with {name} does not start at 0.7 or more."
    return f"The degree correlation with {name} is 0.7 or more from degree {degrees[0]} to {last}."


def _basis(settings: InvertSettings, data: int) -> tuple[Any, InvertSettings]:
    """The sources, and the settings with their number and depth filled in."""
    from jaxmag.bases.monopoles import Monopoles, default_depth_km
    from jaxmag.geometry.bodies import WGS84, Body

    is_flattened = settings.is_earth and settings.surface == "ellipsoid"
    body = WGS84 if is_flattened else Body.sphere(settings.reference_radius)
    count = settings.sources or min(max(data // 10, 200), 35_000)
    if settings.grid == "icosahedral":
        count = settings.sources or min(_LEVELS, key=lambda size: abs(math.log(size / count)))
        if count not in _LEVELS:
            sizes = ", ".join(f"{size}" for size in list(_LEVELS)[1:7])
            raise InputError(
                f"An icosahedral grid has {sizes}, ... sources, not {count}. Or use "
                "--grid equal-area."
            )
    depth = settings.depth or default_depth_km(count, body)
    if settings.grid == "icosahedral":
        basis = Monopoles.icosahedral(_LEVELS[count], depth_km=depth, body=body)
    else:
        basis = Monopoles.equal_area(count, depth_km=depth, body=body)
    return basis, settings.model_copy(update={"sources": count, "depth": depth})


def _penalty(settings: InvertSettings) -> Any:
    from jaxmag.inversion.surface_penalties import SurfaceL1, SurfaceL2
    from jaxmag.solvers.penalties import Entropy, Quadratic

    if settings.penalty == "l1":
        return SurfaceL1(
            settings.strength, points=settings.surface_points, solver=settings.l1_solver
        )
    if settings.penalty == "l2":
        return SurfaceL2(settings.strength, points=settings.surface_points)
    if settings.penalty == "entropy":
        return Entropy(settings.strength, settings.omega)
    return Quadratic(settings.strength)
