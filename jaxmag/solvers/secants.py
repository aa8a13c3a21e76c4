"""BFGS updates that correct the misfit's curvature, when it comes from a sample of the rows.

A sample has several times too little curvature in a few directions, and steps taken with it would
swing there without end. The gradients come from all the rows, so their changes show this. For each
recent step s, over which the gradient changed by y, the matrix B becomes

    B + y y' / (s'y) - (B s)(B s)' / (s'B s)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum, scan
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.operators import dot

# This many steps are kept. Each costs a product with the sample in every round, and old ones were
# taken with weights that have since changed.
_REMEMBERED = 6


class Secants(NamedTuple):
    """Steps, oldest first, and the misfit's downhill gradient before each. Unused ones are zero."""

    steps: Array
    gradients: Array

    @classmethod
    def empty(cls, parameters: Array) -> "Secants":
        return cls(*np.zeros((2, _REMEMBERED, len(parameters)), parameters.dtype))

    def after(self, step: Array, gradient: Array) -> "Secants":
        pairs = zip(self, (step, gradient), strict=True)
        return Secants(*(jnp.vstack([old[1:], new[None]]) for old, new in pairs))

    def latest(self, count: int) -> "Secants":
        return Secants(*(part[-count:] for part in self))

    def correction(self, matrix: Map, gradient: Array) -> Map:
        """What to add to `matrix`, given the gradient after the last step."""
        changes = self.gradients - jnp.vstack([self.gradients[1:], gradient[None]])

        def update(terms: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            index, step, change = pair
            # Where the misfit is concave, the pair is left out.
            is_used = dot(step, change) > 0
            image = jax.lax.cond(is_used, matrix, jnp.zeros_like, step) + _applied(terms, step)
            is_used &= dot(step, image) > 0
            both = [jnp.where(is_used, v * jax.lax.rsqrt(dot(step, v)), 0) for v in (change, image)]
            return jnp.asarray(terms).at[:, index].set(jnp.stack(both)), None

        blank = jnp.zeros((2, *changes.shape), changes.dtype)
        terms = scan(update, blank, (jnp.arange(len(changes)), self.steps, changes))[0]
        return lambda vector: _applied(terms, vector)


def _applied(terms: Array, vector: Array) -> Array:
    """The sum of u u' over the first terms, less that over the second."""
    added, removed = einsum("sk,skp->sp", einsum("skp,p->sk", terms, vector), terms)
    return added - removed
