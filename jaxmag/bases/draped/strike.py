"""Smoothing of independent parameters along the local strike, which makes elongated sources.

A source is a share of its own parameter plus a weighted mean of those on a line through it. The
shares leave the variance of the field as it was. The weights are part of the format of model.nc.
"""

from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.geometry.lattice import COLUMN, ROW, Lattice
from jaxmag.native.library import instruction_set
from jaxmag.native.sparse import SparseRows
from jaxmag.scattering import taken

# A layer lies this many of its spacings below the data. With fewer, single sources would show in
# the field, and their number grows as the square of this.
DEPTH_IN_SPACINGS = 2.0
# The weights fall to zero this many nodes along the strike. Anomalies must carry over a gap of two
# line spacings, and a longer line could not follow their bends.
_HALF_LENGTH = 10
# The anomalies of those sources are about this many times as long as they are wide.
ELONGATION = 5.0


class AlongStrike(eqx.Module):
    """Each source is `own` times its parameter. Those in `aligned` add their row of `lines`.

    `row` has each source's place among them, or their number if it has none.
    """

    own: Array
    aligned: Array
    row: Array
    lines: SparseRows

    @classmethod
    def planned(cls, lattice: Lattice, strike: Array, alignment: Array) -> "AlongStrike":
        """`strike` is in radians from x toward y, and `alignment` is the elongated share."""
        # The first source always has a row, so that no array is empty.
        aligned = np.flatnonzero((alignment > 0) | (np.arange(lattice.size) == 0))
        own, (mean, square) = np.sqrt(1 - alignment), _mean_responses()
        overlap = own[aligned] * mean
        gain = (np.sqrt(overlap**2 + square * alignment[aligned]) - overlap) / square

        # The line is followed column by column, or row by row if it is steep.
        cosine, sine = np.cos(strike[aligned]), np.sin(strike[aligned])
        is_steep = np.abs(sine) > np.abs(cosine)
        ahead, aside = np.where(is_steep, ROW, COLUMN), np.where(is_steep, COLUMN, ROW)
        forward = np.where(is_steep, sine, cosine)
        slope = np.where(is_steep, cosine, sine) / forward
        steps, keys = range(1 - _HALF_LENGTH, _HALF_LENGTH), lattice.keys[aligned]
        index = np.empty((2 * len(steps), len(aligned)), np.int32)
        entries = np.empty(index.shape, np.float32)
        for number, step in enumerate(steps):
            whole, fraction = np.divmod(step * slope, 1)
            weight = gain * _window(step / forward) / (_HALF_LENGTH * np.abs(forward))
            for side, share in enumerate((1 - fraction, fraction)):
                found = lattice.find(keys + step * ahead + (whole.astype(int) + side) * aside)
                index[2 * number + side] = np.maximum(found, 0)
                entries[2 * number + side] = (found >= 0) * weight * share
        row = np.full(lattice.size, len(aligned), np.int32)
        row[aligned], shapes = np.arange(len(aligned)), ((lattice.size,), (len(aligned),))
        matrix = (index.T.copy(), entries.T[:, None].copy(), shapes, instruction_set() or "")
        return cls(own, aligned.astype(np.int32), row, SparseRows(*matrix))

    def mv(self, parameters: Array) -> Array:
        return self.own * parameters + taken(jnp.pad(self.lines.mv(parameters), (0, 1)), self.row)

    def rmv(self, sources: Array) -> Array:
        return self.own * sources + self.lines.rmv(taken(sources, self.aligned))


def _window(nodes: Array) -> Array:
    return np.where(np.abs(nodes) < _HALF_LENGTH, np.cos(np.pi * nodes / _HALF_LENGTH / 2) ** 2, 0)


@cache
def _mean_responses() -> tuple[float, float]:
    """The means of the line's response and of its square, over the spectrum of a layer's field."""
    along, across = np.meshgrid(*[np.linspace(-np.pi, np.pi, 201)] * 2)
    wavenumber, nodes = np.hypot(along, across), np.arange(-_HALF_LENGTH, _HALF_LENGTH)
    power = wavenumber**2 * np.exp(-2 * DEPTH_IN_SPACINGS * wavenumber)
    response = np.cos(along[..., None] * nodes) @ _window(nodes) / _HALF_LENGTH
    return float(np.average(response, weights=power)), float(np.average(response**2, weights=power))
