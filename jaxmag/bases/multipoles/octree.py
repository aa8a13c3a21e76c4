"""Which boxes of points and of sources see each other through expansions, and which directly.

Both sets are sorted into the cubes of one octree, and pairs of cubes are divided until they are far
apart or hold little (the dual traversal of Dehnen 2002). Only cubes that hold something exist, so
the work follows the points and the sources, however they are spread.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmag.arrays import Array

# A tile holds this many points of one box, which is a whole number of vectors on any processor.
TILE = 16
# Three coordinates of this many bits fit in one key. The smallest box is a millionth of the whole.
_LEVELS = 20
# A box is crowded with this many times the points of a leaf, and so is some levels above it.
_CROWDED = 20


class Tiles(NamedTuple):
    """`members` [tile, slot] are points, or -1. The tiles of a `box` follow each other.

    `places` [tile, axis, slot] are measured from the `centres` of the boxes, whose edges are
    `sizes`. A slot without a member repeats the place before it.
    """

    members: Array
    places: Array
    centres: Array
    sizes: Array
    box: Array


class Boxes(NamedTuple):
    """All the boxes of one set, from the root down.

    A box's `corner` has the bit 1, 2 or 4 set if it is its parent's lower half in x, y or z.
    """

    level: Array
    parent: Array
    corner: Array


class Side(NamedTuple):
    """The points, or the sources."""

    tiles: Tiles
    boxes: Boxes


class Interactions(NamedTuple):
    """`near` [pair, 2] are a tile of points and one of sources, and `far` a box of each.

    `offsets` lead from the sources' box to the points', in units of their common edge. The far
    pairs that `are_crowded` keep further apart, as `separation` says.
    """

    points: Side
    sources: Side
    near: Array
    far: Array
    offsets: Array
    are_crowded: Array


@dataclass
class _Level:
    """Each box holds the sorted points from `start` to `end`. The first has the number `first`."""

    start: Array
    end: Array
    cell: Array
    parent: Array
    first: int
    is_leaf: Array


class _Tree:
    """One set, whose boxes are made as the traversal asks for them."""

    def __init__(self, places: Array, size: float) -> None:
        cells = (places * (2**_LEVELS / size)).astype(np.int64)
        keys = _spread(cells[:, 0]) | _spread(cells[:, 1]) << 1 | _spread(cells[:, 2]) << 2
        self.order, self.size = np.argsort(keys, kind="stable"), size
        self.keys, self.places = keys[self.order], places
        zero, count = np.zeros(1, int), np.array([len(places)])
        self.levels = [_Level(zero, count, np.zeros((1, 3), int), zero, 0, np.ones(1, bool))]

    def divided(self, boxes: Array) -> tuple[Array, Array]:
        """Add a level with these boxes' children. By entry: the first child, and their number."""
        last, shift = self.levels[-1], 3 * (_LEVELS - len(self.levels))
        last.is_leaf[boxes] = False
        parents = np.flatnonzero(~last.is_leaf)
        lowest = self.keys[last.start[parents]] >> (shift + 3) << 3
        edges = np.searchsorted(self.keys, (lowest[:, None] + np.arange(9)) << shift)
        row, octant = np.nonzero(np.diff(edges))
        cell = 2 * last.cell[parents[row]] + (octant[:, None] >> np.arange(3) & 1)
        numbers = (last.first + parents[row], last.first + len(last.start))
        ranges = (edges[row, octant], edges[row, octant + 1])
        self.levels.append(_Level(*ranges, cell, *numbers, np.ones(len(row), bool)))
        counts = np.bincount(parents[row], minlength=len(last.start))
        return (np.cumsum(counts) - counts)[boxes], counts[boxes]

    def finished(self) -> tuple[Side, Array, Array]:
        """With each box's first tile, and its number of tiles."""
        start, end, cell, parent, is_leaf = (
            np.concatenate([getattr(level, name) for level in self.levels])
            for name in ("start", "end", "cell", "parent", "is_leaf")
        )
        level = np.repeat(np.arange(len(self.levels)), [len(a.start) for a in self.levels])
        leaves = np.flatnonzero(is_leaf)[np.argsort(start[is_leaf])]
        leaf, rank = runs(-(-(end - start)[leaves] // TILE))
        box = leaves[leaf]
        slots = (start[box] + TILE * rank)[:, None] + np.arange(TILE)
        filled = self.order[np.minimum(slots, end[box, None] - 1)]
        sizes = self.size / 2.0 ** level[box]
        centres = (cell[box] + 0.5) * sizes[:, None]
        places = np.ascontiguousarray(self.places[filled].swapaxes(1, 2)) - centres[:, :, None]
        members = np.where(slots < end[box, None], filled, -1).astype(np.int32)
        tiles = Tiles(members, places, centres, sizes, box.astype(np.int32))
        first, last = (np.searchsorted(slots[:, 0], edge) for edge in (start, end))
        return Side(tiles, Boxes(level, parent, (~cell & 1) @ [1, 2, 4])), first, last - first


def interactions(points: Array, sources: Array, nearest: float, most_pairs: float) -> Interactions:
    """Plan for places [n, 3] that lie mostly along the first two axes.

    Two boxes are far apart from `nearest` edges between their centres on. Closer ones are summed
    directly if that takes at most `most_pairs` terms.
    """
    corner, size = _root(points, sources)
    trees = [_Tree(places - corner, size) for places in (points, sources)]
    a: Array = np.zeros(1, int)
    b: Array = np.zeros(1, int)
    near, far, offsets, crowded = [], [], [], []
    while len(a):
        ours, theirs = (tree.levels[-1] for tree in trees)
        offset = ours.cell[a] - theirs.cell[b]
        counts = [np.maximum(level.end - level.start, TILE) for level in (ours, theirs)]
        is_crowded = counts[0][a] > _CROWDED * most_pairs**0.5
        is_far = (
            np.einsum("ij,ij->i", offset, offset) >= separation(nearest, is_crowded) ** 2 - 1e-9
        )
        is_small = (counts[0][a] * counts[1][b] <= most_pairs) | (len(trees[0].levels) > _LEVELS)
        pairs = np.column_stack([a + ours.first, b + theirs.first])
        far.append(pairs[is_far])
        offsets.append(offset[is_far])
        crowded.append(is_crowded[is_far])
        near.append(pairs[is_small & ~is_far])
        if not (goes_on := ~is_far & ~is_small).any():
            break
        a, b = _all_pairs(*trees[0].divided(a[goes_on]), *trees[1].divided(b[goes_on]))
    (of_points, *point_tiles), (of_sources, *source_tiles) = (tree.finished() for tree in trees)
    a, b = np.concatenate(near).T
    tiles = _all_pairs(*(part[a] for part in point_tiles), *(part[b] for part in source_tiles))
    of_far = map(np.concatenate, (far, offsets, crowded))
    return Interactions(of_points, of_sources, np.column_stack(tiles), *of_far)


def separation(nearest: float, is_crowded: Any) -> Any:
    """In edges, from which two boxes are far apart.

    Large boxes carry the field of the deep sources, which may be a thousand times the data's noise,
    and an expansion errs most at a box's corners. They are few, so more care costs little.
    """
    return nearest + 1.0 * is_crowded


def runs(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths, laid end to end: each entry's run, and its rank in that."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def _all_pairs(first: Array, count: Array, other: Array, others: Array) -> tuple[Array, Array]:
    """For pairs of ranges, each entry of the one with each of the other."""
    pair, rank = runs(count * others)
    row, column = np.divmod(rank, others[pair])
    return first[pair] + row, other[pair] + column


def _root(points: Array, sources: Array) -> tuple[Array, float]:
    """The lowest corner and the edge of a cube around everything.

    The edge is a power of two, so that the centres of all boxes are exact in float32. The points'
    middle height is at a third of it, and so is far from the faces of the boxes of every size.
    """
    low = np.minimum(points.min(axis=0), sources.min(axis=0))
    high = np.maximum(points.max(axis=0), sources.max(axis=0))
    middle = float(np.median(points[:: 1 + len(points) // 10_000, 2]))
    edge = max(*(high - low)[:2], 1.5 * (middle - low[2]), 3 * (high[2] - middle), 1e-9)
    size = 2.0 ** np.ceil(np.log2(1.001 * edge))
    return np.append(low[:2], middle - 2 * size / 3), float(size)


def _spread(numbers: Array) -> Array:
    """With two zero bits after each bit, so that three coordinates interleave (Morton's order)."""
    bits = np.arange(10)
    table = (np.arange(1024)[:, None] >> bits & 1) @ (1 << 3 * bits)
    return table[numbers & 1023] | table[numbers >> 10] << 30
