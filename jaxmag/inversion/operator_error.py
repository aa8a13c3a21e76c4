"""How far the operator's own error moves the minimiser.

An error E in the operator G changes the gradient by E'Wr - G'WEx. That is tiny beside the field
at the data, but directions that the data barely see have little curvature to resist it, and they
are large at the surface. So a model can be off by a thousand times the operator's error.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.dense_rows import column_squares
from jaxmag.inversion.assembly import Assembly
from jaxmag.observations.sampling import draw_evenly
from jaxmag.solvers.evidence import signs
from jaxmag.solvers.operators import dot, norm
from jaxmag.solvers.problem import Problem

_RECORDS = 400
_REDUCTION, _MOST_CG_STEPS = 0.1, 300
# Between its corners a norm has no curvature, so it resists less than its rounded form.
_FLATNESS = 10.0


def amplification(
    assembly: Assembly, problem: Problem, parameters: Array, residual: Array
) -> float:
    """The relative move of the viewed field over the operator's relative error, roughly."""
    placement, data = assembly.placement, assembly.data
    processes = placement.processes
    weights, misfit = map(placement.by_datum, (problem.weights(residual), residual))
    drawn, scale = draw_evenly(data, np.ones(data.records), _RECORDS, data.positions.latitude + 90)
    sample = data.select(drawn)
    squares = column_squares(assembly.basis, sample.sites, sample.rows(), weights[drawn] * scale)
    count = processes.total(data.size)
    noise, signal = (processes.total(weights @ v**2) / count for v in (misfit, data.values))
    columns = np.sqrt(processes.total(np.asarray(squares)) * noise)
    moved = _moved(
        problem,
        parameters,
        problem.weights(residual),
        *placement.everywhere((columns, np.sqrt(np.array(signal)))),
    )
    return float(np.nan_to_num(moved, posinf=0)) * (1 if problem.penalty.is_smooth else _FLATNESS)


@eqx.filter_jit
def _moved(
    problem: Problem, parameters: Array, weights: Array, columns: Array, signal: Array
) -> Array:
    """Random signs stand for the error."""
    curvature = problem.penalty.resolving_curvature(problem.penalised.mv(parameters))
    equations = problem.normal_equations(weights, curvature)
    force = columns * signs(2, parameters)
    if problem.penalty.is_smooth:
        # With sparse data, the weak directions are the ones that the preconditioner misses.
        move = equations.solve(force, _REDUCTION, _MOST_CG_STEPS).value
    else:
        move = equations.precondition(force)[1]
    seen, size = jax.lax.map(lambda x: norm(problem.view.mv(x)), jnp.stack([move, parameters]))
    # The second term acts like noise in the data, whose effect goes as the root of that inverse.
    beside = signal * jnp.sqrt(dot(force, move) / jnp.mean(columns**2)) / norm(move)
    return seen / size * jnp.hypot(1, beside)
