import logging

import jax
import numpy as np
import pytest

import jaxmag as jm
from benchmarks.reference import monopoles as reference
from jaxmag.geometry.grids import surface_grid
from jaxmag.inversion.problem import row_sample
from tests.support import checked_product, relative, small_problem, triple

TIGHT = {"tolerance": 1e-9, "max_iterations": 400}
MISFITS = {"squares": jm.Squares(), "huber": jm.Huber(), "tukey": jm.Tukey()}


def surface_matrix(basis):
    return reference.green(
        triple(surface_grid(round(basis.size * 10 / 7), basis.body)), triple(basis.sources)
    )[0]


def downhill(fit, design, name="huber"):
    """Half the misfit's negative gradient, from the reference's matrix and weights."""
    scaled = (fit.data.values - design @ fit.model.parameters) / fit.data.sigma
    return design.T @ (getattr(reference, name)(scaled) * scaled / fit.data.sigma)


def assert_stationary(misfit_term, penalty_term, tolerance=1e-5):
    """The two balance, up to the constant that is the Lagrange multiplier of zero flux."""
    assert np.std(misfit_term - penalty_term) < tolerance * np.std(penalty_term)


def test_observation_rows_against_the_reference(random):
    basis, data, design = small_problem()
    amplitudes = random.normal(size=basis.size)
    field = np.asarray(jm.Model(basis, amplitudes).field(data.sites))
    assert relative(checked_product(data.rows(), field), design @ amplitudes) < 1e-11


@pytest.mark.parametrize(
    ("method", "name"),
    [("dense", "squares"), ("dense", "huber"), ("dense", "tukey"), ("direct", "huber")],
)
def test_quadratic_against_the_reference(method, name):
    basis, data, design = small_problem()
    fit = jm.invert(
        basis, data, misfit=MISFITS[name], penalty=jm.Quadratic(5.0), method=method, **TIGHT
    )
    start = reference.invert(design, data.values, data.sigma, strength=5)
    theirs = reference.invert(
        design, data.values, data.sigma, strength=5, robust=getattr(reference, name), start=start
    )
    assert fit.converged
    assert relative(fit.model.parameters, theirs) < 1e-7
    assert abs(fit.model.parameters.sum()) < 1e-12 * np.abs(theirs).sum()
    assert_stationary(downhill(fit, design, name), 5 * fit.model.parameters)


@pytest.mark.heavy
def test_fast_path_with_sampled_rows_reaches_the_same_minimum(monkeypatch):
    basis, data, design = small_problem()
    monkeypatch.setattr(row_sample, "_FEWEST_RECORDS_TO_SAMPLE", 0)
    monkeypatch.setattr(row_sample, "_SAMPLED_RECORDS_PER_PARAMETER", 1.9)
    fit = jm.invert(
        basis,
        data,
        penalty=jm.Quadratic(5.0),
        method="fast",
        accuracy=1e-7,
        area_weights=True,
        **TIGHT,
    )
    share = np.cos(np.radians(data.sites.latitude[data.record]))
    assert len(fit._problem.sample.rows) < data.size / 2
    assert (
        relative(
            fit.model.parameters,
            reference.invert(design, data.values, data.sigma, strength=5, share=share),
        )
        < 1e-6
    )


def test_gross_outliers_barely_move_the_model(random):
    basis, data, _ = small_problem()
    spoiled = data.updated(
        values=data.values
        + (random.random(data.size) < 0.05) * random.choice([-1e3, 1e3], data.size)
    )

    def shift(misfit):
        clean, dirty = (
            jm.invert(basis, d, misfit=misfit, penalty=jm.Quadratic(5.0)) for d in (data, spoiled)
        )
        return relative(dirty.data.values - dirty.residuals, data.values - clean.residuals)

    assert shift(jm.Huber()) < 0.03
    assert shift(jm.Tukey()) < 0.02
    assert shift(jm.Squares()) > 1


def test_entropy_against_the_reference():
    basis, data, design = small_problem()
    fit = jm.invert(basis, data, penalty=jm.Entropy(20.0), **TIGHT)
    quadratic = reference.invert(design, data.values, data.sigma, strength=20)
    theirs = reference.invert(
        design, data.values, data.sigma, strength=20, omega=fit.omega, start=quadratic
    )
    assert fit.omega == pytest.approx(0.4 * quadratic.std(), rel=0.05)
    assert relative(fit.model.parameters, theirs) < 1e-7
    assert_stationary(
        downhill(fit, design), 40 * fit.omega * np.arcsinh(fit.model.parameters / (2 * fit.omega))
    )
    fits = [
        jm.invert(basis, data, penalty=jm.Entropy(20.0, omega), **TIGHT)
        for omega in (1.0, 10.0, 1e4)
    ]
    gaps = [relative(other.model.parameters, quadratic) for other in fits]
    assert gaps[0] > 30 * gaps[1] > gaps[2] and gaps[2] < 1e-7


