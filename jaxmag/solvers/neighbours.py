"""An order of scattered data from coarse to fine, in blocks that each know a few earlier data.

Given its nearest earlier neighbours, a datum of a smooth random field is almost independent of
all other earlier ones (Vecchia 1988; Schäfer, Katzfuss and Owhadi 2021).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.solvers.vecchia import NEIGHBOURS, TARGETS

_CANDIDATES, _CANDIDATES_OF_A_TARGET, _BLOCKS_PER_PASS = 128, 4, 500
# A level that added fewer places than this would have blocks too wide for their neighbours.
_LEAST_SHARE = 0.4


class Blocks(NamedTuple):
    """`members` is [block, neighbours then targets], with -1 for none. Each datum is one target.

    `level` is 0 for the coarsest blocks.
    """

    members: Array
    level: Array


def conditioning_blocks(places: Array, record: Array) -> Blocks:
    """For data at places [datum, 3]. Those of one record stay on one level."""
    _, first, inverse = np.unique(record, return_index=True, return_inverse=True)
    level = _levels(places[first])[inverse]
    targets = _clusters(places, level)
    of_block = level[targets[:, 0]]
    rank = np.empty(len(places) + 1, int)
    rank[targets] = np.arange(len(targets))[:, None]
    members = np.hstack([np.full((len(targets), NEIGHBOURS), -1), targets])
    for number in range(level.max() + 1):
        known = np.flatnonzero(level <= number)
        tree = KDTree(places[known], balanced_tree=False, compact_nodes=False)
        blocks = np.flatnonzero(of_block == number)
        for part in np.array_split(blocks, 1 + len(blocks) // _BLOCKS_PER_PASS):
            own = places[np.where(targets[part] < 0, targets[part, :1], targets[part])]
            centres = own.mean(axis=1, keepdims=True)
            around = [
                tree.query(at, np.arange(1, min(count, len(known)) + 1), workers=-1)[1]
                for at, count in ((centres, _CANDIDATES), (own, _CANDIDATES_OF_A_TARGET))
            ]
            near = known[np.sort(np.hstack([a.reshape(len(part), -1) for a in around]))]
            squares = _least_squared_distance(places[near] - centres, own - centres)
            squares[(rank[near] >= part[:, None]) | (np.diff(near, prepend=-1) == 0)] = np.inf
            best = np.argsort(squares, axis=1)[:, :NEIGHBOURS]
            is_earlier = np.isfinite(np.take_along_axis(squares, best, 1))
            chosen = np.where(is_earlier, np.take_along_axis(near, best, 1), -1)
            members[part, : chosen.shape[1]] = chosen
    return Blocks(members.astype(np.int32), of_block)


def _least_squared_distance(candidates: Array, targets: Array) -> Array:
    products = -2 * targets @ candidates.swapaxes(1, 2)
    products += np.sum(targets**2, axis=2)[:, :, None]
    return products.min(axis=1) + np.einsum("bij,bij->bi", candidates, candidates)


def _levels(places: Array) -> Array:
    """Cells double in size, and the place nearest each cell's centre goes on to the next."""
    places = places - places.min(axis=0)
    size, kept = (places.max() or 1.0) / 2**16, np.arange(len(places))
    survived = np.zeros(len(places), int)
    while len(kept) > TARGETS:
        cells, within = np.divmod(places[kept] / size, 1)
        key, size = (cells @ 2.0 ** np.array([0, 17, 34])).astype(np.int64), 2 * size
        if len(pd.unique(key)) < (1 - _LEAST_SHARE) * len(kept):
            order = np.argsort(np.sum((within[:, :2] - 0.5) ** 2, axis=1))
            kept = kept[order][~pd.Series(key[order]).duplicated().to_numpy()]
            survived[kept] += 1
    return survived.max() - survived


def _clusters(places: Array, level: Array) -> Array:
    """[block, target], level by level: each is halved across its longest side until it is small."""
    order = np.argsort(level, kind="stable")
    starts = np.flatnonzero(np.diff(level[order], prepend=-1))
    while (sizes := np.diff(starts, append=len(order))).max() > TARGETS:
        own, segment = places[order], np.repeat(np.arange(len(starts)), sizes)
        least = np.minimum.reduceat(own, starts)
        sides = np.maximum.reduceat(own, starts) - least + 1e-9
        axis = sides.argmax(axis=1)[segment]
        along = (own[np.arange(len(own)), axis] - least[segment, axis]) / sides[segment, axis]
        order = order[np.argsort(segment + along / 2)]
        halves = starts + TARGETS * -(-sizes // (2 * TARGETS))
        starts = np.union1d(starts, halves[sizes > TARGETS])
    slots = np.arange(TARGETS)
    return np.where(slots < sizes[:, None], order.take(starts[:, None] + slots, mode="clip"), -1)
