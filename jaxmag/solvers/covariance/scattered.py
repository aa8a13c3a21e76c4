"""The Vecchia factor of scattered data's covariance, which preconditions in data space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from jaxmag.arrays import Array, einsum
from jaxmag.compiling import compiled
from jaxmag.native.library import instruction_set
from jaxmag.scattering import added_at
from jaxmag.solvers.covariance.vecchia import factor_operator, factor_rows
from jaxmag.solvers.operators import LinearOperator

Made = TypeVar("Made")
# A block predicts its targets from this many earlier data. More make the factor more exact, but a
# block's cost grows as the cube of its size.
NEIGHBOURS = 64
# This many data share one set of neighbours and one Cholesky factor. More would save time, but
# spread the block until the neighbours are far from some of them.
TARGETS = 16
# Every call takes this many blocks, so that it compiles once and its memory is bounded.
_BLOCKS_PER_CALL = 64
# A block is factorised again once one of its noise variances has changed by this ratio.
_STALE_RATIO = 2.5
# The factor treats a rejected datum as this much weaker than it was at first.
_LEAST_WEIGHT = 1e-12
# This share of the variances outweighs the rounding of the deep layers' large covariances.
RIDGE = 1e-13


def one_blas_thread(method: Callable[..., Made]) -> Callable[..., Made]:
    """Run a method with one BLAS thread. More slow XLA's batches of small matrices threefold."""

    @wraps(method)
    def limited(*arguments: Any) -> Made:
        with threadpool_limits(1, "blas"):
            return method(*arguments)

    return limited


class Covariance(Protocol):
    """A sum of parts, each with a variance of its own."""

    def parts(self, members: Array, /) -> Array:
        """The covariances [part, block, member, member] of data [block, member]."""


class SummedCovariance(Covariance, Protocol):
    def summed(self, members: Array, variances: Array, /) -> Array:
        """The parts times their variances."""


class RowMaker(Protocol):
    """It knows the data's covariance, and the members of the blocks."""

    def rows(self, noise: Array, blocks: Array) -> Array:
        """The factor's rows [block, target, member] of these blocks, for these noise variances."""


@dataclass(frozen=True, eq=False)
class _RowsOfParts:
    covariance: SummedCovariance
    variances: Array
    members: Array

    @one_blas_thread
    def rows(self, noise: Array, blocks: Array) -> Array:
        given = jax.device_put((self.covariance, self.variances, noise))
        calls = np.resize(blocks, (-(-len(blocks) // _BLOCKS_PER_CALL), _BLOCKS_PER_CALL))
        # One call at a time: several would deadlock, each waiting for XLA's threads in LAPACK.
        parts = [np.asarray(_factor_rows(*given, self.members[some])) for some in calls]
        return np.concatenate(parts)[: len(blocks)]


class ScatteredFactor(eqx.Module):
    """whitening' whitening is about the inverse of covariance + diag(noise).

    The covariance is that of a penalty of strength 1, so the noise is strength / weight. It stays
    with the `maker`, in float64 whatever the solver's precision.

    The data of a `group` share an offset, and the group -1 has none. Neighbours cannot pass that
    along a whole line, so Woodbury's formula adds it, through the matrix `coupling`.

    `row_numbers` has each datum's place in the solver's vectors, if they are not in order.
    """

    maker: RowMaker = eqx.field(static=True)
    members: Array
    group: Array | None = None
    offset_variance: Array | None = None
    row_numbers: Array | None = None
    noise: Array | None = None
    coupling: Array | None = None
    whitening: LinearOperator | None = None

    @classmethod
    def of_parts(
        cls, covariance: SummedCovariance, variances: Array, members: Array
    ) -> "ScatteredFactor":
        """For a covariance that is the sum of its parts times these variances."""
        return cls(_RowsOfParts(covariance, variances, members), members)

    def __call__(self, curvature: Array) -> Any:
        """As a preconditioner in model space, it divides by the penalty's curvature alone."""
        return lambda residual: residual / curvature

    def inverse(self, vector: Array) -> Array:
        """Apply the approximate inverse of the data's covariance, with any offsets."""
        if self.row_numbers is None:
            return self._inverse_by_datum(vector)
        solved = self._inverse_by_datum(vector[self.row_numbers])
        return jnp.zeros_like(vector).at[self.row_numbers].set(solved, unique_indices=True)

    def _inverse_by_datum(self, vector: Array) -> Array:
        assert self.whitening is not None
        plain = self.whitening.rmv(self.whitening.mv(vector))
        if self.group is None or self.coupling is None:
            return plain
        sums = added_at(len(self.coupling) + 1, self.group + 1, plain)
        offsets = jnp.pad(einsum("ij,j->i", self.coupling, sums[1:]), (1, 0))[self.group + 1]
        return plain - self.whitening.rmv(self.whitening.mv(offsets))

    def factorised(self, noise: Array) -> "ScatteredFactor":
        """The factor for these noise variances. Only blocks whose noise changed are recomputed."""
        noise = noise if self.row_numbers is None else noise[np.asarray(self.row_numbers)]
        members = np.asarray(self.members)
        entries = np.zeros((len(members), TARGETS, members.shape[1]), np.float32)
        stale = np.arange(len(members))
        if self.noise is not None:
            earlier = np.asarray(self.noise, float)
            noise = np.minimum(noise, np.median(earlier) / _LEAST_WEIGHT)
            is_changed = np.abs(np.log(noise / earlier)) > np.log(_STALE_RATIO)
            if not is_changed.any():
                return self
            noise = np.where(is_changed, noise, earlier)
            entries[:] = np.reshape(self.whitening.entries, entries.shape)  # type: ignore[union-attr]
            stale = np.flatnonzero((is_changed[members] & (members >= 0)).any(axis=1))
        entries[stale], index = self.maker.rows(noise, stale), np.maximum(members, 0)
        # A native kernel cannot take rows that lie on several devices.
        kernels = (self.row_numbers is None and instruction_set()) or ""
        whitening = factor_operator(index, entries, len(noise), kernels)
        coupling = None if self.group is None else self._coupling(index, entries)
        return replace(self, noise=noise, whitening=whitening, coupling=coupling)

    def _coupling(self, index: Array, entries: Array) -> Array:
        from scipy import sparse

        group = np.asarray(self.group) + 1
        columns = np.broadcast_to(group[index][:, None], entries.shape).ravel()
        starts = np.arange(0, entries.size + 1, entries.shape[2])
        shape = (len(starts) - 1, group.max() + 1)
        whitened = sparse.csr_array((entries.astype(float).ravel(), columns.copy(), starts), shape)
        whitened.sum_duplicates()
        normal = (whitened.T @ whitened).toarray()[1:, 1:]
        return np.linalg.inv(normal + np.eye(len(normal)) / np.asarray(self.offset_variance))


@compiled
def _factor_rows(
    covariance: SummedCovariance, variances: Array, noise: Array, members: Array
) -> Array:
    """The factor's rows for these blocks. A preconditioner needs no more than float32."""
    diagonal = noise[members] + RIDGE * variances.sum()
    identity = jnp.eye(members.shape[1])[None]
    covariances = covariance.summed(members, variances) + identity * diagonal[:, None]
    return factor_rows(covariances, members, TARGETS).astype(np.float32)
