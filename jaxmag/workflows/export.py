"""A model of cells, or a survey on its map, in the files of other programs."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from shutil import move
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.cells.basis import NT_PER_A_M, Cells
from jaxmag.errors import InputError
from jaxmag.io.extras import optional
from jaxmag.io.files import PathLike, check_target, written_whole
from jaxmag.io.formats import ubc
from jaxmag.io.models import ModelSource
from jaxmag.io.observations import DataSource, read_parts
from jaxmag.io.tables.table import WHOLE
from jaxmag.observations.data import SCALAR, Observations
from jaxmag.workflows.cell_models import cell_model
from jaxmag.workflows.settings.layouts import layouts

_OBSERVATIONS = (".obs", ".mag")


def export(
    model: ModelSource,
    out: PathLike,
    *,
    data: DataSource | None = None,
    columns: str | None = None,
    crs: Any = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a model of cells for other programs, as `jaxmag export` does.

    All the files are on the mesh's map, and vectors are along its axes. Meshes and models need the
    extra `jaxmag[mesh]`.

    Args:
        model: From `invert_magnetization` or `read_ubc_model`, or its model.nc.
        out: Its ending chooses the format. With .vtr it is VTK's, for ParaView. With .msh it is
            UBC's mesh, and beside it goes the model as .sus, or for vectors as .fld with their
            lengths as .amp. With .obs or .mag it is UBC's observation file of the `data`.
        data: Total-field anomalies, measured or from `predict`, as for `read_observations`.
        columns: As for `Layout`, for those data.
        crs: Of their eastings and northings. The default is the mesh's own map.
        overwrite: Whether to replace existing files.

    Returns:
        The files that were written.

    Example:
        >>> _ = open("in.msh", "w").write("1 1 2\\n0 0 0\\n100\\n100\\n2*50\\n")
        >>> np.savetxt("in.sus", [0.01, 0.02])
        >>> model = jm.read_ubc_model("in.msh", "in.sus", inducing="60,0,50000")
        >>> [path.name for path in jm.export(model, "rocks.msh")]
        ['rocks.msh', 'rocks.sus']
    """
    path, ending = Path(out), Path(out).suffix.lower()
    if ending not in (".vtr", ".msh", *_OBSERVATIONS):
        raise InputError(
            f"{out}: the name must end in .vtr for VTK, or .msh, .obs or .mag for UBC."
        )
    if (data is None) == (ending in _OBSERVATIONS):
        raise InputError(
            "An observation file (.obs or .mag) needs --data, and no other takes them."
        )
    source, basis = cell_model(model)
    if data is not None:
        check_target(path, overwrite, [model, data])
        layout = layouts(
            1, columns=columns, ignore=(), height=None, crs=crs, missing=(), frame="geodetic",
            reference_radius_km=source.reference_radius_km, _usual_crs=basis.map_frame.crs,
        )  # fmt: skip
        parts = [part.data for part in read_parts([data], [None], layout, WHOLE, [None])]
        _write_observations(path, basis, Observations.concatenate(parts), overwrite)
        return [path]
    box = basis.mesh.in_box(np.asarray(basis.cell_values(source.parameters)))
    mesh = optional("discretize", "mesh").TensorMesh(
        [np.diff(edges) for edges in basis.mesh.edges], basis.mesh.corners[0]
    )
    # discretize counts its cells as a box [z, y, x] is laid out.
    values = box.reshape(-1, basis.components)
    writers = (_vtk if ending == ".vtr" else _ubc)(mesh, basis, values)
    targets = [path if own == ending else path.with_suffix(own) for own in writers]
    for target in targets:
        check_target(target, overwrite, [model])
    # The libraries insist on their own endings, so they write into a folder apart.
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for target, (own, write) in zip(targets, writers.items(), strict=True):
            write(made := str(Path(folder, f"model{own}")))
            move(made, stack.enter_context(written_whole(target, overwrite)))
    return targets


def _vtk(mesh: Any, basis: Cells, values: Array) -> dict[str, Callable[[str], object]]:
    """The air is NaN, which ParaView's Threshold filter removes."""
    optional("vtk", "mesh")
    arrays = {"susceptibility": values[:, 0]}
    if basis.is_vector:
        arrays = {"magnetization": values, "amplitude": np.linalg.norm(values, axis=1)}

    def write(name: str) -> None:
        with warnings.catch_warnings():
            # discretize recommends a package that is of no use for writing.
            warnings.filterwarnings("ignore", ".*pyvista")
            mesh.write_vtk(name, models=arrays)

    return {".vtr": write}


def _ubc(mesh: Any, basis: Cells, values: Array) -> dict[str, Callable[[str], object]]:
    def model_of(column: Array) -> Callable[[str], object]:
        return lambda name: mesh.write_model_UBC(name, np.nan_to_num(column, nan=ubc.AIR))

    if not basis.is_vector:
        return {".msh": mesh.write_UBC, ".sus": model_of(values[:, 0])}
    effective = values * ubc.EAST_NORTH_DOWN * NT_PER_A_M / _header(basis).inducing[2]

    def write_vectors(name: str) -> None:
        """discretize writes only one column."""
        box = np.nan_to_num(effective, nan=ubc.AIR).reshape(*basis.mesh.shape, 3)
        np.savetxt(name, box[::-1].transpose(1, 2, 0, 3).reshape(-1, 3), "%.9e")

    lengths = model_of(np.linalg.norm(effective, axis=1))
    return {".msh": mesh.write_UBC, ".fld": write_vectors, ".amp": lengths}


def _header(basis: Cells) -> ubc.Header:
    if (field := basis.inducing) is None:
        raise InputError("UBC's files need an inducing field. Invert with --epoch or --inducing.")
    angles = (field.inclination, field.declination)
    return ubc.Header((*angles, field.strength_nt), angles)


def _write_observations(path: Path, basis: Cells, data: Observations, overwrite: bool) -> None:
    is_kept = (data.component == SCALAR) & (data.second_site < 0)[data.record]
    if not is_kept.any():
        raise InputError("UBC's observation files hold total-field anomalies, and there are none.")
    data = data.select(is_kept)
    columns = [basis.map_frame.places(data.positions), data.values]
    columns += [] if np.isnan(data.sigma).any() else [data.sigma]
    ubc.write_observations(path, _header(basis), np.column_stack(columns), overwrite)
