"""The exact transform to points that lie evenly spaced on circles of latitude.

Each ring takes one Legendre sum, shared with its mirror across the equator, and one Fourier sum.
Bluestein's (1970) convolution gives rings of all sizes one length of FFT.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxmag.arrays import Array, to_device, transpose
from jaxmag.compiling import filter_jit
from jaxmag.geometry.positions import Positions
from jaxmag.harmonics.legendre_sums import LegendreSums, make_tables
from jaxmag.scattering import taken

# In degrees and in km. Closer coordinates differ only by rounding.
_DIGITS = 10


def ring_starts(points: Positions) -> Array | None:
    """Where each ring starts among the points, or None unless they follow a few rings in turn."""
    is_new = (np.diff(points.latitude) != 0) | (np.diff(points.radius_km) != 0)
    if np.count_nonzero(is_new) > 2 * np.sqrt(points.size):
        return None
    starts = np.append(0, 1 + np.flatnonzero(is_new))
    sizes = np.diff(starts, append=points.size)
    ring = np.repeat(np.arange(len(starts)), sizes)
    even = (
        points.longitude[starts][ring] + 360 * (np.arange(points.size) - starts[ring]) / sizes[ring]
    )
    is_even = np.abs((points.longitude - even + 180) % 360 - 180).max() < 10.0**-_DIGITS
    return starts if is_even and sizes.max() < 4 * np.sqrt(points.size) else None


class RingTransform(eqx.Module):
    """`ScatteredTransform` of one expansion, for points whose rings begin at `starts`.

    The three chirps are complex, as [real or imaginary, ring, ...].
    """

    sums: LegendreSums
    # By ring, its row of the tables and the sign of its odd terms.
    row: Array
    side: Array
    chirps: tuple[Array, ...]
    slot: Array

    def __init__(
        self, points: Positions, starts: Array, *, reference_radius_km: float, exponent: Array
    ) -> None:
        rings, sizes = points[starts], np.diff(starts, append=points.size)
        circles = np.round([np.abs(rings.latitude), rings.radius_km], _DIGITS)
        _, first, row = np.unique(circles, axis=1, return_index=True, return_inverse=True)
        radial = (rings.radius_km[first] / reference_radius_km) ** exponent[:, None]
        tables = make_tables(
            len(exponent) - 1,
            np.radians(90 - np.abs(rings.latitude[first])),
            len(first),
            lambda m, parity, legendre: legendre * radial[m + parity :: 2],
        )

        def chirp(k: Array) -> Array:
            return np.exp(1j * np.pi * (k**2 % (2 * sizes[:, None])) / sizes[:, None])

        orders, longest = np.arange(len(exponent)), int(sizes.max())
        lags = np.arange(scipy.fft.next_fast_len(len(orders) + longest - 1, real=True))
        chirps = (
            chirp(orders) * np.exp(1j * np.outer(np.radians(rings.longitude), orders)),
            np.fft.fft(chirp(np.where(lags < longest, lags, lags - len(lags))).conj()),
            chirp(np.arange(longest)),
        )
        slot = np.arange(points.size) + np.repeat(longest * np.arange(len(starts)) - starts, sizes)
        self.sums, self.row, self.side, self.chirps, self.slot = to_device(
            (
                LegendreSums(np.ones((1, len(orders))), tables),
                row.reshape(-1).astype(np.int32),
                np.where(rings.latitude < 0, -1.0, 1.0),
                tuple(np.stack([part.real, part.imag]) for part in chirps),
                slot.astype(np.int32),
            )
        )

    @filter_jit
    def mv(self, coefficients: Array) -> Array:
        """From [1, cos or sin, n, m] to [point, 1]."""
        return self._along_rings(jnp.swapaxes(self.sums.mv(coefficients)[:, :, :, 0], 2, 3))

    @filter_jit
    def rmv(self, values: Array) -> Array:
        """The adjoint."""
        shape = (self.sums.degree + 1, 2, self.sums.padded_rows, 2)
        return self.sums.rmv(transpose(self._along_rings, shape, values))

    def _along_rings(self, sums: Array) -> Array:
        """From [m, parity, row, cos or sin]."""
        before, spectrum, after = (jax.lax.complex(*part) for part in self.chirps)
        even, odd = jnp.moveaxis(taken(sums.transpose(2, 1, 3, 0), self.row), 1, 0)
        cosine, sine = jnp.moveaxis(even + self.side[:, None, None] * odd, 1, 0)
        spread = jnp.fft.fft(jax.lax.complex(cosine, -sine) * before, spectrum.shape[1])
        values = (jnp.fft.ifft(spread * spectrum)[:, : after.shape[1]] * after).real
        values = values.astype(sums.dtype).reshape(-1, 1)
        return values.at[self.slot].get(mode="promise_in_bounds", unique_indices=True)
