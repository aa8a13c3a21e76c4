"""Heights or radii of a table's rows, from whichever columns give them."""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.motion import Track
from jaxmag.geometry.positions import LARGEST_RADIUS_KM
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import BAROMETRIC_HEIGHTS, SURVEY_HEIGHTS, VERTICALS, split_name
from jaxmag.io.tables.horizontal import first_role, missing_column
from jaxmag.io.tables.layout import overrules
from jaxmag.io.tables.units import METRES

#: For lengths that are in metres unless the file says otherwise.
METRES_BY_DEFAULT = {"": 1.0} | METRES
_KILOMETRES = {unit: metres / 1000 for unit, metres in METRES.items()}
# A height this far below sea level is well under the deepest ocean floor, so it must be a mistake
# or mark a gap.
_DEEPEST_KM = 20
# No survey is flown higher than this many km, so a survey's larger heights are not in km.
_HIGHEST_SURVEY_KM = 15


class Vertical(NamedTuple):
    """The heights or radii, and the role that gave them, which is empty for --height."""

    kilometres: Array
    role: str

    @property
    def is_radius(self) -> bool:
        return self.role.startswith("radius")


def read_vertical(reader: ColumnReader, suffix: str, track: Track, are_data: bool) -> Vertical:
    """Read the height or the radius that goes with the `track`.

    With `are_data`, the rows are measurements, so heights that mark gaps are refused.
    """
    layout, roles = reader.layout, reader.roles
    role = first_role(reader, (*VERTICALS, "depth_m"), suffix)
    if layout.height_m is not None and _is_overruled(reader, role, suffix):
        reader.note(f"Every row has the height {layout.height_m:,g} m.")
        heights = np.full(len(track.latitude), layout.height_m / 1000)
        return Vertical(np.where(np.isfinite(track.longitude), heights, np.nan), "")
    if role == "depth_m":
        return Vertical(-_lengths_km(reader, role), role)
    if role is None and not suffix and {"clearance_m", "terrain_m"} <= set(roles):
        reader.note(f"The height is {roles['terrain_m']!r} plus {roles['clearance_m']!r}.")
        ground = _lengths_km(reader, "terrain_m")
        return Vertical(ground + _lengths_km(reader, "clearance_m"), "clearance_m")
    if role is None:
        more = "" if suffix else " For one height, give --height in metres, or as 400km."
        raise missing_column(reader, f"radius_km{suffix}", f" A height is height_m=NAME.{more}")
    kilometres = reader.values(role + suffix, _KILOMETRES, _unit(reader, role, suffix, track))
    if are_data and role.startswith("height"):
        _refuse_marks(reader, role + suffix, kilometres)
    return Vertical(kilometres, role)


def _is_overruled(reader: ColumnReader, role: str | None, suffix: str) -> bool:
    """Whether --height is used, in place of any column of this role."""
    if role is None or role in reader.table.assumed:
        return True
    name = reader.roles[role + suffix]
    if overrules(reader.layout, "height_m") and not reader.is_named(role + suffix):
        reader.note(f"--height overrules the column {name!r}.")
        return True
    reader.note(f"The column {name!r} gives the heights, so --height is not used.")
    return False


def _lengths_km(reader: ColumnReader, role: str) -> Array:
    metres = reader.values(role, METRES_BY_DEFAULT)
    _refuse_marks(reader, role, -np.abs(metres) / 1000)
    return metres / 1000


def _refuse_marks(reader: ColumnReader, role: str, kilometres: Array) -> None:
    values = reader.values(role)
    # An aircraft may well fly at 999 m, so only negative or huge heights can be marks.
    if (is_suspect := (values < 0) | (values > 50_000)).any():
        is_deep = (kilometres < -_DEEPEST_KM) & is_earth(reader.layout.reference_radius_km)
        suspects = np.where(is_suspect, values, 0)
        reader.refuse_marks(role, suspects, is_deep, "height of a measurement")


def _unit(reader: ColumnReader, role: str, suffix: str, track: Track) -> str:
    name, stated = reader.roles[role + suffix], reader.unit(role + suffix)
    of_role = role.partition("_")[2]
    # The role height_m is also how users name a column that has its feet in its header.
    if of_role and stated in ("", of_role) or stated in ("ft", "us-ft"):
        return stated or of_role
    if of_role and (reader.is_named(role + suffix) or not reader.layout.checks):
        reader.note(f"The file has {name!r} in {stated}, and it is read in {of_role}, as named.")
        return of_role
    if stated:
        return stated
    if role == "height":
        return _unit_of_bare_height(reader, role + suffix, track)
    # The size tells the unit, since no rocky body's radius in km is this large.
    unit = "m" if np.any(reader.values(role + suffix) > LARGEST_RADIUS_KM) else "km"
    reader.note(f"{name!r} is in {unit}, by its size.")
    return unit


def _unit_of_bare_height(reader: ColumnReader, role: str, track: Track) -> str:
    """Metres, where the column's name or the rows' motion leaves no other likely unit."""
    name, checks, suffix = reader.roles[role], reader.layout.checks, role.removeprefix("height")
    in_metres, in_feet = (reader.advice(r, name) for r in (f"height_m{suffix}", f"{role}[ft]"))
    if split_name(name)[0] in BAROMETRIC_HEIGHTS and checks:
        raise InputError(
            f"{reader.table.source}: column {name!r} has no unit, and barometric heights are as "
            f"often in feet as in metres. Say which with {in_feet} or {in_metres}."
        )
    is_too_high = np.any(reader.values(role) > _HIGHEST_SURVEY_KM)
    if split_name(name)[0] in SURVEY_HEIGHTS or checks and is_too_high and track.is_of_a_survey:
        reader.note(f"{name!r} is taken to be in metres. If it is in feet, use {in_feet}.")
        return "m"
    raise InputError(
        f"{reader.table.source}: column {name!r} could be in metres or km. Say which with "
        f"{in_metres} or {reader.advice(f'height_km{suffix}', name)}."
    )
