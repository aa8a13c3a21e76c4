"""Surveys, simulated over dipoles by code that shares nothing with jaxmag, and one real one."""

import json
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from benchmarks.reference.surveys import EPOCH, Ground
from benchmarks.simulated_surveys import STEEP, VECTOR, errors, fitted
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.inversion.holdout import hold_out
from jaxmag.inversion.survey.design import SurveyRequest
from jaxmag.inversion.survey.uniform import design_uniform
from jaxmag.observations.thinning import cell_means
from tests.support import finite_difference, relative

pytestmark = pytest.mark.heavy


@cache
def ground():
    return Ground(*STEEP).bury(25, 4, (0.5, 1.0), 200, 5)


@cache
def flown():
    """Lines with ties across them."""
    lines = ground().fly(9, 0.3, 0.04, 0.15, noise_nt=1)
    ties = ground().fly(9, 1.5, 0.04, 0.15, noise_nt=1, heading=90, name="T", seed=1)
    return pd.concat([lines, ties], ignore_index=True)


@cache
def planned():
    return design_uniform(
        jm.read_observations(flown(), epoch=EPOCH), SurveyRequest(body=jm.WGS84, depth_km=0.6)
    )


@cache
def whitened_design():
    basis, data = planned().basis, planned().data
    return np.asarray(design_matrix(basis, data.sites, data.rows())) / basis.penalty_weights()


def dense_parameters(values, strength):
    design, sigma = whitened_design(), planned().data.sigma
    multipliers = np.linalg.solve(design @ design.T + strength * np.diag(sigma**2), values)
    return design.T @ multipliers / planned().basis.penalty_weights()


def test_components_come_from_the_total_field_alone():
    fit = fitted(flown(), method="fast")
    for height in (0.15, 0.8):
        assert errors(fit.model, ground().square(5, height)).max() < 0.05
    found = fit.summary()
    assert found["line_spacing_km"] == pytest.approx(0.3, rel=0.25)
    assert found["data"] < 0.7 * found["data_before_thinning"]


@pytest.mark.usefixtures("either_path")
def test_the_estimated_distance_holds_against_a_dense_solution():
    basis, data = planned().basis, planned().data
    fit = jm.invert(
        basis, data, misfit=jm.Squares(), penalty=jm.Quadratic(1.0), method="fast",
        accuracy=1e-3, tolerance=1e-2,
    )  # fmt: skip
    places = np.insert(basis.coverage.covered_places(500), 2, basis.z_of_data, axis=1)
    ours, exact = (
        jm.Model(basis, parameters).field(basis.frame.positions(places), tolerance=0)[:, 0]
        for parameters in (fit.model.parameters, dense_parameters(data.values, 1.0))
    )
    assert fit.converged
    assert relative(ours, exact) < fit.distance < 1e-2


def test_derivatives_in_the_data_and_the_strength(random):
    basis, data = planned().basis, planned().data
    inversion = jm.Inversion(
        basis, data, misfit=jm.Squares(), penalty=jm.Quadratic(1.0), method="fast", accuracy=1e-7
    )
    probe, push = random.normal(size=basis.size), random.normal(size=data.size)

    def probed(values, strength):
        return inversion.solve(values=values, strength=strength).model.parameters @ probe

    of_values, of_strength = jax.grad(probed, (0, 1))(data.values, 2.0)
    assert of_values @ push == pytest.approx(dense_parameters(push, 2.0) @ probe, rel=1e-3)
    dense = finite_difference(lambda s: dense_parameters(data.values, s) @ probe, 2.0, 1e-2)
    assert of_strength == pytest.approx(dense, rel=1e-3)


@pytest.mark.parametrize("prior", ["adaptive", pytest.param("uniform", marks=pytest.mark.slow)])
def test_levelling_finds_the_offsets_and_spikes_do_no_harm(prior, random):
    table, names = flown().copy(), flown()["line"].unique()
    injected = pd.Series(random.normal(0, 10, len(names)), names)
    injected -= injected.mean()
    table["total_field_anomaly"] += injected[table["line"]].to_numpy()
    table.loc[[1500, 4000], "total_field_anomaly"] += 100
    fit = fitted(table, offsets="line", method="fast", prior=prior, screening=prior == "adaptive")
    assert relative(fit.offsets.set_index("line")["offset_nt"][names], injected) < 0.1
    assert errors(fit.model, ground().square(5, 0.15))["total_field_anomaly"] < 0.03
    assert (
        len(fit.summary()["strays"]) == 2 if prior == "adaptive" else np.sort(fit.weights)[1] < 0.3
    )
    assert len(fit.summary()["offsets"]) == len(names)


@pytest.mark.slow
def test_drifts_along_the_lines_are_found_and_kept_out_of_the_model(random):
    table, truth = flown().copy(), ground().square(5, 0.15)
    line, along = pd.factorize(table["line"])[0], table.groupby("line").cumcount()
    phase = random.uniform(0, 7, line.max() + 1)[line]
    table["total_field_anomaly"] += 12 * np.sin(phase + 5 * along / along.max())
    fit = fitted(table, method="fast", samples=8)
    plain = jm.invert_regional(table, basis="monopoles", epoch=EPOCH, errors="independent")
    ours, theirs = (errors(part.model, truth)["total_field_anomaly"] for part in (fit, plain))
    assert "drifts of" in fit.errors_note and ours < 0.6 * theirs
    found = jm.predict(fit.model, truth[["latitude", "longitude", "radius_km"]])
    assert 0.3 < np.std((found["b_r"] - truth["b_r"]) / found["sigma_b_r"]) < 2


