"""From sources on a level grid to their potential's B-spline coefficients on higher planes.

The sources are spread on a lattice that resolves their field at that distance, convolved with
their potential by FFT, and refined exactly onto the finest lattice. All lattices have a node at 0.
"""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from numpy.polynomial import polynomial

from jaxmag.arrays import Array, einsum, product
from jaxmag.bases.layers.plane_convolution import FEWEST_WAVENUMBERS, PlaneConvolution
from jaxmag.bases.layers.spline_gradients import ORDER, first_nodes, spline_pieces

# The filter that turns samples into spline coefficients falls by this ratio with each node.
_FILTER_DECAY = 0.54


@dataclass(frozen=True, kw_only=True)
class Layer:
    """Sources on a level grid of a `FlatFrame`, in km. `first` and `counts` are (x, y).

    Each is a monopole at `z` over an opposite one at `bottom`. So it has no net flux, and a layer
    makes one band of wavelengths. The prior expects parameters of the rms `amplitude_nt`.
    """

    z: float
    bottom: float
    spacing: float
    first: tuple[int, int]
    counts: tuple[int, int]
    amplitude_nt: float = 1.0

    @property
    def size(self) -> int:
        return self.counts[0] * self.counts[1]

    @property
    def unit_charge(self) -> float:
        """With equal parameters of 1 nT, the upper monopoles make a vertical field of 1 nT."""
        return self.spacing**2 / (2 * np.pi)

    def axis(self, number: int) -> Array:
        return (self.first[number] + np.arange(self.counts[number])) * self.spacing

    def places(self) -> Array:
        """[upper or lower, source, 3], row by row."""
        z, y, x = np.meshgrid([self.z, self.bottom], self.axis(1), self.axis(0), indexing="ij")
        return np.stack([x, y, z], axis=-1).reshape(2, -1, 3)


class LayerPotential(eqx.Module):
    """From one layer's parameters to coefficients [plane, row, column] on its own lattice."""

    across: Array
    down: Array
    convolution: PlaneConvolution

    @property
    def size(self) -> int:
        return self.across.shape[1] * self.down.shape[1]

    def mv(self, parameters: Array) -> Array:
        rows = product(parameters.reshape(self.down.shape[1], -1), self.across.T)
        return self.convolution.mv(product(self.down, rows))

    def rmv(self, planes: Array) -> Array:
        return product(product(self.down.T, self.convolution.rmv(planes)), self.across).ravel()


class LayersToGrid(eqx.Module):
    """All layers, on the finest lattice. From the deepest up, each sum is refined for the next.

    A refinement is (x, y), or None between two layers on one lattice.
    """

    potentials: tuple[LayerPotential, ...]
    refinements: tuple[tuple[Array, Array] | None, ...]

    def mv(self, parameters: Array) -> Array:
        pieces = jnp.split(parameters, np.cumsum([p.size for p in self.potentials[:-1]], dtype=int))
        grid: Any = 0
        for potential, piece, pair in [
            *zip(self.potentials, pieces, self.refinements, strict=True)
        ][::-1]:
            grid = grid + potential.mv(piece)
            if pair is not None:
                grid = product(einsum("yj,kji->kyi", pair[1], grid), pair[0].T)
        return grid

    def rmv(self, grid: Array) -> Array:
        pieces = []
        for potential, pair in zip(self.potentials, self.refinements, strict=True):
            if pair is not None:
                grid = einsum("yj,kyi->kji", pair[1], product(grid, pair[0]))
            pieces.append(potential.rmv(grid))
        return jnp.concatenate(pieces)


def plan_grid(
    layers: tuple[Layer, ...],
    widest: list[float],
    spacing: float,
    window: list[range],
    heights: Array,
    tolerance: float,
) -> LayersToGrid:
    """The finest lattice has this spacing and the nodes `window` (x, y), at these heights.

    Each layer's lattice is a multiple of the one before, and no wider than its `widest`.
    """
    potentials, refinements = [], []
    for layer, limit in zip(layers, widest, strict=True):
        pair = None
        if (multiple := int(limit / spacing)) > 1:
            (columns, across), (rows, down) = (_refinement(nodes, multiple) for nodes in window)
            window, pair, spacing = [columns, rows], (across, down), multiple * spacing
        potentials.append(_potential(layer, spacing, window, heights, tolerance))
        refinements.append(pair)
    return LayersToGrid(tuple(potentials), tuple(refinements))


def _refinement(nodes: range, multiple: int) -> tuple[range, Array]:
    """The coarse nodes that matter, and the matrix from their coefficients to the fine ones."""
    box = np.ones(multiple) / multiple
    taps = multiple * polynomial.polypow(box, ORDER, ORDER)
    half = len(taps) // 2
    coarse = range(-((half - nodes[0]) // multiple), (nodes[-1] + half) // multiple + 1)
    place = np.array(nodes)[:, None] - multiple * np.array(coarse) + half
    return coarse, np.where((place >= 0) & (place < len(taps)), taps.take(place, mode="clip"), 0)


def _spreading(places: Array) -> tuple[range, Array]:
    node, fraction = first_nodes(places)
    nodes = range(node[0], node[-1] + ORDER)
    matrix = np.zeros((len(nodes), len(places)))
    rows = node - node[0] + np.arange(ORDER)[:, None]
    matrix[rows, np.arange(len(places))] = polynomial.polyval(fraction, spline_pieces())
    return nodes, matrix


def _potential(
    layer: Layer, spacing: float, window: list[range], heights: Array, tolerance: float
) -> LayerPotential:
    sources, spreading = zip(*(_spreading(layer.axis(a) / spacing) for a in range(2)), strict=True)
    # The kernel has a kink where it wraps around, and the filter rings there.
    margin = int(np.log(tolerance) / np.log(_FILTER_DECAY))
    axes, starts = [], []
    for given, made in zip(sources[::-1], window[::-1], strict=True):
        reach = max(made[-1] - given[0], given[-1] - made[0], FEWEST_WAVENUMBERS)
        axes.append(np.arange(scipy.fft.next_fast_len(int(reach) + margin, real=True) + 1))
        starts.append([nodes[0] - min(given[0], made[0]) for nodes in (given, made)])
    squares = np.add.outer(*((spacing * axis) ** 2 for axis in axes))
    kernels = np.empty((len(heights), *squares.shape))
    for kernel, height in zip(kernels, heights, strict=True):
        upper, lower = (np.sqrt(squares + (height - z) ** 2) for z in (layer.z, layer.bottom))
        kernel[:] = (lower - upper) / (lower * upper)
    spectra = scipy.fft.dctn(kernels, type=1, axes=(1, 2), overwrite_x=True, workers=-1)
    by_row, by_column = (_spline_symbol(np.pi * axis / axis[-1]) for axis in axes)
    spectra *= layer.unit_charge / np.outer(by_row, by_column) ** 2
    shapes = [(len(rows), len(columns)) for columns, rows in (sources, window)]
    convolution = PlaneConvolution(spectra, np.transpose(starts), *shapes)
    return LayerPotential(spreading[0], spreading[1], convolution)


def _spline_symbol(angle: Array) -> Array:
    return np.cos(np.outer(angle, np.arange(ORDER) - (ORDER // 2 - 1))) @ spline_pieces()[0]
