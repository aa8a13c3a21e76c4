"""Which column of a table plays which role. One that the user names always does."""

import re

import numpy as np

from jaxmag.errors import InputError
from jaxmag.io.notes import note
from jaxmag.io.tables.cartesian import planet_position
from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import (
    FALLBACKS,
    LABELS,
    LATITUDES,
    MEASUREMENTS,
    RIVALS,
    ROLES,
    SCALAR_ROLES,
    SENSOR_FIELD,
    TIME_ROLES,
    is_known,
    role_of,
    split_name,
)
from jaxmag.io.tables.dates.clocks import has_clock_cells
from jaxmag.io.tables.layout import Layout, SharedLayout, columns_flag
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.units import METRES
from jaxmag.observations.core_field import LEAST_CORE_FIELD_NT

# Earlier releases guessed none of these roles, so neither does a layout without checks.
_CHECKED_ROLES = ("terrain_m", "depth_m", "valid", "fix")
# This is over twice the Earth's strongest surface field, so columns X and Y that are typically
# larger must be map coordinates.
_LARGEST_COMPONENT_NT = 1.5e5
# The length of a degree of latitude on the Earth.
_METRES_PER_DEGREE = 111_200


def column_reader(table: Table, layout: Layout) -> ColumnReader:
    """Make a reader for the table, after finding its columns' roles and its decimal mark."""
    is_text = ("time", "date", *_CHECKED_ROLES, *LABELS)
    # Some roles rest on the values, so these must be readable before the roles are known.
    table.guess_decimal_mark(
        [n for n in table.columns if is_known(n) and role_of(n) not in is_text]
    )
    roles = assign_roles(table, layout)
    table.settle_decimal_mark([name for role, name in roles.items() if role not in is_text])
    return ColumnReader(table, roles, layout)


def assign_roles(table: Table, layout: Layout) -> dict[str, str]:
    """Each role that the table has, with the name of its column. `table.reasons` says why."""
    named = {}
    for spelling, wanted in layout.named.items():
        if (column := _find(table, wanted, layout)) is not None:
            named[role_of(spelling) or spelling] = column
    for rivals in RIVALS:
        if len(both := [role for role in rivals if role in named]) > 1 and rivals != SCALAR_ROLES:
            raise InputError(f"--columns: {' and '.join(both)} say the same thing. Name one.")
    free = [name for name in usable_columns(table, layout) if name not in named.values()]
    hinted = {role: name for role, name in table.hints.items() if name in free}
    found = dict(hinted)
    if not table.is_ordered:
        found = planet_position(table, free, layout) | found
    rest = [name for name in free if name not in found.values()]
    found = _by_spelling(table, rest, named | found, layout) | found
    if not table.is_ordered:
        _sort_out_letters(table, found, named, layout.checks and _has_spare_scalar(rest))
    if not layout.checks:
        found = {role: name for role, name in found.items() if role not in _CHECKED_ROLES}
    roles = _undisplaced(found, named) | named
    if not any(role in roles for role in MEASUREMENTS):
        roles |= fallback_roles(table, [n for n in free if n not in roles.values()], layout)
    for role, name in roles.items():
        is_told = role in named or table.is_ordered
        reason = "--columns" if is_told else "the format" if role in hinted else "its name"
        table.reasons[name] = reason
    return roles


def usable_columns(table: Table, layout: Layout) -> list[str]:
    """The names of the columns that the user has not ruled out with --ignore."""
    # One list of names to ignore serves files with layouts of their own, too.
    ignored = {n for n in table.columns for name in layout.ignore if _matches(n, name)}
    for name in layout.ignore:
        if any(_matches(n, name) for n in ignored):
            getattr(layout, "unseen", set()).discard(name)
        elif not isinstance(layout, SharedLayout):
            note(table.source, f"There is no column {name!r} to --ignore.")
    return [name for name in table.columns if name not in ignored]


def _undisplaced(found: dict[str, str], named: dict[str, str]) -> dict[str, str]:
    """The roles in `found` that do not say the same thing as one that the user named."""
    displaced = {role for rivals in RIVALS if set(rivals) & set(named) for role in rivals}
    # A clock is completed by a date, and a date by a clock, so neither displaces the other.
    if {"time", "date"} & set(named):
        displaced.add("mjd2000")
    if {"mjd2000", "year"} & set(named):
        displaced |= {"mjd2000", "time", "date", "year"}
    if "year" in named and {"month", "day_of_year"}.isdisjoint(found | named):
        displaced |= set(TIME_ROLES)
    return {role: name for role, name in found.items() if role not in displaced}


def _matches(name: str, wanted: str) -> bool:
    """Whether a column is the `wanted` one, or a component of it, as B_NEC_N is of B_NEC."""
    plain = split_name(wanted)[0]
    return split_name(name)[0] in (plain, *(f"{plain}_{axis}" for axis in "nec12"))


def _find(table: Table, wanted: str, layout: Layout) -> str | None:
    """Find the column that the user named. Only with a shared layout may it be absent."""
    names = list(table.columns)
    matches = [n for n in names if n == wanted] or [
        n for n in names if split_name(n)[0] == split_name(wanted)[0]
    ]
    if matches:
        getattr(layout, "unseen", set()).discard(wanted)
        return matches[0]
    if not isinstance(layout, SharedLayout):
        raise InputError(
            f"{table.source}: there is no column {wanted!r}. It has {', '.join(names)}."
        )
    return None


