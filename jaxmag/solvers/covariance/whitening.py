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
_LARGEST_WHOLE = np.iinfo(np.int16).max


def sequence_blocks(order: Array, neighbours: int) -> Array:
    """[block, member]: the neighbours and then the targets among the rows `order`, or -1."""
    runs = neighbours // (3 * _RUN)
    near = neighbours - _RUN * runs
    starts = _RUN * np.round(near / _RUN * np.geomspace(*_LAGS, runs)).astype(int)[::-1]
    lags = np.append(np.arange(_RUN) - starts[:, None], np.arange(-near, TARGETS))
    line = np.pad(order.astype(np.int32), (-lags.min(), TARGETS), constant_values=-1)
    firsts = np.arange(0, len(order), TARGETS)
    return in_passes(lambda first: line[first[:, None] + (lags - lags.min())], firsts)


def as_whole_numbers(entries: Array) -> tuple[Array, Array]:
    """Entries [block, target, member] in 16 bits, and the unit of each row as [block, target].

    That halves their memory. An entry is then out by at most 1.5e-5 of its row's largest, which is
    far less than Vecchia's approximation leaves out.
    """
    units = jnp.max(jnp.abs(entries), axis=2) / _LARGEST_WHOLE
    return jnp.round(entries / jnp.where(units > 0, units, 1)[..., None]).astype(np.int16), units


class Whitening(eqx.Module):
    """The operator W: each row less its prediction, over that prediction's standard error.

    A row that is in no block is only multiplied by its entry of `plain`. `place` is each row's
    place among the blocks' targets, or -1, and `target` is the row at each such place. The
    blocks' rows are in these `units`.
    """

    blocks: SparseRows
    units: Array
    place: Array
    target: Array
    plain: Array

    def mv(self, vector: Array) -> Array:
        errors = (self.units * self.blocks.mv(vector)).reshape(-1)
        return jnp.where(self.place >= 0, errors[self.place], self.plain * vector)

    def rmv(self, errors: Array) -> Array:
        return self.blocks.rmv(self.units * jnp.asarray(errors)[self.target]) + self.plain * errors

    def with_entries(self, entries: Array) -> "Whitening":
        """A copy with other entries, which may be traced by JAX."""
        blocks = with_fields(self.blocks, entries=entries)
        return with_fields(self, blocks=blocks, units=jnp.ones_like(self.units))


@dataclass(frozen=True)
class Factor:
    """W, with its `entries` [block, target, member] in the `units` [block, target] of their rows.

    Those two are on the device, and the rest is on the host. `plain` is 0 for the blocks' targets.
    `gains` is the diagonal of W'W: each row's weight when all the others are known.
    """

    members: Array
    entries: Array
    units: Array
    plain: Array
    gains: Array

    @cached_property
    def place(self) -> Array:
        targets = self.members[:, -TARGETS:].ravel()
        place = np.full(len(self.plain), -1, np.int32)
        place[targets[targets >= 0]] = np.flatnonzero(targets >= 0)
        return place

    def operator(
        self, rows: Array, count: int, kernels: str, earlier: Whitening | None = None
    ) -> Whitening:
        """For vectors of `count` entries, among which these rows have the places `rows`.

        It shares its indices with any `earlier` one, which must have the same members and rows.
        """
        plain = np.zeros(count)
        plain[rows] = self.plain
        if earlier is not None:
            blocks = with_fields(earlier.blocks, entries=self.entries)
            return with_fields(earlier, blocks=blocks, units=self.units, plain=plain)
        place, index = np.full(count, -1, np.int32), np.maximum(self.members, 0)
        place[rows] = self.place
        if rows[0] != 0 or np.any(np.diff(rows) != 1):
            index = rows.astype(np.int32)[index]
        blocks = factor_operator(index, self.entries, count, kernels)
        return Whitening(blocks, self.units, place, index[:, -TARGETS:].copy(), plain)

    def matrix(self) -> Any:
        """W as a sparse array of SciPy."""
        from scipy import sparse

        columns = np.broadcast_to(np.maximum(self.members, 0)[:, None], self.entries.shape)
        starts = np.arange(0, self.entries.size + 1, self.entries.shape[2])
        shape = (len(starts) - 1, len(self.plain))
        blocks = sparse.csr_array(
            (self._rows_of(slice(None)).ravel(), columns.ravel(), starts), shape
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
        entries = self._rows_of(blocks) * np.sqrt(shares)[:, None, None]
        return (
            np.concatenate([np.maximum(members, 0), plain_members]),
            np.concatenate([entries, roots[:, :, None] * np.eye(TARGETS, size)]),
        )

    def _rows_of(self, blocks: Array | slice) -> Array:
        return np.asarray(self.entries)[blocks] * np.asarray(self.units)[blocks][..., None]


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
        surprise = precision(errors - spikes)[order]
        surprise /= root
        # Few rows are due, and the vectors of all of them are a large part of a run's memory.
        due = np.flatnonzero(np.abs(surprise) > 1)
        due = due[(spikes[order[due]] != 0) | (np.abs(surprise[due]) > threshold)]
        if not len(due):
            break
        sizes = np.zeros(len(order))
        sizes[due] = np.abs(surprise[due])
        worst = due[sizes[due] == maximum_filter1d(sizes, reach | 1)[due]]
        spikes[order[worst]] += surprise[worst] / root[worst]
    return spikes
