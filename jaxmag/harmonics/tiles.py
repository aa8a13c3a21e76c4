"""Sort points into tiles that share a patch of grid nodes, so that interpolation is a product."""

from dataclasses import dataclass

import numpy as np

from jaxmag.arrays import Array
from jaxmag.passes import in_passes, sort_order


@dataclass(frozen=True)
class Tiling:
    """Tiles of equally many slots. An empty slot holds the number of points, one past the last."""

    point_in_slot: Array
    corner: Array
    patch: tuple[int, int]


def tile_points(
    row: Array, column: Array, width: int, shape: tuple[int, int], depth: tuple[int, int]
) -> Tiling:
    """Tile points whose kernels start at these nodes of a grid. `depth` is channels, terms."""
    span, slots = _choose_tile(row, column, width, shape, depth)
    stride = shape[1] + span[1]
    key = in_passes(lambda row, column: (row // span[0]) * np.int32(stride) + column, row, column)
    order = sort_order(key)
    key = in_passes(key.take, order)

    # Every strip of rows is cut greedily from west to east, all strips in step.
    edges = np.searchsorted(key, np.arange(shape[0] // span[0] + 2, dtype=key.dtype) * stride)
    start, stop = edges[:-1], edges[1:]
    cuts = []
    while np.any(unfinished := start < stop):
        start, stop = start[unfinished], stop[unfinished]
        cuts.append(start)
        start = np.minimum(start + slots, np.searchsorted(key, key[start] + span[1]))
    first = np.sort(np.concatenate(cuts))

    point_in_slot = np.full((len(first), slots), len(key), np.int32)
    point_in_slot[np.arange(slots) < np.diff(first, append=len(key))[:, None]] = order
    patch = (span[0] + width - 1, span[1] + width - 1)
    top = np.minimum(key[first] // stride * span[0], shape[0] - patch[0])
    corner = np.stack([top, key[first] % stride], axis=-1).astype(np.int32)
    return Tiling(point_in_slot, corner, patch)


def _choose_tile(
    row: Array, column: Array, width: int, shape: tuple[int, int], depth: tuple[int, int]
) -> tuple[tuple[int, int], int]:
    """The span in cells and the slots that cost least at the points' typical density."""
    across = np.intp(shape[1] // 8 + 1)
    counts = np.bincount(
        in_passes(lambda row, column: row // 8 * across + column // 8, row, column)
    )
    density = counts[counts > 0].mean() / 64

    def cost(choice: tuple[tuple[int, int], int]) -> float:
        (rows, columns), slots = choice
        expected = 1 + density * rows * (columns - 0.5)
        filled = (expected**-4 + slots**-4.0) ** -0.25
        lines, run = (rows + width - 1) * depth[0], (columns + width - 1) * depth[1]
        by_slot = lines * run + 12 * (lines + run)
        return float((slots * by_slot + lines * (6 * run + 100) + 3000) / filled)

    spans = [(rows, rows + extra) for rows in (1, 2, 3, 4, 6, 8) for extra in (0, 1, 2)]
    return min(((span, slots) for span in spans for slots in (8, 16, 32, 64, 128)), key=cost)
