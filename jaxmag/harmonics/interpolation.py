"""Second stage of the fast transform: from a grid to points, one matrix product for each tile."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxmag.arrays import Array, chebyshev_sum, in_threads, namespace, product, scan, to_device
from jaxmag.compiling import filter_jit
from jaxmag.geometry.positions import rotate_to_cartesian, rotate_to_local
from jaxmag.harmonics.accuracy import Kernel
from jaxmag.harmonics.oversampled import halo
from jaxmag.harmonics.tiles import tile_points
from jaxmag.memory import block_size, on_accelerator
from jaxmag.passes import in_passes
from jaxmag.scattering import summing_type
from jaxmag.sizes import rounded_up

# A thread computes the weights of this many points at a time, so that its temporary arrays stay in
# the processor's cache.
_POINTS_IN_CACHE = 8192
# Below this many slots for points, NumPy computes the weights sooner than JAX would compile.
_MOST_SLOTS_ON_HOST = 1_000_000
# A block is sized as if its temporary arrays were held this many times, so that it fits the cache.
_COPIES = 6
# A card has room for far larger blocks, and launches a dozen kernels for each.
_COPIES_ON_A_CARD = 1


class _Tiles(eqx.Module):
    """Everything that is fixed for a tile, as [block, tile, ...] with the slots last."""

    corner: Array
    point: Array
    row_weights: Array
    column_weights: Array
    radial_weights: Array
    trigonometry: Array | None = None


class Interpolation(eqx.Module):
    """From a grid [row, channel, column, radial term], periodic in its columns, to points.

    `row` is each point's place in cells and `height` its place on the interval of the radial
    terms' Chebyshev `series`. Cartesian channels on a global grid come out as (r, theta, phi).
    """

    tiles: _Tiles
    slot: Array
    shape: tuple[int, int] = eqx.field(static=True)
    channels: int = eqx.field(static=True)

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
        is_cartesian: bool = False,
    ) -> None:
        self.shape, self.channels = (rows, 2 * kernel.rows), channels
        # The column at which the kernel starts.
        column = in_passes(
            lambda east: (east * (kernel.rows / 180) - kernel.width / 2) % (2 * kernel.rows),
            longitude,
        )
        tiling = tile_points(
            in_passes(lambda row: np.ceil(row - kernel.width / 2).astype(np.int32), row),
            in_passes(lambda column: np.ceil(column).astype(np.int32), column),
            kernel.width,
            (rows, 2 * kernel.rows + 1),
            (channels, series.shape[1]),
        )
        count, slots = tiling.point_in_slot.shape
        lines, run = tiling.patch[0] * channels, tiling.patch[1] * series.shape[1]
        rounded, copies = rounded_up(count), _COPIES_ON_A_CARD if on_accelerator() else _COPIES
        blocks = -(-rounded // block_size(copies * (lines * run + slots * (lines + run))))
        padding = ((0, rounded + -rounded % blocks - count), (0, 0))
        point = np.pad(tiling.point_in_slot, padding, constant_values=len(row))
        slot = np.empty(len(row) + 1, np.int32)
        slot[point.ravel()] = np.arange(point.size, dtype=np.int32)
        self.slot = to_device(slot[:-1])
        weigh = eqx.Partial(
            _tile_weights,
            series=series,
            kernel=kernel,
            patch=tiling.patch,
            vector=is_cartesian,
            # The weights are most of the memory. Rounding them costs about 1e-7.
            storage=np.float32 if tolerance >= 1e-5 else np.float64,
        )
        corner = np.pad(tiling.corner, padding).reshape(blocks, -1, 2)
        places = (row, column, height)
        self.tiles = _weigh_tiles(weigh, corner, point.reshape(blocks, -1, slots), places)

    def mv(self, grid: Array) -> Array:
        """The values as [point, channel]."""
        grid = jnp.concatenate([grid, grid[:, :, : self._patch[1]]], axis=2).reshape(-1)

        @jax.checkpoint
        def interpolate(tiles: _Tiles) -> Array:
            rows, across, trigonometry = _weights(tiles, grid.dtype)
            count, run, slots = across.shape
            patches = jax.lax.gather(grid, self._runs(tiles), _GATHER, (run,), mode=_IN_BOUNDS)
            by_row = product(patches.reshape(count, -1, run), across)
            by_row = by_row.reshape(count, -1, self.channels, slots)
            values = sum(by_row[:, i] * rows[:, i, None] for i in range(rows.shape[1]))
            if trigonometry is not None:
                parts = jnp.moveaxis(jax.lax.optimization_barrier(values), 1, 0)
                return jnp.stack(rotate_to_local(trigonometry, *parts), axis=-1)
            return jnp.swapaxes(values, 1, 2)

        values = jax.lax.map(interpolate, self.tiles).reshape(-1, self.channels)
        return values.at[self.slot].get(mode=_IN_BOUNDS, unique_indices=True)

    def rmv(self, values: Array) -> Array:
        """The adjoint."""

        def spread(grid: Array, block: tuple[_Tiles, Array]) -> tuple[Array, None]:
            tiles, values = block
            rows, across, trigonometry = _weights(tiles, values.dtype)
            count, run, slots = across.shape
            parts = list(jnp.moveaxis(values, 2, 0))
            if trigonometry is not None:
                parts = rotate_to_cartesian(trigonometry, *parts)
            stacked = jax.lax.optimization_barrier(jnp.stack(parts, axis=1))
            by_row = jax.lax.optimization_barrier(rows[:, :, None] * stacked[:, None])
            by_row = by_row.reshape(count, -1, slots)
            patches = product(by_row, jnp.swapaxes(across, 1, 2)).reshape(-1, run)
            runs, patches = self._runs(tiles), patches.astype(grid.dtype)
            return jax.lax.scatter_add(grid, runs, patches, _SCATTER, mode=_IN_BOUNDS), None

        padded = jnp.concatenate([values, jnp.zeros_like(values[:1])])
        in_slots = padded.at[self.tiles.point].get(mode=_IN_BOUNDS)
        rows, columns = self.shape
        shape = (rows, self.channels, columns + self._patch[1], self._terms)
        blank = jnp.zeros(np.prod(shape), summing_type(values.dtype))
        grid = scan(spread, blank, (self.tiles, in_slots))[0].reshape(shape)
        grid = grid.at[:, :, : self._patch[1]].add(grid[:, :, columns:])
        return grid[:, :, :columns].astype(values.dtype)

    @property
    def _patch(self) -> tuple[int, int]:
        return self.tiles.row_weights.shape[2], self.tiles.column_weights.shape[2]

    @property
    def _terms(self) -> int:
        return int(self.tiles.radial_weights.shape[2])

    def _runs(self, tiles: _Tiles) -> Array:
        """Where each row and channel of each patch starts in the flattened grid."""
        lines: Array = np.arange(self._patch[0] * self.channels, dtype=np.int32)[None]
        lines = tiles.corner[:, :1] * self.channels + lines
        nodes = lines * (self.shape[1] + self._patch[1]) + tiles.corner[:, 1:]
        return jax.lax.optimization_barrier(nodes.reshape(-1, 1) * self._terms)


_GATHER = jax.lax.GatherDimensionNumbers((1,), (), (0,))
_SCATTER = jax.lax.ScatterDimensionNumbers((1,), (), (0,))
_IN_BOUNDS = "promise_in_bounds"


def _weights(tiles: _Tiles, dtype: Any) -> tuple[Array, Array, Array | None]:
    """A block's weights by row and by column x radial term, and its local frames."""
    columns, radial = tiles.column_weights.astype(dtype), tiles.radial_weights.astype(dtype)
    across = jax.lax.optimization_barrier(columns[:, :, None] * radial[:, None])
    frames = tiles.trigonometry
    return (
        tiles.row_weights.astype(dtype),
        across.reshape(len(across), -1, across.shape[-1]),
        None if frames is None else jnp.moveaxis(frames.astype(dtype), 1, 0),
    )


