"""A bad fit says so, sigmas and strength are unbiased, and resuming is safe."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import jaxmag as jm
from tests.support import relative, scattered, small_problem

FLAGS = ("--sources", 122, "--depth", 1500, "--epoch", 2020)


def scaled(factor):
    basis, data, _ = small_problem()
    return basis, data.updated(sigma=factor * data.sigma)


def test_a_good_fit_has_no_warning():
    fit = jm.invert(*scaled(1), misfit=jm.Tukey())
    assert fit.warnings == [] and "BAD" not in repr(fit)


def test_rejecting_most_data_is_a_bad_fit():
    fit = jm.invert(*scaled(0.01), misfit=jm.Tukey(), penalty=jm.Quadratic(5.0))
    assert "BAD" in fit.verdict()[0] and any("rejected" in text for text in fit.warnings)
    assert f"{np.sqrt(np.mean(fit.residuals**2)):.4g} nT" in repr(fit)
    table = jm.misfit_table(fit, ["platform"])
    assert table["rejected"][0] == np.mean(fit.weights < 0.01) > 0.8
    assert table["unweighted_rms_nt"][0] > 10 * table["rms_nt"][0]


def test_rejecting_every_datum_is_no_traceback(run, tmp_path):
    jm.write_observations(tmp_path / "data.csv", scaled(1e-9)[1])
    options = ("--misfit", "tukey", "--strength", 1e20, "--out", tmp_path)
    run("invert", tmp_path / "data.csv", *FLAGS, *options)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert not summary["converged"] and "every datum is rejected" in summary["warnings"][0]
    assert summary["rejected"] == 1 and summary["rms_nt"] is None


def test_one_bad_data_set_is_named():
    basis, data, _ = small_problem()
    platform = (np.arange(data.records) % 10 == 0).astype(np.int32)
    data = replace(data, platform=platform, platform_names=("good", "poor"))
    fit = jm.invert(basis, data.updated(values=data.values * (1 + 9 * platform[data.record])))
    assert [text.partition(":")[0] for text in fit.warnings] == ["Bad fit. poor"]


def test_an_offset_that_zero_flux_cannot_fit_is_named():
    basis, data, _ = small_problem()
    fit = jm.invert(basis, data.updated(values=data.values + 2 * (data.component == 0)))
    assert any("zero flux" in text for text in fit.warnings)


@pytest.mark.parametrize("kind", ["no noise", "no signal"])
def test_a_strength_on_a_bound_is_named(kind, random):
    basis, data, design = small_problem()
    truth, noise = random.normal(size=basis.size), data.sigma * random.normal(size=data.size)
    weighted = design / data.sigma[:, None] ** 2
    unseen = noise - weighted @ np.linalg.lstsq(weighted, noise)[0]
    values = design @ (truth - truth.mean()) if kind == "no noise" else unseen
    fit = jm.invert(basis, data.updated(values=values), misfit=jm.Squares())
    assert fit.is_bad and any("on a bound" in text for text in fit.warnings)


@pytest.mark.parametrize("penalty", [jm.Quadratic(), jm.SurfaceL1()])
@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_automatic_strength_ignores_the_scale_of_the_sigmas(factor, penalty):
    plain, other = (
        jm.invert(*scaled(f), misfit=jm.Squares(), penalty=penalty) for f in (1, factor)
    )
    assert relative(other.model.parameters, plain.model.parameters) < 0.01


@pytest.mark.parametrize("misfit", [jm.Huber(), jm.Tukey()])
@pytest.mark.parametrize("factor", [0.01, 100])
def test_a_robust_misfit_warns_of_sigmas_out_of_scale(factor, misfit):
    fit = jm.invert(*scaled(factor), misfit=misfit)
    assert any(f"too {'small' if factor < 1 else 'large'}" in text for text in fit.warnings)


@pytest.mark.parametrize("strength", ["auto", 1.0])
def test_estimated_sigmas_allow_for_the_fitted_freedom(strength):
    """150 data and 122 sources. One draw of the noise scatters by a tenth, so ten are averaged."""
    basis, points, estimates = small_problem()[0], scattered(150, (900, 1500)), []
    for seed in range(10):
        random = np.random.default_rng(seed)
        truth = random.normal(size=basis.size)
        b_r = jm.Model(basis, truth - truth.mean()).field(points)[:, 0] + random.normal(size=150)
        data = jm.Observations.from_columns(points, b_r=b_r)
        estimates.append(jm.invert(basis, data, penalty=jm.Quadratic(strength)).data.sigma.mean())
    assert np.mean(estimates) == pytest.approx(1, abs=0.1)


@cache
def finished():
    steps = []
    jm.invert(*scaled(1), penalty=jm.Quadratic(5.0), on_iteration=steps.append)
    return steps[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": scaled(2)[1]}, "data have changed"),
        ({"basis": jm.Monopoles.equal_area(122, depth_km=1400)}, "basis has changed"),
        ({"penalty": jm.Quadratic(50.0)}, "strength was 5.0"),
        ({"penalty": jm.SurfaceL2(5.0)}, "penalty was 'quadratic'"),
        ({"misfit": jm.Huber(2.0)}, "threshold was 1.5"),
        ({"area_weights": True}, "area_weights was False"),
    ],
)
def test_resuming_another_problem_is_refused(change, message):
    basis, data = scaled(1)
    same = {"basis": basis, "data": data, "penalty": jm.Quadratic(5.0)}
    with pytest.raises(jm.InputError, match=message):
        jm.invert(**same | change, resume=finished())


def test_a_checkpoint_goes_on_under_a_tighter_tolerance(tmp_path):
    options, path = {"penalty": jm.Entropy(20.0, 0.3)}, tmp_path / "checkpoint.nc"
    loose = jm.invert(*scaled(1), **options, tolerance=0.05, checkpoint=path)
    again = jm.invert(*scaled(1), **options, tolerance=0.05, resume=path)
    tight, whole = (
        jm.invert(*scaled(1), **options, tolerance=1e-8, resume=r) for r in (path, None)
    )
    assert again.converged and again.history == loose.history == tight.history[: len(loose.history)]
    assert tight.converged and relative(tight.model.parameters, whole.model.parameters) < 1e-7


@pytest.mark.parametrize("strength", [5, "auto"])
@pytest.mark.slow
def test_an_unconverged_command_goes_on_under_a_higher_limit(strength, run, tmp_path):
    jm.write_observations(tmp_path / "data.csv", scaled(1)[1])
    command = ("invert", tmp_path / "data.csv", *FLAGS, "--strength", strength, "--out")
    run(*command, tmp_path / "cut", "--max-iterations", 2)
    assert (tmp_path / "cut/checkpoint.nc").exists()
    run(*command, tmp_path / "cut", "--max-iterations", 50, "--resume")
    run(*command, tmp_path / "whole")
    cut, whole = (jm.read_model(tmp_path / name / "model.nc") for name in ("cut", "whole"))
    assert json.loads((tmp_path / "cut/summary.json").read_text())["converged"]
    assert relative(cut.parameters, whole.parameters) < 2e-3
    assert not (tmp_path / "cut/checkpoint.nc").exists()
