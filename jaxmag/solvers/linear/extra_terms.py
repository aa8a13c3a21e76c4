"""Parameters that follow a model's own: they add to the data, but are no part of its field."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.operators import LinearOperator

_MOST_TO_INVERT, _LEAST_EIGENVALUE = 1500, 1e-9


class WithTerms(eqx.Module):
    """An operator of the first parameters. With `terms`, the last `count` are added through it."""

    operator: LinearOperator
    terms: LinearOperator | None
    count: int = eqx.field(static=True)

    def mv(self, parameters: Array) -> Array:
        values = self.operator.mv(parameters[: -self.count])
        return values if self.terms is None else values + self.terms.mv(parameters[-self.count :])

    def rmv(self, values: Array) -> Array:
        own = self.operator.rmv(values)
        sums = jnp.zeros(self.count, own.dtype) if self.terms is None else self.terms.rmv(values)
        return jnp.concatenate([own, sums])


class WithFreeTerms(eqx.Module):
    """A preconditioner, and for terms with no penalty their `inverse` matrix or diagonal."""

    preconditioner: Any
    inverse: Array
    rank: int = eqx.field(static=True)

    @classmethod
    def of(cls, preconditioner: Any, normal: Any) -> "WithFreeTerms":
        """From the terms' sparse normal matrix, which may be singular."""
        diagonal = normal.diagonal()
        scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        if len(scale) > _MOST_TO_INVERT:
            return cls(preconditioner, scale**2, int(np.count_nonzero(scale)))
        sizes, axes = np.linalg.eigh(normal.toarray() * np.outer(scale, scale))
        is_held = sizes > _LEAST_EIGENVALUE
        roots = scale[:, None] * axes[:, is_held] / np.sqrt(sizes[is_held])
        return cls(preconditioner, roots @ roots.T, int(is_held.sum()))

    @property
    def constraint_response(self) -> Array | None:
        own = getattr(self.preconditioner, "constraint_response", None)
        return None if own is None else jnp.pad(own, (0, len(self.inverse)))

    def __call__(self, curvature: Array) -> Map:
        own, count = self.preconditioner(curvature), len(self.inverse)
        rule = "ij,j->i" if self.inverse.ndim == 2 else "i,i->i"
        return lambda residual: jnp.concatenate(
            [own(residual[:-count]), einsum(rule, self.inverse, residual[-count:])]
        )
