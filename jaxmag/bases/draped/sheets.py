"""Layers of sources that follow the ground, each twice as deep and as coarse as the one above."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.draped.strike import DEPTH_IN_SPACINGS
from jaxmag.geometry.lattice import Lattice, Splines, keys_at

# Closer to a layer than this many of its spacings, single sources show.
_CLEARANCE = 1.0


class Sheets(eqx.Module):
    """A source lies at each node of the `lattice`, at the height `z` in km. A level is a layer.

    The prior gives the layer around it a vertical field of `rms_nt` at its depth above it. The
    share `alignment` of that variance is elongated along the `strike`, in radians from x toward y.
    """

    lattice: Lattice
    z: Array
    rms_nt: Array
    strike: Array
    alignment: Array

    @property
    def depths(self) -> Array:
        """By layer: how far it usually lies below the data."""
        return layer_depths(self.lattice)

    def places(self) -> Array:
        """As [source, 3]."""
        return np.column_stack([self.lattice.places(), self.z])

    def moments(self) -> Array:
        """Of a dipole whose parameter is 1, in nT km^3."""
        cubes = self.lattice.spacings**3
        return self.rms_nt * cubes * (2 * DEPTH_IN_SPACINGS) ** 2 / (12 * np.pi) ** 0.5

    def felt_variances(self) -> Array:
        """By source: the variance above it, with what reaches there from louder ground nearby.

        From twice as far a layer looks like the next deeper one, with a 16th of the variance.
        """
        lattice, felt = self.lattice, self.rms_nt**2
        deeper, levels = lattice.deeper(), lattice.levels
        for level in range(levels[-1]):
            in_layer = (levels == level) & (deeper >= 0)
            felt = np.maximum(
                felt, np.bincount(deeper[in_layer], felt[in_layer], lattice.size) / 4 / 16
            )
        return lattice.blurred(felt, 1)

    def under(self, places: Array) -> Array:
        """[layer, place]: the source in whose cell each place lies, or -1."""
        lattice = self.lattice
        keys = (keys_at(places, level, lattice.spacing) for level in range(len(self.depths)))
        return np.stack([lattice.find(each) for each in keys])

    def top_under(self, places: Array) -> Array:
        """The source of the finest layer under each place, or -1."""
        lattice, found = self.lattice, np.full(len(places), -1)
        for level in range(len(self.depths)):
            open = np.flatnonzero(found < 0)
            found[open] = lattice.find(keys_at(places[open], level, lattice.spacing))
        return found

    def floor(self, places: Array) -> Array:
        """The least height at which the model holds, at places [point, 2 or 3]."""
        clear = self.z + _CLEARANCE * self.lattice.spacings
        top = self.top_under(places)
        return np.where(top >= 0, clear[top], clear.min())

    def strike_at(self, places: Array) -> Array:
        """That of the finest layer."""
        return self.strike[self.top_under(places)]

    def variances_at(self, places: Array) -> Array:
        """[layer, place]: those of the layers' fields, in nT^2."""
        found = self.under(places)
        return np.where(found >= 0, self.rms_nt[found] ** 2, 0)


class Clearances(NamedTuple):
    """How some places lie over layers. The first two are [place, layer].

    `heights` are measured square to each layer, and `presence` falls from 1 to 0 at its edge.
    `surface` has the places at the height that the finest layer under them follows.
    """

    heights: Array
    presence: Array
    surface: Array
    splines: Splines

    @classmethod
    def of(cls, lattice: Lattice, z: Array, places: Array) -> "Clearances":
        depths = layer_depths(lattice)
        splines = lattice.splines(places, range(len(depths)))
        columns = np.column_stack([np.ones(lattice.size), z, lattice.secants(z)])
        presence, sheet, secants = splines.evaluated(columns).T
        weights = np.maximum(presence, 1e-12)
        rise = places[:, 2:] - sheet / weights
        heights = np.where(presence > 1e-9, rise * weights / np.maximum(secants, weights), depths)
        finest = np.argmax(presence > 0.5, axis=1)
        lowered = np.take_along_axis(rise - depths, finest[:, None], 1)[:, 0]
        surface = np.column_stack([places[:, :2], places[:, 2] - lowered])
        return cls(np.maximum(heights, depths / 4), presence, surface, splines)


def layer_depths(lattice: Lattice) -> Array:
    """For each level up to the last that has nodes."""
    return DEPTH_IN_SPACINGS * lattice.spacing * 2.0 ** np.arange(int(lattice.levels[-1]) + 1)
