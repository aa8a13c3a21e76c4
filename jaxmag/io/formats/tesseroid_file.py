"""Model files of the magnetic-tesseroids programs (Baykiev et al. 2016)."""

import io
from typing import Any

import numpy as np

from jaxmag.bases.model import Model
from jaxmag.bases.tesseroids.basis import Tesseroids
from jaxmag.errors import InputError
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.io.files import PathLike, write_text
from jaxmag.io.number_rows import Line, number_array, read_number_lines

# The files give heights above a sphere of this radius, which is WGS84's at the equator.
_DATUM_KM = 6378.137
_HEADER = "W E S N top bottom density susceptibility BX BY BZ"


def is_tesseroid_file(lines: list[Line]) -> bool:
    """Whether the first row of numbers has the columns of a cell."""
    return next((len(line.numbers) in (8, 11) for line in lines if line.numbers), False)


def read_tesseroids(path: PathLike, *, inducing: GaussCoefficients | None = None) -> Model:
    """Read a model file of the magnetic-tesseroids programs.

    Args:
        path: Rows of 11 columns, or of 8 for cells that are not yet magnetised.
        inducing: The field that magnetises those.

    Returns:
        The cells, with their susceptibilities in SI.

    Example:
        >>> np.savetxt("cell.txt", [[0, 1, 0, 1, 0, -30_000, 1, 0.02, 3e4, 0, 0]])
        >>> jm.read_tesseroids("cell.txt").parameters
        array([0.02])
    """
    rows = number_array(path, read_number_lines(path), (8, 11))
    if rows.shape[1] == 8 and inducing is None:
        raise InputError(
            f"{path}: the cells have no magnetising field (8 columns), so an inducing "
            "model is needed."
        )
    west, east, south, north, top, bottom, _, susceptibility = rows.T[:8]
    field: Any = inducing if rows.shape[1] == 8 else rows[:, [10, 8, 9]] * np.array([1, -1, 1])
    try:
        if not np.isfinite(susceptibility).all():
            raise InputError("a susceptibility is missing.")
        cells = Tesseroids(
            west=west,
            east=east,
            south=south,
            north=north,
            top_radius_km=_DATUM_KM + top / 1000,
            bottom_radius_km=_DATUM_KM + bottom / 1000,
            inducing=field,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Model(cells, susceptibility)


def write_tesseroids(path: PathLike, model: Model, *, overwrite: bool = False) -> None:
    """Write a model for the magnetic-tesseroids programs, with its magnetising field.

    Args:
        path: The file.
        model: Of tesseroids.
        overwrite: Whether to replace an existing file.

    Example:
        >>> cell = jm.Tesseroids(
        ...     west=0, east=1, south=0, north=1,
        ...     bottom_radius_km=6340, top_radius_km=6370, inducing=[0, -3e4, 0],
        ... )
        >>> jm.write_tesseroids("cell.txt", jm.Model(cell, [0.02]))
        >>> np.loadtxt("cell.txt").shape
        (11,)
    """
    cells = model.basis
    if not isinstance(cells, Tesseroids):
        raise InputError("This needs a tesseroid model.")
    heights = 1000 * (cells.radii_km[:, ::-1] - _DATUM_KM)
    field = np.asarray(cells.inducing_nt)[:, [1, 2, 0]] * [-1, 1, 1]
    rows = np.column_stack([cells.edges, heights, np.ones(cells.size), model.parameters, field])
    np.savetxt(text := io.StringIO(), rows, fmt="%.15g", header=_HEADER)
    write_text(path, text.getvalue(), overwrite)
