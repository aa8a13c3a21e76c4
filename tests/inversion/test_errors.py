"""Correlated errors, against a dense covariance and against the simulated truth."""

import re
from dataclasses import replace
from functools import cache

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxmag as jm
from benchmarks.reference import errors as reference
from jaxmag.inversion.errors import block_misfit as error_fit
from jaxmag.observations.block_covariance import innovations, whitening_entries
from jaxmag.observations.correlated_errors import TrackedData
from jaxmag.observations.simulated import orbits
from jaxmag.observations.tracks import Tracks
from tests.support import RADIUS, finite_difference, random_gauss, relative

BASIS, STRENGTH = jm.Harmonics(2, 6), 0.5
PARTS = {"white": 0.2, "smooth": (1.0, 150.0), "rough": (0.3, 500.0), "external": (1.5, 9000.0)}
ERRORS = jm.CorrelatedErrors(
    white_nt=0.2, smooth_nt=1.0, smooth_scale=150, rough_nt=0.3, rough_scale=500,
    external_nt=1.5, external_scale=9000,
)  # fmt: skip
EXACT = {"misfit": jm.Squares(), "penalty": jm.Quadratic(STRENGTH), "tolerance": 1e-7}


@cache
def dense_case():
    """Shuffled data with gaps and uneven steps, their design matrix and their covariance."""
    random = np.random.default_rng(3)
    steps = random.choice([30.0, 60, 90, 4000], 200, p=[0.4, 0.3, 0.22, 0.08])
    days = random.permutation(3400 + np.cumsum(steps) / 86_400)
    points = orbits.CHAMP.positions(days, RADIUS)
    blanks = np.where(random.random((3, 200)) < 0.9, 0.0, np.nan)
    blanks[0] = 0
    data = jm.Observations.from_columns(
        points, b_r=blanks[0], b_theta=blanks[1], b_phi=blanks[2], mjd2000=days
    )
    unit = np.eye(BASIS.size)
    design = np.column_stack([data.predicted(BASIS.to_gauss(row, None)) for row in unit])
    places = (86_400 * days, points.latitude, points.longitude)
    covariance = reference.covariance(*(p[data.record] for p in places), data.component, **PARTS)
    noise = np.linalg.cholesky(covariance) @ random.normal(size=data.size)
    values = design @ random.normal(size=BASIS.size) / STRENGTH**0.5 + noise
    return data.updated(values=values), design, covariance


def dense_posterior():
    data, design, covariance = dense_case()
    return reference.posterior(design, data.values, covariance, np.full(BASIS.size, STRENGTH))


@cache
def flight(errors="correlated"):
    truth = jm.read_model("wmmhr", epoch=2025).band(16, 24)
    return truth, jm.simulate(truth, days=4, errors=errors, seed=5).updated(sigma=np.nan)


@cache
def fitted(errors, noise="correlated"):
    return jm.invert(jm.Harmonics(16, 24), flight(noise)[1], errors=errors, method="fast")


def model_error(fit):
    return relative(fit.model.to_gauss().coefficients, flight()[0].coefficients)


@pytest.mark.parametrize("method", ["dense", "fast"])
@pytest.mark.slow
def test_enough_neighbours_give_generalised_least_squares(method, either_path):
    errors = replace(ERRORS, neighbours=900)
    fit = jm.invert(BASIS, dense_case()[0], errors=errors, method=method, **EXACT)
    assert fit.converged and relative(fit.model.parameters, dense_posterior()[0]) < 1e-5
    assert fit.data.sigma == pytest.approx(np.sqrt(np.diag(dense_case()[2])))


def test_the_default_neighbours_come_well_within_the_error_bars():
    fit, (mean, spread) = (
        jm.invert(BASIS, dense_case()[0], errors=ERRORS, **EXACT),
        dense_posterior(),
    )
    assert np.linalg.norm(fit.model.parameters - mean) < 0.25 * np.sqrt(np.trace(spread))


@pytest.mark.slow
def test_shards_match_one_device():
    one, two = (
        jm.invert(BASIS, dense_case()[0], errors=ERRORS, offsets="dataset", method="direct",
                  devices=devices, **EXACT)
        for devices in (None, jax.devices()[:2])
    )  # fmt: skip
    assert relative(two.model.parameters, one.model.parameters) < 1e-6
    assert relative(two.innovations, one.innovations) < 1e-5


@pytest.mark.slow
def test_likelihood_is_that_of_the_dense_covariance():
    data, _, covariance = dense_case()
    ours = replace(ERRORS, neighbours=900).log_likelihood(data, data.values)
    assert float(ours) == pytest.approx(multivariate_normal(cov=covariance).logpdf(data.values))


