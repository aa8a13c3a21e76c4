"""A preconditioner for Gauss coefficients whose memory grows only as the degree squared.

It approximates the normal matrix G'WG. At low degrees it keeps one block for each order (see
`zonal_blocks`), which captures a satellite's polar gaps and the direction of its tracks. At higher
degrees it keeps only the diagonal.
"""

from typing import NamedTuple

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

# Models up to this degree have blocks for all their degrees and data. The blocks' memory grows as
# the degree cubed, so larger models cannot.
_ALL_IN_BLOCKS = 200
# In larger models, only satellite data have blocks, which end at this degree. Higher degrees have
# decayed at satellite height, so blocks would add little there.
BLOCK_DEGREE = 133


class Head(NamedTuple):
    """The normal `matrix` of the coefficients at the places `terms`, in the order of .shc files."""

    terms: Array
    matrix: Array


class HarmonicPreconditioner(eqx.Module):
    """Inverts the data's curvature, plus the penalty's.

    The data's curvature is `blocks` [m, n, n'] from degree `lowest`, plus `diagonal`. A penalty
    that mixes the parameters has the diagonal `penalty` times its mean curvature.

    In a joint model, a data set may also see a false field: further Gauss coefficients from degree
    1 on, which follow the model's among the parameters. For each false field, `false_diagonals`
    has the diagonal of its data set, which `diagonal` leaves out. `heads` has the full matrix for
    those of its coefficients of which the data miss whole patterns.
    """

    lowest: int = eqx.field(static=True)
    blocks: Array | None
    diagonal: Array
    false_diagonals: tuple[Array, ...] = ()
    heads: tuple[Head, ...] = ()
    penalty: Array | None = None

    def __call__(self, curvature: Array) -> Map:
        ends = np.cumsum([len(self.diagonal), *map(len, self.false_diagonals)])[:-1]
        if self.penalty is not None:
            curvature = jnp.mean(curvature) * self.penalty
        penalty, *priors = jnp.split(curvature, ends)
        # Each false field is eliminated from the model's equations (a Schur complement),
        # coefficient by coefficient.
        inverses = [
            1 / (from_data + prior)
            for from_data, prior in zip(self.false_diagonals, priors, strict=True)
        ]
        shares = [
            from_data * inverse
            for from_data, inverse in zip(self.false_diagonals, inverses, strict=True)
        ]
        diagonal = self.diagonal + penalty
        for share, prior in zip(shares, priors, strict=True):
            diagonal += self._in_model(share * prior)
        solve = self._solver(diagonal)
        factors = [
            Cholesky(head.matrix, None)(prior[head.terms])
            for head, prior in zip(self.heads, priors, strict=True)
        ]

        def solve_false_field(index: int, field: Array) -> Array:
            terms = self.heads[index].terms
            head = factors[index](field[terms])
            return jnp.asarray(field * inverses[index]).at[terms].set(head, unique_indices=True)

        def apply(residual: Array) -> Array:
            model_residual, *fields = jnp.split(residual, ends)
            for share, field in zip(shares, fields, strict=True):
                model_residual -= self._in_model(share * field)
            step = solve(model_residual)
            whole = jnp.pad(step, (self.lowest**2 - 1, 0))
            steps = (
                solve_false_field(i, r) - shares[i] * whole[: len(r)] for i, r in enumerate(fields)
            )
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
    """The zonal blocks of the marked rows up to `BLOCK_DEGREE`, or None if there are none."""
    degree = min(band.highest, BLOCK_DEGREE)
    if degree < band.lowest or not rows.any():
        return None
    if whitening is None:
        return zonal_blocks(*thinned(data, weights, rows)[:2], radius_km, degree)
    return zonal_blocks(data, weights * rows, radius_km, degree, None, whitening)


def beyond_blocks(diagonal: Array, band: Band) -> Array:
    """The diagonal, with zeros at the degrees that `blocks_of_rows` covers."""
    return diagonal * (np.arange(band.size) + band.lowest**2 >= (BLOCK_DEGREE + 1) ** 2)


def data_curvature(
    band: Band, radius_km: float, data: Observations, weights: Array, whitening: Factor | None
) -> tuple[Array | None, Array]:
    """Approximate the data's normal matrix as blocks [m, n, n'] plus a diagonal."""
    diagonal = np.zeros(band.size)
    if band.highest <= _ALL_IN_BLOCKS:
        return zonal_blocks(data, weights, radius_km, band.highest, None, whitening), diagonal
    is_high = ~is_near_surface(data.positions.radius_km, radius_km)[data.record]
    effective_weights, degrees = (
        weights * (whitening.gains if whitening else 1),
        degree_edges(band.highest),
    )
    for rows in (is_high, ~is_high):
        if rows.any():
            information = local_information(data, effective_weights, rows, radius_km, degrees)
            rows_diagonal = information.diagonal(band.lowest, band.highest)
            diagonal += beyond_blocks(rows_diagonal, band) if rows is is_high else rows_diagonal
    return blocks_of_rows(band, radius_km, data, weights, is_high, whitening), diagonal
