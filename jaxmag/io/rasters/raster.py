"""A grid of values on any map, as every reader of grids returns it."""

from dataclasses import dataclass, field

import numpy as np

from jaxmag.arrays import Array
from jaxmag.memory import require_memory

# A node takes about this many bytes on its way to a record, with its place and its copies.
_BYTES_PER_VALUE = 60.0


@dataclass(frozen=True, kw_only=True)
class Raster:
    """Named `bands` of values [row, column], with NaN in the gaps.

    `placing` is the affine map (a, b, c, d, e, f) to x = a column + b row + c and y = d column +
    e row + f, in which the first pixel's centre is at column and row 0.5.
    """

    source: str
    format: str
    bands: dict[str, Array]
    placing: tuple[float, ...]
    units: dict[str, str] = field(default_factory=dict)
    crs: str | None = None
    tags: dict[str, str] = field(default_factory=dict)

    def places(self, column: Array, row: Array) -> Array:
        """x and y, as [2, pixel], of columns and rows that may be fractions."""
        return np.reshape(self.placing, (2, 3)) @ [column, row, np.ones(len(row))]


def require_room(values: float, source: object) -> None:
    """Refuse a grid that cannot fit the memory, from the count in its header."""
    require_memory(_BYTES_PER_VALUE * values, f"{source}", "Crop or coarsen it.")
