"""A constant for each line or survey, estimated with the field and kept out of it (levelling)."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.memory import require_memory
from jaxmag.observations.data import COMPONENTS, Observations
from jaxmag.observations.thinning import joint_codes
from jaxmag.solvers.operators import LinearOperator


@dataclass(frozen=True)
class Offsets:
    """`group` is each datum's row of `labels`, or -1. The prior expects offsets of `rms_nt`.

    They follow the basis's parameters.
    """

    group: Array
    labels: pd.DataFrame
    rms_nt: float = 1.0

    @classmethod
    def of(cls, data: Observations, by: str, is_levelled: Array) -> "Offsets":
        """By "line" or "survey", for the records that are marked and are no differences."""
        line = data.line_codes() if by == "line" else np.zeros(data.records, int)
        rows = np.flatnonzero((is_levelled & (line >= 0) & (data.second_site < 0))[data.record])
        if not len(rows):
            raise InputError(f"--offsets {by} needs near-surface data with a line column.")
        record, group = data.record[rows], np.full(data.size, -1, np.int32)
        group[rows] = joint_codes(data.platform[record], line[record], data.component[rows])
        count = group.max() + 1
        require_memory(
            40 * float(count) ** 2, f"Levelling {count:,} lines", "Use --offsets survey."
        )
        first = rows[np.unique(group[rows], return_index=True)[1]]
        labels = _labels(data, first)
        return cls(group, labels if by == "line" else labels.drop(columns="line"))

    @property
    def size(self) -> int:
        return len(self.labels)

    def table(self, parameters: Array) -> pd.DataFrame:
        """What the data hold beyond the field."""
        return self.labels.assign(offset_nt=np.asarray(parameters)[-self.size :])


def offsets_at(table: pd.DataFrame | None, data: Observations) -> Array:
    """By datum, and 0 for a line that the table lacks."""
    if table is None:
        return np.zeros(data.size)
    found = _labels(data, np.arange(data.size)).merge(table, how="left")["offset_nt"].fillna(0)
    return found.to_numpy() * (data.second_site < 0)[data.record]


def _labels(data: Observations, rows: Array) -> pd.DataFrame:
    record = data.record[rows]
    return pd.DataFrame(
        {
            "platform": np.array(data.platform_names)[data.platform[record]],
            "line": np.array([*data.line_names, ""])[data.line_codes()[record]],
            "component": np.array(COMPONENTS)[data.component[rows]],
        }
    )


class WithOffsets(eqx.Module):
    """An operator of the first parameters. With a `group` by row, the last `count` are added."""

    operator: LinearOperator
    group: Array | None
    count: int = eqx.field(static=True)

    def mv(self, parameters: Array) -> Array:
        values = self.operator.mv(parameters[: -self.count])
        if self.group is None:
            return values
        return values + jnp.pad(parameters[-self.count :], (1, 0))[self.group + 1]

    def rmv(self, values: Array) -> Array:
        sums = jnp.zeros(self.count + 1, values.dtype)
        if self.group is not None:
            sums = sums.at[self.group + 1].add(values)
        return jnp.concatenate([self.operator.rmv(values), sums[1:]])
