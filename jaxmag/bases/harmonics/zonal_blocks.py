"""The normal matrix of Gauss coefficients, averaged over longitude: one block for each order.

If the data were spread evenly in longitude, G'WG would couple only coefficients of the same order
m. Satellite data come close to that, so these blocks make a good preconditioner:

    block[m, n, n'] = sum over data i of w_i G[i, (n, m)] G[i, (n', m)],

averaged over the cosine and sine terms. The sum is estimated from a weighted sample of the data.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

from jaxmag.arrays import Array, Scalar, einsum, product, sum_blocks, total, with_fields
from jaxmag.compiling import filter_jit
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.on_host import by_order
from jaxmag.observations.data import Observations
from jaxmag.observations.sampling import sample_rows
from jaxmag.solvers.covariance.whitening import Factor

# Rows sampled for each degree. A block has up to one row for each degree, so too few leave it
# singular, and more take longer to sum.
_ROWS_PER_DEGREE = 20
# Rows in each step of the compiled sum. It bounds memory, since a row holds every term.
_ROWS_PER_BLOCK = 64
# Rows in each step of the NumPy sum. Fewer spend the time in Python's loop over the orders, and
# more take more memory.
_ROWS_PER_PASS = 1024
# Each whitened record brings its whole block, so a sample needs this many times fewer.
RECORDS_PER_BAND = 3


def zonal_blocks(
    data: Observations,
    weights: Array,
    radius_km: Scalar,
    degree: int,
    pole: Cap | None = None,
    whitening: Factor | None = None,
) -> Array:
    """Blocks [m, n, n'] from a sample of the data. g and h share them.

    `radius_km` is the reference radius, one for all sites or one for each. With `pole`, the
    harmonics are those of that cap's frame. With `whitening`, the weights are of its rows.
    """
    count = _ROWS_PER_DEGREE * max(degree, 50) * data.records // data.size
    places = data.positions if pole is None else pole.place(data.positions)
    count //= 1 if whitening is None else RECORDS_PER_BAND
    effective_weights = weights if whitening is None else weights * whitening.gains
    drawn, scale = sample_rows(data, effective_weights, count, degree, bands=places)
    sites = eqx.tree_at(lambda p: p.radius_km, data.sites, data.sites.radius_km / radius_km)
    sample, members, entries = mixed_sample(
        with_fields(data, sites=sites), drawn, weights[drawn] * scale, whitening
    )
    rows, blocks = sample.rows(), np.zeros((degree + 1,) * 3)
    size = -(-_ROWS_PER_PASS // members.shape[1])
    for start in range(0, len(members), size):
        part, mixing = members[start : start + size].ravel(), entries[start : start + size]
        points = sample.sites[np.concatenate([site[part] for site in rows.site])]
        roots = mixing[:, 0] if whitening is None else 1
        along: Array = np.concatenate([end[part] * roots for end in rows.along])
        points, along = (points, along) if pole is None else pole.view(points, along)
        for m, up, south, east in by_order(points, 1.0, degree):
            angle = m * np.radians(points.longitude)
            cosine, sine = np.cos(angle), np.sin(angle)
            even, odd = up * along[:, 0] + south * along[:, 1], east * along[:, 2]
            for terms in (even * cosine + odd * sine, even * sine - odd * cosine):
                terms = total(np.split(terms, len(rows.site), axis=1))
                if whitening is not None:
                    by_block = terms.reshape(len(terms), len(mixing), -1).transpose(1, 2, 0)
                    terms = (mixing @ by_block).reshape(-1, len(terms)).T
                blocks[m, m:, m:] += terms @ terms.T
    # Turning a row in longitude shares its weight equally between cosine and sine.
    blocks[1:] /= 2
    return blocks


def mixed_sample(
    data: Observations, drawn: Array, weights: Array, whitening: Factor | None
) -> tuple[Observations, Array, Array]:
    """The data that the `drawn` rows need, and how to form those rows from them.

    Returns the data, groups [group, member] of indices into them, and matrices [group, row, member]
    that turn each group into weighted rows. Without whitening, each group is a single datum.
    """
    if whitening is None:
        return data.select(drawn), np.arange(len(weights))[:, None], np.sqrt(weights)[:, None, None]
    members, entries = whitening.around(drawn, weights)
    is_used = np.bincount(members.ravel(), minlength=data.size) > 0
    return data.select(is_used), (np.cumsum(is_used) - 1)[members], entries


def magnetic_pole(data: Observations) -> Cap | None:
    """The axis around which the data's quasi-dipole latitudes lie, if they have them.

    Sigmas and the direction of scalar anomalies follow those latitudes, so the normal matrix is
    much closer to its average around this axis than around the planet's.
    """
    known = np.flatnonzero(np.isfinite(data.qd_latitude))
    known = known[:: 1 + len(known) // 20_000]
    if len(known) < 100:
        return None
    sines = np.sin(np.radians(data.qd_latitude[known]))
    axis = Positions.from_cartesian(
        np.linalg.lstsq(data.sites[known].unit_vectors(), sines)[0] + 1e-6
    )
    # Whole degrees let like data sets share their compiled code.
    return Cap(
        latitude=round(float(axis.latitude)),
        longitude=round(float(axis.longitude), -1),
        half_angle=90,
    )


def blocks_by_order(
    rows_of: Any, data: Observations, drawn: Array, weights: Array, whitening: Factor | None
) -> Array:
    """Blocks [m, j, j'] of a basis whose rows_of(points, along) are [m, j, cos or sin, point]."""
    data, members, entries = mixed_sample(data, drawn, weights, whitening)
    rows = data.rows()
    ends = [
        np.column_stack([*jax.tree.leaves(data.sites[site]), along])
        for site, along in zip(rows.site, rows.along, strict=True)
    ]
    return _blocks(rows_of, entries, np.stack(ends, axis=1)[members])


@filter_jit
def _blocks(rows_of: Any, entries: Array, ends: Array) -> Array:
    def block(entries: Array, ends: Array) -> Array:
        flat = jnp.moveaxis(ends, 2, 0).reshape(-1, 6)
        points = Positions(latitude=flat[:, 0], longitude=flat[:, 1], radius_km=flat[:, 2])
        rows = rows_of(points, flat[:, 3:])
        rows = total(jnp.split(rows, ends.shape[2], axis=-1))
        if ends.shape[1] == 1:
            rows *= entries.reshape(1, 1, 1, -1)
        else:
            rows = einsum("mjcbk,btk->mjcbt", rows.reshape(*rows.shape[:3], len(ends), -1), entries)
        rows = rows.reshape(*rows.shape[:2], -1)
        return product(rows, jnp.swapaxes(rows, 1, 2))

    blocks = sum_blocks(block, -(-_ROWS_PER_BLOCK // ends.shape[1]), entries, ends)
    # Turning a row in longitude shares its weight equally between cosine and sine.
    return blocks * np.where(np.arange(len(blocks)), 0.5, 1)[:, None, None]


def apply_blocks(blocks: Array, coefficients: Array) -> Array:
    """Multiply coefficients [g or h, n, m] by blocks [m, n, n']."""
    return product(coefficients.transpose(2, 0, 1), blocks).transpose(1, 2, 0)


def invert_blocks(blocks: Array) -> Array:
    """Invert symmetric blocks in float64, with a ridge since gaps leave them near singular."""
    identity = np.eye(blocks.shape[1])
    ridge = 1 + 100 * jnp.finfo(blocks.dtype).eps * identity

    def invert(block: Array) -> Array:
        factor = cho_factor(block.astype(float) * ridge + 1e-200 * identity)
        return cho_solve(factor, identity).astype(block.dtype)

    # Batched LAPACK waits for XLA's threads. When each of them runs a shard, it waits for ever.
    in_turn = partial(jax.lax.map, invert)
    return jax.lax.platform_dependent(blocks, cpu=in_turn, default=jax.vmap(invert))


def invert_used(blocks: Array, is_used: Array, diagonal: Array) -> Array:
    """The inverse of blocks plus `diagonal` [m, j], with 1 for the terms that are not used."""
    blocks = jnp.where(is_used[:, :, None] & is_used[:, None], blocks, 0)
    identity = jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]
    return invert_blocks(blocks + jnp.where(is_used, diagonal, 1)[:, None] * identity)
