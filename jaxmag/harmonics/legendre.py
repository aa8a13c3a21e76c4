"""Schmidt semi-normalised Legendre functions, without the Condon-Shortley sign.

Both forms run the three-term recurrence in degree from the sectoral terms. In float64 the
seeds that underflow stay negligible up to MAX_DEGREE.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array

# Much above this degree, seeds of the recurrence that underflow in float64 begin to matter.
MAX_DEGREE = 1800


def recurrence(n: Array, m: Array) -> tuple[Array, Array]:
    """a and b of P(n, m) = a cos(theta) P(n-1, m) - b P(n-2, m); zero unless n > m."""
    scale = (n > m) / np.sqrt(np.maximum(n**2 - m**2, 1))
    return (2 * n - 1) * scale, np.sqrt(np.maximum((n - 1) ** 2 - m**2, 0)) * scale


def sectoral_growth(m: Array) -> Array:
    """P(m, m) / (sin(theta) P(m-1, m-1))."""
    return np.sqrt(np.where(m > 1, 1 - 0.5 / np.maximum(m, 1), 1.0))


def legendre_table(colatitude_rad: Array, orders: Array, length: int) -> Array:
    """P(m + j, m) on the host, indexed [j, order, colatitude] for j below `length`."""
    m = np.asarray(orders)[:, None]
    cosine = np.cos(colatitude_rad)
    table = np.zeros((length + 1, len(m), len(cosine)))
    growth = np.cumprod(sectoral_growth(np.arange(m.max() + 1)))
    table[1] = growth[m] * np.sin(colatitude_rad) ** m
    a, b = recurrence(m + np.arange(length)[:, None, None], m)
    for j in range(1, length):
        row = np.multiply(a[j], cosine, out=table[j + 1])
        row *= table[j]
        row -= b[j] * table[j - 1]
    return table[1:]


def scan_harmonics(
    directions: Array,
    ratio: Array,
    degree: int,
    visit: Callable[[Any, Array, Any], tuple[Any, Any]],
    carry: Any,
    per_degree: Any,
) -> tuple[Any, Any]:
    """Scan the degrees n = 0..degree, calling visit(carry, harmonics, per_degree[n]).

    `harmonics` is ratio^n P(n, m) (cos, sin)(m phi), indexed [cos or sin, m, point]. It is a
    polynomial in the unit vectors `directions`, so its derivatives are regular at the poles.
    """
    x, y, z = (directions * ratio[:, None]).T
    n = np.arange(degree + 1)
    a, b = recurrence(n[:, None], n[None, :])
    factors = [jnp.asarray(f, x.dtype) for f in (a, b, np.eye(degree + 1), sectoral_growth(n + 1))]

    def step(state: Any, inputs: Any) -> tuple[Any, Any]:
        previous, before, sectoral, carry = state
        (a, b, is_sectoral, growth), extra = inputs
        current = (
            (a[:, None] * z[None])[None] * previous
            - (b[:, None] * ratio[None] ** 2)[None] * before
            + is_sectoral[None, :, None] * sectoral[:, None]
        )
        cosine, sine = sectoral
        sectoral = growth * jnp.stack([cosine * x - sine * y, cosine * y + sine * x])
        carry, output = visit(carry, current, extra)
        return (current, previous, sectoral, carry), output

    zeros = jnp.zeros((2, degree + 1, len(x)), x.dtype)
    start = (zeros, zeros, jnp.stack([jnp.ones_like(x), jnp.zeros_like(x)]), carry)
    final, outputs = jax.lax.scan(step, start, (factors, per_degree), unroll=2)
    return final[3], outputs
