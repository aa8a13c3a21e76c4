"""The sum over blocks of data in `likelihood.py`'s objective, and its gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, slope_of
from jaxmag.observations.block_covariance import (
    Parts,
    Sampling,
    innovations,
    native_columns,
    parts_of_columns,
)
from jaxmag.solvers.covariance.vecchia import factor_rows
from jaxmag.solvers.covariance.whitening import TARGETS

# The degrees of freedom of Student's t. Fewer resist outliers better, but fit normal errors less
# efficiently.
_FREEDOM = 8.0
# The squared scale of Student's t at which the fit returns the true variance of normal errors. It
# must change with _FREEDOM.
_SPREAD = 0.812
# Blocks are evaluated this many at a time, so that their matrices stay in the processor's cache.
BATCH = 50
# The corner of the bordered matrix in `misfit_and_slopes`. It must exceed r' C^-1 r for any
# residuals, so that the matrix has a Cholesky factor.
_VAST = 1e30


class BlockSample(eqx.Module):
    """The blocks that the likelihood is summed over, and the native kernels for them, if any."""

    gathered: Sampling
    members: Array
    values: Array
    kernels: str = eqx.field(static=True)

    def misfit_and_slopes(self, parts: Parts) -> tuple[Array, Parts]:
        if self.kernels:
            given = (self.gathered, parts, self.members, self.values)
            return native_misfit_and_slopes(*given, self.kernels)
        batches = jax.tree.map(
            lambda array: array.reshape(-1, BATCH, *array.shape[1:]),
            (self.gathered, parts, self.members, self.values),
        )
        misfits, slopes = jax.lax.map(lambda batch: misfit_and_slopes(*batch), batches)
        return misfits.sum(), jax.tree.map(
            lambda array: array.reshape(-1, *array.shape[2:]), slopes
        )


def student(scaled: Array) -> Array:
    """The cost of each whitened error."""
    return (_FREEDOM + 1) / 2 * jnp.log1p(scaled**2 / (_FREEDOM * _SPREAD))


def misfit_and_slopes(
    gathered: Sampling, parts: Parts, members: Array, values: Array
) -> tuple[Array, Parts]:
    """The negative log-likelihood of these blocks, up to a constant, and its gradient."""
    values = jnp.where(members >= 0, values, 0)
    # With the values as one more row, the factor's last row holds C^-1 values.
    last = jnp.pad(values, ((0, 0), (0, 1)), constant_values=_VAST)
    bordered = jnp.concatenate([gathered.covariance(parts), values[:, :, None]], axis=2)
    bordered = jnp.concatenate([bordered, last[:, None]], axis=1)
    rows = factor_rows(bordered, jnp.pad(members, ((0, 0), (0, 1))), TARGETS + 1)
    entries, solved = rows[:, :-1, :-1], -rows[:, -1:, :-1] / rows[:, -1:, -1:]
    scaled, logs = innovations(entries, values)
    # How each whitened error moves with the covariance (Murray 2016).
    later = np.triu(np.ones((TARGETS, TARGETS))) - np.eye(TARGETS) / 2
    earlier = solved - einsum("bts,bsm->btm", later[None] * scaled[:, None], entries)
    pulls = entries / 2 - slope_of(student, scaled)[:, :, None] * earlier
    slope = einsum("bti,btj->bij", jnp.hstack([entries, pulls]), jnp.hstack([pulls, entries]))
    return jnp.sum(student(scaled) - logs), gathered.pull_back(parts, slope)


def native_misfit_and_slopes(
    gathered: Sampling, parts: Parts, members: Array, values: Array, kernels: str
) -> tuple[Array, Parts]:
    """The native copy of `misfit_and_slopes`."""
    shapes = [jax.ShapeDtypeStruct(s, float) for s in ((len(members),), (10, *members.shape))]
    costs, slopes = jax.ffi.ffi_call("jaxmag_likelihood", shapes)(
        native_columns(gathered, parts, members),
        values,
        targets=np.int64(TARGETS),
        freedom=np.float64(_FREEDOM),
        squared_width=np.float64(_FREEDOM * _SPREAD),
        instruction_set=kernels,
    )
    return costs.sum(), parts_of_columns(slopes)
