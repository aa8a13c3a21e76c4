"""The fast operator of R-SCHA: synthesis on a grid, then interpolation to the points.

Each term is a product of functions of radius, colatitude and longitude, so the sum on a regular
grid takes one matrix product for each angle. The radial functions are compressed to a few terms,
and the kernel of a non-uniform FFT interpolates from the grid.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy.fft import next_fast_len

from jaxmag.arrays import Array, product, require_concrete, to_device, total
from jaxmag.bases.caps.terms import CapTerms
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.accuracy import Kernel, compress_profiles, radial_nodes
from jaxmag.harmonics.native_stages import SortedInterpolation
from jaxmag.harmonics.transform import plan_interpolation
from jaxmag.solvers.operators import Chain, Interleaved, LinearOperator

# The grid is this many times finer than the shortest wave needs. A coarser grid would need a wider
# interpolation kernel for the same accuracy.
_OVERSAMPLING = 2


class _CapGrid(eqx.Module):
    """From parameters to [row, component, column, radial term], deconvolved for the kernel."""

    terms: CapTerms
    # [component, m, radial term, j], [component, m, row, function] and [column, m x cos or sin].
    radial: Array
    angular: Array
    waves: Array

    def mv(self, parameters: Array) -> Array:
        terms = jnp.swapaxes(self.terms.unpack(parameters), 1, 2)
        # The derivative in phi swaps cosine and sine.
        terms = jnp.stack([terms, terms, jnp.stack([terms[:, 1], -terms[:, 0]], axis=1)])
        weighted = terms[:, :, :, None] * self.radial[:, :, None]
        internal, shared = jnp.split(weighted, [self.terms.degrees.shape[1]], axis=-1)
        shared = shared.at[..., : internal.shape[-1]].add(internal)
        _, orders, rows, functions = self.angular.shape
        fourier = product(
            self.angular, jnp.swapaxes(shared.reshape(3, orders, -1, functions), 2, 3)
        )
        fourier = fourier.reshape(3, orders, rows, 2, -1).transpose(1, 3, 2, 0, 4)
        grid = product(self.waves, fourier.reshape(2 * orders, -1))
        return grid.reshape(len(grid), rows, 3, -1).transpose(1, 2, 0, 3)

    def rmv(self, grid: Array) -> Array:
        _, orders, rows, functions = self.angular.shape
        fourier = product(self.waves.T, grid.transpose(2, 0, 1, 3).reshape(len(self.waves), -1))
        fourier = fourier.reshape(orders, 2, rows, 3, -1).transpose(3, 0, 1, 4, 2)
        shared = product(fourier.reshape(3, orders, -1, rows), self.angular)
        weighted = self.terms.by_term(shared.reshape(3, orders, 2, -1, functions), 4)
        summed: Array = total(
            weighted[:, :, :, k] * self.radial[:, :, None, k] for k in range(self.radial.shape[2])
        )
        up, south, east = summed
        terms = up + south + jnp.stack([-east[:, 1], east[:, 0]], axis=1)
        return self.terms.pack(jnp.swapaxes(terms, 1, 2))


class _Turn(eqx.Module):
    """From the cap's horizontal components to the geographic ones."""

    cosine: Array
    sine: Array
    components: int = eqx.field(static=True)

    def mv(self, field: Array) -> Array:
        return self._turned(field, self.sine)[:, : self.components]

    def rmv(self, field: Array) -> Array:
        return self._turned(jnp.pad(field, ((0, 0), (0, 3 - self.components))), -self.sine)

    def _turned(self, field: Array, sine: Array) -> Array:
        up, south, east = field.T
        return jnp.stack(
            [up, self.cosine * south + sine * east, self.cosine * east - sine * south], axis=1
        )


def fast_cap_operator(
    terms: CapTerms, points: Positions, tolerance: float, components: int
) -> LinearOperator:
    """Each term is right to about `tolerance` of its largest value in the cone."""
    require_concrete("The fast operator", 'Use method="direct".', terms, points)
    width = int(np.clip(np.ceil(1.5 - np.log10(tolerance)), 3, 14))
    orders = len(terms.degrees)
    kernel = Kernel(next_fast_len(max(16, _OVERSAMPLING * orders), real=True), width, 2.3 * width)
    half_angle = np.radians(terms.cap.half_angle)
    cells = 24 + int(_OVERSAMPLING * max(terms.degrees.max(), terms.tau.max()) * half_angle / np.pi)

    # Colatitude is not periodic, so the kernel's weights are fitted to the functions there.
    samples = np.linspace(0, 1, 6 * cells + 1)
    margin, rows = width // 2 + 1, cells + 2 * (width // 2 + 1) + 1
    weights = kernel(np.arange(rows) - margin - cells * samples[:, None])
    fitted = np.linalg.lstsq(
        weights, chebyshev.chebvander(2 * samples - 1, terms.series.shape[-1] - 1), rcond=1e-13
    )[0]
    angle = np.outer(np.arange(2 * kernel.rows), np.arange(orders)) * np.pi / kernel.rows
    waves = (
        np.stack([np.cos(angle), np.sin(angle)], axis=-1)
        / kernel.response(np.arange(orders))[:, None]
    )
    angular = fitted @ np.swapaxes(terms.series, 2, 3)
    angular, waves = to_device((angular, waves.reshape(len(waves), -1)))

    def shell(points: Positions) -> LinearOperator:
        inside, south = terms.cap.view(points, np.tile([0.0, 1, 0], (points.size, 1)))
        log_ratio = np.log(points.radius_km / terms.radii_km[0])
        log_range = (float(log_ratio.min()), float(log_ratio.max()))
        nodes = radial_nodes(max(float(terms.degrees.max()), 2 * float(terms.tau.max())), log_range)
        upward, sideways = terms.radial(nodes)
        # Differentiating along the sphere multiplies by about the degree.
        steepness = 1 + np.abs(terms.by_term(terms.series[1], 1)).sum(axis=-1) / 4
        sizes = np.stack([np.ones_like(steepness), steepness]) * (terms.index[..., 0] >= 0)
        profiles = np.stack([upward, sideways]).reshape(-1, len(nodes))
        radial = compress_profiles(
            profiles, sizes.ravel(), np.ones(len(nodes)), log_range, 3 * tolerance
        )
        factors = radial.by_degree.reshape(-1, *sizes.shape).transpose(1, 2, 0, 3)[[0, 1, 1]]
        interpolation = plan_interpolation(
            kernel,
            rows,
            3,
            radial.series,
            row=margin + cells * np.minimum((90 - inside.latitude) / terms.cap.half_angle, 1),
            longitude=inside.longitude,
            height=radial.scaled(log_ratio),
            tolerance=tolerance,
        )
        without_series = eqx.tree_at(lambda t: t.series, terms, np.zeros(0))
        grid = _CapGrid(without_series, factors, angular, waves)
        lanes = [interpolation.lanes] if isinstance(interpolation, SortedInterpolation) else []
        return Chain(grid, *lanes, interpolation, _Turn(south[:, 1], south[:, 2], components))

    # Ground and satellite data each need few radial terms, and together many.
    radii = np.sort(points.radius_km)
    gaps = np.diff(radii, append=radii[-1])
    if gaps.max() < 0.2 * (terms.radii_km[1] - terms.radii_km[0]):
        return shell(points)
    is_low = points.radius_km <= radii[gaps.argmax()]
    return Interleaved(
        (shell(points[is_low]), shell(points[~is_low])),
        (np.flatnonzero(is_low), np.flatnonzero(~is_low)),
    )
