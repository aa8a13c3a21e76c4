"""The settings of jaxmag invert, regional and susceptibility, and those that all share."""

from typing import Any, ClassVar, Literal

from pydantic import Field

from jaxmag.geometry.heights import NEAR_SURFACE_KM
from jaxmag.workflows.settings.argument_types import (
    AnyModel,
    File,
    Files,
    ModelOrTable,
    Numbers,
    PerFile,
    Place,
    Span,
    Tables,
)
from jaxmag.workflows.settings.base import Settings, setting

TABLE_HELP = {
    "columns": "Name columns as role=NAME,... or give all the roles in order, with - to skip one.",
    "ignore": "The name of a column to leave alone. Repeat it for more.",
    "height": "The height of every row: in metres, or as 400km.",
    "crs": "The system of a file's coordinates, such as EPSG:32754.",
    "origin": "For local metres: LAT,LON of x = y = 0, and any azimuth of the y axis after them.",
    "base_level": "The nT added to anomalies after the core field was removed; median; or none.",
    "body": "earth, mars, moon or mercury, for its reference radius.",
    "missing": "A number that marks a missing value. Repeat it for more.",
    "frame": "geodetic or geocentric: how to read a latitude that comes with a height.",
    "date_order": "dmy, mdy or ymd, for dates such as 01/02/2020 or 010615.",
}
EACH = " Give it once, or once for each file."
_TOLERANCE = "Stop at this relative distance from the minimiser, in Br at the surface."


class TableSettings(Settings):
    """How tables are read and held out, and whether a run is resumed."""

    resume: bool = setting(False, "Go on from the folder's checkpoint.", exclude=True)
    sigma: Numbers = setting([], "In nT, for data without one: once, or once for each file.")
    core: AnyModel = setting(
        "igrf", "The core model that scalar anomalies are projected on, or none."
    )
    epoch: float | None = setting(None, "The core model's decimal year; else each record's time.")
    columns: PerFile = setting([], TABLE_HELP["columns"] + EACH)
    ignore: PerFile = setting([], TABLE_HELP["ignore"])
    height: PerFile = setting([], TABLE_HELP["height"] + EACH)
    crs: PerFile = setting([], TABLE_HELP["crs"] + EACH)
    origin: Place | None = setting(None, TABLE_HELP["origin"])
    base_level: PerFile = setting([], TABLE_HELP["base_level"] + EACH)
    checks: bool = setting(
        True,
        "Check what is guessed of a file against physics. The run.toml of an earlier release "
        "switches this off, so that its files are read as they were.",
    )
    body: str | None = setting(None, TABLE_HELP["body"])
    missing: Numbers = setting([], TABLE_HELP["missing"])
    frame: Literal["geodetic", "geocentric"] | None = setting(None, TABLE_HELP["frame"])
    date_order: Literal["dmy", "mdy", "ymd"] | None = setting(None, TABLE_HELP["date_order"])
    reference_radius: float = setting(
        6371.2, "In km. Any other than the Earth's is a sphere.", gt=0
    )
    reject_above: float | None = setting(None, "Leave out data larger than this, in nT.", gt=0)
    keep_repeats: bool = setting(
        False, "Count a datum again if it repeats another's time, place and value."
    )
    holdout: float = setting(
        0.0, "Leave out this share of the data, and report their misfit.", ge=0, le=0.5
    )
    holdout_by: Literal["auto", "lines", "tracks", "blocks", "records"] = setting(
        "auto", "What is left out whole. auto takes the first of these that the data have."
    )

    def common_settings(self) -> set[str]:
        """Those that have an effect, whichever method the command uses."""
        return {self.argument, "device", "body", "reference_radius"}

    def table_settings(self) -> set[str]:
        """Those that have an effect on any method that reads tables."""
        return set(TableSettings.model_fields) - (set() if self.holdout else {"holdout_by"})