def _weigh_tiles(weigh: eqx.Partial, corner: Array, point: Array, places: Any) -> _Tiles:
    """Few points take less time on the host than compiling would."""
    if point.size < _MOST_SLOTS_ON_HOST:
        corners, points = corner.reshape(-1, 2), point.reshape(-1, point.shape[2])
        step = _POINTS_IN_CACHE // points.shape[1]
        parts = in_threads(
            lambda first: weigh(
                places, corners[first : first + step], points[first : first + step]
            ),
            range(0, len(points), step),
        )
        made = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
        weights: list[Array] = [part.reshape(*point.shape[:2], *part.shape[1:]) for part in made]
    else:
        with jax.core.eval_context():
            corner, point = to_device((corner, point))
            weights = _weigh_blocks(weigh, places, corner, point)
    return to_device(_Tiles(corner, point, *weights))


@filter_jit
def _weigh_blocks(weigh: eqx.Partial, places: Any, corner: Array, point: Array) -> list[Array]:
    return jax.lax.map(lambda block: weigh(places, *block), (corner, point))


def _tile_weights(
    places: Any,
    corner: Array,
    point: Array,
    *,
    series: Array,
    kernel: Kernel,
    patch: tuple[int, int],
    vector: bool,
    storage: Any,
) -> list[Array]:
    """By row, column and radial term, and for a `vector` the frames, as [tile, ..., slot]."""
    xp = namespace(point)
    row, column, height = (place.take(point, mode="clip") for place in places)
    column = column + kernel.width / 2
    weights = []
    for first, place, size in zip(corner.T, (row, column), patch, strict=True):
        offset = (first[:, None] - place).astype(storage)[:, None]
        weights.append(kernel(offset + np.arange(size, dtype=storage)[None, :, None]))
    if xp is np:
        radial = np.einsum("tsj,jk->tks", chebyshev.chebvander(height, len(series) - 1), series)
    else:
        radial = chebyshev_sum(series[:, None, :, None], height[:, None])
    weights.append(radial.astype(storage))
    if vector:
        angles = xp.stack([row - halo(kernel) + 0.5, column]) * (np.pi / kernel.rows)
        theta, phi = angles.astype(storage)
        weights.append(xp.stack([xp.sin(theta), xp.cos(theta), xp.sin(phi), xp.cos(phi)], 1))
    return weights
