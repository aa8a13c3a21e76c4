"""Models of cells: their values at points, and their exchange with other programs."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.bases.cells.basis import NT_PER_A_M, Cells, coverage_of
from jaxmag.bases.cells.inducing import InducingField
from jaxmag.bases.cells.mesh import Mesh
from jaxmag.bases.cells.stored import value_names
from jaxmag.bases.model import Model
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import WGS84
from jaxmag.geometry.heights import geodetic
from jaxmag.geometry.map_frame import MapFrame, local_system, map_text
from jaxmag.io.files import PathLike
from jaxmag.io.formats import ubc
from jaxmag.io.kinds import file_kind
from jaxmag.io.local_metres import LOCAL_COLUMNS
from jaxmag.io.models import ModelSource, name_of
from jaxmag.io.tables.layout import Origin
from jaxmag.io.tables.writer import check_table_target, write_batches
from jaxmag.observations.frames import positions_of
from jaxmag.workflows.console import say
from jaxmag.workflows.evaluate import read_points
from jaxmag.workflows.models import loaded

# Places are rounded to this many decimals of a metre. One on a face of a cell then stays on it,
# after its way through latitude and longitude.
_DECIMALS = 4


def cell_model(source: ModelSource) -> tuple[Model, Cells]:
    """The model, which must be one of cells, and its basis."""
    model = loaded(source)
    if not isinstance(getattr(model, "basis", None), Cells):
        raise InputError(f"{name_of(source)} is no model of cells from jaxmag magnetization.")
    return model, model.basis


def parse_inducing(given: Any) -> tuple[float, ...]:
    """The inclination, the declination and the strength."""
    try:
        numbers = tuple(map(float, given.split(",") if isinstance(given, str) else given))
    except (ValueError, TypeError):
        numbers = ()
    if len(numbers) != 3:
        raise InputError(
            f"--inducing is INCLINATION,DECLINATION,NT such as 60,5,52000, not {given!r}."
        )
    return numbers


def sample(
    model: ModelSource,
    points: PathLike | pd.DataFrame | xr.Dataset,
    *,
    columns: str | None = None,
    ignore: Sequence[str] = (),
    height: float | str | None = None,
    crs: Any = None,
    origin: Origin | None = None,
    frame: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Give a model's rock at the points of a table, as `jaxmag sample` does.

    Args:
        model: From `invert_magnetization` or `read_ubc_model`, or its model.nc.
        points: A table with positions. Heights are on the datum of the survey's.
        columns: As for `Layout`.
        ignore: As for `Layout`.
        height: Of every point, in metres, or as "-2km".
        crs: Of the table's eastings and northings. The default is the mesh's own map.
        origin: As for `Layout`. The results then have x_m and y_m too, as do those of a model that
            was fitted with an origin or is tied to no place.
        frame: As for `Layout`. The default is "geodetic".
        out: A .csv or .nc file to write as well.
        overwrite: Whether to replace it.

    Returns:
        The geocentric positions with `susceptibility` in SI, or with magnetization_east,
        magnetization_north and magnetization_up in A/m, where north is true north. They are in
        the input's order, with a DataFrame's index, and NaN for a point in no cell. A model with
        posterior draws adds sigma_susceptibility and the like.

    Example:
        >>> _ = open("two.msh", "w").write("1 1 2\\n0 0 0\\n100\\n100\\n2*50\\n")
        >>> np.savetxt("two.sus", [0.01, 0.02])
        >>> model = jm.read_ubc_model("two.msh", "two.sus", inducing="60,0,50000")
        >>> hole = pd.DataFrame({"easting": 50, "northing": 50, "height_m": [10, -20, -70]})
        >>> jm.sample(model, hole)["susceptibility"].tolist()
        [nan, 0.01, 0.02]
    """
    if out is not None:
        check_table_target(out, overwrite, [model, points])
    source, basis = cell_model(model)
    table, assumed = read_points(
        points, source, columns=columns, ignore=ignore, height=height, crs=crs,
        frame=frame or "geodetic", date_order=None, origin=origin,
    )  # fmt: skip
    table = table.filter(["latitude", "longitude", "radius_km", *LOCAL_COLUMNS])
    positions = positions_of(table)
    places = basis.map_frame.places(positions).round(_DECIMALS)
    turn: np.ndarray = np.ones((1, 1, 1))
    if basis.is_vector:
        latitude = geodetic(basis.body, positions.latitude, positions.radius_km)[0]
        east, north = basis.map_frame.north(positions.longitude, latitude)
        turn = np.tile(np.eye(3), (len(east), 1, 1))
        turn[:, :2, :2] = np.array([[north, -east], [east, north]]).transpose(2, 0, 1)

    def at_points(parameters: Array) -> Array:
        values = basis.mesh.values_at(np.asarray(basis.cell_values(parameters)), places)
        return (turn @ values[..., None])[..., 0]

    names, values = value_names(basis.is_vector), at_points(source.parameters)
    table = table.assign(**dict(zip(names, values.T, strict=True)))
    if source.draws is not None:
        squares = sum((at_points(draw) - values) ** 2 for draw in source.draws)
        sigma = np.sqrt(squares / len(source.draws))
        table = table.assign(**{f"sigma_{n}": s for n, s in zip(names, sigma.T, strict=True)})
    if outside := int(np.isnan(values[:, 0]).sum()):
        say(f"{outside:,} of {len(values):,} points are in no cell, and have no value.")
    if out is not None:
        write_batches(out, [table], overwrite, assumed)
    return table.set_axis(points.index) if isinstance(points, pd.DataFrame) else table