class FitSettings(TableSettings):
    """The data, the misfit and the solver."""

    argument: ClassVar[str] = "data"

    data: Tables = Field(
        default=[],
        kw_only=False,
        description="Tables or grids of crustal-field data. In run.toml or Python, each may be a "
        "table of its file and that file's own settings.",
    )
    misfit: Literal["huber", "tukey", "squares"] = setting(
        "huber", "The misfit. A survey's adaptive prior takes squares."
    )
    threshold: float | None = setting(None, "In sigmas: 1.5 for huber, 4.5 for tukey.", gt=0)
    errors: Literal["auto", "independent", "correlated"] = setting(
        "auto", "Along tracks or lines. auto takes them as correlated if the residuals are."
    )
    offsets: Literal["none", "line", "track", "dataset", "survey"] = setting(
        "none", "Estimate a constant for each of these. A dataset or survey is a platform or file."
    )
    external_degree: int = setting(0, "Estimate an external field up to this degree.", ge=0, le=6)
    external_hours: float | None = setting(
        None, "The length of that field's time bins; else it is static.", gt=0
    )
    samples: int = setting(
        0, "Draw this many models from the posterior, for error bars.", ge=0, le=10_000
    )
    method: Literal["auto", "fast", "direct", "dense"] = setting(
        "auto", "How to apply the operator."
    )
    accuracy: float = setting(
        1e-4, "The fast operator's largest relative error. A survey takes 0.001.", ge=1e-10, le=0.1
    )
    precision: Literal["float64", "float32"] = setting("float64", "Of the solver.")
    tolerance: float = setting(1e-3, _TOLERANCE, gt=0, lt=1)
    max_iterations: int = setting(60, "For each stage.", ge=1)
    max_cg_steps: int = setting(200, "For each iteration.", ge=1)
    shortcuts: bool = setting(
        True,
        "Reach the strength, the error model and the minimum in fewer steps. The run.toml of an "
        "earlier release switches this off, so that it gives that release's model.",
    )
    reference: AnyModel | None = setting(None, "A model to compare with in the report.")
    near_surface: float = setting(
        NEAR_SURFACE_KM,
        "In km. For a survey or a joint model, data above this altitude are satellites'.",
        gt=0,
    )

    def common_settings(self) -> set[str]:
        common = set(FitSettings.model_fields) - set(TableSettings.model_fields) - {"near_surface"}
        if self.misfit == "squares":
            common.remove("threshold")
        if not self.external_degree:
            common.remove("external_hours")
        if self.method in ("dense", "direct"):
            common.remove("accuracy")
        return common | self.table_settings()


class GlobalSettings(FitSettings):
    """The settings of jaxmag invert."""

    command: ClassVar[str] = "invert"
    files: ClassVar[tuple[str, ...]] = ("data", "core", "reference", "polar_gap", "basis_file")
    # The lcs1 strength is not the paper's 3: docs/methods.md says why.
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "kother": {
            "sources": 30_722, "grid": "icosahedral", "surface": "sphere", "penalty": "quadratic",
            "strength": 928.0, "misfit": "huber", "area_weights": True, "reject_above": 100.0,
            "tolerance": 1e-2, "errors": "independent",
        },
        "lcs1": {
            "sources": 35_000, "grid": "equal-area", "surface": "ellipsoid", "penalty": "l1",
            "strength": 0.01, "misfit": "tukey", "area_weights": False, "tolerance": 5e-3,
            "errors": "independent",
        },
    }  # fmt: skip

    preset: Literal["kother", "lcs1"] | None = setting(
        None, "A paper's grid, weights, penalty and stop."
    )
    basis: Literal["monopoles", "harmonics"] = setting(
        "monopoles", "harmonics joins satellite and near-surface data, up to --degree."
    )
    lowest_degree: int | None = setting(
        None, "Of the harmonics; else 16 for the Earth, and 1 elsewhere.", ge=1, le=1800
    )
    trust: Span = setting(
        "auto",
        "With harmonics, the degrees A:B that near-surface data are right in, or all. auto finds "
        "their false long wavelengths from the satellites.",
    )
    grid_values: Literal["auto", "means", "nodes"] = setting(
        "auto", "With harmonics, what grids hold. auto takes cell means unless the file says not."
    )
    sources: int | None = setting(
        None, "How many; else about a tenth of the data, up to 35,000.", ge=12, le=5_000_000
    )
    grid: Literal["equal-area", "icosahedral"] = setting("equal-area", "The sources' grid.")
    depth: float | None = setting(
        None, "Of the sources in km; else 100, or more on a coarse grid.", gt=0
    )
    surface: Literal["ellipsoid", "sphere"] = setting(
        "ellipsoid", "What the depth is measured from."
    )
    basis_file: File | None = setting(None, "A model.nc whose basis to use in place of a grid.")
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
    polar_gap: AnyModel | None = setting(
        None, "Fill the polar gaps with synthetic data from this model."
    )
    degree: int | None = setting(
        None,
        "The highest of the harmonics, or of model.shc; else what the sources resolve.",
        ge=1,
        le=1800,
    )
    # These two belong to one launch, so run.toml leaves them out.
    coordinator: str | None = setting(
        None, "For several processes: slurm, or HOST:PORT of the first.", exclude=True
    )
    process: str | None = setting(None, "K/N: this is process K of N, from 0.", exclude=True)


