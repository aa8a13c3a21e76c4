"""Which of a survey's heights is the altitude, and which the clearance above the ground.

Files call either of them height or altitude, so the names do not settle it. The values often do:
the altitude is the terrain plus the clearance, and it is never far under the terrain.
"""

import re
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import VERTICALS, is_survey_height, role_of, split_name
from jaxmag.io.tables.layout import columns_flag, overrules
from jaxmag.io.tables.roles import usable_columns
from jaxmag.io.tables.units import METRES
from jaxmag.io.tables.vertical import METRES_BY_DEFAULT

# The geoid lies up to this many metres from the ellipsoid, so two altitudes may differ as much.
_GEOID_M = 110
# One column is the sum of two others if what is left varies by less than this many metres, beside
# a fifth of the sum's own variation. Radars and terrain grids are seldom better than that.
_SUM_ERROR_M = 3.0
# A towed sensor's altimeter reaches at most this many metres to the sea floor.
_SONAR_RANGE_M = 300
# A clearance in feet matches the other columns to this share. In metres it would be far off.
_FEET_MATCH = 0.1
# The names that files use for either an altitude or a clearance.
_VAGUE = ("height", "altitude", "alt", "elevation", "elev", "z")
_ABOVE_GROUND = re.compile(
    r"(?i)clearance|radar|\bm?agl\b|above (the )?(ground|terrain|sea ?(bed|floor))"
)
_OF_SENSOR = re.compile(r"(?i)gps|gnss|sensor|aircraft|antenna|bird")
_OF_GROUND = re.compile(
    r"(?i)^\W*(digital )?(terrain|dem|dtm|topograph|(ground|surface) elevation)"
)


def check_heights(reader: ColumnReader) -> None:
    """Correct the roles of heights in `reader.roles`, or refuse a choice that stays open."""
    roles, layout = reader.roles, reader.layout
    _check_depth(reader)
    role = next((r for r in VERTICALS if r in roles), None)
    if role is None or not role.startswith("height") or overrules(layout, "height_m"):
        return
    if not reader.is_named(role) and role not in reader.table.hints:
        taken = {name for other, name in roles.items() if other not in VERTICALS}
        rivals = [
            name
            for name in usable_columns(reader.table, layout)
            if name not in taken and (role_of(name) in ("height", "height_m") or _is_vague(name))
        ]
        _Heights(reader, list(dict.fromkeys([roles[role], *rivals]))).settle()
    _check_unit_of_clearance(reader)


def _check_unit_of_clearance(reader: ColumnReader) -> None:
    """A radar with no unit is in feet if the height less the terrain shows that."""
    roles, table = reader.roles, reader.table
    height = roles.get("height_m", roles.get("height"))
    if (
        height is None
        or not {"clearance_m", "terrain_m"} <= set(roles)
        or reader.unit("clearance_m")
    ):
        return
    whole, ground, radar = (
        _metres(reader, name, height) for name in (height, roles["terrain_m"], roles["clearance_m"])
    )
    in_feet = whole - ground - METRES["ft"] * radar
    if abs(_middle(in_feet)) < _FEET_MATCH * METRES["ft"] * _middle(radar):
        table.units[roles["clearance_m"]] = "ft"
        reader.note(f"{roles['clearance_m']!r} is in feet, as the height less the terrain shows.")


def _metres(reader: ColumnReader, name: str, where: str | None = None) -> Array:
    """A sample of a column, in rows that have it or the column `where`. NaN if it is no length."""
    values = reader.table.rough_numbers(name, where or name)
    size = METRES_BY_DEFAULT.get(reader.table.units.get(name, ""), np.nan)
    return size * np.where(np.isin(values, reader.layout.missing), np.nan, values)