@pytest.mark.slow
def test_satellites_give_the_wavelengths_that_a_survey_lacks(random):
    deep = Ground(*STEEP).bury(60, 150, (8, 20), 100, 1).bury(1500, 3500, (150, 300), 20, 2)
    survey = deep.fly(100, 6, 1.5, 1.0, noise_nt=2).assign(platform="survey")
    survey["total_field_anomaly"] -= survey["total_field_anomaly"].mean()
    orbits = deep.table(np.c_[random.uniform(-1500, 1500, (900, 2)), random.uniform(300, 450, 900)])
    orbits[VECTOR] += random.normal(0, 0.3, (len(orbits), 3))
    orbits = orbits.drop(columns="total_field_anomaly").assign(platform="satellite")
    joined, truth = fitted([survey, orbits], offsets="survey", method="fast"), deep.square(80, 150)
    assert (
        errors(joined.model, truth)["b_r"] < 0.2 < 0.8 < errors(fitted(survey).model, truth)["b_r"]
    )
    assert 0 < joined.summary()["outside_cone"] < 3 * len(orbits)


def test_smooth_data_without_noise_or_lines_converge_quickly():
    smooth = Ground(*STEEP).bury(4, 5, (1, 2), 200, 3)
    fit = fitted(smooth.fly(16, 0.4, 0.1, 0.3, noise_nt=0).drop(columns="line"), max_iterations=6)
    assert errors(fit.model, smooth.square(8, 0.3)).max() < 0.05
    assert max(entry["cg_steps"] for entry in fit.history) < 100


def test_a_datum_far_too_low_gets_a_warning():
    table = flown()[::4].copy()
    table.loc[0, "radius_km"] -= 3
    plan = design_uniform(jm.read_observations(table, epoch=EPOCH), SurveyRequest(body=jm.WGS84))
    assert "Check the heights" in plan.warnings[0] and not planned().warnings
    plan.basis.check_points(plan.data.sites)


def test_whole_lines_tracks_or_blocks_are_left_out():
    table = flown()[flown()["line"].str.startswith("L")].sample(frac=1, random_state=0)

    def left_out(table, by="auto"):
        return hold_out(jm.read_observations(table, epoch=EPOCH), 0.1, by)[1:]

    held, units = left_out(table)
    assert (units, set(held.to_frame()["line"])) == ("lines", {"L4", "L14", "L24"})
    hours = pd.to_timedelta(table["line"].str[1:].astype(int), "h")
    timed, units = left_out(table.drop(columns="line").assign(time=pd.Timestamp("2020") + hours))
    assert units == "tracks"
    np.testing.assert_array_equal(timed.values, held.values)
    blocks, units = left_out(table.drop(columns="line"))
    assert (units, blocks.size) == ("blocks", pytest.approx(0.1 * len(table), rel=0.2))
    with pytest.raises(jm.InputError, match="needs a time"):
        left_out(table, "tracks")


def test_means_keep_lines_and_differences_apart():
    points = jm.Positions(latitude=[0, 0.002, 0, 0, 0], longitude=0, radius_km=6400)
    data = jm.Observations.from_columns(
        points, b_r=[1, 3, 5, 7, 9], sigma=2, line=list("aabaa"), second=points,
        is_difference=np.arange(5) > 2,
    )  # fmt: skip
    means = cell_means(data, np.zeros((5, 1))).to_frame()
    assert means["b_r"].tolist() == [2, 5, 7, 9]
    np.testing.assert_allclose(means["sigma"], [2**0.5, 2, 2, 2])
    np.testing.assert_allclose(means["latitude"], [0.001, 0, 0, 0], atol=1e-12)
    assert means["latitude_2"].notna().tolist() == [False, False, True, True]


@pytest.mark.slow
def test_rio_is_predicted_better_than_by_linear_interpolation(real, run, tmp_path):
    from scipy.interpolate import griddata

    path = real / "near_surface/rio-magnetic.csv.xz"
    run(
        "regional",
        path,
        "--basis",
        "monopoles",
        "--epoch",
        1978.3,
        "--holdout",
        0.1,
        "--out",
        tmp_path,
    )
    summary, table = json.loads((tmp_path / "summary.json").read_text()), pd.read_csv(path)
    held = table["line_number"].isin(np.unique(table["line_number"])[4::10])
    places, values = table[["longitude", "latitude"]], table["total_field_anomaly_nt"]
    linear = griddata(places[~held], values[~held], places[held]) - values[held]
    assert summary["converged"] and not summary["is_bad"]
    assert summary["holdout"][0]["count"] == held.sum()
    assert summary["holdout"][0]["rms_nt"] < np.sqrt(np.nanmean(linear**2))
