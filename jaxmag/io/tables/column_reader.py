"""A table's columns by role, as checked numbers in jaxmag's units."""

import re
from dataclasses import dataclass, field

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.notes import note
from jaxmag.io.tables.columns import role_of, split_name
from jaxmag.io.tables.layout import Layout, columns_flag, ignore_flag
from jaxmag.io.tables.table import Table
from jaxmag.io.tables.units import NANOTESLA
from jaxmag.passes import each_pass

_NANOTESLA = {"": 1.0} | NANOTESLA
# This is over ten times the Earth's strongest surface field, so a larger value is a mistake or
# marks a gap.
_LARGEST_FIELD_NT = 1e6
# The smallest number that is suspected of marking a gap. Shorter runs of nines, such as 99, are
# common as real values.
_LEAST_MARK = 999
# From here up, a run of eights or nines is hardly ever a real value, so it counts as a mark even
# with some other values near it.
_SURE_MARK = 88_888
_MARK = re.compile(r"9{3,}(\.9+|\.0)?|8{5,}(\.8+|\.0)?|3276[78]")
# The ends of the range of 16-bit integers, with which many grids mark their gaps.
_ENDS_OF_INT16 = (32_767, 32_768)
# Hardly any anomaly is larger than this, and no full field is smaller.
_LARGEST_ANOMALY_NT = 15_000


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
        if unit not in units and not self.layout.checks:
            unit = "" if "" in units else unit
        if unit not in units:
            raise self._wrong_unit(role, unit, [known for known in units if known])
        return values if units[unit] == 1 else values * units[unit]

    def _wrong_unit(self, role: str, unit: str, known: list[str]) -> InputError:
        name = self.roles[role]
        if unit.startswith("nt") and "nT" in known:
            cause = "jaxmag fits the field itself, and not its derivatives."
        else:
            cause = f"As {role} it must be in {', '.join(known[:-1])} or {known[-1]}."
        shown = re.sub(r"^nt", "nT", unit)
        return InputError(
            f"{self.table.source}: column {name!r} is in {shown!r}. {cause} If it is in {known[0]} "
            f"all the same, use {self.advice(f'{role}[{known[0]}]', name)}. If it is something "
            f"else, use {ignore_flag(self.layout, name)}."
        )

    def advice(self, role: str, name: str) -> str:
        """The flag that gives a column this role, which may have a unit in brackets."""
        return columns_flag(self.layout, {role: name})

    def unit(self, role: str) -> str:
        """Return the column's unit: the one given with --columns, or else the table's."""
        told = next((split_name(r)[1] for r in self.layout.named if _has_unit(r, role)), "")
        name = self.roles[role]
        stated = self.table.units.get(name, "")
        if told and stated and told != stated:
            self.note(f"The file has {name!r} in {stated}, and --columns in {told}, which is used.")
        return told or stated

    def is_named(self, role: str) -> bool:
        return self.table.is_ordered or any(role_of(r) == role for r in self.layout.named)

    def field(self, role: str) -> Array:
        """Read a column of field values or sigmas, in nT."""
        values, name = self.values(role, _NANOTESLA), self.roles[role]
        if role.startswith("sigma"):
            if np.any(wrong := values <= 0):
                raise self.table.fault(name, wrong, "sigma is {value}, and must be above 0.")
            return values
        is_absurd = (values > _LARGEST_FIELD_NT) | (values < -_LARGEST_FIELD_NT)
        size, is_typical = (
            _NANOTESLA.get(self.unit(role), 1),
            np.count_nonzero(is_absurd) > len(values) / 2,
        )
        if is_typical and np.nanmin(values) < np.nanmedian(values) < np.nanmax(values):
            advice = self.advice(f"{role}[pT]", name)
            cause = f"{{value}} is no field in nT. If the column is in picotesla, use {advice}."
            raise self.table.fault(name, is_absurd, cause)
        self.refuse_marks(role, values if size == 1 else values / size, is_absurd, "field in nT")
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


def _has_unit(spelling: str, role: str) -> bool:
    """Whether an entry of --columns gives this role a unit beyond the one in the role's name."""
    return role_of(spelling) == role and spelling.strip().lower() != role


def _marks(values: Array) -> list[float]:
    """Find the values such as 9999 or 88888 that stand apart from the rest, and so mark gaps."""

    def suspects(rows: slice) -> Array:
        sizes = np.abs(values[rows])
        # Full fields lie between the marks of four digits and those of five, and need no search.
        large = values[rows][(sizes >= _LEAST_MARK) & ((sizes <= 10_000) | (sizes >= _SURE_MARK))]
        of_int16 = values[rows][(sizes == _ENDS_OF_INT16[0]) | (sizes == _ENDS_OF_INT16[1])]
        digits = np.abs(large) / 10 ** np.floor(np.log10(np.abs(large)))
        return np.append(large[(digits >= 9.99) | (np.abs(digits - 8.8888) < 1e-4)], of_int16)

    large = np.concatenate(each_pass(suspects, len(values)))
    marks = []
    for value in np.unique(large):
        if not _MARK.fullmatch(f"{abs(value):.7g}"):
            continue
        count, near = np.sum(large == value), np.sum(np.abs(values - value) < 0.02 * abs(value))
        is_alone = near < 2 * count
        if abs(value) in _ENDS_OF_INT16:
            # A full field passes through these values, but no anomaly leaps to them.
            is_alone &= not np.any(
                np.abs(values[values != value]) > _LARGEST_ANOMALY_NT
            ) and count < len(values)
        if abs(value) < 1000:
            is_alone &= count > 2 or np.sum(np.abs(values) > 0.5 * abs(value)) == count < len(
                values
            )
        if is_alone or abs(value) >= _SURE_MARK and near < 100 * count:
            marks.append(float(value))
    return marks