def _middle(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _spread(values: Array) -> float:
    return _middle(np.abs(values - _middle(values)))


def _is_vague(name: str) -> bool:
    return re.sub("_m$", "", split_name(name)[0]) in _VAGUE


def _check_depth(reader: ColumnReader) -> None:
    """A depth is a towed sensor's if its name says so, or an altimeter's reading is beside it."""
    roles, table = reader.roles, reader.table
    if "depth_m" not in roles or reader.is_named("depth_m"):
        return
    name, verticals = roles.pop("depth_m"), [role for role in VERTICALS if role in roles]
    depth = _middle(_metres(reader, name))
    if not (depth > 0 or depth < 0 and verticals and reader.layout.height_m is None):
        return
    is_bare = split_name(name)[0] in ("depth", "depth_m")
    if not verticals:
        if is_bare and reader.layout.height_m is None:
            raise InputError(
                f"{table.source}: {name!r} could be the depth of the sensor or of the water. For "
                f"the first, use {reader.advice('depth_m', name)}. For a sensor at the surface, "
                "use --height 0."
            )
        roles |= {} if is_bare else {"depth_m": name}
        return
    altitude = roles[verticals[0]]
    if len(verticals) > 1 or reader.is_named(verticals[0]) or verticals[0] in table.hints:
        return
    is_altimeter = re.fullmatch("alt(itude)?(_m)?", split_name(altitude)[0])
    if is_altimeter and 0 <= _middle(_metres(reader, altitude)) < _SONAR_RANGE_M:
        if depth < 0:
            raise InputError(
                f"{table.source}: the negative {name!r} could be a towed sensor's height, or the "
                f"sea floor's. For the first, use {reader.advice('height_m', name)}. For the "
                f"second, use {reader.advice('height_m', altitude)}."
            )
        del roles[verticals[0]]
        roles |= {"depth_m": name, "clearance_m": roles.get("clearance_m", altitude)}
        table.reasons[name] = table.reasons[altitude] = "the custom of towed sensors"
        reader.note(
            f"{name!r} is taken for a towed sensor's depth, and {altitude!r} for its height above "
            f"the sea floor. For a height above the sea, use {reader.advice('height_m', altitude)}."
        )


@dataclass
class _Heights:
    """The columns that are named like a height. By names alone, the first would be chosen."""

    reader: ColumnReader
    names: list[str]

    def settle(self) -> None:
        self._heed_descriptions()
        if not self.names or self._found_a_sum():
            return
        if len(self.names) > 1:
            self._choose()
        if "terrain_m" in self.reader.roles and _is_vague(self.names[0]):
            self._compare_with_terrain(self.names[0], self.reader.roles["terrain_m"])
        elif "clearance_m" in self.reader.roles and split_name(self.names[0])[0].startswith("elev"):
            self._refuse_elevation(self.names[0])

    def _refuse_elevation(self, name: str) -> None:
        """Beside a clearance, an elevation is as often the ground's as the sensor's."""
        reader = self.reader
        if not _OF_SENSOR.search(reader.table.descriptions.get(name, "")):
            raise InputError(
                f"{reader.table.source}: beside the clearance {reader.roles['clearance_m']!r}, "
                f"{name!r} could be that of the sensor or of the ground. Say which with "
                f"{reader.advice('height_m', name)} or {reader.advice('terrain_m', name)}."
            )

    def _give(self, role: str, name: str, reason: str) -> None:
        """Give a column a role, which is "height" for the altitude. Any other of that role wins."""
        roles = self.reader.roles
        for other in VERTICALS:
            if role == "height" or roles.get(other) == name:
                roles.pop(other, None)
        role = "height_m" if role == "height" and role_of(name) == "height_m" else role
        if roles.setdefault(role, name) == name:
            self.reader.table.reasons[name] = reason

    def _heed_descriptions(self) -> None:
        first = self.names[0]
        for name in [*self.names]:
            words = f"{name} {self.reader.table.descriptions.get(name, '')}"
            is_ground = _OF_GROUND.search(self.reader.table.descriptions.get(name, ""))
            if _is_vague(name) and (_ABOVE_GROUND.search(words) or is_ground):
                role = "clearance_m" if _ABOVE_GROUND.search(words) else "terrain_m"
                self._give(role, name, "the file's description")
                self.names.remove(name)
        if self.names and self.names[0] != first:
            self._give("height", self.names[0], "its name")

    def _found_a_sum(self) -> bool:
        """Look for a height that is the sum of two other columns."""
        roles, fits = self.reader.roles, []
        parts = [*self.names, *(roles[r] for r in ("clearance_m", "terrain_m") if r in roles)]
        metres = {name: _metres(self.reader, name, self.names[0]) for name in parts}
        for whole in self.names:
            for pair in combinations([name for name in parts if name != whole], 2):
                rest = metres[whole] - metres[pair[0]] - metres[pair[1]]
                is_steady = _spread(rest) < _SUM_ERROR_M + _spread(metres[whole]) / 5
                # A part that is smaller than the misfit explains nothing.
                least = min(_GEOID_M, *(abs(_middle(metres[name])) for name in pair))
                if is_steady and abs(_middle(rest)) < least:
                    fits.append((abs(_middle(rest)) + _spread(rest), whole, pair))
        if not fits:
            return False
        _, whole, pair = min(fits)
        if self.names[0] in pair:
            self._give("height", whole, f"its being {pair[0]} plus {pair[1]}")
        others = [name for name in pair if name != roles.get("terrain_m")]
        if len(others) == 1:
            self._give("clearance_m", others[0], f"its being {whole} less the terrain")
        return True

    def _choose(self) -> None:
        """Of several heights, keep one that none of the others contradicts."""
        first, metres = (
            self.names[0],
            {name: _metres(self.reader, name, self.names[0]) for name in self.names},
        )
        if not _is_vague(first):
            return
        for other in self.names[1:]:
            gap = metres[other] - metres[first]
            is_other_datum = _middle(gap) < _GEOID_M and _spread(gap) < _spread(metres[first]) / 5
            # A clearance or a terrain is less than the altitude, so the larger may stand.
            if not _middle(gap) > _SUM_ERROR_M / 10 or is_other_datum:
                continue
            if is_survey_height(other):
                self.names = [other]
                return self._give("height", other, f"its name, which is plainer than {first}")
            flags = (self.reader.advice("height_m", name) for name in (other, first))
            raise InputError(
                f"{self.reader.table.source}: {other!r} is typically {_middle(gap):,.1f} m above "
                f"{first!r}, and either could be the height above the sea. One may be the "
                f"clearance or the terrain. Choose with {' or '.join(flags)}."
            )

    def _compare_with_terrain(self, name: str, terrain: str) -> None:
        """A height that lies under the terrain is a clearance, or is on another datum."""
        height, ground = _metres(self.reader, name), _metres(self.reader, terrain, name)
        above = (height - ground)[np.isfinite(height - ground)]
        follows_ground = _spread(above) < _spread(height)
        if follows_ground or not len(above) or np.percentile(above, 25) >= 0 or _middle(height) < 0:
            return
        if np.percentile(above, 25) < -_GEOID_M:
            return self._give("clearance_m", name, f"its lying far under {terrain}")
        as_clearance = columns_flag(self.reader.layout, {"clearance_m": name})
        raise InputError(
            f"{self.reader.table.source}: {name!r} lies under {terrain!r}. If it is the clearance "
            f"above that ground, use {as_clearance}. If it is a height above another datum, use "
            f"{self.reader.advice('height_m', name)}."
        )
