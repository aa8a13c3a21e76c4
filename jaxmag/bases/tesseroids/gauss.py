"""From the susceptibilities of tesseroids to Gauss coefficients, in closed form.

A magnetisation's potential is the sum over x, y and z of that component of the field of its
component's Newtonian potential. The moments of that potential separate in each cell into a
longitude, a latitude and a radial integral (Thebault and Vervelidou 2015, eq. 3).
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxmag.arrays import (
    Array,
    chebyshev_sum,
    is_traced,
    product,
    require_concrete,
    total,
    transpose,
)
from jaxmag.compiling import jit
from jaxmag.harmonics.accuracy import choose_radial_terms
from jaxmag.harmonics.gradient import cartesian_expansions, valid_terms
from jaxmag.harmonics.legendre import legendre_table
from jaxmag.memory import require_device_memory
from jaxmag.scattering import added_at, taken

# Traced boundaries must lie within these fractions of the reference radius, or the result is NaN.
TRACED_RANGE = (0.97, 1.005)


class _Patch(eqx.Module):
    """The cells of one width, on the grid of their distinct rows and columns."""

    cell: Array
    node: Array
    # [cell, xyz x radial term] and [m, row, n]; [column, cos or sin x m] or, for an FFT, [m].
    weights: Array
    latitude_table: Array
    longitude_table: Array
    columns: int = eqx.field(static=True)

    def mv(self, susceptibility: Array) -> Array:
        """The moments as [m, cos or sin x xyz x radial term, n]."""
        size, rows, _ = self.latitude_table.shape
        moments = self.weights * taken(susceptibility, self.cell)[:, None]
        grid = added_at(rows * self.columns, self.node, moments).T.reshape(-1, self.columns)
        if self.longitude_table.ndim == 3:
            spectrum = jnp.fft.rfft(grid)[:, :size]
            turn = self.longitude_table[:, :, None]
            waves = turn[0] * spectrum.real[None] + turn[1] * spectrum.imag[None]
        else:
            waves = jnp.swapaxes(product(grid, self.longitude_table).reshape(-1, 2, size), 0, 1)
        return product(waves.transpose(2, 0, 1).reshape(size, -1, rows), self.latitude_table)


class CellsToGauss(eqx.Module):
    """From susceptibilities to [g or h, n, m].

    It is differentiable in the cells' top and bottom.
    """

    patches: tuple[_Patch, ...]
    by_degree: Array
    size: int = eqx.field(static=True)

    def __init__(
        self, edges: Array, radii: Array, magnetisation: Array, degree: int, tolerance: float
    ) -> None:
        """`edges` [cell, 4] in degrees; `radii` [cell, bottom or top] over the reference radius."""
        require_concrete("The cells' outline", "Only top, bottom and field may be traced.", edges)
        low, high = np.log(TRACED_RANGE if is_traced(radii) else (radii.min(), radii.max() + 1e-7))
        exponent = np.arange(degree) + 3.0
        radial = choose_radial_terms(exponent, np.ones(degree), (low, high), tolerance)
        integral = chebyshev.chebint(radial.series) * (high - low) / (8 * np.pi)
        weights = _cell_weights(integral, radial.scaled(jnp.log(radii)), magnetisation)
        widths = np.round(edges[:, 1] - edges[:, 0], 9)
        self.patches = tuple(
            _patch(np.flatnonzero(widths == width), edges, weights, degree)
            for width in np.unique(widths)
        )
        self.by_degree, self.size = radial.by_degree, len(edges)

    def mv(self, susceptibility: Array) -> Array:
        terms, degree = self.by_degree.shape
        moments: Array = total(patch.mv(susceptibility) for patch in self.patches)
        moments = jnp.sum(
            moments.reshape(degree, 2, 3, terms, degree) * self.by_degree[None, None, None], axis=3
        )
        return valid_terms(degree).astype(moments.dtype) * sum(
            cartesian_expansions(moments[:, :, axis].transpose(1, 2, 0))[axis] for axis in range(3)
        )

    def rmv(self, coefficients: Array) -> Array:
        return transpose(self.mv, (self.size,), coefficients)


@jit
def _cell_weights(integral: Array, places: Array, magnetisation: Array) -> Array:
    ends = chebyshev_sum(
        integral[:, None, None], jnp.where(jnp.abs(places) < 1 + 1e-6, places, jnp.nan)[..., None]
    )
    return (magnetisation[:, :, None] * (ends[:, 1] - ends[:, 0])[:, None]).reshape(len(places), -1)


def _patch(cell: Array, edges: Array, weights: Array, degree: int) -> _Patch:
    west, east, south, north = np.round(edges[cell], 9).T
    bands, row = np.unique(south + 1j * north, return_inverse=True)
    wests, column = np.unique(west, return_inverse=True)
    require_device_memory(
        8.0 * len(bands) * (3 * degree**2 + 4 * len(wests) * weights.shape[1]),
        f"Expanding cells in {len(bands):,} rows and {len(wests):,} columns to degree {degree}",
        "Use a lower degree, or cells that share rows and columns.",
    )
    width, m = np.radians(east[0] - west[0]), np.arange(degree)
    angle = np.outer(np.radians(wests) + width / 2, m)
    waves = (
        width * np.sinc(m * width / (2 * np.pi)) * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    )
    is_ring = np.allclose(
        np.diff(wests, append=wests[0] + 360), 360 / len(wests), rtol=0, atol=1e-8
    )
    if is_ring and degree <= len(wests) // 2 + 1:
        cosine, sine = waves[0]
        longitude_table = np.array([[cosine, sine], [sine, -cosine]])
    else:
        longitude_table = waves.reshape(len(wests), -1)
    node = (row * len(wests) + column).astype(np.int32)
    latitude_table = _band_integrals(bands.real, bands.imag, degree)
    return _Patch(
        cell.astype(np.int32), node, weights[cell], latitude_table, longitude_table, len(wests)
    )


def _band_integrals(south: Array, north: Array, degree: int) -> Array:
    """The integral of P(n, m) cos(latitude) over each band, as [m, band, n < degree]."""
    half = np.radians(north - south)[:, None] / 2
    place, weight = legendre.leggauss(6 + int((degree + 5) * half.max()))
    colatitude = np.radians(90 - south)[:, None] - half * (1 + place)
    measure = half * weight * np.sin(colatitude)
    table = np.zeros((degree, len(south), degree))
    for orders in np.array_split(np.arange(degree), 1 + degree // 8):
        values = legendre_table(colatitude.ravel(), orders, degree - orders[0])
        integrals = np.einsum(
            "jmbq,bq->mbj", values.reshape(*values.shape[:2], *measure.shape), measure
        )
        for m, integral in zip(orders, integrals, strict=True):
            table[m, :, m:] = integral[:, : degree - m]
    return table
