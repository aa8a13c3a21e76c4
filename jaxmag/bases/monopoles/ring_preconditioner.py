"""A block-circulant preconditioner for sources that lie evenly on rings of latitude.

A Fourier transform along each ring turns the normal matrix, averaged over longitude, into one block
for each order, which couples all the rings. Unlike a preconditioner in spherical harmonics, it
covers the shortest waves too, which matter when the data are clean or whitened.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, product, scan, total
from jaxmag.bases.harmonics.zonal_blocks import invert_used, mixed_sample
from jaxmag.bases.monopoles.kernel import monopole_rows
from jaxmag.compiling import compiled
from jaxmag.geometry.positions import Positions
from jaxmag.memory import on_accelerator
from jaxmag.observations.data import Observations
from jaxmag.observations.sampling import sample_rows
from jaxmag.sizes import rounded_up
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.systematic import capped_chances, systematic_sample

# The numbers of sources that it serves. The table of waves grows as their power 1.5.
_SOURCES = range(100, 60_000)
# Records sampled for each ring. A block has a row for each ring, so too few leave it singular,
# and more take longer to sum.
_RECORDS_PER_RING = 12
# Each whitened record brings its whole block of rows, so fewer are needed.
_WHITENED_RECORDS_PER_RING = 1.5
# Points sampled for each ring to estimate a surface penalty's blocks, with the same trade-off.
_SURFACE_POINTS_PER_RING = 8
# The transformed rows that are held at once have about this many entries. Fewer would make the
# sums over them slow.
_ENTRIES_AT_ONCE = 2**24
# One ring's rows fit a processor's cache, but a card needs more to hide its launches.
_RINGS_AT_ONCE_ON_A_CARD = 16


class RingPreconditioner(eqx.Module):
    """`members` are [ring, place], and `waves` [ring, place, cos or sin and order], orthonormal.

    Both are padded, with waves of 0. `slots` are the sources' places among the flattened members.
    The blocks are [order, ring, ring].
    """

    members: Array
    slots: Array
    waves: Array
    blocks: Array
    # For a curvature of 1, if the penalty is on the surface.
    penalty: Array | None

    def __call__(self, curvature: Array) -> Map:
        orders, rings = self.blocks.shape[:2]
        is_used = jnp.any(self.waves[:, :, :orders] != 0, axis=1).T
        logs = jnp.log(curvature + 1e-30)
        if self.penalty is None:
            typical = jnp.exp(jnp.mean(logs[self.members], axis=1, where=self.waves[:, :, 0] > 0))
            inverse = invert_used(self.blocks, is_used, typical[None])
        else:
            matrix = self.blocks + jnp.exp(jnp.mean(logs)) * self.penalty
            inverse = invert_used(matrix, is_used, jnp.zeros_like(matrix[0, :1]))

        def solved(residual: Array) -> Array:
            parts = _in_float32("rp,rpw->rw", residual[self.members], self.waves)
            parts = product(parts.reshape(rings, 2, orders).T, inverse).T.reshape(rings, -1)
            values = _in_float32("rw,rpw->rp", parts, self.waves)
            return values.reshape(-1)[self.slots].astype(residual.dtype)

        return solved


def _in_float32(rule: str, vectors: Array, waves: Array) -> Array:
    """An einsum in float32, since reading the waves is most of the cost.

    The vectors are scaled first, so that they stay within its range.
    """
    size = jnp.abs(vectors).max() + jnp.finfo(vectors.dtype).tiny
    return size * einsum(rule, (vectors / size).astype(np.float32), waves.astype(np.float32))


def ring_preconditioner(
    sources: Positions,
    data: Observations,
    weights: Array,
    surface: Positions | None,
    whitening: Factor | None,
) -> RingPreconditioner | None:
    """Build the preconditioner, or return None unless the sources lie evenly on rings."""
    if sources.size not in _SOURCES or (rings := even_rings(sources)) is None:
        return None
    members, is_real = rings
    slots = np.empty(sources.size, np.int32)
    slots[members[is_real]] = np.flatnonzero(is_real)
    waves = _waves(np.radians(sources.longitude)[members], is_real)
    effective_weights, count = weights * (whitening.gains if whitening else 1), len(members)
    per_ring = _RECORDS_PER_RING if whitening is None else _WHITENED_RECORDS_PER_RING
    drawn, scale = sample_rows(
        data, effective_weights, int(per_ring * count), count, bands=data.positions
    )
    sample, groups, mixing = mixed_sample(data, drawn, weights[drawn] * scale, whitening)
    rows, layout = sample.rows(), (sources.cartesian()[members], waves)
    ends = [
        _ends(sample.sites[site], along) for site, along in zip(rows.site, rows.along, strict=True)
    ]
    blocks, penalty = _blocks(*layout, np.stack(ends, axis=1)[groups], mixing), None
    if surface is not None:
        points, stands_for = _even_in_latitude(surface, _SURFACE_POINTS_PER_RING * count)
        upward = _ends(points, np.eye(3)[[0] * points.size])[:, None, None]
        penalty = _blocks(*layout, upward, np.sqrt(stands_for)[:, None, None])
    return RingPreconditioner(members, slots, waves, blocks, penalty)


def _even_in_latitude(points: Positions, count: int) -> tuple[Positions, Array]:
    """About so many of the points, and how many each stands for.

    A sample that is even in area would leave the short rings near the poles with no point at all.
    """
    points = points[np.argsort(points.latitude, kind="stable")]
    chance = capped_chances(1 / (np.cos(np.radians(points.latitude)) + 1e-9), count)
    drawn = systematic_sample(chance)
    return points[drawn], 1 / chance[drawn]


def even_rings(sources: Positions) -> tuple[Array, Array] | None:
    """The padded members of each ring and which are real, or None if there are no even rings."""
    ring = np.unique(np.round(sources.latitude, 9), return_inverse=True)[1]
    sizes = np.bincount(ring)[:, None]
    if len(sizes) * sizes.max() > 2 * sources.size:
        return None
    place = np.arange(sizes.max())
    places = np.cumsum(sizes)[:, None] - sizes + np.minimum(place, sizes - 1)
    members = np.lexsort((sources.longitude, ring))[places]
    longitude, is_real = np.radians(sources.longitude)[members], place < sizes
    turn = longitude - longitude[:, :1] - 2 * np.pi * place / sizes
    if np.abs(turn * is_real).max() > 1e-6:
        return None
    return members.astype(np.int32), is_real


@partial(compiled, is_brief=True)
def _waves(longitude: Array, is_real: Array) -> Array:
    sizes = jnp.sum(is_real, axis=1)[:, None, None]
    order = np.arange(longitude.shape[1] // 2 + 1)[None, None]
    # At half a ring's size, cosine and sine are one wave.
    shares = jnp.where((order == 0) | (2 * order == sizes), 1, 2) * (2 * order <= sizes) / sizes
    turns = longitude[:, :, None] * order / (2 * np.pi)
    angle = (2 * np.pi * (turns - jnp.round(turns))).astype(np.float32)
    size = (jnp.sqrt(shares) * is_real[:, :, None]).astype(np.float32)
    return jnp.concatenate([size * jnp.cos(angle), size * jnp.sin(angle)], axis=2)


def _ends(points: Positions, along: Array) -> Array:
    return np.hstack([points.cartesian(), points.to_cartesian(along)])


def _blocks(sources: Array, waves: Array, ends: Array, mixing: Array) -> Array:
    """`ends` are [group, member, end, place and direction], and `mixing` [group, row, member].

    The rows are made in float32, but their products are summed in float64, since the blocks'
    eigenvalues span more digits than float32 has.
    """
    groups = rounded_up(len(ends))
    entries = groups * mixing.shape[1] * len(waves) * waves.shape[2]
    passes = -(-entries // _ENTRIES_AT_ONCE)
    spare, largest = groups + -groups % passes - len(ends), np.abs(mixing).max()
    ends = np.resize(ends, (len(ends) + spare, *ends.shape[1:]))
    mixing = np.pad(mixing / largest, ((0, spare), (0, 0), (0, 0)))
    in_passes = [part.reshape(passes, -1, *part.shape[1:]).astype("f4") for part in (ends, mixing)]
    return _summed_blocks(waves, sources.astype(np.float32), *in_passes, np.array(largest, float))


@compiled
def _summed_blocks(waves: Array, sources: Array, ends: Array, mixing: Array, scale: Array) -> Array:
    rings, orders = len(waves), waves.shape[2] // 2

    def add(blocks: Array, groups: tuple[Array, Array]) -> tuple[Array, None]:
        ends, mixing = groups
        by_end = jnp.moveaxis(ends, 2, 0).reshape(ends.shape[2], -1, 6)

        def transformed(ring: tuple[Array, Array]) -> Array:
            rows = total(monopole_rows(end[:, :3], end[:, 3:], ring[0]) for end in by_end)
            rows = rows.reshape(*ends.shape[:2], -1)
            rows = mixing * rows if ends.shape[1] == 1 else product(mixing, rows)
            return einsum("pw,rp->wr", ring[1], rows.reshape(-1, rows.shape[2]))

        at_once = _RINGS_AT_ONCE_ON_A_CARD if on_accelerator() else None
        parts = jax.lax.map(transformed, (sources, waves), batch_size=at_once)
        parts = parts.reshape(rings, 2, orders, -1)

        def add_order(order: Array, blocks: jax.Array) -> Array:
            rows = jax.lax.optimization_barrier(parts[:, :, order].reshape(rings, -1).astype(float))
            return blocks.at[order].add(einsum("ir,jr->ij", rows, rows), unique_indices=True)

        return jax.lax.fori_loop(0, orders, add_order, blocks), None

    blocks = scan(add, jnp.zeros((orders, rings, rings)), (ends, mixing))[0]
    # Turning a row in longitude shares its weight equally between cosine and sine.
    return blocks * (scale**2 * np.where(np.arange(orders), 0.5, 1))[:, None, None]
