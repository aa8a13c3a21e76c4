"""Between a band of Gauss coefficients as a vector, in the order of .shc files, and as a square."""

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, namespace


class Band(eqx.Module):
    """From a band's coefficients to [g or h, n, m].

    The indices are worked out in the compiled code, since at high degrees they are too many to
    be its constants.
    """

    lowest: int = eqx.field(static=True)
    highest: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return (self.highest + 1) ** 2 - self.lowest**2

    def mv(self, vector: Array) -> Array:
        xp = namespace(vector)
        kind, n, m = xp.ogrid[:2, : self.highest + 1, : self.highest + 1]
        place = n * n - self.lowest**2 + xp.maximum(2 * m - 1 + kind, 0)
        is_term = (n >= self.lowest) & (m <= n) & (m >= kind)
        return xp.where(is_term, xp.asarray(vector).take(place, mode="clip"), 0)

    def rmv(self, coefficients: Array) -> Array:
        place = jnp.arange(self.lowest**2, (self.highest + 1) ** 2)
        n = jnp.sqrt(place.astype(float) + 0.5).astype(place.dtype)
        within = place - n * n
        kind = jnp.where(within > 0, 1 - within % 2, 0)
        return (
            jnp.asarray(coefficients).at[kind, n, (within + 1) // 2].get(mode="promise_in_bounds")
        )


class Truncated(eqx.Module):
    """From [g or h, n, m] of one degree to the same of a lower one."""

    degree: int = eqx.field(static=True)
    kept: int = eqx.field(static=True)

    def mv(self, coefficients: Array) -> Array:
        return coefficients[:, : self.kept + 1, : self.kept + 1]

    def rmv(self, coefficients: Array) -> Array:
        lost = (0, self.degree - self.kept)
        return jnp.pad(coefficients, ((0, 0), lost, lost))
