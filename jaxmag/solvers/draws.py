"""Draws from the normal distribution whose inverse covariance is a problem's normal matrix.

This is perturb-and-MAP (Papandreou and Yuille 2010). With standard normal noise e and f, the
solution of (G'WG + A'CA) x = G' sqrt(W) e + A' sqrt(C) f has the inverse of that matrix as its
covariance.
"""

import jax
import jax.numpy as jnp

from jaxmag.arrays import Array
from jaxmag.compiling import compiled
from jaxmag.solvers.linear.solver import Drawn
from jaxmag.solvers.problem import Problem


@compiled
def draw(problem: Problem, parameters: Array, residual: Array, seeds: Array, steps: Array) -> Drawn:
    """One for each seed, with the robust weights and the penalty's curvature at this model."""
    curvature = problem.penalty.resolving_curvature(problem.penalised.mv(parameters))
    equations = problem.normal_equations(problem.weights(residual), curvature, exact=True)

    def noise(seed: Array) -> tuple[Array, ...]:
        keys = jax.random.split(jax.random.key(seed))
        return tuple(
            jnp.sqrt(weights) * jax.random.normal(key, weights.shape, weights.dtype)
            for key, weights in zip(keys, (equations.weights, curvature), strict=True)
        )

    return problem.solver.draws(equations, noise, seeds, steps)
