"""Real solid harmonics S in Schmidt's normalisation, and the matrices that move their expansions.

The term n^2 + n + m has the degree n and the order |m|, with the cosine for m >= 0 and the sine
below. Lengths are in units of a box's edge. The translation theorems are as in Dehnen (2014).
"""

from functools import cache
from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, scan

# The terms are padded to a multiple of this, which is a whole number of vectors on any processor.
_TERM_MULTIPLE = 16


def padded_terms(degree: Any) -> Any:
    """The length of an expansion to this degree."""
    return -(-((degree + 1) ** 2) // _TERM_MULTIPLE) * _TERM_MULTIPLE


@cache
def recurrence(degree: int) -> Array:
    """[n, m, 2]: S(n, m) = a z S(n - 1, m) - b r^2 S(n - 2, m) for m < n.

    For m = n, a is the factor on (x + iy) S(n - 1, n - 1).
    """
    n, m = np.indices((degree + 1, degree + 1))
    below = np.sqrt(np.maximum(n**2 - m**2, 1))
    a = np.where(m < n, (2 * n - 1) / below, 0)
    b = np.where(m < n, np.sqrt(np.maximum((n - 1) ** 2 - m**2, 0)) / below, 0)
    np.fill_diagonal(a, [1, 1, *np.sqrt(1 - 0.5 / np.arange(2, degree + 1))])
    return np.stack([a, b], axis=-1)


def solids(places: Array, factors: Array) -> Array:
    """[term, *point] at places [3, *point], from the factors of `recurrence`."""
    x, y, z = places
    size, squares = len(factors), x * x + y * y + z * z
    column = (slice(None), *[None] * x.ndim)
    orders = np.arange(1 - size, size)

    def next_degree(known: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, Array]:
        (last, before, cosine, sine), (n, a, b, diagonal) = known, row
        cosine, sine = diagonal * (x * cosine - y * sine), diagonal * (x * sine + y * cosine)
        new = a[column] * z[None] * last - b[column] * squares[None] * before
        new = jnp.where((orders == n)[column], cosine[None], new)
        new = jnp.where((orders == -n)[column], sine[None], new)
        return (new, last, cosine, sine), new

    first = jnp.where((orders == 0)[column], jnp.ones_like(x)[None], 0)
    by_order = jnp.asarray(factors)[1:, np.abs(orders)]
    rows = (np.arange(1, size), by_order[..., 0], by_order[..., 1], jnp.diag(factors[..., 0])[1:])
    table = scan(next_degree, (first, 0 * first, jnp.ones_like(x), 0 * x), rows)[1]
    pieces = [table[n - 1, size - 1 - n : size + n] for n in range(1, size)]
    padding = jnp.zeros((padded_terms(size - 1) - size**2, *x.shape), x.dtype)
    return jnp.concatenate([jnp.ones_like(x)[None], *pieces, padding])


class Tables(NamedTuple):
    """What depends only on the degree.

    The derivative of a sum of S along an axis has the terms sum(slope_factors x the sum's terms at
    slope_index), both [axis, term, 2]. `to_parent` [from, to] moves the moments of the box in the
    upper corner to its parent. `signs` [flips, term] mirror an expansion in the axes whose bits are
    set, and their last row is zero.
    """

    slope_index: Array
    slope_factors: Array
    to_parent: Array
    signs: Array


@cache
def tables(degree: int) -> Tables:
    """They follow from the harmonics' values on a sphere, which fix them exactly."""
    count, padding = (degree + 1) ** 2, padded_terms(degree) - (degree + 1) ** 2
    probes = np.random.default_rng(0).normal(size=(4 * count, 3))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    values = _on_host(probes, degree)
    inverse = np.linalg.solve(values.T @ values, values.T)

    def matrix(changed: Array) -> Array:
        return np.pad(inverse @ changed, (0, padding))

    # The imaginary part of a step in the complex plane is a derivative without cancellation.
    steps = (_on_host(probes + 1e-30j * axis, degree).imag / 1e-30 for axis in np.eye(3))
    slopes = np.stack([matrix(step) for step in steps])
    index = np.argsort(-np.abs(slopes), axis=2)[..., :2]
    mirrors = 1 - 2 * (np.arange(8)[:, None] >> np.arange(3) & 1)
    signs = np.sign(_on_host(mirrors * probes[:1], degree) * values[:1])
    return Tables(
        index.astype(np.int32),
        np.take_along_axis(slopes, index, 2),
        # Moments are kept over the root of the edge, so that one matrix serves all sizes.
        matrix(_on_host(probes / 2 + 0.25, degree)) / 2**0.5,
        np.pad(signs, ((0, 1), (0, padding))),
    )


@cache
def across(offset: tuple[int, ...], degree: int) -> Array:
    """[from, to]: 1 / |offset + x - y| is S(y) times this matrix times S(x)."""
    n, m = _degrees_and_orders(degree)
    pairs = zip(n, m, strict=True)
    norms = np.array([(factorial(i + j) * factorial(i - j)) ** -0.5 for i, j in pairs])
    # From the real harmonics to the conjugates of the complex ones.
    to_complex, terms = np.zeros((len(n), len(n)), complex), np.arange(len(n))
    factors = norms * np.where(m < 0, (-1.0) ** m, 1) * np.where(m, 0.5**0.5, 1)
    to_complex[terms, n * (n + 1) - np.abs(m)] = -1j * np.sign(m) * factors
    to_complex[terms, n * (n + 1) + np.abs(m)] = factors
    coupling = _irregular(offset, 2 * degree)[n[:, None] + n, m[:, None] + m] * (-1.0) ** n
    return (to_complex.T @ coupling @ to_complex).real


def _degrees_and_orders(degree: int) -> tuple[Array, Array]:
    n = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
    return n, np.arange(len(n)) - n * (n + 1)


def _on_host(places: Array, degree: int) -> Array:
    """`solids` as [point, term] and without padding, for places that may be complex."""
    (x, y, z), factors = places.T, recurrence(degree)
    table = np.zeros((degree + 2, 2, degree + 1, len(x)), places.dtype)
    table[0, 0, 0] = 1
    for n in range(1, degree + 1):
        (cosine, sine), (a, b) = table[n - 1, :, n - 1], factors[n].T[:, :, None]
        table[n] = a * z * table[n - 1] - b * (x * x + y * y + z * z) * table[n - 2]
        table[n, :, n] = a[n] * np.stack([x * cosine - y * sine, x * sine + y * cosine])
    degrees, orders = _degrees_and_orders(degree)
    return table[degrees, 1 * (orders < 0), np.abs(orders)].T


def _irregular(place: tuple[int, ...], degree: int) -> Array:
    """The complex harmonics that vanish far away, as [n, m]. Negative orders wrap around."""
    (x, y, z), m = place, np.arange(degree + 1)
    squares = x * x + y * y + z * z
    table = np.zeros((degree + 2, degree + 1), complex)
    table[0, 0] = squares**-0.5
    for n in range(1, degree + 1):
        table[n] = ((2 * n - 1) * z * table[n - 1] - ((n - 1) ** 2 - m**2) * table[n - 2]) / squares
        table[n, n] = (2 * n - 1) * (x + 1j * y) / squares * table[n - 1, n - 1]
    return np.hstack([table, ((-1.0) ** m * table.conj())[:, :0:-1]])
