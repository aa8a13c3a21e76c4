"""Resolution and trade-off of a fitted model (Kother et al. 2015, section 4.6).

The resolution matrix maps the true parameters to those that the inversion would return:

    R = (G'WG + A'CA)^-1 G'WG

G is the forward operator, W the final weights of the data, and A'CA the penalty's curvature at the
fitted model. The trace of R is the model's number of degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmag.arrays import Array, with_fields
from jaxmag.compiling import filter_jit
from jaxmag.errors import InputError
from jaxmag.inversion.fit import Fit
from jaxmag.solvers import irls
from jaxmag.solvers.evidence import probe
from jaxmag.solvers.linear.equations import NormalEquations
from jaxmag.solvers.operators import apply
from jaxmag.solvers.problem import Problem
from jaxmag.solvers.splitting import Split

# Bounds the time of one linear solve. With far fewer steps it could stop short of its tolerance.
_MAX_CG_STEPS = 1000
# The scatter of fewer probes could be small by chance, and end the sampling too early.
_FEWEST_SAMPLES = 6


class Estimate(NamedTuple):
    """A value and its standard error, which is zero if the value is exact."""

    value: Any
    error: Any


def degrees_of_freedom(fit: Fit, *, precision: float = 0.01, max_samples: int = 400) -> Estimate:
    """Estimate the trace of the resolution matrix by random probes (Hutchinson 1989).

    Args:
        fit: From `invert`.
        precision: The relative standard error to stop at.
        max_samples: The most probes.

    Returns:
        A pair of `value` and its standard `error`.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert(jm.Harmonics(16, 18), data, penalty=jm.Quadratic(1.0))
        >>> 0 < jm.degrees_of_freedom(fit, precision=0.05).value < fit.model.basis.size * 1.1
        True
    """
    samples: list[float] = []
    point = _point(fit)
    for seed in range(max(max_samples, 2)):
        samples.append(float(_trace_sample(fit._problem, *point, jnp.int32(seed))))
        error = np.std(samples, ddof=1) / np.sqrt(len(samples)) if seed else np.inf
        if len(samples) >= _FEWEST_SAMPLES and error <= precision * np.mean(samples):
            break
    return Estimate(float(np.mean(samples)) - fit._problem.free_terms, float(error))


def resolution_column(fit: Fit, index: int) -> Float[Array, " parameter"]:
    """Find how an inversion smears one parameter (Kother et al. 2015, section 4.6).

    Args:
        fit: From `invert`.
        index: Of the parameter.

    Returns:
        The parameters that it would return if that one alone were 1.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert(jm.Harmonics(16, 18), data, penalty=jm.Quadratic(1.0))
        >>> print(jm.resolution_column(fit, 7).argmax())
        7
    """
    parameters, residual = _point(fit)
    if not 0 <= index < (size := fit.model.basis.size):
        raise InputError(f"There is no parameter {index} among {size}.")
    spike = jnp.zeros_like(parameters).at[index].set(1)
    return np.asarray(_resolve(fit._problem, parameters, residual, spike), float)[:size]


def l_curve(
    fit: Fit, strengths: Sequence[float], *, tolerance: float = 1e-3, max_iterations: int = 60
) -> pd.DataFrame:
    """Solve at several strengths, from the largest down, each started from the last.

    Args:
        fit: From `invert`.
        strengths: In the units of the fit's penalty.
        tolerance: As for `invert`, with the fit's operators.
        max_iterations: For each strength.

    Returns:
        The columns strength, misfit, norm (the penalty over the strength) and converged.

    Example:
        >>> data = jm.simulate("wmmhr", degrees=(16, 18), fraction=0.005)
        >>> fit = jm.invert(jm.Harmonics(16, 18), data, penalty=jm.Quadratic(1.0))
        >>> jm.l_curve(fit, [1, 100])["misfit"].is_monotonic_decreasing
        True
    """
    if not len(strengths) or min(strengths) <= 0:
        raise InputError("An L-curve needs strengths above 0.")
    problem, (parameters, residual) = fit._problem, _point(fit)
    if not problem.penalty.uses_splitting:
        # The rough operator was found good enough only for the fit's own strength.
        problem = replace(problem, rough=None)
    copy = apply(problem.penalised, parameters)
    split, rows = Split(copy, jnp.sign(copy)), []
    for strength in sorted(strengths, reverse=True):
        penalty = with_fields(problem.penalty, strength=jnp.asarray(strength, parameters.dtype))
        state = irls.iterate(
            replace(problem, penalty=penalty),
            irls.begin(parameters, residual, split),
            jnp.asarray(tolerance, parameters.dtype),
            jnp.int32(max_iterations),
            jnp.int32(_MAX_CG_STEPS),
        )
        parameters, residual, split = state[:3]
        converged = bool(state.converged(tolerance))
        rows.append((strength, float(state.misfit), float(state.penalty) / strength, converged))
    return pd.DataFrame(rows, columns=["strength", "misfit", "norm", "converged"])


def _point(fit: Fit) -> tuple[Array, Array]:
    """The fitted parameters, followed by any nuisance terms, and their residuals."""
    problem = fit._problem
    parameters = jnp.asarray(np.append(fit.model.parameters, fit._terms), problem.values.dtype)
    return parameters, problem.values - apply(problem.forward, parameters)


def _linearised(problem: Problem, parameters: Array, residual: Array) -> NormalEquations:
    curvature = problem.penalty.resolving_curvature(problem.penalised.mv(parameters))
    return problem.normal_equations(problem.weights(residual), curvature, exact=True)


@filter_jit
def _trace_sample(problem: Problem, parameters: Array, residual: Array, seed: Array) -> Array:
    return probe(_linearised(problem, parameters, residual), seed, 0.01, _MAX_CG_STEPS)[0]


@filter_jit
def _resolve(problem: Problem, parameters: Array, residual: Array, truth: Array) -> Array:
    equations = _linearised(problem, parameters, residual)
    return equations.solve(equations.data_term(truth), 1e-6, _MAX_CG_STEPS).value
