"""An order of scattered data from coarse to fine, in blocks that each know a few earlier data.

Given its nearest earlier neighbours, a datum of a smooth random field is almost independent of
all other earlier ones (Vecchia 1988; Schäfer, Katzfuss and Owhadi 2021).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxmag.arrays import Array
from jaxmag.solvers.covariance.scattered import NEIGHBOURS, TARGETS

# How many neighbours come from this many levels coarser. A strong, smooth field needs wide ones.
_QUOTAS = {0: NEIGHBOURS - 36, 1: 12, 2: 12, 4: 12}
# Candidates are sought around a block's centre, and also this many around each target, so that a
# target at the block's edge has its nearest data among them.
_CANDIDATES_OF_A_TARGET = 4
# Blocks are handled this many at a time, which bounds the memory of their tables of distances.
_BLOCKS_PER_PASS = 500
# A level that added fewer places than this would have blocks too wide for their neighbours.
_LEAST_SHARE = 0.4


class Blocks(NamedTuple):
    """`members` is [block, neighbours then targets], with -1 for none. Each datum is one target.

    `level` is 0 for the coarsest blocks.
    """

    members: Array
    level: Array


def conditioning_blocks(places: Array, record: Array) -> Blocks:
    """Group data at `places` [datum, 3] into blocks. The data of one record stay on one level."""
    _, first, inverse = np.unique(record, return_index=True, return_inverse=True)
    level = _levels(places[first])[inverse]
    targets = _clusters(places, level)
    of_block = level[targets[:, 0]]
    rank = np.empty(len(places) + 1, int)
    rank[targets] = np.arange(len(targets))[:, None]
    members = np.hstack([np.full((len(targets), NEIGHBOURS), -1), targets])
    known = [np.flatnonzero(level <= number) for number in range(level.max() + 1)]
    trees = [KDTree(places[rows], balanced_tree=False, compact_nodes=False) for rows in known]

    def nearest(number: int, points: Array, count: int) -> Array:
        number = max(number, 0)
        ranks = np.arange(1, min(count, len(known[number])) + 1)
        return known[number][trees[number].query(points, ranks, workers=-1)[1]].reshape(
            len(points), -1
        )

    for number in range(len(known)):
        blocks = np.flatnonzero(of_block == number)
        for part in np.array_split(blocks, 1 + len(blocks) // _BLOCKS_PER_PASS):
            target_places = places[np.where(targets[part] < 0, targets[part, :1], targets[part])]
            centres, filled = target_places.mean(axis=1, keepdims=True), 0
            for coarser, count in _QUOTAS.items():
                near = nearest(number - coarser, centres, count + 40 + 60 * (not coarser))
                if not coarser:
                    near = np.sort(
                        np.hstack([near, nearest(number, target_places, _CANDIDATES_OF_A_TARGET)])
                    )
                squares = _least_squared_distance(places[near] - centres, target_places - centres)
                is_used = (near[:, :, None] == members[part, None, :filled]).any(axis=2)
                is_used |= (rank[near] >= part[:, None]) | (np.diff(near, prepend=-1) == 0)
                best = np.argsort(np.where(is_used, np.inf, squares), axis=1)[:, :count]
                chosen = np.take_along_axis(np.where(is_used, -1, near), best, 1)
                members[part, filled : filled + chosen.shape[1]] = chosen
                filled += count
    return Blocks(members.astype(np.int32), of_block)


def _least_squared_distance(candidates: Array, targets: Array) -> Array:
    products = -2 * targets @ candidates.swapaxes(1, 2)
    products += np.sum(targets**2, axis=2)[:, :, None]
    return products.min(axis=1) + np.einsum("bij,bij->bi", candidates, candidates)


def _levels(places: Array) -> Array:
    """Each place's level, with 0 for the coarsest.

    Cells double in size, and the place nearest each cell's centre goes on to the next coarser
    level.
    """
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
    """The targets of each block, as [block, target].

    Each level's data are halved across their longest side, again and again, until they fit a block.
    """
    order = np.argsort(level, kind="stable")
    starts = np.flatnonzero(np.diff(level[order], prepend=-1))
    while (sizes := np.diff(starts, append=len(order))).max() > TARGETS:
        ordered, segment = places[order], np.repeat(np.arange(len(starts)), sizes)
        least = np.minimum.reduceat(ordered, starts)
        sides = np.maximum.reduceat(ordered, starts) - least + 1e-9
        axis = sides.argmax(axis=1)[segment]
        along = (ordered[np.arange(len(ordered)), axis] - least[segment, axis]) / sides[
            segment, axis
        ]
        order = order[np.argsort(segment + along / 2)]
        halves = starts + TARGETS * -(-sizes // (2 * TARGETS))
        starts = np.union1d(starts, halves[sizes > TARGETS])
    slots = np.arange(TARGETS)
    return np.where(slots < sizes[:, None], order.take(starts[:, None] + slots, mode="clip"), -1)
