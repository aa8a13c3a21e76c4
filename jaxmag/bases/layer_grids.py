"""From sources on a level grid to their potential's B-spline coefficients on higher planes.

The sources are spread on a lattice that resolves their field at that distance, convolved with
1/distance by FFT, and refined exactly onto the finest lattice. All lattices have a node at 0.
"""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from numpy.polynomial import polynomial

from jaxmag.arrays import Array, einsum, product, total
from jaxmag.bases.plane_convolution import FEWEST_WAVENUMBERS, PlaneConvolution
from jaxmag.bases.spline_gradients import ORDER, first_nodes, spline_pieces

# The filter that turns samples into spline coefficients falls by this ratio with each node.
_FILTER_DECAY = 0.54


@dataclass(frozen=True, kw_only=True)
class Layer:
    """Sources on a level grid of a `FlatFrame`, in km. `first` and `counts` are (x, y).

    `amplitude_nt` is the rms that the prior expects of their parameters.
    """

    z: float
    spacing: float
    first: tuple[int, int]
    counts: tuple[int, int]
    amplitude_nt: float = 1.0

    @property
    def size(self) -> int:
        return self.counts[0] * self.counts[1]

    @property
    def unit_charge(self) -> float:
        """Equal parameters of 1 nT make a vertical field of 1 nT just above them."""
        return self.spacing**2 / (2 * np.pi)

    def axis(self, number: int) -> Array:
        return (self.first[number] + np.arange(self.counts[number])) * self.spacing

    def places(self) -> Array:
        """[source, 3], row by row."""
        x, y = np.meshgrid(self.axis(0), self.axis(1))
        return np.stack([x.ravel(), y.ravel(), np.full(x.size, self.z)], axis=1)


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
    """All layers, on the finest lattice. A refinement is None where a layer is on it already."""

    potentials: tuple[LayerPotential, ...]
    refinements: tuple[tuple[Array, Array] | None, ...]

    def mv(self, parameters: Array) -> Array:
        sizes = [layer.size for layer in self.potentials]
        pieces = jnp.split(parameters, np.cumsum(sizes[:-1], dtype=int))
        fine, coarse = [], []
        for step, piece, pair in zip(self.potentials, pieces, self.refinements, strict=True):
            planes = step.mv(piece)
            if pair is None:
                fine.append(planes)
            else:
                coarse.append(einsum("yj,kji->kyi", pair[1], planes))
        if coarse:
            fine.append(product(jnp.concatenate(coarse, axis=2), self._across().T))
        return total(fine)

    def rmv(self, grid: Array) -> Array:
        pairs = [pair for pair in self.refinements if pair is not None]
        ends = np.cumsum([pair[0].shape[1] for pair in pairs], dtype=int)
        coarse = jnp.split(product(grid, self._across()), ends[:-1], axis=2) if pairs else []
        pieces = [
            step.rmv(grid if pair is None else einsum("yj,kyi->kji", pair[1], coarse.pop(0)))
            for step, pair in zip(self.potentials, self.refinements, strict=True)
        ]
        return jnp.concatenate(pieces)

    def _across(self) -> Array:
        """Side by side, so that the large grid is written once."""
        return jnp.concatenate([pair[0] for pair in self.refinements if pair is not None], axis=1)


def plan_grid(
    layers: tuple[Layer, ...],
    multiples: list[int],
    spacing: float,
    window: list[range],
    heights: Array,
    tolerance: float,
) -> LayersToGrid:
    """The finest lattice has this spacing and the nodes `window` (x, y), at these heights.

    Each layer's own lattice is a multiple of that spacing.
    """
    potentials, refinements = [], []
    for layer, multiple in zip(layers, multiples, strict=True):
        own, pair = window, None
        if multiple > 1:
            (columns, across), (rows, down) = (_refinement(nodes, multiple) for nodes in window)
            own, pair = [columns, rows], (across, down)
        potentials.append(_potential(layer, multiple * spacing, own, heights, tolerance))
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
    kernels = 1 / np.sqrt(squares + (heights[:, None, None] - layer.z) ** 2)
    spectra = scipy.fft.dctn(kernels, type=1, axes=(1, 2), overwrite_x=True, workers=-1)
    spectra *= layer.unit_charge / np.outer(*(_spline_symbol(np.pi * a / a[-1]) ** 2 for a in axes))
    shapes = [(len(rows), len(columns)) for columns, rows in (sources, window)]
    return LayerPotential(*spreading, PlaneConvolution(spectra, np.transpose(starts), *shapes))


def _spline_symbol(angle: Array) -> Array:
    return np.cos(np.outer(angle, np.arange(ORDER) - (ORDER // 2 - 1))) @ spline_pieces()[0]
