"""A sparse factor of the inverse of the data's covariance, which preconditions in data space."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from jaxmag.arrays import Array, compiled, to_device, total
from jaxmag.native.library import instruction_set
from jaxmag.native.sparse import SparseRows
from jaxmag.solvers.neighbours import NEIGHBOURS, TARGETS
from jaxmag.solvers.operators import LinearOperator

Made = TypeVar("Made")
BLOCKS_PER_CALL = 128
# A block is factorised again once one of its noise variances has changed by this ratio.
_STALE_RATIO = 2.5
# The factor treats a rejected datum as this much weaker than it was at first.
_LEAST_WEIGHT = 1e-6


def one_blas_thread(method: Callable[..., Made]) -> Callable[..., Made]:
    """LAPACK's own threads slow XLA's batches of small matrices down threefold."""

    @wraps(method)
    def limited(*arguments: Any) -> Made:
        with threadpool_limits(1, "blas"):
            return method(*arguments)

    return limited


class Covariance(Protocol):
    """A sum of parts, each with a variance of its own."""

    def parts(self, members: Array, /) -> list[Array]:
        """For each part, the covariances [block, member, member] of data [block, member]."""


class WithGroups(eqx.Module):
    """One more part: an offset that the data of each group share. The group -1 has none."""

    covariance: Covariance
    group: Array

    def parts(self, members: Array) -> list[Array]:
        group = jnp.asarray(self.group)[members]
        is_shared = (group[:, :, None] == group[:, None]) & (group[:, None] >= 0)
        return [*self.covariance.parts(members), is_shared.astype(float)]


class Whitening(eqx.Module):
    """From data to the errors of predicting each block's targets, scaled to unit variance."""

    index: Array
    entries: Array
    size: int = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        return jnp.sum(self.entries.astype(vector.dtype) * vector[self.index][:, None], axis=2)

    def rmv(self, errors: Array) -> Array:
        terms = jnp.sum(self.entries.astype(errors.dtype) * errors[:, :, None], axis=1)
        return jnp.zeros(self.size, errors.dtype).at[self.index].add(terms)


class Vecchia(eqx.Module):
    """whitening' whitening is about the inverse of covariance + diag(noise).

    The covariance is that of a penalty of strength 1, so the noise is strength / weight. A
    problem with this preconditioner is solved in data space.
    """

    covariance: Covariance
    variances: Array
    members: Array
    noise: Array | None = None
    whitening: LinearOperator | None = None

    def __call__(self, curvature: Array) -> Any:
        """In model space it knows only the penalty."""
        return lambda residual: residual / curvature

    def inverse(self, vector: Array) -> Array:
        assert self.whitening is not None
        return self.whitening.rmv(self.whitening.mv(vector))

    @one_blas_thread
    def factorised(self, noise: Array) -> "Vecchia":
        """For these variances, on the host. Only the blocks that need it are made anew."""
        members = np.asarray(self.members)
        entries = np.zeros((len(members), TARGETS, members.shape[1]), np.float32)
        stale = np.arange(len(members))
        if self.noise is not None:
            earlier = np.asarray(self.noise)
            noise = np.minimum(noise, np.median(earlier) / _LEAST_WEIGHT)
            is_changed = np.abs(np.log(noise / earlier)) > np.log(_STALE_RATIO)
            if not is_changed.any():
                return self
            noise = np.where(is_changed, noise, earlier)
            entries[:] = np.reshape(self.whitening.entries, entries.shape)  # type: ignore[union-attr]
            stale = np.flatnonzero((is_changed[members] & (members >= 0)).any(axis=1))
        given = jax.device_put((self.covariance, self.variances, noise))
        calls = [stale[at : at + BLOCKS_PER_CALL] for at in range(0, len(stale), BLOCKS_PER_CALL)]
        for blocks in calls:
            padded = members[np.resize(blocks, BLOCKS_PER_CALL)]
            entries[blocks] = np.asarray(_factor_rows(*given, padded))[: len(blocks)]
        index = np.maximum(members, 0)
        whitening: LinearOperator = Whitening(index, entries, len(noise))
        if name := instruction_set():
            shapes = ((len(noise),), entries.shape[:2])
            whitening = SparseRows(index, entries[..., None], shapes, name)
        return to_device(replace(self, noise=noise, whitening=whitening))


@compiled
def _factor_rows(covariance: Covariance, variances: Array, noise: Array, members: Array) -> Array:
    """The targets' rows of the inverse of each block's Cholesky factor."""
    is_real, identity = members >= 0, jnp.eye(members.shape[1])[None]
    matrices = total(v * part for v, part in zip(variances, covariance.parts(members), strict=True))
    matrices = jnp.where(is_real[:, None] & is_real[:, :, None], matrices, 0)
    # The ridge outweighs the rounding of the deep layers' large covariances.
    diagonal = jnp.where(is_real, noise[members] + 1e-13 * variances.sum(), 1)
    lower = jax.lax.linalg.cholesky(matrices + identity * diagonal[:, None], symmetrize_input=False)
    last = identity[:, NEIGHBOURS:] * is_real[:, NEIGHBOURS:, None]
    return jax.lax.linalg.triangular_solve(lower, last, lower=True).astype(np.float32)
