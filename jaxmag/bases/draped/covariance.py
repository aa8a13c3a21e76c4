"""The covariance of neighbouring data over draped layers of random dipoles, in closed form.

Over an endless plane of vertical dipoles, the covariance of the potential at two points is
proportional to Z / R^3. Here Z is the sum of their heights above the plane, and R^2 is Z^2 plus
the square of their distance along it. Each block of neighbours is taken to lie over such planes,
tilted as the ground is there. A layer's elongated part is the same, stretched along the strike.

This serves to estimate the prior and to precondition. The model itself has the true geometry.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, map_blocks, scan, total
from jaxmag.bases.draped.strike import ELONGATION
from jaxmag.compiling import compiled
from jaxmag.memory import block_size
from jaxmag.native.library import instruction_set
from jaxmag.solvers.covariance.scattered import NEIGHBOURS, TARGETS, one_blas_thread
from jaxmag.solvers.covariance.vecchia import factor_rows

# The columns of `LocalCovariance.disturbances` begin with the given variance of a datum.
KNOWN = 0
# The variance of its noise, which is to be found.
NOISE = 1
# The first knot of its drift.
KNOT = 2
# The three splines of that drift.
DRIFT = slice(3, 6)
# The number of its line.
GROUP = 6
# The rms of that line's offset.
OFFSET = 7
# A block's tilt is that of its targets and of this many of its neighbours, which are the nearest.
_TILT_NEIGHBOURS = 28
# The tilt is damped by this share of their spread, since they may lie in a row.
_TILT_DAMPING = 0.02
# The native kernel takes this many blocks at a time. Calls of one size compile once.
_BLOCKS_PER_CALL = 512


class Scores(NamedTuple):
    """By block: its targets' summed log sigma, and their summed squared errors over sigma.

    `expected` and `seen` are [block, part]: the derivative of twice the first, and minus that of
    the second, by the log of a part's variance. Those are the layers, drifts, offsets and noise.
    """

    log_sigmas: Array
    squares: Array
    expected: Array
    seen: Array


class LocalCovariance(eqx.Module):
    """`ends` is [datum, end, 6]: a place, and the direction along which the field is taken.

    `of_layers` is [datum, layer, 3]: the height above the layer, and the amplitudes of its round
    and its elongated part.
    """

    ends: Array
    of_layers: Array
    disturbances: Array


@dataclass(frozen=True)
class TiltedBlocks:
    """The `members` of the blocks, and the `normals` [block, 3] of the ground under them."""

    members: Array
    normals: Array

    @classmethod
    def of(cls, members: Array, surface: Array) -> "TiltedBlocks":
        """`surface` [datum, 3] has the places of the data, at the height of the smooth drape."""
        near = np.hstack([members[:, :_TILT_NEIGHBOURS], members[:, NEIGHBOURS:]])
        offsets = surface[np.where(near < 0, members[:, NEIGHBOURS, None], near)]
        offsets -= offsets.mean(axis=1, keepdims=True)
        moments = offsets[..., :2].swapaxes(1, 2) @ offsets
        damping = _TILT_DAMPING * (moments[:, 0, 0] + moments[:, 1, 1]) + 1e-30
        spread = moments[..., :2] + damping[:, None, None] * np.eye(2)
        normals = np.insert(-np.linalg.solve(spread, moments[..., 2:])[..., 0], 2, 1, axis=1)
        return cls(members, normals / np.linalg.norm(normals, axis=1, keepdims=True))

    def __getitem__(self, blocks: Any) -> "TiltedBlocks":
        return TiltedBlocks(self.members[blocks], self.normals[blocks])

    def factor_rows(self, covariance: LocalCovariance, strikes: Array) -> Array:
        """Vecchia's factor as [block, target, member], for these strikes in radians."""
        return self._in_calls(partial(_block_results, covariance, None), strikes)

    def scores(self, covariance: LocalCovariance, strikes: Any, values: Array) -> Scores:
        """How well the blocks' neighbours predict these values at their targets."""
        table = self._in_calls(partial(_block_results, covariance, values), strikes)
        return Scores(table[:, 0], table[:, 1], *np.split(table[:, 2:], 2, axis=1))

    def errors(
        self, covariance: LocalCovariance, strikes: Any, values: Array
    ) -> tuple[Array, Array]:
        """The errors [block, target] of predictions from the neighbours, and their variances."""
        rows = self.factor_rows(covariance, strikes)
        return tuple(map(np.asarray, _errors(rows, self.members, values)))  # type: ignore[return-value]

    @one_blas_thread
    def _in_calls(self, results: Callable[..., Array], strikes: Any) -> Array:
        count = len(self.members)
        level = np.stack([np.cos(strikes), np.sin(strikes)], axis=-1) + np.zeros((count, 1))
        rise = -np.sum(level * self.normals[:, :2], axis=1) / self.normals[:, 2]
        along = np.column_stack([level, rise]) / np.hypot(1, rise)[:, None]
        axes = np.stack([along, np.cross(self.normals, along), self.normals], axis=1)
        size = _BLOCKS_PER_CALL if count > _BLOCKS_PER_CALL // 2 else _BLOCKS_PER_CALL // 8
        calls, kernels = np.resize(np.arange(count), (-(-count // size), size)), instruction_set()
        parts = [np.asarray(results(self.members[some], axes[some], kernels)) for some in calls]
        return np.concatenate(parts)[:count]


def amplitude_per_nt(depth: Any) -> Any:
    """The amplitude of a layer whose vertical field, at this height above it, is 1 nT rms."""
    return (2 * depth) ** 2 / 6**0.5


@partial(compiled, is_brief=True)
def _errors(rows: Array, members: Array, values: Array) -> tuple[Array, Array]:
    rows, is_real = rows.astype(float), members >= 0
    whitened = einsum("btm,bm->bt", rows, jnp.where(is_real, values[members], 0))
    of_targets = rows[:, :, NEIGHBOURS:] + jnp.eye(TARGETS)[None] * ~is_real[:, None, NEIGHBOURS:]
    root = jnp.linalg.inv(of_targets)
    return einsum("bts,bs->bt", root, whitened), jnp.sum(root**2, axis=2)


@compiled
def _block_results(
    covariance: LocalCovariance,
    values: Array | None,
    members: Array,
    axes: Array,
    kernels: str | None,
) -> Array:
    """The columns of `Scores` for these values, or without them the factor's rows."""
    count, size = members.shape
    parts = covariance.of_layers.shape[1] + 3
    if not kernels or covariance.ends.shape[1] > 1:
        defined = partial(_defined, covariance, values)
        return map_blocks(defined, block_size(8 * size**2), members, axes)
    scored = 0 if values is None else count
    results = [
        jax.ShapeDtypeStruct((count - scored, TARGETS, size), np.float32),
        jax.ShapeDtypeStruct((scored, 2), float),
        jax.ShapeDtypeStruct((scored, 2, parts), float),
    ]
    rows, costs, shares = jax.ffi.ffi_call("jaxmag_survey_blocks", results)(
        members,
        *jax.tree.leaves((axes, covariance, values)),
        elongation=np.float64(ELONGATION),
        instruction_set=kernels,
    )
    return rows if values is None else jnp.hstack([costs, shares.reshape(count, -1)])


def _defined(
    covariance: LocalCovariance, values: Array | None, members: Array, axes: Array
) -> Array:
    is_real, identity = members >= 0, jnp.eye(members.shape[1])[None]
    filled = jnp.where(is_real, members, members[:, NEIGHBOURS, None])
    block = jax.tree.map(lambda array: array[filled], covariance)
    of_layer, layers = _layer_covariance(block.ends, axes), jnp.moveaxis(block.of_layers, 2, 0)
    others = _disturbance_parts(block.disturbances)
    start = total(others) + identity * block.disturbances[:, None, :, KNOWN]
    matrices = scan(lambda so_far, layer: (so_far + of_layer(layer), None), start, layers)[0]
    if values is None:
        return factor_rows(matrices, members, TARGETS).astype(np.float32)

    inverse = factor_rows(matrices, members, members.shape[1])
    errors = einsum("bij,bj->bi", inverse, jnp.where(is_real, values[filled], 0))
    diagonal = jnp.where(is_real, jnp.sum(inverse * identity, axis=2), 1)[:, NEIGHBOURS:]
    columns = [-jnp.log(diagonal).sum(axis=1), jnp.sum(errors[:, NEIGHBOURS:] ** 2, axis=1)]
    earlier, later = (
        einsum("bij,bi->bj", inverse[:, rows], errors[:, rows])
        for rows in (slice(NEIGHBOURS), slice(NEIGHBOURS, None))
    )
    expected = einsum("bti,btj->bij", inverse[:, NEIGHBOURS:], inverse[:, NEIGHBOURS:])
    weights = jnp.stack([expected, later[:, :, None] * (later + 2 * earlier)[:, None]], axis=1)

    def weighed(part: Array) -> Array:
        return einsum("bkij,bij->bk", weights, part)

    of_layers = jax.lax.map(lambda layer: weighed(of_layer(layer)), layers)
    shares = jnp.concatenate([of_layers, jnp.stack([weighed(part) for part in others])])
    return jnp.column_stack([*columns, jnp.moveaxis(shares, 0, 2).reshape(len(members), -1)])


def _layer_covariance(ends: Array, axes: Array) -> Callable[[Array], Array]:
    """A function from one layer's [block, member, 3] to its part [block, member, member]."""
    places = einsum("bka,bmea->ekbm", axes, ends[..., :3] - ends[:, NEIGHBOURS, None, :1, :3])
    along = einsum("bka,bmea->ekbm", axes, ends[..., 3:])
    lifts = jnp.moveaxis(ends[..., 2] - ends[..., :1, 2], 2, 0)

    def of_layer(layer: Array) -> Array:
        # The second end of a difference must not sink through a layer that the first is far above.
        heights = jnp.maximum(layer[None, ..., 0] + lifts, layer[None, ..., 0] / 4)
        sites = jnp.concatenate([places[:, :2], heights[:, None], along], axis=1)
        return total(
            layer[:, :, None, shape]
            * layer[:, None, :, shape]
            * _of_plane(first[..., None], second[..., None, :], shrink)
            for shape, shrink in ((1, 1.0), (2, ELONGATION**-2))
            for first in sites
            for second in sites
        )

    return of_layer


def _of_plane(first: Array, second: Array, shrink: float) -> Array:
    """The covariance of two field components, from the second derivatives of Z / R^3.

    Each site is x, y, a height and a direction. Squared lengths along x are multiplied by `shrink`.
    """
    x, y, rise = first[0] - second[0], first[1] - second[1], first[2] + second[2]
    inverse = jax.lax.rsqrt(shrink * x * x + y * y + rise * rise)
    ours = first[5] * rise + shrink * first[3] * x + first[4] * y
    theirs = second[5] * rise - shrink * second[3] * x - second[4] * y
    level = first[5] * second[5] - shrink * first[3] * second[3] - first[4] * second[4]
    steep = first[5] * theirs + second[5] * ours
    return 3 * inverse**5 * (rise * (5 * inverse**2 * ours * theirs - level) - steep)


def _disturbance_parts(columns: Array) -> list[Array]:
    """The covariances [block, member, member] of the drifts, the offsets and the noise."""
    ours, theirs = columns[:, :, None], columns[:, None]
    apart = ours[..., KNOT] - theirs[..., KNOT]
    drifts = total(
        jnp.where(apart == j - i, ours[..., DRIFT][..., i] * theirs[..., DRIFT][..., j], 0)
        for i in range(3)
        for j in range(3)
    )
    is_shared = ours[..., GROUP] == theirs[..., GROUP]
    offsets = jnp.where(is_shared, ours[..., OFFSET] * theirs[..., OFFSET], 0)
    return [drifts, offsets, jnp.eye(columns.shape[1])[None] * theirs[..., NOISE]]
