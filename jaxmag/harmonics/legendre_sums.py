"""Sums over degree from stored tables, as one matrix product for each order and parity."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier

from jaxmag.arrays import Array, product, total
from jaxmag.harmonics.legendre import legendre_table


class LegendreSums(eqx.Module):
    """From coefficients [channel, cos or sin, n, m] to [m, parity, cos or sin, lane, row].

    A lane is a channel with its degrees times one row of `by_degree`.
    """

    by_degree: Array
    # For each run of orders, [order, parity, step, row] at the degree order + parity + 2 step.
    tables: tuple[Array, ...]

    @property
    def degree(self) -> int:
        return int(self.by_degree.shape[1]) - 1

    @property
    def padded_rows(self) -> int:
        return int(self.tables[0].shape[3])

    def mv(self, coefficients: Array) -> Array:
        size = self.degree + 1
        flat = optimization_barrier(coefficients.transpose(2, 3, 1, 0)).reshape(size * size, -1)
        parts = []
        for table, terms, n, m in self._runs():
            # Degrees past the last are cancelled by their zero radial terms.
            block = flat[np.minimum(n, self.degree) * size + m]
            block = (block[..., None] * terms[:, :, :, None]).reshape(*block.shape[:3], -1)
            parts.append(product(jnp.swapaxes(block, 2, 3), table))
        sums = jnp.concatenate(parts)
        return sums.reshape(size, 2, 2, -1, sums.shape[-1])

    def rmv(self, by_row: Array) -> Array:
        """The adjoint, from [m, parity, row, cos or sin x lane], which suits the products."""
        size, blocks = self.degree + 1, []
        longest = self.tables[0].shape[2]
        for table, terms, _, m in self._runs():
            block = product(table, by_row[m.min() : m.max() + 1])
            block = block.reshape(*table.shape[:3], -1, terms.shape[-1])
            block = total(block[..., k] * terms[..., k, None] for k in range(terms.shape[-1]))
            blocks.append(jnp.pad(block, ((0, 0), (0, 0), (0, longest - block.shape[2]), (0, 0))))
        # Coefficient (n, m) is entry n - m of order m.
        n, m = np.ogrid[:size, :size]
        gap = np.maximum(n - m, 0)
        coefficients = jnp.concatenate(blocks)[m, gap % 2, gap // 2] * (m <= n)[..., None]
        return coefficients.reshape(size, size, 2, -1).transpose(3, 2, 0, 1)

    def _runs(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Each table with its radial terms, degrees and orders."""
        padded, first = jnp.pad(self.by_degree.T, ((0, self.degree + 2), (0, 0))), 0
        for table in self.tables:
            m, parity, step = np.ogrid[first : first + len(table), :2, : table.shape[2]]
            yield table, padded[n := m + parity + 2 * step], n, m
            first += len(table)


def make_tables(
    degree: int, colatitude_rad: Array, rows: int, entries: Callable[[int, int, Array], Array]
) -> tuple[Array, ...]:
    """entries(m, parity, P) turns P [step, colatitude] into [step, row]. Further rows are zero."""
    size, tables = degree + 1, []
    # Several runs of orders keep most of the empty half of the (n, m) square out.
    for orders in np.array_split(np.arange(size), min(6, 1 + size // 100)):
        steps = (size - orders[0] + 1) // 2
        values = legendre_table(colatitude_rad, orders, 2 * steps)
        table = np.zeros((len(orders), 2, steps, rows))
        for index, m in enumerate(orders):
            for parity in (0, 1):
                used = values[parity : size - m : 2, index]
                made = entries(m, parity, used)
                table[index, parity, : len(made), : made.shape[1]] = made
        tables.append(table)
    return tuple(tables)
