"""A table's field vectors in the geocentric frame (r, theta, phi), from any other axes."""

from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import AXES, PLANET_FIELD, SENSOR_FIELD
from jaxmag.io.tables.horizontal import missing_column

EXTERNAL_AXES = (
    ("external_r", "external_down"),
    ("external_theta", "external_north"),
    ("external_phi", "external_east"),
)


def read_field(
    reader: ColumnReader, places: dict[str, Array], tilt: Array | None
) -> dict[str, Array]:
    """Read the measured vector at these geocentric `places`. A sensor's gives only its length."""
    if set(SENSOR_FIELD) & set(reader.roles):
        length = np.linalg.norm(_components(reader, SENSOR_FIELD), axis=0)
        reader.note("The vector is on a sensor's axes, so its length is taken as the total field.")
        return {"total_field": length}
    if set(PLANET_FIELD) & set(reader.roles):
        fixed = _components(reader, PLANET_FIELD)
        local = from_planet_axes(fixed, places["latitude"], places["longitude"])
        return {axis[0]: values for axis, values in zip(AXES, local, strict=True)}
    return read_local_vector(reader, AXES, tilt)


def from_planet_axes(vector: Array, latitude: Array, longitude: Array) -> Array:
    """From [x y or z, row] to [r theta or phi, row]. Rows with no position give NaN."""
    (x, y, z), across, along = vector, np.radians(latitude), np.radians(longitude)
    outward = x * np.cos(along) + y * np.sin(along)
    return np.stack(
        [
            outward * np.cos(across) + z * np.sin(across),
            outward * np.sin(across) - z * np.cos(across),
            y * np.cos(along) - x * np.sin(along),
        ]
    )


def _components(reader: ColumnReader, roles: tuple[str, ...]) -> Array:
    if absent := [role for role in roles if role not in reader.roles]:
        raise missing_column(reader, absent[0])
    return np.stack([reader.field(role) for role in roles])


def read_local_vector(reader: ColumnReader, axes: Any, tilt: Array | None) -> dict[str, Array]:
    """Read a vector whose axes are up or down, north or south, and east.

    Each of `axes` lists the roles that can give a component, and the first that the table has is
    used. Geodetic components are rotated by `tilt`, the geodetic minus the geocentric latitude in
    radians.
    """
    vector, is_local = {}, False
    for names in axes:
        if role := next((name for name in names if name in reader.roles), None):
            is_reversed = role.endswith(("down", "north"))
            vector[names[0]] = -reader.field(role) if is_reversed else reader.field(role)
            is_local |= role.endswith(("down", "north", "up"))
    if tilt is None or not is_local:
        return vector
    up, south = (vector.get(names[0], np.full(len(tilt), np.nan)) for names in axes[:2])
    if np.isnan(up + south).all() and np.isfinite([up, south]).any():
        raise InputError(
            f"{reader.table.source}: geodetic X and Z can only be rotated together. If the column "
            "is no field, --ignore it."
        )
    cosine, sine = np.cos(tilt), np.sin(tilt)
    return vector | {axes[0][0]: up * cosine + south * sine, axes[1][0]: south * cosine - up * sine}
