"""A table's columns by role, as checked numbers in jaxmag's units."""

import re
from dataclasses import dataclass, field

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.notes import note
from jaxmag.io.tables.columns import Layout, role_of, split_name
from jaxmag.io.tables.table import Table

_NANOTESLA = {"": 1.0, "nT": 1.0, "pT": 1e-3, "uT": 1e3, "T": 1e9}
# This is over ten times the Earth's strongest surface field, so a larger value is a mistake or
# marks a gap.
_LARGEST_FIELD_NT = 1e6
# The smallest number that is suspected of marking a gap. Shorter runs of nines, such as 99, are
# common as real values.
_LEAST_MARK = 999
# From here up, a run of eights or nines is hardly ever a real value, so it counts as a mark even
# with some other values near it.
_SURE_MARK = 88_888
_MARK = re.compile(r"9{3,}(\.9+|\.0)?|8{5,}(\.8+|\.0)?")


@dataclass(frozen=True)
class ColumnReader:
    """Reads a table's columns by their roles, such as "latitude" or "b_r".

    `roles` maps each role to a column's name. `used` gathers those that have been read, for the
    note that tells the user how the table was understood.
    """

    table: Table
    roles: dict[str, str]
    layout: Layout
    used: dict[str, str] = field(default_factory=dict)

    def values(self, role: str, units: dict[str, float] | None = None, unit: str = "") -> Array:
        """Read a column as numbers, with NaN where it has one of the layout's missing marks.

        If `units` is given, the numbers are multiplied by its factor for the column's unit.
        """
        name = self.used[role] = self.roles[role]
        values = self.table.numbers(name)
        if np.any(wrong := np.isinf(values)):
            raise self.table.fault(name, wrong, "{value} is not finite.")
        if self.layout.missing:
            # A file may hold its marks in float32.
            marks = np.array(self.layout.missing)
            marks = np.append(marks, marks[np.abs(marks) < 1e38].astype(np.float32))
            values = np.where(np.isin(values, marks), np.nan, values)
        if units is None:
            return values
        unit = unit or self.unit(role)
        if unit not in units:
            raise InputError(
                f"{self.table.source}: column {name!r} cannot be in {unit!r}, since it is read as "
                f"{role}. Give it another role with --columns, or --ignore it."
            )
        return values if units[unit] == 1 else values * units[unit]

    def unit(self, role: str) -> str:
        """Return the column's unit: the one given with --columns, or else the table's."""
        told = [split_name(r)[1] for r in self.layout.named if role_of(r) == role]
        return (told[0] if told else "") or self.table.units.get(self.roles[role], "")

    def is_named(self, role: str) -> bool:
        return self.table.is_ordered or any(role_of(r) == role for r in self.layout.named)

    def field(self, role: str) -> Array:
        """Read a column of field values or sigmas, in nT."""
        values, name = self.values(role, _NANOTESLA), self.roles[role]
        if role.startswith("sigma"):
            if np.any(wrong := values <= 0):
                raise self.table.fault(name, wrong, "sigma is {value}, and must be above 0.")
            return values
        as_written = values / _NANOTESLA[self.unit(role)]
        self.refuse_marks(role, as_written, np.abs(values) > _LARGEST_FIELD_NT, "field in nT")
        return values

    def refuse_marks(self, role: str, values: Array, is_absurd: Array, what: str) -> None:
        """Refuse values that are absurd or look like marks of gaps, and suggest --missing."""
        marks = _marks(values)
        if (wrong := is_absurd | np.isin(values, marks) if marks else is_absurd).any():
            flags = " ".join(f"--missing {mark:.9g}" for mark in np.unique(values[wrong])[:4])
            cause = f"{{value}} is no {what}. If it marks a missing value, pass {flags}."
            raise self.table.fault(self.roles[role], wrong, cause)

    def note(self, text: str) -> None:
        note(self.table.source, text)


def _marks(values: Array) -> list[float]:
    """Find the values such as 9999 or 88888 that stand apart from the rest, and so mark gaps."""
    sizes = np.abs(values)
    large = values[sizes >= _LEAST_MARK]
    digits = np.abs(large) / 10 ** np.floor(np.log10(np.abs(large)))
    marks = []
    for value in np.unique(large[(digits >= 9.99) | (np.abs(digits - 8.8888) < 1e-4)]):
        if not _MARK.fullmatch(f"{abs(value):.7g}"):
            continue
        count, near = np.sum(large == value), np.sum(np.abs(values - value) < 0.02 * abs(value))
        is_alone = near < 2 * count
        if abs(value) < 1000:
            is_alone &= count > 2 or np.sum(sizes > 0.5 * abs(value)) == count < len(values)
        if is_alone or abs(value) >= _SURE_MARK and near < 100 * count:
            marks.append(float(value))
    return marks
