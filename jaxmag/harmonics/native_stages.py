"""Both stages of the fast transform, planned for the native kernels.

Between them lies a grid [row, column, lane]. A lane is one channel and radial term, and the
first columns are repeated at the end, so that no patch wraps around.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, map_blocks, to_device, transpose
from jaxmag.geometry.positions import rotate_to_local
from jaxmag.harmonics.accuracy import Kernel
from jaxmag.harmonics.oversampled import OversampledGrid, halo
from jaxmag.memory import block_size
from jaxmag.native.linear import NativeOperator, Shape, storage_type

# The height of a tile in grid nodes. Tiles that are two apart must not touch the same nodes, so it
# cannot be below the width of the widest kernel.
_TILE_ROWS = 16
# The width of a tile in grid nodes, which has the same lower limit.
_TILE_COLUMNS = 32
# A sort key holds the point's index in this many low bits, and its place on the grid above them.
# That is room for any index that fits an int32.
_INDEX_BITS = 31
# Planning takes this many points at a time, so that its temporary arrays fit the cache.
_POINTS_PER_PASS = 2**16


class Lanes(eqx.Module):
    """From a grid [row, channel, column, radial term] of this shape to one in lanes."""

    shape: tuple[int, int, int, int] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    @property
    def packed_shape(self) -> Shape:
        rows, channels, columns, terms = self.shape
        # Whole vectors take less time than their parts.
        used = channels * terms
        return rows, columns + self.width, used if used < 3 else used + -used % 4

    def mv(self, grid: Array) -> Array:
        lanes = jnp.swapaxes(grid, 1, 2).reshape(len(grid), self.shape[2], -1)
        lanes = jnp.concatenate([lanes, lanes[:, : self.width]], axis=1)
        return jnp.pad(lanes, ((0, 0), (0, 0), (0, self.packed_shape[2] - lanes.shape[2])))

    def rmv(self, lanes: Array) -> Array:
        return transpose(self.mv, self.shape, lanes)


class LaneGrid(NativeOperator):
    """`OversampledGrid`, then `Lanes`. `roots` are those of unity, as [column, cos or sin]."""

    roots: Array
    grid: OversampledGrid
    lanes: Lanes
    instruction_set: str = eqx.field(static=True)
    handler: ClassVar[str] = "jaxmag_grid"

    def __init__(self, grid: OversampledGrid, lanes: Lanes, instruction_set: str) -> None:
        self.grid, self.lanes, self.instruction_set = grid, lanes, instruction_set
        self.roots = to_device(_frames(np.arange(2 * grid.rows) * np.pi / grid.rows))

    @property
    def shapes(self) -> tuple[Shape, Shape]:
        size = self.grid.sums.degree + 1
        return (self.lanes.shape[1], 2, size, size), self.lanes.packed_shape

    @property
    def scratch(self) -> Shape:
        _, channels, _, terms = self.lanes.shape
        return 4, self.grid.sums.degree + 1, channels, terms, self.grid.sums.padded_rows

    def definition(self, vector: Array) -> Array:
        return self.lanes.mv(self.grid.mv(vector))


class SortedInterpolation(NativeOperator):
    """`Interpolation` from a grid in lanes, with weights that are made as they are needed.

    The points are sorted by tile and node. Each keeps its `index` in the caller's order, the
    `node` at which its patch starts, and a `place` from -1 to 1 in its row, column and shell.
    `frames` has the colatitude and longitude of the patches' middles, as [node, cos or sin].
    """

    index: Array
    node: Array
    place: Array
    tile_ends: Array
    pieces: Array
    series: Array
    frames: tuple[Array, ...]
    lanes: Lanes
    instruction_set: str = eqx.field(static=True)
    handler: ClassVar[str] = "jaxmag_interpolation"
    may_be_rounded: ClassVar[str] = "place"

    def __init__(
        self,
        kernel: Kernel,
        rows: int,
        channels: int,
        series: Array,
        *,
        row: Array,
        longitude: Array,
        height: Array,
        tolerance: float,
        instruction_set: str,
        is_cartesian: bool = False,
    ) -> None:
        columns, middle = 2 * kernel.rows, (kernel.width - 1) / 2
        self.lanes = Lanes((rows, channels, columns, series.shape[1]), kernel.width)
        self.instruction_set = instruction_set
        tiles = (-(-rows // _TILE_ROWS), columns // _TILE_COLUMNS + 1)
        # In passes that fit the cache, which also keeps the temporaries small.
        passes = [slice(i, i + _POINTS_PER_PASS) for i in range(0, len(row), _POINTS_PER_PASS)]

        def starts(points: slice | Array) -> Array:
            column = longitude[points] * (kernel.rows / 180) - kernel.width / 2
            column -= columns * np.floor(column / columns)
            return np.stack([row[points] - kernel.width / 2, column])

        keys = np.arange(len(row), dtype=np.int64)
        for part in passes:
            top, left = nodes = np.ceil(starts(part)).astype(np.int64)
            if nodes.min() < 0 or top.max() + kernel.width > rows or left.max() > columns:
                raise ValueError("A point lies off the grid.")
            tile = top // _TILE_ROWS * tiles[1] + left // _TILE_COLUMNS
            key = (tile * _TILE_COLUMNS + left % _TILE_COLUMNS) * _TILE_ROWS + top % _TILE_ROWS
            keys[part] |= key << _INDEX_BITS
        keys.sort()
        ends = (np.arange(np.prod(tiles)) + 1) * _TILE_ROWS * _TILE_COLUMNS << _INDEX_BITS
        tile_ends = np.searchsorted(keys, ends).astype(np.int32).reshape(tiles)
        keys &= 2**_INDEX_BITS - 1

        node = np.empty((len(row), 2), np.uint16)
        place = np.empty((3, len(row)), storage_type(tolerance))
        for part in passes:
            start = starts(keys[part])
            node[part] = (nodes := np.ceil(start)).T
            place[:2, part], place[2, part] = 2 * (start - nodes) + 1, height[keys[part]]
        middles = (np.arange(rows) - halo(kernel) + 0.5 + middle, np.arange(columns + 1) + middle)
        self.frames = to_device(
            tuple(_frames(cells * np.pi / kernel.rows) for cells in middles if is_cartesian)
        )
        self.index, self.node, self.place, self.tile_ends, self.pieces, self.series = to_device(
            (keys.astype(np.int32), node, place, tile_ends, kernel.pieces(), series)
        )

    @property
    def shapes(self) -> tuple[Shape, Shape]:
        return self.lanes.packed_shape, (self.index.shape[0], self.lanes.shape[1])

    def definition(self, vector: Array) -> Array:
        _, channels, columns, terms = self.lanes.shape
        offsets = np.arange(self.lanes.width)

        def at_point(node: Array, place: Array) -> Array:
            down, across = (jnp.polyval(self.pieces[::-1], x) for x in place[:2])
            angles = jnp.arange(len(self.series), dtype=place.dtype) * jnp.arccos(place[2])
            radial = einsum("j,jk->k", jnp.cos(angles), self.series)
            patch = vector[node[0] + offsets[:, None], node[1] + offsets, : channels * terms]
            patch = patch.reshape(*patch.shape[:2], channels, terms)
            values = einsum("ijck,i,j,k->c", patch, down, across, radial)
            if not self.frames:
                return values
            theta, phi = (
                jnp.arctan2(*frame[node_index][::-1]) + x * (np.pi / columns)
                for frame, node_index, x in zip(self.frames, node, place[:2], strict=True)
            )
            frame = jnp.stack([jnp.sin(theta), jnp.cos(theta), jnp.sin(phi), jnp.cos(phi)])
            return jnp.stack(rotate_to_local(frame, *values))

        order = jnp.argsort(self.index)
        return map_blocks(
            jax.vmap(at_point),
            block_size(16 * len(offsets) ** 2 * channels * terms),
            self.node.astype(jnp.int32)[order],
            jnp.clip(self.place.T.astype(vector.dtype), -1, 1)[order],
        )


def _frames(angles: Array) -> Array:
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)