def test_surface_l2_against_the_reference():
    basis, data, design = small_problem()
    surface = surface_matrix(basis)
    fit = jm.invert(basis, data, penalty=jm.SurfaceL2(0.02), **TIGHT)
    theirs = reference.invert(design, data.values, data.sigma, strength=0.02, surface=surface)
    assert relative(fit.model.parameters, theirs) < 1e-7
    assert_stationary(downhill(fit, design), 0.02 * surface.T @ surface @ fit.model.parameters)


@pytest.mark.parametrize(
    ("method", "solver"),
    [("dense", "splitting"), ("dense", "reweighting"), ("direct", "splitting")],
)
def test_l1_against_the_reference(method, solver):
    basis, data, design = small_problem()
    surface, steps = surface_matrix(basis), []
    penalty = jm.SurfaceL1(0.5, solver=solver)
    fit = jm.invert(
        basis,
        data,
        penalty=penalty,
        method=method,
        tolerance=1e-8,
        max_iterations=1500,
        on_iteration=steps.append,
    )
    start = reference.invert(design, data.values, data.sigma, strength=0.02, surface=surface)
    theirs = reference.invert(
        design,
        data.values,
        data.sigma,
        strength=0.5,
        surface=surface,
        epsilon=1e-6,
        start=start,
        tolerance=1e-8,
        iterations=3000,
    )
    b_r = surface @ fit.model.parameters
    assert fit.converged
    assert relative(b_r, surface @ theirs) < 1e-4
    if solver == "splitting":
        # A subgradient of |Br| that balances the misfit proves the minimum.
        sign, is_zero = steps[-1].split_sign, np.abs(b_r) < 1e-4
        assert is_zero.sum() > 5 and np.abs(sign).max() <= 1
        assert np.array_equal(sign[~is_zero], np.sign(b_r[~is_zero]))
        assert_stationary(downhill(fit, design), 0.5 * surface.T @ sign, 1e-4)


def test_automatic_strength_maximises_the_evidence():
    basis, data, design = small_problem()
    fit = jm.invert(basis, data, misfit=jm.Squares())
    scaled, values = design / data.sigma[:, None], data.values / data.sigma

    def evidence(strength):
        matrix = scaled.T @ scaled + strength * np.eye(basis.size)
        least = values @ values - values @ scaled @ np.linalg.solve(matrix, scaled.T @ values)
        return -data.size * np.log(least) - np.linalg.slogdet(matrix / strength)[1]

    assert fit.strength == pytest.approx(max(np.geomspace(0.1, 100, 200), key=evidence), rel=0.1)
    assert "evidence" in fit.strength_note


def test_missing_sigmas_come_from_the_residuals(random):
    basis, data, design = small_problem()
    sigma = np.array([0.5, 2, 2, 8])[data.component]
    truth = random.normal(size=basis.size)
    values = design @ (truth - truth.mean()) + sigma * random.normal(size=data.size)
    fit = jm.invert(basis, data.updated(values=values, sigma=np.nan))
    for component in range(4):
        assert np.median((fit.data.sigma / sigma)[data.component == component]) == pytest.approx(
            1, abs=0.25
        )


def test_not_converging_is_said():
    basis, data, _ = small_problem()
    fit = jm.invert(basis, data, penalty=jm.Quadratic(5.0), max_iterations=2)
    assert not fit.converged
    assert "NOT converged" in repr(fit) and "max_iterations" in fit.warnings[0]


def test_too_large_a_problem_is_refused_at_once():
    _, data, _ = small_problem()
    with pytest.raises(jm.InputError, match="GB of memory.*fast method"):
        jm.invert(jm.Monopoles.equal_area(900_000), data, method="dense")


def test_new_data_or_strength_do_not_recompile(caplog):
    basis, data, _ = small_problem()
    jm.invert(basis, data, penalty=jm.Quadratic(5.0))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jm.invert(basis, data.updated(values=2 * data.values), penalty=jm.Quadratic(7))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.records


@pytest.mark.heavy
@pytest.mark.slow
def test_l1_with_sampled_rows_reaches_the_same_minimum(monkeypatch):
    basis, data, _ = small_problem()
    options = {"penalty": jm.SurfaceL1(0.05), "tolerance": 1e-7, "max_iterations": 600}
    exact = jm.invert(basis, data, method="dense", **options)
    monkeypatch.setattr(row_sample, "_FEWEST_RECORDS_TO_SAMPLE", 0)
    monkeypatch.setattr(
        row_sample, "_SAMPLED_RECORDS_PER_PARAMETER", 1.9 / row_sample.MORE_FOR_A_NORM
    )
    fit = jm.invert(basis, data, method="direct", **options)
    assert fit.converged and fit._problem.sample is not None
    assert relative(fit.model.parameters, exact.model.parameters) < 1e-3