def read_ubc_model(
    mesh: PathLike,
    model: PathLike,
    *,
    inducing: str | tuple[float, float, float],
    crs: Any = None,
) -> Model:
    """Read a model in the files of UBC-GIF's MAG3D, for `sample`, `predict`, `grid` or `export`.

    Args:
        mesh: The mesh's file. Its cells may differ in size.
        model: One susceptibility for each cell, or three effective ones toward east, north and
            down. Cells of -100, -1 or -99999 are air.
        inducing: The field's inclination, its declination from the north of the map, and its nT.
        crs: The mesh's map. Without one, its metres are put around latitude 0 and longitude 0.

    Returns:
        The model. `write_model` stores it for the commands.

    Example:
        >>> _ = open("one.msh", "w").write("1 1 1\\n-50 -50 -950\\n100\\n100\\n100\\n")
        >>> np.savetxt("one.sus", [0.1])
        >>> cube = jm.read_ubc_model("one.msh", "one.sus", inducing=(90, 0, 50_000))
        >>> above = pd.DataFrame({"easting": [0], "northing": 0, "height_m": 0})
        >>> jm.predict(cube, above, total_field=True)["total_field_anomaly"].round(2).tolist()
        [0.8]
    """
    edges = ubc.read_mesh(mesh)
    if crs is None:
        crs = local_system(float(edges[0].mean()), float(edges[1].mean()))
    map_frame = MapFrame(WGS84, map_text(crs))
    inclination, declination, strength_nt = parse_inducing(inducing)
    return _on_edges(edges, model, InducingField(inclination, declination, strength_nt, map_frame))


def read_reference(
    source: Any, mesh: PathLike | None, inducing: InducingField | None
) -> Model | None:
    """A model of cells, its model.nc, or a UBC model on the `mesh`."""
    if source is None:
        return None
    if not isinstance(source, str | os.PathLike) or file_kind(source) != "text":
        return cell_model(source)[0]
    if mesh is None or inducing is None:
        raise InputError(
            f"{source} is read as a UBC model, which needs --mesh and an inducing field."
        )
    return _on_edges(ubc.read_mesh(mesh), source, inducing)


def _on_edges(edges: Any, path: PathLike, inducing: InducingField) -> Model:
    map_frame = inducing.map_frame
    box = ubc.read_values(path, tuple(len(axis) - 1 for axis in edges[::-1]))
    mesh = Mesh.of(edges, is_ground := np.isfinite(box[..., 0]))
    values, is_vector = box[is_ground], box.shape[-1] == 3
    if is_vector:
        values = values * ubc.EAST_NORTH_DOWN * inducing.strength_nt / NT_PER_A_M
    # With no survey, the model's maps lie one cell above its columns.
    places = np.column_stack([mesh.columns(), mesh.tops().ravel() + mesh.widths[2]])
    if not map_frame.is_true_at((points := map_frame.positions(places))[:1]):
        raise InputError(f"The mesh is not on the map {map_frame.crs}, or that is not in metres.")
    coverage = coverage_of(mesh, map_frame, points, 2 * float(mesh.widths[:2].max()))
    basis = Cells(mesh, map_frame, coverage, inducing, is_vector=is_vector)
    return Model(basis, values.ravel())
