"""Preconditioners that suit any basis: the dense normal matrix factorised, and its diagonal."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from jaxmag.arrays import Array, product
from jaxmag.compiling import jit
from jaxmag.solvers.linear.cg import Map


class Cholesky(eqx.Module):
    """Exact but for the robust weights, so that CG finishes in a few steps."""

    normal_matrix: Array
    penalty_matrix: Array | None

    def __call__(self, curvature: Array) -> Map:
        """The inverse of the normal matrix, for a penalty of this curvature."""
        penalty = self.penalty_matrix
        matrix = self.normal_matrix + (
            jnp.diag(curvature) if penalty is None else gram(penalty, curvature)
        )
        # The ridge keeps the factor real where data and penalty leave a direction free.
        ridge = 100 * len(matrix) ** 0.5 * jnp.finfo(matrix.dtype).eps
        diagonal = jnp.diag(matrix)
        factor = cho_factor(matrix + jnp.diag(ridge * (diagonal + ridge * diagonal.mean())))
        return lambda residual: cho_solve(factor, residual)


class Jacobi(eqx.Module):
    """Divides by the diagonal, for bases that have no structure to use."""

    diagonal: Array

    def __call__(self, curvature: Array) -> Map:
        same_size = curvature.shape == self.diagonal.shape
        diagonal = self.diagonal + curvature if same_size else self.diagonal
        return lambda residual: residual / (diagonal + 1e-12 * diagonal.mean())


@jit
def gram(matrix: Array, weights: Array) -> Array:
    """matrix' diag(weights) matrix, from the blocks on and above the diagonal."""
    size = matrix.shape[1]
    width = max(512, -(-size // 8))
    strips = [
        jnp.pad(
            product(matrix[:, start : start + width].T * weights[None], matrix[:, start:]),
            ((0, 0), (start, 0)),
        )
        for start in range(0, size, width)
    ]
    upper = jnp.triu(jnp.concatenate(strips))
    return upper + jnp.triu(upper, 1).T
