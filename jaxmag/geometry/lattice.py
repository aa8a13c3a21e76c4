"""Square grids of doubling spacing that have nodes only where they are needed.

A node is the centre of a cell, so each cell is a quarter of one on the next level. Values at the
nodes are the coefficients of quadratic B-splines. Places are flat (x, y) in km.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmag.arrays import Array, total
from jaxmag.compiling import compiled

# A key holds a node's level, row and column. The last two have this many bits each.
_BITS = 28
_MIDDLE = 2 ** (_BITS - 1)
# What a step of one column adds to a key.
COLUMN = 1
# What a step of one row adds, since the row's bits lie above the column's.
ROW = 2**_BITS
# The steps to a node's neighbours and to itself, row by row.
AROUND = np.add.outer(ROW * np.arange(-1, 2), np.arange(-1, 2)).ravel()


def keys_of(level: Any, cells: Array) -> Array:
    """Of the cells [..., (column, row)] on these levels."""
    return np.asarray(level, np.int64) << 2 * _BITS | (cells + _MIDDLE) @ [COLUMN, ROW]


def levels_of(keys: Array) -> Array:
    """The first half of the inverse of `keys_of`."""
    return keys >> 2 * _BITS


def cells_of(keys: Array) -> Array:
    """The second half."""
    return np.stack([keys % ROW, keys // ROW % ROW], axis=-1) - _MIDDLE


def keys_at(places: Array, level: Any, spacing: float) -> Array:
    """Of the cells that hold these places, where level 0 has this spacing."""
    cells = np.floor(places[:, :2] / spacing).astype(np.int64)
    return keys_of(level, cells >> np.reshape(level, (-1, 1)))


def children(keys: Array) -> Array:
    """The four cells of the next finer level within each of these."""
    first = keys_of(levels_of(keys) - 1, 2 * cells_of(keys))
    return np.add.outer(first, [0, COLUMN, ROW, ROW + COLUMN]).ravel()


def widened(keys: Array, reach: Array) -> Array:
    """These cells, and all that lie within each one's reach."""
    found = [keys[:0]]
    for cells in pd.unique(reach):
        steps = np.indices((2 * cells + 1,) * 2).reshape(2, -1).T - cells
        steps = steps[np.hypot(*steps.T) <= cells + 0.5] @ [COLUMN, ROW]
        found.append(pd.unique((pd.unique(keys[reach == cells])[:, None] + steps).ravel()))
    return pd.unique(np.concatenate(found))


class Splines(eqx.Module):
    """From values at the nodes to some points, once for each of several choices of their levels.

    `cell` [choice, point] is a row of `nodes` [cell, 9] and of `widths`. A missing node is -1.
    """

    places: Array
    cell: Array
    widths: Array
    nodes: Array

    def of(self, values: Array) -> Array:
        """[choice, point, channel] for values [node, channel]. Missing nodes count as 0."""
        # The index -1 finds the row of zeros.
        padded, nodes = jnp.pad(values, ((0, 1), (0, 0))), jnp.asarray(self.nodes)

        def of_choice(cell: Array) -> Array:
            fraction = self.places / jnp.asarray(self.widths)[cell][:, None] % 1
            weights = ((1 - fraction) ** 2 / 2, 0.75 - (fraction - 0.5) ** 2, fraction**2 / 2)
            return total(
                weights[k // 3][:, 1:] * weights[k % 3][:, :1] * padded[nodes[cell, k]]
                for k in range(9)
            )

        return jax.lax.map(of_choice, self.cell)

    def evaluated(self, values: Array) -> Array:
        """`of`, compiled, and with the result on the host."""
        return np.asarray(_evaluated(self, values))


_evaluated = compiled(Splines.of, is_brief=True)


class Lattice(eqx.Module):
    """The nodes that have these sorted `keys`. Level 0 has the `spacing`."""

    keys: Array
    spacing: float = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def levels(self) -> Array:
        """By node."""
        return levels_of(self.keys)

    @property
    def spacings(self) -> Array:
        """By node."""
        return self.spacing * 2.0**self.levels

    def places(self) -> Array:
        """As [node, 2]."""
        return (cells_of(self.keys) + 0.5) * self.spacings[:, None]

    def find(self, keys: Array) -> Array:
        """The numbers of the nodes that have these keys, or -1."""
        index = np.minimum(np.searchsorted(self.keys, keys), self.size - 1)
        return np.where(self.keys[index] == keys, index, -1).astype(np.int32)

    def deeper(self) -> Array:
        """By node: that of the next level in whose cell it lies, or -1."""
        return self.find(keys_of(self.levels + 1, cells_of(self.keys) >> 1))

    def is_finest(self) -> Array:
        """By node: whether no node of a finer level lies in its cell."""
        is_finest = np.ones(self.size + 1, bool)
        is_finest[self.deeper()] = False
        return is_finest[:-1]

    def blurred(self, values: Array, times: int) -> Array:
        """Each node's value replaced, so many times, by the mean over it and its neighbours."""
        for step in (COLUMN, ROW):
            ahead, behind = self.find(self.keys + step), self.find(self.keys - step)
            has_ahead, has_behind = ahead >= 0, behind >= 0
            for _ in range(times):
                sums = values + values[ahead] * has_ahead + values[behind] * has_behind
                values = sums / (1 + has_ahead + has_behind)
        return values

    def splines(self, places: Array, choices: Any) -> Splines:
        """At these places. Each of the `choices` is one level, or a level for each place."""
        cell, keys = np.empty((len(choices), len(places)), np.int32), np.zeros(0, np.int64)
        for row, level in zip(cell, choices, strict=True):
            codes, used = pd.factorize(keys_at(places, level, self.spacing), sort=True)
            row[:], keys = codes + len(keys), np.append(keys, used)
        # Sorted keys are found much sooner.
        nodes = np.column_stack([self.find(keys + step) for step in AROUND])
        widths = self.spacing * 2.0 ** levels_of(keys)
        return Splines(np.ascontiguousarray(places[:, :2]), cell, widths, nodes)

    def secants(self, heights: Array) -> Array:
        """By node: how much larger a surface of these heights is than its map."""
        squares = np.ones(self.size)
        for step in (COLUMN, ROW):
            ahead, behind = self.find(self.keys + step), self.find(self.keys - step)
            rise = np.subtract(*(np.where(n >= 0, heights[n], heights) for n in (ahead, behind)))
            squares += (rise / self.spacings / np.where(np.minimum(ahead, behind) < 0, 1, 2)) ** 2
        return np.sqrt(squares)
