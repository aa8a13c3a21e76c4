"""Misfits, as functions of residuals divided by their sigma.

Each cost tends to the square for small residuals, and `weight` is its slope over twice the
residual: the weight of iteratively reweighted least squares.
"""

import equinox as eqx
import jax.numpy as jnp

from jaxmag.arrays import Array, is_traced
from jaxmag.errors import InputError


class Squares(eqx.Module):
    """Ordinary least squares."""

    def cost(self, scaled: Array) -> Array:
        return scaled**2

    def weight(self, scaled: Array) -> Array:
        return jnp.ones_like(scaled)


class _Robust(eqx.Module):
    threshold: float

    def __check_init__(self) -> None:
        if not is_traced(self) and not self.threshold > 0:
            raise InputError(f"A misfit's threshold must be positive, not {self.threshold}.")


class Huber(_Robust):
    """Quadratic within `threshold` sigmas and linear beyond (Kother et al. 2015, eq. 17)."""

    threshold: float = 1.5

    def cost(self, scaled: Array) -> Array:
        size, limit = jnp.abs(scaled), self.threshold
        return jnp.where(size <= limit, scaled**2, limit * (2 * size - limit))

    def weight(self, scaled: Array) -> Array:
        return self.threshold / jnp.maximum(jnp.abs(scaled), self.threshold)


class Tukey(_Robust):
    """Tukey's biweight, which ignores residuals beyond `threshold` sigmas."""

    threshold: float = 4.5

    def cost(self, scaled: Array) -> Array:
        used = self._used(scaled)
        return self.threshold**2 * used * (1 - used + used**2 / 3)

    def weight(self, scaled: Array) -> Array:
        return (1 - self._used(scaled)) ** 2

    def _used(self, scaled: Array) -> Array:
        return jnp.minimum((scaled / self.threshold) ** 2, 1)


Misfit = Squares | Huber | Tukey
