"""Heights or radii of a table's rows, from whichever columns give them."""

from typing import NamedTuple

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.motion import Track
from jaxmag.geometry.positions import LARGEST_RADIUS_KM
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import BAROMETRIC_HEIGHTS, VERTICALS, is_survey_height, split_name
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
# Nor is any flown this many times higher than it is wide, where it would see nothing but a slope.
_HEIGHT_OVER_WIDTH = 2
# Fewer rows than this may be the first of a wide survey.
_FEWEST_ROWS_OF_A_PLOT = 100
# The least run of nines that marks a gap among heights, since an aircraft may well fly at 999 m.
_LEAST_HIGH_MARK = 9999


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
        raise _no_height(reader, suffix)
    kilometres = reader.values(role + suffix, _KILOMETRES, _unit(reader, role, suffix, track))
    if are_data and role.startswith("height"):
        _refuse_marks(reader, role + suffix, kilometres)
    return Vertical(kilometres, role)


def _no_height(reader: ColumnReader, suffix: str) -> InputError:
    more = f" A radius is radius_km{suffix}=NAME."
    if not suffix:
        more += " For one height, give --height in metres, or as 400km."
    if not suffix and "clearance_m" in reader.roles:
        more += (
            f" {reader.roles['clearance_m']!r} is a clearance above the ground, which gives the "
            "height only with a column terrain_m=NAME."
        )
    return missing_column(reader, f"height_m{suffix}", more)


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
    is_suspect = (values < 0) | (values > 50_000)
    if (is_high := values >= _LEAST_HIGH_MARK).any():
        is_suspect |= is_high & (values > 2 * np.nanmedian(values))
    if is_suspect.any():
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


def _is_too_high_for_km(heights: Array, track: Track) -> bool:
    """Whether the rows are a survey's, which in km would lie too high for any or for its width."""
    if not track.is_of_a_survey:
        return False
    if np.any(heights > _HIGHEST_SURVEY_KM):
        return True
    rows = np.flatnonzero(np.isfinite(track.latitude + track.longitude))
    if len(rows) < _FEWEST_ROWS_OF_A_PLOT:
        return False
    width_m = np.abs(Track(track.latitude[rows], track.longitude[rows]).metres()).max()
    return bool(np.any(1000 * heights > _HEIGHT_OVER_WIDTH * width_m))


def _unit_of_bare_height(reader: ColumnReader, role: str, track: Track) -> str:
    """Metres, where the column's name or the rows' motion leaves no other likely unit."""
    name, checks, suffix = reader.roles[role], reader.layout.checks, role.removeprefix("height")
    in_metres, in_feet = (reader.advice(r, name) for r in (f"height_m{suffix}", f"{role}[ft]"))
    if split_name(name)[0] in BAROMETRIC_HEIGHTS and checks:
        raise InputError(
            f"{reader.table.source}: column {name!r} has no unit, and barometric heights are as "
            f"often in feet as in metres. Say which with {in_feet} or {in_metres}."
        )
    if is_survey_height(name) or checks and _is_too_high_for_km(reader.values(role), track):
        reader.note(f"{name!r} is taken to be in metres. If it is in feet, use {in_feet}.")
        return "m"
    raise InputError(
        f"{reader.table.source}: column {name!r} could be in metres or km. Say which with "
        f"{in_metres} or {reader.advice(f'height_km{suffix}', name)}."
    )
