"""First stage of the fast transform: coefficients to an oversampled, deconvolved grid."""

from collections.abc import Iterator
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier

from jaxmag.arrays import Array, product, to_device, total
from jaxmag.harmonics.accuracy import Kernel
from jaxmag.harmonics.legendre import legendre_table

# The tables' rows fill whole vectors of the native kernels.
_ROW_PADDING = 16


class OversampledGrid(eqx.Module):
    """Every expansion, times every radial term, on a grid as [row, expansion, column, term].

    Row i lies at colatitude (i - halo + 1/2) pi / rows, so the rows run on past each pole.
    """

    by_degree: Array
    # For each run of orders, [order, parity, step, row] at the degree order + parity + 2 step.
    tables: tuple[Array, ...]
    degree: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    northern_rows: int = eqx.field(static=True)

    def __init__(self, by_degree: Array, kernel: Kernel) -> None:
        self.degree = by_degree.shape[1] - 1
        self.rows, self.northern_rows = kernel.rows, kernel.rows // 2 + halo(kernel)
        self.by_degree, self.tables = to_device(by_degree), _tables(self.degree, kernel)

    def mv(self, coefficients: Array) -> Array:
        """From [expansion, cos or sin, n, m] to the grid."""
        parts = []
        for table, terms, block in zip(
            self.tables, self._terms(), self._skew(coefficients), strict=True
        ):
            block = (block[..., None] * terms[:, :, :, None]).reshape(*block.shape[:3], -1)
            parts.append(product(jnp.swapaxes(block, 2, 3), table))
        fourier = jnp.concatenate(parts)[..., : self.northern_rows]
        fourier = fourier.reshape(len(fourier), 2, 2, -1, fourier.shape[-1])
        even, odd = optimization_barrier(fourier.transpose(1, 2, 4, 3, 0))
        cosine, sine = jnp.concatenate([even + odd, (even - odd)[:, ::-1]], axis=1)
        grid = jnp.fft.irfft(jax.lax.complex(cosine, -sine), 2 * self.rows)
        return jnp.swapaxes(grid.reshape(len(grid), len(coefficients), -1, 2 * self.rows), 2, 3)

    def rmv(self, grid: Array) -> Array:
        """The adjoint."""
        size = self.degree + 1
        scale = jnp.asarray(np.where(np.arange(size), 1, 0.5) / self.rows, grid.dtype)
        spectrum = jnp.fft.rfft(jnp.swapaxes(grid, 2, 3).reshape(len(grid), -1, 2 * self.rows))[
            ..., :size
        ]
        north, south = jnp.split(jnp.stack([spectrum.real, -spectrum.imag], axis=1), 2)
        fourier = optimization_barrier(jnp.stack([north + south[::-1], north - south[::-1]]))
        fourier = jnp.moveaxis(fourier, 4, 0).reshape(size, 2, len(north), -1)
        fourier = jnp.pad(fourier, ((0, 0), (0, 0), (0, -len(north) % _ROW_PADDING), (0, 0)))
        blocks, first = [], 0
        for table, terms in zip(self.tables, self._terms(), strict=True):
            run = slice(first, first + len(table))
            block = product(table, fourier[run]).reshape(*table.shape[:3], -1, terms.shape[-1])
            block = total(block[..., k] * terms[..., k, None] for k in range(terms.shape[-1]))
            blocks.append(block * scale[run, None, None, None])
            first = run.stop
        # Coefficient (n, m) is entry n - m of order m.
        longest = self.tables[0].shape[2]
        blocks = [jnp.pad(b, ((0, 0), (0, 0), (0, longest - b.shape[2]), (0, 0))) for b in blocks]
        n, m = np.ogrid[:size, :size]
        gap = np.maximum(n - m, 0)
        coefficients = jnp.concatenate(blocks)[m, gap % 2, gap // 2] * (m <= n)[..., None]
        return coefficients.reshape(size, size, 2, -1).transpose(3, 2, 0, 1)

    def _terms(self) -> list[Array]:
        padded = jnp.pad(self.by_degree.T, ((0, self.degree + 2), (0, 0)))
        return [padded[n] for n, _ in self._indices()]

    def _skew(self, coefficients: Array) -> list[Array]:
        size = self.degree + 1
        flat = optimization_barrier(coefficients.transpose(2, 3, 1, 0)).reshape(size * size, -1)
        # Degrees past the last are cancelled by their zero radial terms.
        return [flat[np.minimum(n, self.degree) * size + m] for n, m in self._indices()]

    def _indices(self) -> Iterator[tuple[Array, Array]]:
        first = 0
        for table in self.tables:
            m, parity, step = np.ogrid[first : first + len(table), :2, : table.shape[2]]
            yield m + parity + 2 * step, m
            first += len(table)


def halo(kernel: Kernel) -> int:
    """Rows beyond each pole."""
    return kernel.width // 2 + 1


def table_bytes(degree: int) -> float:
    """Roughly what the tables of one transform take, with the room to make them."""
    return 10.0 * degree**3


@lru_cache(maxsize=4)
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
    tables = []
    # Several runs of orders keep most of the empty half of the (n, m) square out.
    for orders in np.array_split(np.arange(size), min(6, 1 + size // 100)):
        steps = (size - orders[0] + 1) // 2
        values = legendre_table(northern, orders, 2 * steps)
        table = np.zeros((len(orders), 2, steps, len(nodes) + -len(nodes) % _ROW_PADDING))
        for index, m in enumerate(orders):
            # The inverse real FFT divides by its length and doubles all but order 0.
            scale = kernel.rows * (1 if m else 2) / response[m]
            for parity in (0, 1):
                matrix = matrices[m % 2, (m + parity) % 2]
                table[index, parity, :, : len(nodes)] = scale * values[parity::2, index] @ matrix
        tables.append(table)
    with jax.ensure_compile_time_eval():
        return to_device(tuple(tables))
