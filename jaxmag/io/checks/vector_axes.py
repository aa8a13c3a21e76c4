"""Which axes a vector is on. Bx, By and Bz may be north, east and down, a planet's or a sensor's.

A vector that holds the core field must point along it, which tells them apart.
"""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.bodies import is_earth
from jaxmag.io.checks.main_field import igrf, main_field
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import PLANET_FIELD, SCALAR_ROLES, SENSOR_FIELD, split_name
from jaxmag.io.tables.layout import columns_flag
from jaxmag.io.tables.roles import fallback_roles, usable_columns
from jaxmag.io.tables.table import sampled_rows
from jaxmag.io.tables.units import NANOTESLA
from jaxmag.io.tables.vectors import from_planet_axes
from jaxmag.observations.core_field import LEAST_CORE_FIELD_NT

_NORTH_EAST_DOWN = ("north", "east", "down")
_LETTERS = ("x", "b_x", "bx")
# A vector is along the core field if it misses it by less than this share, which is three degrees.
_ALONG = 0.05
# A crustal anomaly turns a vector about as much as it stretches it, seldom this many times more.
_TURN_OVER_STRETCH = 4


def check_vector_axes(reader: ColumnReader, places: dict[str, Array]) -> None:
    """Correct `reader.roles` if a vector's letters were wrongly taken for north, east and down."""
    roles, table = reader.roles, reader.table
    if not all(role in roles and not reader.is_named(role) for role in _NORTH_EAST_DOWN):
        return
    names = [roles[role] for role in _NORTH_EAST_DOWN]
    if split_name(names[0])[0] not in _LETTERS:
        return
    vector = np.stack(
        [table.rough_numbers(n) * NANOTESLA.get(table.units.get(n, ""), 1) for n in names]
    )
    vector[:, np.isin(vector, reader.layout.missing).any(axis=0)] = np.nan
    found = _by_core_field(reader, places, vector)
    if found is None and "planet_x" in roles:
        found = PLANET_FIELD, "the Cartesian position beside it"
    if found is None or found[0] == _NORTH_EAST_DOWN:
        return
    for role in _NORTH_EAST_DOWN:
        del roles[role]
    if found[0] == SENSOR_FIELD and _has_scalar(reader):
        reader.note(f"{', '.join(names)} do not point along the core field, and are not used.")
        return
    roles |= dict(zip(found[0], names, strict=True))
    table.reasons |= dict.fromkeys(names, found[1])
    as_named = columns_flag(reader.layout, dict(zip(_NORTH_EAST_DOWN, names, strict=True)))
    reader.note(f"If {', '.join(names)} are north, east and down all the same, use {as_named}.")


def _by_core_field(
    reader: ColumnReader, places: dict[str, Array], vector: Array
) -> tuple[tuple[str, ...], str] | None:
    """The roles that fit a sample of the vector, and why. None if it holds no core field."""
    length, layout = np.linalg.norm(vector, axis=0), reader.layout
    is_full = length > LEAST_CORE_FIELD_NT
    if not is_earth(layout.reference_radius_km) or is_full.sum() <= np.isfinite(length).sum() / 2:
        return None
    some = {name: values[sampled_rows(len(values))] for name, values in places.items()}
    core = main_field(igrf(), some, layout._epoch).T
    if not (is_known := is_full & np.isfinite(core[0])).any():
        return None
    x, y, z = vector
    readings = {
        _NORTH_EAST_DOWN: np.stack([-z, -x, y]),
        ("east", "north", "up"): np.stack([z, -y, x]),
        PLANET_FIELD: from_planet_axes(vector, some["latitude"], some["longitude"]),
    }
    strength = np.linalg.norm(core, axis=0)

    def most(misses: Array) -> float:
        # Half of a survey's lines may happen to run northward, so the median would not do.
        return float(np.percentile((misses / strength)[is_known], 75))

    allowed = max(_ALONG, _TURN_OVER_STRETCH * most(np.abs(length - strength)))
    for roles, local in readings.items():
        if most(np.linalg.norm(local - core, axis=0)) < allowed:
            return roles, "the direction of the core field"
    return SENSOR_FIELD, "the core field, which the vector does not point along"


def _has_scalar(reader: ColumnReader) -> bool:
    """Give any total field that the vector had displaced its role. Return whether there is one."""
    if not set(SCALAR_ROLES) & set(reader.roles):
        free = [
            n for n in usable_columns(reader.table, reader.layout) if n not in reader.roles.values()
        ]
        found = fallback_roles(reader.table, free, reader.layout)
        reader.roles.update({role: name for role, name in found.items() if role in SCALAR_ROLES})
    return bool(set(SCALAR_ROLES) & set(reader.roles))
