"""Sums over degree with no stored tables, so that memory grows only as the degree squared.

The Legendre functions come from their recurrence at every product. A short filter across the
rings then undoes the smoothing of the interpolation kernel, and takes any means over cells.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, map_blocks, scan, split_blocks, to_device, total
from jaxmag.compiling import jit
from jaxmag.harmonics.accuracy import Kernel
from jaxmag.harmonics.legendre import recurrence, sectoral_growth
from jaxmag.harmonics.shells import Shell
from jaxmag.memory import block_size, on_accelerator

# The rings fill whole blocks of the native kernels.
_RING_PADDING = 32
# The recurrence runs this many powers of e too high, so that no seed that matters underflows.
_LIFT = 300.0
# The orders are split into at most this many runs, each with a recurrence only as long as it needs.
# More runs skip more of the empty terms with m > n, but each is compiled apart.
_RUNS = 4
# A block may take this many orders even if memory is short, since smaller ones leave too little
# work in each step of the recurrence.
_FEWEST_ORDERS = 8
# The search for the filter across the rings ends at this half-length. A longer filter meets a
# tighter tolerance, but needs more extra rings.
_LONGEST_REACH = 96
# On a GPU, this many steps of the recurrence are unrolled into one launch. More save launches and
# take longer to compile.
_STEPS_PER_LAUNCH = 16
# There the recurrence also runs in up to this many stretches side by side, each from a stored
# state. More save launches too, but each state is as large as two sets of seeds.
_STRETCHES = 16


class RecursiveSums(eqx.Module):
    """`LegendreSums` for the rows of an oversampled grid, which lie on a `Shell`.

    With the `places` (x, q) of a ring and the `steps` (a, c) of an order, the function of degree
    m + j is c[j] Q[j], where Q[0] is the seed and Q[j + 1] = a[j] x Q[j] - q Q[j - 1].
    On a card, `restarts` [Q[j] or Q[j - 1], stretch, m, ring] are where each stretch of j begins.
    """

    by_degree: Array
    seeds: Array
    places: Array
    steps: Array
    taps: Array
    restarts: Array | None
    padded_rows: int = eqx.field(static=True)
    own_dtype: ClassVar[Any] = np.float64

    def __init__(
        self, by_degree: Array, kernel: Kernel, rows: range, shell: Shell, tolerance: float
    ) -> None:
        degree = by_degree.shape[1] - 1
        taps = _taps(kernel, degree + shell.bandwidth, shell.cell[0], tolerance)
        rings = len(rows) + len(taps) - 1
        first = rows.start - len(taps) // 2 + 0.5
        theta = (first + np.arange(rings + -rings % _RING_PADDING)) * np.pi / kernel.rows
        lowest, ratio = shell.factors(90 - np.degrees(theta))
        m = np.arange(degree + 1)
        # The inverse real FFT divides by its length and doubles all but order 0.
        scale = kernel.rows * np.where(m, 1, 2) / kernel.response(m)
        scale *= np.cumprod(sectoral_growth(m)) * np.sinc(m * shell.cell[1] / 360)
        sine = ratio * np.sin(theta)
        seeds = np.exp(_LIFT + np.outer(m, np.log(np.abs(sine)))) * np.sign(sine) ** m[:, None]
        # Nearer to the pole than this, an order stays below rounding at every degree.
        is_felt = (m - 15 * np.cbrt(m / 2))[:, None] <= (degree + 1) * np.abs(np.sin(theta))
        places = np.stack([ratio * np.cos(theta), ratio**2])
        self.by_degree, self.seeds, self.places, self.steps, self.taps = to_device(
            (by_degree, seeds * is_felt * np.outer(scale, lowest), places, _steps(degree), taps)
        )
        self.padded_rows, self.restarts = len(rows), None
        if on_accelerator():
            with jax.ensure_compile_time_eval():
                self.restarts = _restarts(self.seeds, self.places, self.steps)

    @property
    def degree(self) -> int:
        return int(self.by_degree.shape[1]) - 1

    def mv(self, coefficients: Array) -> Array:
        """From [channel, cos or sin, n, m] to [m, parity, cos or sin, lane, row]."""
        by_term = coefficients.transpose(2, 3, 1, 0)

        def block(m: Array, table: Array, n: Array, factors: Array) -> Array:
            weighted = by_term[n, m[:, None, None]][..., None] * factors[:, :, :, None, None]
            sums = einsum("mjpl,jpmr->mplr", weighted.reshape(*n.shape, -1), table)
            return self._filtered(sums, self.padded_rows)

        sums = jnp.concatenate(list(self._by_order(block)))
        return sums.reshape(len(sums), 2, 2, -1, self.padded_rows)

    def rmv(self, by_row: Array) -> Array:
        """The adjoint, from [m, parity, row, cos or sin x lane]."""
        size, rings, reach = self.degree + 1, self.seeds.shape[1], len(self.taps) - 1
        padding = ((0, 0), (0, 0), (0, 0), (reach, rings - self.padded_rows))

        def block(m: Array, table: Array, n: Array, factors: Array) -> Array:
            by_ring = self._filtered(jnp.pad(jnp.swapaxes(by_row[m], 2, 3), padding), rings)
            sums = einsum("mplr,jpmr->mjpl", by_ring, table)
            sums = sums.reshape(*n.shape, -1, factors.shape[-1]) * factors[:, :, :, None]
            sums = sums.sum(axis=-1).reshape(len(m), -1, sums.shape[3])
            return jnp.pad(sums, ((0, 0), (0, size + 1 - sums.shape[1]), (0, 0)))

        # Coefficient (n, m) is entry n - m of order m.
        n, m = jnp.ogrid[:size, :size]
        coefficients = jnp.concatenate(list(self._by_order(block)))[m, jnp.maximum(n - m, 0)]
        coefficients = jnp.where((m <= n)[..., None], coefficients, 0)
        return coefficients.reshape(size, size, 2, -1).transpose(3, 2, 0, 1)

    def _by_order(self, function: Callable[..., Array]) -> Iterator[Array]:
        """Calls function(m, Q [pair, parity, m, ring], n [m, pair, parity], its radial terms)."""
        size = self.degree + 1
        # A card launches each step of each block, so it takes few blocks.
        copies = 0.5 if on_accelerator() else 3
        # Several runs of orders keep most of the empty half of the (n, m) square out.
        for orders in np.array_split(np.arange(size), min(_RUNS, 1 + size // 100)):
            pairs = (size - int(orders[0]) + 1) // 2

            def block(m: Array, pairs: int = pairs) -> Array:
                steps = jnp.pad(self.steps[m], ((0, 0), (0, 1), (0, 0)))[:, : 2 * pairs]
                table = self._table(m, steps[..., 0].T)
                n = jnp.minimum(m[:, None] + jnp.arange(2 * pairs)[None], self.degree)
                factors = (self.by_degree.T[n] * steps[..., 1:]).reshape(len(m), pairs, 2, -1)
                table = table.reshape(pairs, 2, len(m), -1)
                return function(m, table, n.reshape(len(m), pairs, 2), factors)

            most = max(_FEWEST_ORDERS, block_size(copies * 2 * pairs * self.seeds.shape[1]))
            blocks = -(-len(orders) // most)
            yield map_blocks(block, -(-len(orders) // blocks), jnp.asarray(orders))

    def _table(self, m: Array, factors: Array) -> Array:
        """Q [j, m, ring] for these orders, from their factors a [j, m]."""
        step = partial(_step, self.places)
        if self.restarts is None:
            return scan(step, (self.seeds[m], jnp.zeros_like(self.seeds[m])), factors, unroll=2)[1]
        stretches = split_blocks(factors, _stretch_length(self.degree), pad="constant")
        start = tuple(self.restarts[:, : len(stretches), m])
        table = scan(step, start, jnp.swapaxes(stretches, 0, 1), unroll=_STEPS_PER_LAUNCH)[1]
        return jnp.swapaxes(table, 0, 1).reshape(-1, *table.shape[2:])[: len(factors)]

    def _filtered(self, lines: Array, length: int) -> Array:
        return total(self.taps[j] * lines[..., j : j + length] for j in range(len(self.taps)))


def _step(places: Array, state: tuple[Array, Array], factor: Array) -> tuple[Any, Array]:
    (now, before), (axial, square) = state, places.reshape(2, *[1] * factor.ndim, -1)
    return (factor[..., None] * axial * now - square * before, now), now


def _stretch_length(degree: int) -> int:
    """In whole launches."""
    return -(-(degree + 2) // (_STRETCHES * _STEPS_PER_LAUNCH)) * _STEPS_PER_LAUNCH


@jit
def _restarts(seeds: Array, places: Array, steps: Array) -> Array:
    def through(state: tuple[Array, Array], factors: Array) -> tuple[Any, Array]:
        end = scan(lambda state, factor: (_step(places, state, factor)[0], None), state, factors)[0]
        return end, jnp.stack(state)

    factors = jnp.pad(steps[..., 0].T, ((0, 1), (0, 0)))
    stretches = split_blocks(factors, _stretch_length(len(steps) - 1), pad="constant")
    return jnp.swapaxes(scan(through, (seeds, jnp.zeros_like(seeds)), stretches)[1], 0, 1)


def _steps(degree: int) -> Array:
    """[m, j, a or c], and zero past the degree."""
    m, j = np.ogrid[: degree + 1, : degree + 2]
    a, b = recurrence(m + j, m)
    scale = np.where(j > 1, b, 1.0)
    for parity in (0, 1):
        scale[:, parity::2] = np.cumprod(scale[:, parity::2], axis=1)
    parts = (a[:, 1:] * scale[:, :-1] / scale[:, 1:], scale[:, :-1] * np.exp(-_LIFT))
    return np.stack(parts, axis=-1) * (m + j[:, :-1] <= degree)[..., None]


def _taps(kernel: Kernel, bandwidth: int, cell_degrees: float, tolerance: float) -> Array:
    """The shortest symmetric filter whose gain is that of the cell's mean over the kernel's."""
    k = bandwidth * np.cos(np.linspace(0, np.pi / 2, 4 * _LONGEST_REACH))
    response, wanted = kernel.response(k), np.sinc(k * cell_degrees / 360)
    waves = np.cos(np.outer(k * np.pi / kernel.rows, np.arange(_LONGEST_REACH))) * response[:, None]
    for reach in range(4, _LONGEST_REACH, 2):
        half = np.linalg.lstsq(waves[:, :reach], wanted, rcond=1e-15)[0]
        if np.abs(waves[:, :reach] @ half - wanted).max() < tolerance:
            break
    return np.concatenate([half[:0:-1] / 2, half[:1], half[1:] / 2])
