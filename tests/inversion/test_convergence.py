"""The estimated distance from the minimiser, against the true one."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxmag as jm
from benchmarks import convergence
from jaxmag.solvers.distance import Trend
from tests.support import relative, small_bases


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["l1-fast", "l1-sampled", "l2-sampled", "cap-undamped"])
@pytest.mark.slow
def test_converged_is_true_on_the_defaults(name):
    """`python -m benchmarks.convergence` runs the other cases too."""
    case = convergence.CASES[name]
    fit = convergence.solved(case, seed=1)
    distance = max(convergence.true_distances(case, fit))
    assert fit.converged and distance < 0.01
    assert distance < 3 * fit.distance < 3 * case.options.get("tolerance", 1e-3)


@pytest.mark.parametrize("rate", [0.6, 0.9, 0.96])
def test_the_estimate_is_the_rest_of_a_geometric_series(rate):
    trend = Trend.empty()
    for count in range(12):
        trend = trend.after(rate**count, 7 * rate**count)
    assert trend.distance() == pytest.approx(rate**12 / (1 - rate))


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("solver", ["accelerated", "projected-gradient"])
def test_the_bounded_solvers_estimate(solver, precision):
    crust = small_bases()["tesseroids"][0]
    field = jm.Model(crust, 0.02 * np.cos(np.arange(32) ** 2.0)).to_gauss(5)
    n = np.sqrt(np.arange(4, 36)).astype(int)
    weight = (n + 1) * (1 + 400 / 6371.2) ** (-2.0 - n) / np.sqrt(2 * n + 1)
    columns = [jm.Model(crust, unit).to_gauss(5).to_vector()[3:] * weight for unit in np.eye(32)]
    damping = 10 * np.sqrt(crust.solid_angle / (4 * np.pi))
    matrix = np.vstack([np.transpose(columns), np.diag(damping)])
    values = np.append(field.to_vector()[3:] * weight, 0.01 * damping)
    best = lsq_linear(matrix, values, (0, np.inf), "bvls").x
    fit = jm.invert_susceptibility(
        crust, field, start=0.01, degrees=(2, 5), damping=10.0,
        solver=solver, precision=precision, tolerance=3e-3,
    )  # fmt: skip
    assert fit.converged and (best == 0).any()
    assert relative(fit.model.parameters, best) < 3 * fit.distance < 0.01
