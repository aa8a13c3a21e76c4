"""A block-circulant preconditioner for sources that lie evenly on rings of latitude.

A Fourier transform along each ring turns the normal matrix, averaged over longitude, into one block
for each order, which couples all the rings. Unlike a preconditioner in spherical harmonics, it
covers the shortest waves too, which matter when the data are clean or whitened.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, product, to_device, total
from jaxmag.bases.harmonics.zonal_blocks import invert_used, mixed_sample
from jaxmag.bases.monopoles.kernel import monopole_rows
from jaxmag.compiling import compiled
from jaxmag.geometry.positions import Positions
from jaxmag.observations.data import Observations
from jaxmag.observations.sampling import sample_rows
from jaxmag.solvers.covariance.scattered import one_blas_thread
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.cg import Map

# The numbers of sources that it serves. The table of waves grows as their power 1.5.
_SOURCES = range(100, 60_000)
# Records sampled for each ring. A block has a row for each ring, so too few leave it singular,
# and more take longer to sum.
_RECORDS_PER_RING = 12
# Each whitened record brings its whole block of rows, so fewer are needed.
_WHITENED_RECORDS_PER_RING = 1.5
# Points sampled for each ring to estimate a surface penalty's blocks, with the same trade-off.
_SURFACE_POINTS_PER_RING = 8
# Rows of the design matrix that are made at once. It bounds memory, as each spans all sources.
_ROWS_PER_CALL = 480


class RingPreconditioner(eqx.Module):
    """`members` are [ring, place], and `waves` [ring, place, cos or sin and order], orthonormal.

    Both are padded, with waves of 0. The blocks are [order, ring, ring].
    """

    members: Array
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
            return jnp.zeros_like(residual).at[self.members].add(values)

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
    if sources.size not in _SOURCES or (rings := _rings(sources)) is None:
        return None
    members, waves = rings
    effective_weights, count = weights * (whitening.gains if whitening else 1), len(members)
    per_ring = _RECORDS_PER_RING if whitening is None else _WHITENED_RECORDS_PER_RING
    drawn, scale = sample_rows(
        data, effective_weights, int(per_ring * count), count, bands=data.positions
    )
    sample, groups, mixing = mixed_sample(data, drawn, weights[drawn] * scale, whitening)
    rows, layout = sample.rows(), (sources.cartesian()[members[waves[:, :, 0] > 0]], waves)
    ends = [
        _ends(sample.sites[site], along) for site, along in zip(rows.site, rows.along, strict=True)
    ]
    blocks, penalty = _blocks(*layout, np.stack(ends, axis=1)[groups], mixing), None
    if surface is not None:
        stride = max(1, surface.size // (_SURFACE_POINTS_PER_RING * count))
        points = surface[np.argsort(surface.latitude, kind="stable")[stride // 2 :: stride]]
        upward = _ends(points, np.eye(3)[[0] * points.size])[:, None, None]
        penalty = stride * _blocks(*layout, upward, np.ones((points.size, 1, 1)))
    return RingPreconditioner(members, to_device(waves, np.float32), blocks, penalty)


def _rings(sources: Positions) -> tuple[Array, Array] | None:
    """The `members` and `waves` of `RingPreconditioner`, or None if there are no even rings."""
    ring = np.unique(np.round(sources.latitude, 9), return_inverse=True)[1]
    sizes = np.bincount(ring)[:, None]
    if len(sizes) * sizes.max() > 2 * sources.size:
        return None
    place, order = np.arange(sizes.max()), np.arange(sizes.max() // 2 + 1)
    places = np.cumsum(sizes)[:, None] - sizes + np.minimum(place, sizes - 1)
    members = np.lexsort((sources.longitude, ring))[places]
    longitude, is_real = np.radians(sources.longitude)[members], place < sizes
    turn = longitude - longitude[:, :1] - 2 * np.pi * place / sizes
    if np.abs(turn * is_real).max() > 1e-6:
        return None
    # At half a ring's size, cosine and sine are one wave.
    shares = np.where((order == 0) | (2 * order == sizes), 1, 2) * (2 * order <= sizes) / sizes
    waves = np.exp(1j * longitude[:, :, None] * order) * np.sqrt(shares)[:, None]
    waves = np.concatenate([waves.real, waves.imag], axis=2) * is_real[:, :, None]
    return members.astype(np.int32), waves


def _ends(points: Positions, along: Array) -> Array:
    return np.hstack([points.cartesian(), points.to_cartesian(along)])


@one_blas_thread
def _blocks(sources: Array, waves: Array, ends: Array, mixing: Array) -> Array:
    """`ends` are [group, member, end, place and direction], and `mixing` [group, row, member]."""
    size = -(-_ROWS_PER_CALL // mixing.shape[1])
    spare = -len(ends) % size
    ends = np.resize(ends, (len(ends) + spare, *ends.shape[1:]))
    mixing = np.pad(mixing, ((0, spare), (0, 0), (0, 0)))
    sizes, orders = np.count_nonzero(waves[:, :, 0], axis=1), waves.shape[2] // 2
    blocks = np.zeros((orders, len(waves), len(waves)))
    parts = np.empty((len(waves), 2 * orders, size * mixing.shape[1]))
    for start in range(0, len(ends), size):
        rows = _rows(sources, ends[start : start + size], mixing[start : start + size])
        by_ring = np.split(np.asarray(rows), np.cumsum(sizes[:-1]), axis=1)
        for ring, ring_columns in enumerate(by_ring):
            np.matmul(waves[ring, : sizes[ring]].T, ring_columns.T, out=parts[ring])
        for wave, part in enumerate(parts.transpose(1, 0, 2)):
            blocks[wave % orders] += part @ part.T
    # Turning a row in longitude shares its weight equally between cosine and sine.
    blocks[1:] /= 2
    return blocks


@compiled
def _rows(sources: Array, ends: Array, mixing: Array) -> Array:
    def group(given: tuple[Array, Array]) -> Array:
        by_end = jnp.swapaxes(given[0], 0, 1)
        rows = total(monopole_rows(end[:, :3], end[:, 3:], sources) for end in by_end)
        return product(given[1], rows)

    return jax.lax.map(group, (ends, mixing)).reshape(-1, len(sources))
