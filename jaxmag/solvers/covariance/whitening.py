"""From errors that are correlated along a sequence to independent ones, at a linear cost.

Each block of rows is predicted from a few earlier rows (Vecchia 1988). That gives a banded factor
W whose W'W is about the inverse covariance, whatever the sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, with_fields
from jaxmag.native.sparse import SparseRows
from jaxmag.passes import in_passes
from jaxmag.sizes import padded
from jaxmag.solvers.covariance.vecchia import factor_operator

# This many consecutive rows share one set of neighbours and one Cholesky factor. More would mean
# fewer blocks, but longer rows of W.
TARGETS = 12
# A third of the neighbours lie at ever longer lags, for the slow errors. They come in runs of this
# many rows, so that a run can hold all the components of a vector.
_RUN = 3
# The shortest and longest of those lags, in units of the number of near neighbours. A longer reach
# would see slower errors, but leave wider gaps between the runs.
_LAGS = (1.5, 12)
# Bounds the search for spikes. Each round takes a pass over the data, and finds at most one spike
# in each stretch.
_MOST_ROUNDS = 30


def sequence_blocks(order: Array, neighbours: int) -> Array:
    """[block, member]: the neighbours and then the targets among the rows `order`, or -1."""
    runs = neighbours // (3 * _RUN)
    near = neighbours - _RUN * runs
    starts = _RUN * np.round(near / _RUN * np.geomspace(*_LAGS, runs)).astype(int)[::-1]
    lags = np.append(np.arange(_RUN) - starts[:, None], np.arange(-near, TARGETS))
    line = np.pad(order.astype(np.int32), (-lags.min(), TARGETS), constant_values=-1)
    firsts = np.arange(0, len(order), TARGETS)
    return in_passes(lambda first: line[first[:, None] + (lags - lags.min())], firsts)


class Whitening(eqx.Module):
    """The operator W: each row less its prediction, over that prediction's standard error.

    A row that is in no block is only multiplied by its entry of `plain`. `place` is each row's
    place among the blocks' targets, or -1, and `target` is the row at each such place.
    """

    blocks: SparseRows
    place: Array
    target: Array
    plain: Array

    def mv(self, vector: Array) -> Array:
        errors = self.blocks.mv(vector).reshape(-1)
        return jnp.where(self.place >= 0, errors[self.place], self.plain * vector)

    def rmv(self, errors: Array) -> Array:
        return self.blocks.rmv(jnp.asarray(errors)[self.target]) + self.plain * errors

    def with_entries(self, entries: Array) -> "Whitening":
        """A copy with other entries, which may be traced by JAX."""
        return with_fields(self, blocks=with_fields(self.blocks, entries=entries))


@dataclass(frozen=True)
class Factor:
    """W, with its `entries` [block, target, member] on the device and the rest on the host.

    `plain` is 0 for the blocks' targets. `gains` is the diagonal of W'W: each row's weight when all
    the others are known.
    """

    members: Array
    entries: Array
    plain: Array
    gains: Array

    @cached_property
    def place(self) -> Array:
        targets = self.members[:, -TARGETS:].ravel()
        place = np.full(len(self.plain), -1, np.int32)
        place[targets[targets >= 0]] = np.flatnonzero(targets >= 0)
        return place

    def operator(self, rows: Array, count: int, kernels: str) -> Whitening:
        """For vectors of `count` entries, among which these rows have the places `rows`."""
        place, plain = padded(self.place, count, -1), padded(self.plain, count)
        index = np.maximum(self.members, 0)
        if rows[0] != 0 or np.any(np.diff(rows) != 1):
            place, plain = np.full(count, -1, np.int32), np.zeros(count)
            place[rows], plain[rows], index = self.place, self.plain, rows.astype(np.int32)[index]
        blocks = factor_operator(index, self.entries, count, kernels)
        return Whitening(blocks, place, index[:, -TARGETS:].copy(), plain)

    def matrix(self) -> Any:
        """W as a sparse array of SciPy."""
        from scipy import sparse

        columns = np.broadcast_to(np.maximum(self.members, 0)[:, None], self.entries.shape)
        starts = np.arange(0, self.entries.size + 1, self.entries.shape[2])
        shape = (len(starts) - 1, len(self.plain))
        blocks = sparse.csr_array(
            (np.ravel(np.array(self.entries)), columns.ravel(), starts), shape
        )
        banded = sparse.diags_array(1.0 * (self.place >= 0)) @ blocks[np.maximum(self.place, 0)]
        return (banded + sparse.diags_array(self.plain)).tocsr()

    def around(self, drawn: Array, weights: Array) -> tuple[Array, Array]:
        """Blocks that stand for a sample of the whitened rows with these weights.

        It returns their members, and their entries with the roots of the weights.
        """
        rows = np.flatnonzero(drawn)
        is_banded = self.place[rows] >= 0
        blocks, block = np.unique(self.place[rows[is_banded]] // TARGETS, return_inverse=True)
        members = self.members[blocks]
        shares = np.bincount(block, weights[is_banded]) / np.sum(members[:, -TARGETS:] >= 0, axis=1)
        # The plain rows fill blocks of their own, with a diagonal.
        plain, size = rows[~is_banded], members.shape[1]
        spare = (0, -len(plain) % TARGETS)
        roots = np.pad(self.plain[plain] * np.sqrt(weights[~is_banded]), spare).reshape(-1, TARGETS)
        plain_members = np.pad(
            np.pad(plain, spare).reshape(-1, TARGETS), ((0, 0), (0, size - TARGETS))
        )
        entries = np.asarray(self.entries)[blocks] * np.sqrt(shares)[:, None, None]
        return (
            np.concatenate([np.maximum(members, 0), plain_members]),
            np.concatenate([entries, roots[:, :, None] * np.eye(TARGETS, size)]),
        )


def find_spikes(
    precision: Callable[[Array], Array], factor: Factor, errors: Array, threshold: float
) -> Array:
    """The part of each error that is a spike, and 0 for most. `precision` applies W'W.

    A spike is a row that its neighbours on both sides predict badly. They then look bad too, so
    each round takes only the worst row of each stretch, and refits those taken before.
    """
    from scipy.ndimage import maximum_filter1d

    order = factor.members[:, -TARGETS:].ravel()
    order, reach = order[order >= 0], factor.members.shape[1] // 2
    spikes, root = np.zeros(len(errors)), np.sqrt(factor.gains[order])
    for _ in range(_MOST_ROUNDS):
        surprise = precision(errors - spikes)[order] / root
        is_due = np.abs(surprise) > np.where(spikes[order] == 0, threshold, 1)
        sizes = np.abs(surprise) * is_due
        is_worst = is_due & (sizes == maximum_filter1d(sizes, reach | 1))
        if not is_worst.any():
            break
        spikes[order[is_worst]] += (surprise / root)[is_worst]
    return spikes
