"""Nuisance parameters, stored after the model's. They add to the data, but not to its field."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array, einsum
from jaxmag.solvers.linear.cg import Map
from jaxmag.solvers.operators import LinearOperator

# With more terms than this only their diagonal is inverted, since a dense inverse takes a time that
# grows as the cube of their number.
_MOST_TO_INVERT = 1500
# Eigenvalues below this, of the matrix scaled to a unit diagonal, belong to combinations of terms
# that the data do not fix. Inverting them would only amplify rounding.
_LEAST_EIGENVALUE = 1e-9


class WithTerms(eqx.Module):
    """Applies `operator` to all but the last `count` parameters, and adds any `terms` of those."""

    operator: LinearOperator
    terms: LinearOperator | None
    count: int = eqx.field(static=True)

    def mv(self, parameters: Array) -> Array:
        values = self.operator.mv(parameters[: -self.count])
        return values if self.terms is None else values + self.terms.mv(parameters[-self.count :])

    def rmv(self, values: Array) -> Array:
        of_model = self.operator.rmv(values)
        of_terms = (
            jnp.zeros(self.count, of_model.dtype) if self.terms is None else self.terms.rmv(values)
        )
        return jnp.concatenate([of_model, of_terms])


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
        is_determined = sizes > _LEAST_EIGENVALUE
        roots = scale[:, None] * axes[:, is_determined] / np.sqrt(sizes[is_determined])
        return cls(preconditioner, roots @ roots.T, int(is_determined.sum()))

    @property
    def constraint_response(self) -> Array | None:
        response = getattr(self.preconditioner, "constraint_response", None)
        return None if response is None else jnp.pad(response, (0, len(self.inverse)))

    def __call__(self, curvature: Array) -> Map:
        model_inverse, count = self.preconditioner(curvature), len(self.inverse)
        rule = "ij,j->i" if self.inverse.ndim == 2 else "i,i->i"
        return lambda residual: jnp.concatenate(
            [model_inverse(residual[:-count]), einsum(rule, self.inverse, residual[-count:])]
        )
