"""How far the operator's own error moves the minimiser.

An error E in the operator G changes the gradient by E'Wr - G'WEx. That is tiny beside the field
at the data, but directions that the data barely see have little curvature to resist it, and they
are large at the surface. So a model can be off by a thousand times the operator's error.
"""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.dense_rows import column_squares
from jaxmag.compiling import compiled, filter_jit
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.observations.sampling import draw_evenly
from jaxmag.solvers.evidence import response_to, signs
from jaxmag.solvers.operators import apply
from jaxmag.solvers.problem import Objective, Problem

# The sizes of the operator's columns are estimated from this many records. Only their order of
# magnitude matters, and each record costs a dense row.
_RECORDS = 400
# For the same reason, the linear solve stops once its residual has fallen to this fraction.
_REDUCTION = 0.1
# Bounds the time of that solve. Stopping much sooner would miss the weak directions that it seeks.
_MOST_CG_STEPS = 300
# The estimate for L1 is multiplied by this. It uses the curvature of the rounded norm, but the true
# norm has none between its corners, and so resists an error less.
_FLATNESS = 10.0


def measure_amplification(
    assembly: Assembly, problem: Problem, parameters: Array, residual: Array, gains: Array | float
) -> float:
    """Roughly, the model's relative error divided by the operator's relative error.

    The model is measured through the problem's `view`. `gains` are the weights that any whitening
    gives to independent errors.
    """
    placement, (columns, signal) = assembly.placement, _sizes(assembly, problem, residual, gains)
    columns = np.pad(columns, (0, assembly.size - len(columns)))
    # Random signs stand for the error.
    force = placement.everywhere(columns * np.asarray(_signs(2, columns)))
    if problem.penalty.is_smooth:
        # With sparse data, the weak directions are the ones that the preconditioner misses.
        limits = (_REDUCTION, np.array(_MOST_CG_STEPS, np.int32))
        move = response_to(problem, parameters, residual, force, limits)
    else:
        move = _preconditioned(problem, parameters, residual, force)
    seen, size = (np.linalg.norm(apply(problem.view, x)) for x in (move, parameters))
    force, move = np.asarray(force, float), np.asarray(move, float)
    with np.errstate(all="ignore"):
        # The term G'WEx acts like noise in the data, so its effect grows as the square root of the
        # inverse normal matrix.
        noise_term = np.sqrt(signal * (force @ move) / np.mean(columns**2)) / np.linalg.norm(move)
        moved = np.nan_to_num(seen / size * np.hypot(1, noise_term), posinf=0)
    return float(moved) * (1 if problem.penalty.is_smooth else _FLATNESS)


def _sizes(
    assembly: Assembly, problem: Problem, residual: Array, gains: Array | float
) -> tuple[Array, float]:
    """Each parameter's gradient if the operator were all error, and the data's mean square."""
    placement, data = assembly.placement, assembly.data
    processes = placement.processes
    drawn, scale = draw_evenly(data, np.ones(data.records), _RECORDS, data.positions.latitude + 90)
    weights, misfit = map(placement.by_datum, (weights_of(problem.objective, residual), residual))
    count = processes.total(data.size)
    noise = processes.total(np.einsum("i,i,i->", weights, misfit, misfit)) / count
    weights = weights * gains
    signal = processes.total(np.einsum("i,i,i->", weights, data.values, data.values)) / count
    sample = data.select(drawn)
    squares = column_squares(assembly.basis, sample.sites, sample.rows(), weights[drawn] * scale)
    return np.sqrt(processes.total(np.asarray(squares)) * noise), float(signal)


weights_of, _signs = filter_jit(Objective.weights), filter_jit(signs)


@compiled
def _preconditioned(problem: Problem, parameters: Array, residual: Array, force: Array) -> Array:
    curvature = problem.penalty.resolving_curvature(problem.penalised.mv(parameters))
    return problem.normal_equations(problem.weights(residual), curvature).precondition(force)[1]