class RegionalSettings(FitSettings):
    """The settings of jaxmag regional."""

    command: ClassVar[str] = "regional"
    files: ClassVar[tuple[str, ...]] = ("data", "core", "reference", "terrain")

    latitude: float | None = setting(
        None, "Of the cap's centre, geocentric. Monopoles need no cap.", ge=-90, le=90
    )
    longitude: float | None = setting(None, "Of the cap's centre.", ge=-360, le=360)
    half_angle: float | None = setting(None, "Of the cap, in degrees.", ge=0.5, le=90)
    basis: Literal["rscha", "monopoles"] = setting(
        "rscha", "Cap harmonics, or monopoles, which suit surveys."
    )
    layers: bool | None = setting(
        None, "Put the monopoles in layers under a survey; else if the data are one."
    )
    prior: Literal["adaptive", "uniform"] = setting(
        "adaptive", "Of those layers: draped and varying from place to place, or level and uniform."
    )
    terrain: Any = setting(None, "A grid of ground heights in metres, for the layers to follow.")
    screening: bool = setting(
        True, "Leave out a survey's stray records, and split lines that share a label."
    )
    self_check: bool = setting(
        True,
        "First fit a survey without some of its lines, and report how well they are predicted.",
    )
    kmax: int | None = setting(
        None, "The Legendre truncation; else what the data support, up to 80.", ge=1, le=160
    )
    pmax: int | None = setting(
        None, "The Mehler truncation; else what the data support, up to 9.", ge=0, le=40
    )
    mehler_order: int | None = setting(
        None, "The Mehler terms' highest order; else twice pmax.", ge=0, le=160
    )
    bottom: float | None = setting(
        None, "The cone's lowest altitude in km; else -10, or under the ellipsoid."
    )
    top: float = setting(500.0, "The cone's highest altitude in km.")
    sources: int | None = setting(
        None, "Monopoles in the cap; else half the data, up to 5,000.", ge=12, le=10**6
    )
    depth: float | None = setting(
        None, "In km: of those monopoles, or of the top layer below the typical datum.", gt=0
    )
    thinning: float | None = setting(
        None, "Average a survey over this many metres, or 0; else as its detail allows.", ge=0
    )
    strength: float | Literal["auto"] | None = setting(
        None, "Damping, or auto; else 0 for rscha, auto for monopoles."
    )
    tolerance: float = setting(1e-2, _TOLERANCE, gt=0, lt=1)
    gamma: float = setting(
        1.36, "Held fixed in the fit of thickness and magnetization.", ge=0, le=5
    )


class SusceptibilitySettings(TableSettings):
    """The settings of jaxmag susceptibility."""

    command: ClassVar[str] = "susceptibility"
    argument: ClassVar[str] = "model"
    files: ClassVar[tuple[str, ...]] = (
        "model",
        "crust",
        "start",
        "oceans",
        "core",
        "remanence",
        "cells",
        "outside",
    )

    model: ModelOrTable = Field(
        default="",
        kw_only=False,
        description="The field to explain: a model, or with --observations a table.",
    )
    crust: Files = setting(
        [], "crust1.bnds, or one grid of heights for each boundary from the top down."
    )
    cells: File | None = setting(
        None, "In place of a crust and a start: a model.nc, whose cells and values are taken."
    )
    outside: File | None = setting(None, "With those cells as a tile: a model.nc of the rest.")
    start: File | None = setting(
        None, "A grid or an earlier model.nc; else continent and ocean means."
    )
    start_kind: Literal["integrated", "susceptibility"] | None = setting(
        None, "What the start grid holds; else susceptibility for .xyz, and SI km for all others."
    )
    oceans: File | None = setting(
        None, "A grid that is NaN off oceanic crust; else thin crust is oceanic."
    )
    resolution: float = setting(2.0, "The cells' size in degrees.", ge=0.01, le=90)
    degrees: Span | None = setting(
        None, "The band A:B; else from 16 to what cells and model resolve."
    )
    altitude: float = setting(400.0, "In km, of the misfit.", ge=0, le=5000)
    reference_radius: float = setting(6371.2, "In km, of the sphere that the crust lies on.", gt=0)
    core: AnyModel = setting("igrf", "The inducing field.")
    epoch: float | None = setting(None, "The inducing field's decimal year.")
    remanence: AnyModel | None = setting(
        None, "A model, or a magnetic-tesseroids file, to subtract first."
    )
    window: Span | None = setting(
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
    tolerance: float = setting(
        1e-5, "Also stop at this relative distance from the minimiser.", gt=0, lt=1
    )
    max_iterations: int = setting(10_000, "The most iterations.", ge=1)
