"""The account of how a table was read: which column took which role, and which were left."""

import re

from jaxmag.io.tables.column_reader import ColumnReader
from jaxmag.io.tables.columns import TIME_ROLES, role_of, split_name
from jaxmag.io.tables.roles import usable_columns

# A note lists this many unused columns, so that a wide table does not flood it.
_MOST_NAMES = 12
# What a column might be, by a pattern in its name: in words, and as the role that would take it.
_LIKENESSES = {
    r"(^|_)(agl|radar|laser|lidar|clearance)": ("a clearance", "clearance_m"),
    r"alt|height|elev|(^|_)(ht|z|z_m)$": ("a height", "height_m"),
    r"depth": ("a depth", "depth_m"),
    r"valid|(^|_)lock": ("a flag", "valid"),
    r"date": ("a date", "date"),
    r"time|clock|seconds": ("a time", "time"),
    r"day": ("a day of the year", "day_of_year"),
    r"mag|tmi|rmi|field|reading|rdg|anom": ("a field", "total_field"),
    r"line": ("a line", "line"),
}


def likeness(reader: ColumnReader, name: str) -> tuple[str, str] | None:
    """For an unused column that looks useful: what it looks like, and the flag to use it."""
    plain, role = split_name(name)[0], role_of(name)
    found = next((like for pattern, like in _LIKENESSES.items() if re.search(pattern, plain)), None)
    if found is None and reader.table.units.get(name) == "nT" and role is None:
        found = ("a field", "total_field")
    if found is None or role in TIME_ROLES and role != found[1]:
        return None
    # A note has said why such a column gives no time, and naming it would change nothing.
    if found[1] == "time" and (
        name in reader.roles.values() or reader.table.units.get(name) == "ms"
    ):
        return None
    return found[0], reader.advice(found[1], name)


def note_columns(reader: ColumnReader, positions_only: bool) -> None:
    """Note which columns were read under another name and why, and which were not used."""
    table = reader.table
    by_reason: dict[str, list[str]] = {}
    for role, name in reader.used.items():
        if role not in table.assumed and role != name:
            has_unit = role in reader.roles and role not in TIME_ROLES
            is_told = has_unit and not role.endswith(f"_{reader.unit(role)}")
            unit = f" in {unit}" if is_told and (unit := reader.unit(role)) else ""
            pairs = by_reason.setdefault(table.reasons.get(name, "its name"), [])
            pairs.append(f"{name} as {role}{unit}")
    for reason, pairs in by_reason.items():
        plural = reason.replace("its name", "their names") if len(pairs) > 1 else reason
        reader.note(f"Read {', '.join(pairs)}, by {plural}.")
    if positions_only:
        return
    rest = [name for name in table.columns if name not in reader.used.values()]
    free = set(usable_columns(table, reader.layout)) - table.assumed
    useful = {n: like for n in rest if n in free and (like := likeness(reader, n))}
    if rest := [name for name in rest if name not in useful]:
        reader.note(f"Not used: {_listed(rest)}.")
    if useful:
        names = [f"{name} (like {like[0]})" for name, like in useful.items()]
        example = next(iter(useful.values()))[1]
        reader.note(f"Not used, but perhaps useful: {_listed(names)}. To use one: {example}")


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more