def test_a_derivative_calls_no_batched_lapack():
    """Two such calls at once can each wait for the other's thread, for ever."""
    data = dense_case()[0]

    def likelihood(white_nt):
        errors = eqx.tree_at(lambda errors: errors.white_nt, ERRORS, white_nt)
        return errors.log_likelihood(data, data.values)

    for derivative in (jax.jacfwd, jax.grad):
        program = jax.jit(derivative(likelihood)).lower(0.2).as_text()
        batches = re.findall(r"@lapack_\w+\(.* : \(tensor<((?:\d+x)*)\d+x\d+xf64>", program)
        assert batches and {size for batch in batches for size in batch.split("x")} <= {"", "1"}


def test_gradients_reach_the_error_model():
    inversion = jm.Inversion(
        BASIS, dense_case()[0], penalty=jm.Quadratic(STRENGTH), errors=ERRORS, tolerance=1e-11
    )

    @jax.jit
    def size(factor):
        errors = replace(ERRORS, smooth_scale=150 * factor, external_nt=1.5 * factor**2)
        return (inversion.solve(errors=errors).model.parameters ** 2).sum()

    assert jax.grad(size)(1.0) == pytest.approx(finite_difference(size, 1.0, 1e-4), rel=1e-4)
    planned = inversion.solve().model.parameters
    assert float(size(1.0)) == pytest.approx(float(planned @ planned), rel=1e-5)


@pytest.mark.slow
def test_auto_finds_the_errors_and_gains_by_them():
    fit, plain = fitted("auto"), fitted("independent")
    assert fit.converged and not fit.is_bad and "correlated" in fit.errors_note
    assert model_error(fit) < 0.5 * model_error(plain)
    assert float(fit.errors.smooth_scale[0]) == pytest.approx(150, rel=0.15)
    table = fit.summary()["error_table"]
    low = [row for row in table if row["region"] == "non-polar"]
    assert [row["white_nt"] for row in low] == pytest.approx([0.15] * 3, rel=0.2)
    assert [row["smooth_nt"] for row in low] == pytest.approx([0.8, 1.2, 1.4], rel=0.3)
    assert np.std(fit.innovations) == pytest.approx(1, abs=0.1)


def test_auto_leaves_independent_errors_alone():
    fit, plain = fitted("auto", "independent"), fitted("independent", "independent")
    assert fit.errors is None and "independent" in fit.errors_note
    assert relative(fit.model.parameters, plain.model.parameters) < 1e-3


def test_a_field_beyond_the_basis_is_not_taken_for_correlated_errors():
    data = jm.simulate(random_gauss(12), core=None, days=6, noise=0.05).updated(sigma=np.nan)
    fit = jm.invert(jm.Harmonics(1, 8), data)
    assert fit.errors is None and "between passes" in fit.errors_note
    assert "the basis is too coarse" in " ".join(fit.verdict())


@pytest.mark.parametrize(("sources", "is_coarse"), [(300, True), (900, False)])
def test_a_coarse_basis_is_named_even_under_polar_noise(sources, is_coarse):
    truth = jm.read_model("wmmhr", epoch=2025).band(16, 24)
    fit = jm.invert(jm.Monopoles.equal_area(sources), jm.simulate(truth, fraction=0.003))
    assert fit.errors is None and ("too coarse" in fit.errors_note) == is_coarse


