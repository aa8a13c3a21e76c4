"""A preconditioner for Gauss coefficients whose memory grows only as the degree squared.

The low degrees have the zonal blocks, which hold a satellite's polar gaps and its tracks. All
else is the normal matrix's diagonal.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.harmonics.zonal_blocks import apply_blocks, invert_used, zonal_blocks
from jaxmag.geometry.heights import is_near_surface
from jaxmag.harmonics.band import Band
from jaxmag.observations.data import Observations
from jaxmag.observations.information import degree_edges, local_information, thinned
from jaxmag.solvers.covariance.whitening import Factor
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.linear.preconditioners import Cholesky

# Up to the first degree, blocks serve all the data. Beyond it they end at the second.
_ALL_IN_BLOCKS, BLOCK_DEGREE = 200, 133


class HarmonicPreconditioner(eqx.Module):
    """The data's curvature is `blocks` [m, n, n'] from degree `lowest`, plus `diagonal`.

    Some data may see further parameters, which follow the model's and are added to its degrees
    from 1 on. `own` has those data's diagonal for each such field, which `diagonal` leaves out.
    `heads` are their full matrices at the lowest degrees, where scalars miss whole patterns.
    A penalty that mixes the parameters has the diagonal `penalty` times its mean curvature.
    """

    lowest: int = eqx.field(static=True)
    blocks: Array | None
    diagonal: Array
    own: tuple[Array, ...] = ()
    heads: tuple[Array, ...] = ()
    penalty: Array | None = None

    def __call__(self, curvature: Array) -> Map:
        ends = np.cumsum([len(self.diagonal), *map(len, self.own)])[:-1]
        if self.penalty is not None:
            curvature = jnp.mean(curvature) * self.penalty
        penalty, *priors = jnp.split(curvature, ends)
        # Each field is eliminated from the model's equations, coefficient by coefficient.
        inverses = [1 / (own + prior) for own, prior in zip(self.own, priors, strict=True)]
        taken = [own * inverse for own, inverse in zip(self.own, inverses, strict=True)]
        diagonal = self.diagonal + penalty
        for share, prior in zip(taken, priors, strict=True):
            diagonal += self._in_model(share * prior)
        solve = self._solver(diagonal)
        factors = [
            Cholesky(head, None)(p[: len(head)]) for head, p in zip(self.heads, priors, strict=True)
        ]

        def alone(index: int, field: Array) -> Array:
            size = len(self.heads[index])
            return jnp.append(factors[index](field[:size]), (field * inverses[index])[size:])

        def apply(residual: Array) -> Array:
            rest, *fields = jnp.split(residual, ends)
            for share, field in zip(taken, fields, strict=True):
                rest -= self._in_model(share * field)
            step = solve(rest)
            whole = jnp.pad(step, (self.lowest**2 - 1, 0))
            steps = (alone(i, r) - taken[i] * whole[: len(r)] for i, r in enumerate(fields))
            return jnp.concatenate([step, *steps])

        return apply

    def _in_model(self, field: Array) -> Array:
        shared = field[self.lowest**2 - 1 :]
        return jnp.pad(shared, (0, len(self.diagonal) - len(shared)))

    def _solver(self, diagonal: Array) -> Map:
        # Without a penalty, degrees that no datum feels must not be blown up.
        floored = diagonal + 1e-14 * diagonal.mean()
        if self.blocks is None:
            return lambda residual: residual / floored
        low, n = Band(self.lowest, len(self.blocks) - 1), np.arange(len(self.blocks))
        inside = (n[None] >= n[:, None]) & (n[None] >= self.lowest)
        blocks = invert_used(self.blocks, inside, low.mv(diagonal[: low.size])[0].T)

        def solve(residual: Array) -> Array:
            head = low.rmv(apply_blocks(blocks, low.mv(residual[: low.size])))
            return jnp.concatenate([head, residual[low.size :] / floored[low.size :]])

        return solve


def blocks_of_rows(
    band: Band,
    radius_km: float,
    data: Observations,
    weights: Array,
    rows: Array,
    whitening: Factor | None,
) -> Array | None:
    """The zonal blocks of the marked rows, as far as they are kept."""
    degree = min(band.highest, BLOCK_DEGREE)
    if degree < band.lowest or not rows.any():
        return None
    if whitening is None:
        return zonal_blocks(*thinned(data, weights, rows)[:2], radius_km, degree)
    return zonal_blocks(data, weights * rows, radius_km, degree, None, whitening)


def beyond_blocks(diagonal: Array, band: Band) -> Array:
    """With zeros at the degrees that `blocks_of_rows` holds."""
    return diagonal * (np.arange(band.size) + band.lowest**2 >= (BLOCK_DEGREE + 1) ** 2)


def data_curvature(
    band: Band, radius_km: float, data: Observations, weights: Array, whitening: Factor | None
) -> tuple[Array | None, Array]:
    """The blocks and the diagonal."""
    diagonal = np.zeros(band.size)
    if band.highest <= _ALL_IN_BLOCKS:
        return zonal_blocks(data, weights, radius_km, band.highest, None, whitening), diagonal
    is_high = ~is_near_surface(data.positions.radius_km, radius_km)[data.record]
    held, degrees = weights * (whitening.gains if whitening else 1), degree_edges(band.highest)
    for rows in (is_high, ~is_high):
        if rows.any():
            found = local_information(data, held, rows, radius_km, degrees)
            own = found.diagonal(band.lowest, band.highest)
            diagonal += beyond_blocks(own, band) if rows is is_high else own
    return blocks_of_rows(band, radius_km, data, weights, is_high, whitening), diagonal
