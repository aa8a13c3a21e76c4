"""Hold-out, draws and resuming, in every kind of inversion. All data are simulated."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.inversion.holdout import hold_out
from tests.inversion import test_joint as joint
from tests.support import finite_difference, relative, scattered, small_bases, small_problem

RUNS = Path(__file__).parents[1] / "formats/runs-1"


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def is_held(data, fit):
    return ~np.isin(data.values, fit.data.values)


def test_a_global_model_is_scored_on_whole_half_orbits_that_it_never_saw(run, tmp_path):
    data = jm.simulate("wmmhr", degrees=(16, 18), days=2, seed=3)
    settings = {"sources": 500, "strength": 1, "errors": "independent", "holdout": 0.2}
    fit = jm.invert_global(data, **settings, out=tmp_path / "first", progress=False)
    held, summary = data.select(is_held(data, fit)), fit.summary()
    assert summary["holdout_by"] == "tracks" and 0.15 < held.size / data.size < 0.25
    assert summary["holdout"][0]["rms_nt"] == pytest.approx(
        rms(held.values - held.predicted(fit.model, tolerance=0)), rel=1e-3
    )
    run("invert", "--config", tmp_path / "first/run.toml", "--out", tmp_path / "again")
    again = json.loads((tmp_path / "again/summary.json").read_text())
    assert again["holdout"][0] == pytest.approx(summary["holdout"][0])


def test_an_unbroken_orbit_is_cut_where_it_turns():
    angle = 2 * np.pi * (np.arange(2000) + 0.5) / 100
    points = jm.Positions(
        latitude=87 * np.cos(angle), longitude=17 * angle % 360 - 180, radius_km=6800
    )
    data = jm.Observations.from_columns(points, b_r=np.arange(2000.0), mjd2000=angle / 100)
    _, held, units = hold_out(data, 0.1)
    stretches = np.split(held.values, np.flatnonzero(np.diff(held.values) > 1) + 1)
    assert units == "tracks" and len(stretches) == 4
    assert all(49 <= len(stretch) <= 51 for stretch in stretches)


def test_blocks_around_the_globe_are_not_mirrored_through_it():
    points = scattered(4000)
    north = np.abs(points.latitude)
    mirrored = jm.Positions(
        latitude=np.append(north, -north) / 2,
        longitude=np.tile(points.longitude, 2),
        radius_km=6800,
    )
    held = hold_out(jm.Observations.from_columns(mirrored, b_r=np.arange(8000.0)), 0.1).held
    assert np.isin(held.values + 4000, held.values).mean() < 0.2


@pytest.mark.parametrize("by", ["blocks", "records"])
def test_what_is_left_out_around_the_globe_does_not_depend_on_the_order_of_the_records(by):
    data = jm.Observations.from_columns(scattered(900), b_r=np.arange(900.0))
    shares = jm.Observations.concatenate([data.select(data.record % 2 == k) for k in (1, 0)])
    first, second = (set(hold_out(given, 0.1, by).held.values) for given in (data, shares))
    assert first == second and 50 < len(first) < 130


def test_too_few_units_and_wrong_arguments_are_named():
    basis, data = small_bases()["harmonics"]
    one_line = jm.Observations.from_columns(data.sites, b_r=np.arange(60.0), sigma=30, line="a")
    fit = jm.invert(basis, one_line, penalty=jm.Quadratic(1.0), holdout=0.1, holdout_by="lines")
    assert "--holdout left nothing out: the data have too few lines." in fit.warnings
    for wrong in ({"holdout": 10}, {"holdout": 0.1, "holdout_by": "days"}):
        with pytest.raises(jm.InputError, match="holdout"):
            jm.invert(basis, data, **wrong)


def test_a_joint_model_predicts_its_grids_cell_means_and_false_field():
    of_grid, values = joint.small()[3:5]
    fit = joint.small_fit(holdout=0.15)
    is_left_out = ~np.isin(values, fit.data.values)
    below = joint.LOWEST**2 - 1
    seen = np.pad(fit.model.parameters, (below, 0))
    seen[: len(fit._terms)] += fit._terms
    scored = {row["count"]: row["rms_nt"] for row in fit.summary()["holdout"]}
    expected = rms((values - of_grid @ seen)[is_left_out])
    assert len(scored) == 2 and expected < 0.5
    assert scored[is_left_out.sum()] == pytest.approx(expected, rel=0.02)


def test_an_inversion_differentiates_the_error_on_the_data_left_out():
    basis, data, design = small_problem()
    objective = {"penalty": jm.Quadratic(5.0), "misfit": jm.Squares(), "holdout": 0.2}
    inversion = jm.Inversion(basis, data, **objective, tolerance=1e-11)
    fit = jm.invert(basis, data, **objective, tolerance=1e-9)
    rows, solved = is_held(data, fit), inversion.solve(values=2 * data.values, sigma=data.sigma)
    assert relative(solved.model.parameters, 2 * fit.model.parameters) < 1e-7
    expected = 2 * (data.values - design @ fit.model.parameters)[rows]
    assert relative(solved.held_out_residuals, expected) < 1e-7

    def error(strength):
        return (inversion.solve(strength=strength).held_out_residuals ** 2).sum()

    slope = finite_difference(error, 5.0, 1e-3)
    assert jax.jit(jax.grad(error))(5.0) == pytest.approx(slope, rel=1e-4)


def test_the_data_left_out_move_with_the_sites_and_the_basis():
    basis, data, _ = small_problem()
    data = data.select(data.component < 3)
    sites = jm.Positions(
        latitude=data.sites.latitude, longitude=data.sites.longitude, radius_km=7500
    )
    deeper = jm.Monopoles.equal_area(122, depth_km=1600)
    settings = {"penalty": jm.Quadratic(5.0), "holdout": 0.2, "holdout_by": "records"}
    moved = jm.Inversion(basis, data, **settings).solve(sites=sites, basis=deeper)
    planned = jm.Inversion(deeper, data.updated(sites=sites), **settings).solve()
    assert relative(moved.held_out_residuals, planned.held_out_residuals) < 1e-5


def test_an_inversion_draws_from_the_closed_form_posterior():
    basis, data = small_bases()["harmonics"]
    inversion = jm.Inversion(basis, data, penalty=jm.Quadratic(2.0), misfit=jm.Squares())
    model = jax.jit(lambda strength: inversion.solve(strength=strength, samples=96).model)(3.0)
    design = np.asarray(basis.design(data.sites[data.record], np.eye(3)[data.component]))
    root = np.linalg.cholesky(design.T @ design / 4 + 3 * np.eye(basis.size))
    whitened = (model.draws - model.parameters[None]) @ root
    assert whitened.shape == (96, basis.size) and rms(whitened) == pytest.approx(1, abs=0.05)
    with pytest.raises(jm.NotDifferentiableError, match="no derivative"):
        jax.grad(lambda s: inversion.solve(strength=s, samples=2).model.draws.sum())(3.0)


@pytest.mark.parametrize("solver", ["accelerated", "projected-gradient"])
def test_susceptibility_resumes_to_the_uninterrupted_model(solver, run, tmp_path):
    command = ("susceptibility", "--config", RUNS / "susceptibility.toml", "--solver", solver)
    command += ("--damping", 0.01, "--tolerance", 1e-12)
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    run(*command, "--max-iterations", 60, "--out", whole)
    assert "NOT converged" in run(*command, "--max-iterations", 20, "--out", parts, stderr=True)
    assert "unfinished run" in run(*command, "--out", parts, status=2)
    command += ("--max-iterations", 60, "--out", parts, "--resume")
    assert "smoothing was 0.0" in run(*command, "--smoothing", 1, status=2)
    assert "has changed" in run(*command, "--epoch", 2000, status=2)
    said = run(*command, stderr=True)
    assert "Iteration 40" in said and "Iteration 20" not in said
    ours, theirs = (jm.read_model(folder / "model.nc").parameters for folder in (parts, whole))
    assert relative(ours, theirs) < 1e-9


def test_susceptibility_reads_tables_as_the_others_do_and_holds_data_out(run, tmp_path):
    crust, data = small_bases()["tesseroids"]
    truth = jm.Model(crust, 0.03 + 0.02 * np.cos(np.arange(crust.size)))
    data = data.updated(values=np.asarray(data.predicted(truth)))
    table = data.to_frame().drop(columns="sigma").rename(columns={"b_r": "upward_part"})
    table.to_csv(tmp_path / "points.csv", index=False)
    jm.write_model(tmp_path / "cells.nc", jm.Model(crust, np.full(crust.size, 0.03)))
    said = run(
        "susceptibility", tmp_path / "points.csv", "--observations", "--degrees", "1:4",
        "--cells", tmp_path / "cells.nc", "--columns", "b_r=upward_part", "--holdout", 0.2,
        "--out", tmp_path / "out", stderr=True,
    )  # fmt: skip
    held, model = hold_out(data, 0.2).held, jm.read_model(tmp_path / "out/model.nc")
    (scored,) = json.loads((tmp_path / "out/summary.json").read_text())["holdout"]
    assert "Left out by blocks" in said and scored["count"] == held.size
    assert scored["rms_nt"] == pytest.approx(rms(held.values - held.predicted(model)), rel=1e-3)
    start = jm.read_model(tmp_path / "cells.nc")
    assert scored["rms_nt"] < rms(held.values - held.predicted(start))