def test_spikes_do_not_spoil_their_neighbours():
    data, clean = flight()[1], fitted("auto")
    rows = np.random.default_rng(0).choice(data.size, data.size // 200, replace=False)
    spikes = np.zeros(data.size)
    spikes[rows] = 300
    fit = jm.invert(clean.model.basis, data.updated(values=data.values + spikes), method="fast")
    assert fit.weights[rows].max() < 0.01 and model_error(fit) < 1.1 * model_error(clean)
    assert np.mean(fit.weights[np.minimum(rows + 3, data.size - 1)]) > 0.9


@pytest.mark.slow
def test_a_run_with_correlated_errors_resumes(tmp_path):
    whole, saved = fitted("auto"), []

    def stop_in_the_last_stage(at):
        if at.history[-1]["stage"] == "strength":
            saved.append(at)
            raise KeyboardInterrupt

    given = (whole.model.basis, flight()[1])
    with pytest.raises(KeyboardInterrupt):
        jm.invert(
            *given,
            method="fast",
            checkpoint=tmp_path / "at.nc",
            on_iteration=stop_in_the_last_stage,
        )
    fit = jm.invert(*given, method="fast", resume=tmp_path / "at.nc")
    assert fit.history[: len(saved[0].history)] == saved[0].history
    assert relative(fit.model.parameters, whole.model.parameters) < 1e-3
    with pytest.raises(jm.InputError, match="errors was 'auto'"):
        jm.invert(*given, errors="independent", resume=tmp_path / "at.nc")


def test_side_by_side_satellites_share_errors_and_the_likelihood_s_slopes_are_right():
    days = 5500 + np.arange(400) * 30 / 86_400
    later = days + 0.011
    parts = [
        jm.Observations.from_columns(
            orbit.positions(when, RADIUS), b_r=1.0, mjd2000=days, platform=name
        )
        for name, orbit, when in (
            ("A", orbits.SWARM_A, days), ("B", orbits.SWARM_A, later), ("C", orbits.SWARM_C, days)
        )
    ]  # fmt: skip
    data = jm.Observations.concatenate(parts)
    tracked = TrackedData.of(data, RADIUS)
    assert tracked.tracks.formation.tolist() == [0, 1, 0]
    errors = jm.CorrelatedErrors(white_nt=0.1, smooth_nt=2.0, shared=0.75)
    together = tracked.sampling.at(np.tile([[100, 500, 900]], 4))
    assert together.covariance(together.parts(errors))[0, 0, 1:3].tolist() == pytest.approx([0, 3])

    values, members = np.sin(np.arange(1200.0))[tracked.members], tracked.members
    gathered = tracked.sampling.at(members)

    def cost(errors):
        scaled, logs = innovations(whitening_entries(errors, tracked.sampling, members), values)
        return (error_fit.student(scaled) - logs).sum()

    parts, chain = jax.vjp(gathered.parts, ERRORS)
    value, slopes = error_fit.misfit_and_slopes(gathered, parts, members, values)
    assert float(value) == pytest.approx(float(cost(ERRORS)))
    ours, automatic = (jax.tree.leaves(tree) for tree in (chain(slopes), jax.grad(cost)(ERRORS)))
    assert np.array(ours) == pytest.approx(np.array(automatic), rel=1e-6)


def test_lines_without_times_are_ordered_by_distance(random):
    line, along = (axis.ravel() for axis in np.mgrid[0:3, 0:200])
    order = random.permutation(len(line))
    points = jm.Positions(latitude=0.01 * along[order], longitude=line[order], radius_km=RADIUS)
    tracks = Tracks.of(jm.Observations.from_columns(points, b_r=1.0, line=line[order]), RADIUS)
    steps = np.abs(np.diff(along[order][tracks.order].reshape(3, -1)))
    assert (steps == 1).all() and tracks.step[0] == pytest.approx(1.112, rel=1e-3)


def test_simulated_errors_are_like_those_of_swarm():
    """The figures are of real quiet, dark residuals within 50 degrees of the equator."""
    table = jm.simulate(random_gauss(1), days=60, errors="correlated", seed=1)
    table = table.updated(values=table.values - table.predicted(random_gauss(1))).to_frame()
    low = table[table["latitude"].abs() < 50].set_index(
        table["time"].dt.round("s")[table["latitude"].abs() < 50]
    )
    low = low[["b_r", "b_theta", "b_phi"]]
    assert low.std().tolist() == pytest.approx([1.6, 2.5, 2.0], rel=0.2)
    real = {
        30: [0.98] * 3,
        300: [0.51, 0.80, 0.63],
        600: [0.02, 0.58, 0.36],
        5460: [0.74, 0.5, 0.55],
    }
    for lag, expected in real.items():
        ours = low.corrwith(low.shift(freq=f"{lag}s")).tolist()
        assert ours == pytest.approx(expected, abs=0.02 if lag == 30 else 0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"errors": "red"}, "errors must be"),
        ({"errors": "correlated", "untimed": True}, "need tracks"),
        ({"errors": replace(ERRORS, white_nt=np.ones(7))}, "white_nt must broadcast"),
        ({"samples": -1}, "samples must be"),
        ({"external_hours": 2}, "needs an --external-degree"),
        ({"offsets": "line"}, "line column"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    data = dense_case()[0]
    if arguments.pop("untimed", False):
        data = replace(data, mjd2000=np.nan * data.mjd2000)
    with pytest.raises(jm.InputError, match=message):
        jm.invert(BASIS, data, **arguments)


@pytest.mark.heavy
@pytest.mark.slow
def test_draws_have_the_dense_posterior_s_variances():
    errors, (mean, spread) = replace(ERRORS, neighbours=900), dense_posterior()
    model = jm.invert(
        BASIS, dense_case()[0], errors=errors, method="direct", samples=1600, **EXACT
    ).model
    ratios = np.mean((model.draws - mean) ** 2, axis=0) / np.diag(spread)
    # One ratio has a standard error of 3.5%.
    assert np.abs(ratios - 1).max() < 0.14 and ratios.mean() == pytest.approx(1, abs=0.03)