def _by_spelling(
    table: Table, names: list[str], taken: dict[str, str], layout: Layout
) -> dict[str, str]:
    by_plain: dict[str, list[str]] = {}
    for name in names:
        by_plain.setdefault(split_name(name)[0], []).append(name)
    roles = {}
    if "time" not in taken and (clock := _clock_among_counters(table, names)):
        roles["time"] = clock
    for role, spellings in ROLES.items():
        matches = next(filter(None, map(by_plain.get, spellings)), [])
        if matches and role not in roles | taken:
            roles[role] = _only(table, role, matches, layout)
    for plain, matches in by_plain.items():
        if (late := role_of(plain)) and late not in roles | taken and plain not in ROLES[late]:
            # A local time in hours, or a GPS time in seconds of the week, is no time of the row.
            is_of_use = late != "time" or has_clock_cells(table, matches[0])
            is_of_use |= plain == "gpstime" and "gpsdate" in by_plain
            roles |= {late: matches[0]} if is_of_use else {}
    return roles


def _clock_among_counters(table: Table, names: list[str]) -> str | None:
    """Loggers write their own counter beside the GPS time, and only the second is a clock."""
    times = [name for name in names if role_of(name) == "time"]
    is_one_name = len({split_name(name)[0] for name in times}) == 1
    if len(times) < 2 or not (is_one_name or "date" in map(role_of, names)):
        return None
    clocks = [name for name in times if has_clock_cells(table, name)]
    return clocks[0] if len(clocks) == 1 else None


def fallback_roles(table: Table, names: list[str], layout: Layout) -> dict[str, str]:
    """The measurements among `names` that count only in a table with no other."""
    roles: dict[str, str] = {}
    for role, patterns in FALLBACKS.items():
        # The length of a sensor's vector is a far noisier total field than a scalar sensor's.
        if role in SENSOR_FIELD and set(roles) - set(SENSOR_FIELD):
            break
        for pattern in patterns:
            if matches := [n for n in names if re.fullmatch(pattern, split_name(n)[0])]:
                roles[role] = _only(table, role, matches, layout)
                break
    if "total_field_anomaly" in roles:
        roles.pop("total_field", None)
    return roles


def _only(table: Table, role: str, matches: list[str], layout: Layout) -> str:
    if len(matches) > 1:
        choices = " or ".join(columns_flag(layout, {role: name}) for name in matches)
        raise InputError(f"{table.source}: {matches} all name {role}. Choose with {choices}.")
    return matches[0]


def _has_spare_scalar(names: list[str]) -> bool:
    """Whether a column has a name such as TMI, which counts if there is no other measurement."""
    patterns = [form for role in SCALAR_ROLES for form in FALLBACKS[role]]
    plain = [split_name(name)[0] for name in names]
    return any(re.fullmatch(form, name) for form in patterns for name in plain)


def _sort_out_letters(
    table: Table, found: dict[str, str], named: dict[str, str], has_spare_scalar: bool
) -> None:
    """Correct the roles in `found` that rest on an ambiguous name.

    X, Y and Z may be field components or map coordinates, and Bt may be B_theta or the total field.
    F may be the total field or the number of the flight.
    """
    plain = {role: split_name(name)[0] for role, name in found.items()}
    if plain.get("b_theta") == "bt" and {"north", "east"} & {*found, *named}:
        del found["b_theta"]
    pair = (plain.get("north"), plain.get("east"))
    if pair in (("x", "y"), ("north", "east")) and _are_places(table, found | named):
        first, second = found.pop("north"), found.pop("east")
        east, north = (first, second) if pair[0] == "x" else (second, first)
        found.setdefault("easting", east)
        found.setdefault("northing", north)
    is_lone = {"north", "east"}.isdisjoint(found | named)
    has_scalar = any(role.startswith("total_field") for role in found | named)
    has_scalar |= has_spare_scalar and not any(role.startswith("radius") for role in found | named)
    if plain.get("down") == "z" and is_lone and ("easting" in found | named or has_scalar):
        del found["down"]
    if plain.get("total_field") == "f" and has_spare_scalar:
        values = table.rough_numbers(found["total_field"])
        if not np.any((values > LEAST_CORE_FIELD_NT) | (values % 1 > 0)):
            del found["total_field"]


def _are_places(table: Table, roles: dict[str, str]) -> bool:
    """Whether the columns taken for the north and east field are in fact map coordinates."""
    latitude = next((roles[role] for role in LATITUDES if role in roles), None)
    if latitude is None or "longitude" not in roles:
        return {"easting", "planet_x"}.isdisjoint(roles)
    if {table.units.get(roles[role], "") for role in ("north", "east")} & set(METRES):
        return True
    first, second, across, along = (
        table.rough_numbers(name)
        for name in (roles["north"], roles["east"], latitude, roles["longitude"])
    )
    if not (is_known := np.isfinite(first + second + across + along)).any():
        return False
    first, second, across, along = (part[is_known] for part in (first, second, across, along))
    is_of_earth = np.median(np.hypot(first, second)) > _LARGEST_COMPONENT_NT
    if is_of_earth and not any(role.startswith("radius") for role in roles):
        return True
    # A field changes by far less than 1 nT a metre, and never in step with the distance.
    east = (along - along[0]) * np.cos(np.radians(across))
    metres = _METRES_PER_DEGREE * np.hypot(across - across[0], east)
    ratios = np.hypot(first - first[0], second - second[0])[metres > 10] / metres[metres > 10]
    return any(
        len(ratios) > 1 and np.median(np.abs(ratios / scale - 1)) < 0.02 for scale in (1, 3.281)
    )
