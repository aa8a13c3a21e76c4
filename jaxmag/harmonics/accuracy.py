"""From one tolerance to the grid, kernel and radial terms of the fast transform.

Errors are rms and relative, for a field whose degree n has the rms `amplitude[n]`.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import chebyshev, legendre

from jaxmag.arrays import Array, namespace
from jaxmag.errors import InputError

# The tightest relative accuracy that may be asked of the fast transform. It leaves room for float64
# rounding, which no wider kernel can remove.
SMALLEST_TOLERANCE = 1e-11
# The Gauss-Legendre rule for the integral in `Kernel.response`. With too few nodes, its error
# would limit the accuracy of the transform.
_NODES, _WEIGHTS = legendre.leggauss(64)


def check_tolerance(tolerance: float) -> None:
    """Refuse a tolerance that the transform cannot meet."""
    if not SMALLEST_TOLERANCE <= tolerance <= 0.1:
        raise InputError(
            f"The tolerance must be from {SMALLEST_TOLERANCE} to 0.1, not {tolerance}."
        )


@dataclass(frozen=True)
class Kernel:
    """The exponential-of-semicircle kernel (Barnett et al. 2019) on a rows x 2 rows grid."""

    rows: int
    width: int
    shape: float

    def __call__(self, cells: Array) -> Array:
        """The weight of a node this many cells away."""
        inside = 1 - (2 * cells / self.width) ** 2
        xp = namespace(cells)
        return (inside > 0) * xp.exp(self.shape * (xp.sqrt(xp.maximum(inside, 0)) - 1))

    def pieces(self) -> Array:
        """The weights of a patch's nodes as polynomials [power, node], of an even length.

        Their variable runs from -1 to 1 as the point crosses the patch's middle cell.
        """
        place = chebyshev.chebpts1(self.width + 4 + self.width % 2)
        cells = np.arange(self.width) - (self.width - 1 + place[:, None]) / 2
        return np.linalg.solve(np.vander(place, increasing=True), self(cells))

    def response(self, wavenumber: Array) -> Array:
        """The factor by which interpolation scales exp(i wavenumber angle)."""
        # The substitution removes the square-root ends from the integrand.
        cells = self.width / 2 * np.sin(np.pi / 2 * _NODES)
        measure = self.width * np.pi / 4 * np.cos(np.pi / 2 * _NODES) * _WEIGHTS
        return np.cos(np.multiply.outer(wavenumber * np.pi / self.rows, cells)) @ (
            self(cells) * measure
        )

    def error(self, wavenumber: Array) -> Array:
        """The rms error of interpolating that wave at a random place, along one axis."""
        cells = (np.arange(16)[:, None] + 0.5) / 16 + np.arange(self.width) - self.width / 2
        waves = np.exp(1j * np.multiply.outer(wavenumber * np.pi / self.rows, cells))
        ratio = (waves * self(cells)).sum(axis=-1) / self.response(wavenumber)[:, None]
        return np.sqrt(np.mean(np.abs(ratio - 1) ** 2, axis=-1))


def choose_kernel(amplitude: Array, tolerance: float, points: int) -> Kernel:
    """The cheapest grid and kernel for this many points that meet the tolerance."""
    degree = len(amplitude) - 1
    groups = np.array_split(np.arange(degree + 1), min(degree + 1, 24))
    wavenumber = np.array([group[-1] for group in groups])
    fraction = np.array([np.sum(amplitude[group] ** 2) for group in groups]) / np.sum(amplitude**2)

    def error(kernel: Kernel) -> float:
        return float(np.sqrt(2 * fraction @ kernel.error(wavenumber) ** 2))

    def narrowest(oversampling: float) -> Kernel | None:
        rows = 2 * scipy.fft.next_fast_len(
            max(12, int(oversampling * (degree + 1) / 2) + 1), real=True
        )
        for width in range(max(2, int(-np.log10(tolerance))), 17):
            shapes = np.linspace(1.7, 2.9, 9) * width
            best = min((Kernel(rows, width, float(shape)) for shape in shapes), key=error)
            if error(best) <= tolerance:
                return best
        return None

    kernels = [kernel for kernel in map(narrowest, (1.25, 1.5, 2.0, 3.0)) if kernel]
    # A grid node costs about as much as sixty kernel weights.
    return min(kernels, key=lambda k: 120 * k.rows**2 + points * (k.width + 2) ** 2)


@dataclass(frozen=True)
class RadialTerms:
    """Function n of radius, as the sum over a few k of by_degree[k, n] times Chebyshev series k."""

    by_degree: Array
    series: Array
    log_range: tuple[float, float]

    def scaled(self, log_ratio: Array) -> Array:
        """Where log(r / a) lies on the interval -1 to 1 of the Chebyshev `series`."""
        low, high = self.log_range
        return (2 * log_ratio - low - high) / max(high - low, 1e-9)


def choose_radial_terms(
    exponent: Array, amplitude: Array, log_range: tuple[float, float], tolerance: float
) -> RadialTerms:
    """Terms for (r / a)^exponent[n] that meet the tolerance on every sphere.

    `amplitude` is at r = a.
    """
    profiles = np.exp(np.outer(exponent, radial_nodes(np.abs(exponent).max(), log_range)))
    size = np.linalg.norm(amplitude[:, None] * profiles, axis=0)
    return compress_profiles(profiles, amplitude, size, log_range, tolerance)


def radial_nodes(steepest: float, log_range: tuple[float, float]) -> Array:
    """Enough Chebyshev nodes in log(r / a) for exponents up to `steepest` in size."""
    low, high = log_range
    nodes = chebyshev.chebpts1(18 + int(0.7 * steepest * (high - low)))
    return (low + high + (high - low) * nodes) / 2


def compress_profiles(
    profiles: Array, amplitude: Array, size: Array, log_range: tuple[float, float], tolerance: float
) -> RadialTerms:
    """The fewest terms for profiles [function, node], to `tolerance` times each node's `size`."""
    count = profiles.shape[1]
    _, singular, vectors = np.linalg.svd(amplitude[:, None] * profiles / size, full_matrices=False)
    left_out = np.sqrt(np.cumsum((singular[::-1, None] * vectors[::-1]) ** 2, axis=0))[::-1]
    vectors = vectors[: max(1, int(np.sum(left_out.max(axis=1) > tolerance)))]
    relative = size / size.max()
    series = chebyshev.chebfit(chebyshev.chebpts1(count), (vectors * relative).T, count - 1)
    by_degree = vectors @ (profiles / relative).T
    parts = np.linalg.norm(series @ by_degree * amplitude, axis=1) / size.min()
    length = max(1, int(np.sum(np.cumsum(parts[::-1]) > 0.05 * tolerance)))
    return RadialTerms(by_degree, series[:length], log_range)


def truncation_degree(amplitude: Array, tolerance: float) -> int:
    """The lowest degree above which the rest of the spectrum is within the tolerance."""
    tail = np.cumsum(amplitude[::-1] ** 2)[::-1]
    return max(1, int(np.sum(tail > tolerance**2 * tail[0])) - 1)
