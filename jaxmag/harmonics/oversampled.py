"""First stage of the fast transform: coefficients to an oversampled, deconvolved grid."""

from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier

from jaxmag.arrays import Array, to_device
from jaxmag.harmonics.accuracy import Kernel
from jaxmag.harmonics.legendre_sums import LegendreSums, make_tables
from jaxmag.harmonics.recursive_sums import RecursiveSums
from jaxmag.harmonics.shells import Shell

# The tables' rows fill whole vectors of the native kernels.
_ROW_PADDING = 16


class OversampledGrid(eqx.Module):
    """Every expansion, times every radial term, on a grid as [row, expansion, column, term].

    Row i lies at colatitude (i - halo + 1/2) pi / rows, so the rows run on past each pole.
    On a `shell`, the sums have no tables, and their filter meets the `tolerance`.
    """

    sums: LegendreSums | RecursiveSums
    rows: int = eqx.field(static=True)
    northern_rows: int = eqx.field(static=True)

    def __init__(
        self, by_degree: Array, kernel: Kernel, shell: Shell | None = None, tolerance: float = 0.0
    ) -> None:
        self.rows, self.northern_rows = kernel.rows, kernel.rows // 2 + halo(kernel)
        if shell is None:
            self.sums = LegendreSums(to_device(by_degree), _tables(by_degree.shape[1] - 1, kernel))
        else:
            rows = range(-halo(kernel), kernel.rows // 2 + -self.northern_rows % _ROW_PADDING)
            self.sums = RecursiveSums(by_degree, kernel, rows, shell, tolerance)

    def mv(self, coefficients: Array) -> Array:
        """From [expansion, cos or sin, n, m] to the grid."""
        fourier = self.sums.mv(coefficients)[..., : self.northern_rows]
        even, odd = optimization_barrier(fourier.transpose(1, 2, 4, 3, 0))
        cosine, sine = jnp.concatenate([even + odd, (even - odd)[:, ::-1]], axis=1)
        # Some FFT libraries do not ignore an imaginary part at order 0.
        sine *= np.arange(sine.shape[-1]).reshape(1, 1, -1) > 0
        grid = jnp.fft.irfft(jax.lax.complex(cosine, -sine), 2 * self.rows)
        return jnp.swapaxes(grid.reshape(len(grid), len(coefficients), -1, 2 * self.rows), 2, 3)

    def rmv(self, grid: Array) -> Array:
        """The adjoint."""
        size = self.sums.degree + 1
        scale = jnp.asarray(np.where(np.arange(size), 1, 0.5) / self.rows, grid.dtype)
        lines = jnp.swapaxes(grid, 2, 3).reshape(len(grid), -1, 2 * self.rows)
        spectrum = jnp.fft.rfft(lines)[..., :size]
        parts = jnp.stack([spectrum.real, -spectrum.imag], axis=1) * scale[None, None, None]
        north, south = jnp.split(parts, 2)
        fourier = optimization_barrier(jnp.stack([north + south[::-1], north - south[::-1]]))
        fourier = jnp.moveaxis(fourier, 4, 0).reshape(size, 2, len(north), -1)
        padding = ((0, 0), (0, 0), (0, -len(north) % _ROW_PADDING), (0, 0))
        return self.sums.rmv(jnp.pad(fourier, padding))


def halo(kernel: Kernel) -> int:
    """Rows beyond each pole."""
    return kernel.width // 2 + 1


@lru_cache(maxsize=2)
def _tables(degree: int, kernel: Kernel) -> tuple[Array, ...]:
    size = degree + 1
    nodes = (np.arange(-halo(kernel), kernel.rows // 2) + 0.5) * np.pi / kernel.rows
    northern = nodes[halo(kernel) :]
    response = kernel.response(np.arange(size))

    def deconvolution(order_parity: int, degree_parity: int) -> Array:
        """P(n, m) is a cosine (even m) or sine series with wavenumbers of the parity of n."""
        k = np.arange(degree_parity, size, 2)
        wave = np.sin if order_parity else np.cos
        scale = np.where(k == 0, 2, 4) / (kernel.rows * response[k])
        return (wave(np.outer(northern, k)) * scale) @ wave(np.outer(k, nodes))

    matrices = {(i, j): deconvolution(i, j) for i in (0, 1) for j in (0, 1)}

    def entries(m: int, parity: int, legendre: Array) -> Array:
        # The inverse real FFT divides by its length and doubles all but order 0.
        scale = kernel.rows * (1 if m else 2) / response[m]
        return scale * legendre @ matrices[m % 2, (m + parity) % 2]

    tables = make_tables(degree, northern, len(nodes) + -len(nodes) % _ROW_PADDING, entries)
    with jax.ensure_compile_time_eval():
        return to_device(tables)
