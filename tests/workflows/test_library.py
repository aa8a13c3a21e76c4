"""What a command can do, Python can do."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmag as jm
from tests.support import igrf, relative, scattered, small_bases

RUNS = Path(__file__).parents[1] / "formats/runs-1"
FUNCTIONS = {"invert": jm.invert_global, "regional": jm.invert_regional}


def parameters(folder):
    return jm.read_model(folder / "model.nc").parameters


def summary(folder):
    figures = json.loads((folder / "summary.json").read_text())
    return {name: value for name, value in figures.items() if name not in ("seconds", "history")}


@pytest.mark.parametrize(
    ("command", "name"),
    [("invert", "quadratic"), ("regional", "regional"), ("susceptibility", "susceptibility")],
)
@pytest.mark.slow
def test_save_writes_the_commands_folder(command, name, run, tmp_path):
    ours, theirs = tmp_path / "python", tmp_path / "command"
    run(command, "--config", RUNS / f"{name}.toml", "--out", theirs)
    fit = FUNCTIONS.get(command, jm.invert_crust)(config=RUNS / f"{name}.toml", progress=False)
    fit.save(ours)
    assert {path.name for path in ours.iterdir()} == {path.name for path in theirs.iterdir()}
    for file in ("run.toml", "report.html"):
        assert (ours / file).read_text() == (theirs / file).read_text()
    assert summary(ours) == summary(theirs) and fit.report() == (ours / "report.html").read_text()
    with pytest.raises(jm.InputError, match="overwrite"):
        fit.save(ours)


@pytest.mark.parametrize("kind", [pd.DataFrame, xr.Dataset])
def test_tables_and_models_from_memory_are_stored_so_that_the_run_repeats(kind, run, tmp_path):
    table = pd.read_csv(RUNS / "globe.csv").drop(columns="sigma").rename(columns={"b_r": "up"})
    reference = jm.read_model("wmmhr", epoch=2025).band(1, 20)
    table = table if kind is pd.DataFrame else table.to_xarray()
    options = {"columns": "b_r=up", "sigma": 2, "sources": 30, "reference": reference}
    fit = jm.invert_global(table, **options, out=tmp_path / "first")
    run("invert", "--config", tmp_path / "first/run.toml", "--out", tmp_path / "again")
    assert fit.data.size == 180 and summary(tmp_path / "again")["degree_correlation"]
    assert np.array_equal(parameters(tmp_path / "again"), fit.model.parameters)


@pytest.mark.parametrize("name", ["harmonics", "cap", "tesseroids", "dipoles"])
@pytest.mark.slow
def test_a_fit_of_any_basis_is_saved_and_repeated(name, run, tmp_path):
    basis, data = small_bases()[name]
    fit = jm.invert(basis, data.to_frame(), penalty=jm.Quadratic(0.5), misfit=jm.Huber(2.0))
    fit.save(tmp_path / "first")
    assert (tmp_path / "first/model.shc").exists() == (name != "cap")
    run("invert", "--config", tmp_path / "first/run.toml", "--out", tmp_path / "again")
    assert relative(parameters(tmp_path / "again"), fit.model.parameters) < 1e-9


def test_a_susceptibility_fit_from_arrays_is_saved_and_repeated(run, tmp_path):
    crust = small_bases()["tesseroids"][0]
    field = jm.Model(crust, 0.02 + 0.01 * np.cos(np.arange(32))).to_gauss(4)
    fit = jm.invert_susceptibility(crust, field, start=0.02, degrees=(2, 4), damping=0.5)
    fit.save(tmp_path / "first")
    run("susceptibility", "--config", tmp_path / "first/run.toml", "--out", tmp_path / "again")
    assert relative(parameters(tmp_path / "again"), fit.model.parameters) < 1e-9


def test_a_preset_from_python(tmp_path):
    fit = jm.invert_global(RUNS / "globe.csv", preset="kother", sources=32, out=tmp_path)
    used = tomllib.loads((tmp_path / "run.toml").read_text())
    assert (fit.strength, used["grid"], used["area_weights"]) == (928, "icosahedral", True)


def test_the_core_field_is_noticed():
    points = scattered(60)
    field = np.asarray(igrf().at(2020).field(points))
    data = jm.Observations.from_columns(points, b_r=field[:, 0], b_theta=field[:, 1], sigma=1.0)
    with pytest.raises(jm.InputError, match="core field"):
        jm.invert_global(data)
    # A model of the core field itself remains possible.
    with pytest.warns(UserWarning, match="core field"):
        fit = jm.invert(jm.Harmonics(1, 3), data, penalty=jm.Quadratic(0), misfit=jm.Squares())
    assert "core field" in repr(fit)


def test_predictions_come_as_a_table_with_the_index_and_times_of_the_points():
    points = scattered(3)
    times = pd.to_datetime(["2000-01-01", "2000-01-11", "2000-01-21"])
    table = pd.DataFrame({**vars(points), "time": times}, index=[7, 3, 5])
    predicted = jm.predict("igrf", table)
    assert list(predicted.index) == [7, 3, 5] and list(predicted["time"]) == list(times)
    expected = igrf().field(points, mjd2000=[0, 10, 20])
    assert predicted[["b_r", "b_theta", "b_phi"]].to_numpy() == pytest.approx(expected)


@pytest.mark.heavy
@pytest.mark.slow
def test_real_mars_data_from_python_and_from_the_command(real, run, tmp_path):
    table = pd.read_csv(real / "planets/mgs_br_400km.csv").assign(radius_km=3793.5)
    langlais = real / "models/Mars_Langlais2019_maven-l-2018.txt"
    fit = jm.invert_global(table, reference_radius=3393.5, reference=langlais)
    fit.save(tmp_path / "python")

    assert (fit.method, fit.data.size, fit.converged) == ("fast", 62_470, True)
    # These data have a mean of their own.
    assert table["br_nt"].mean() < -1 and ["zero flux" in text for text in fit.warnings] == [True]
    correlation = jm.degree_correlation(fit.model.to_gauss(), jm.read_model(langlais))
    assert correlation[1:59].min() >= 0.7
    table.to_csv(tmp_path / "mars.csv", index=False)
    flags = ("--reference-radius", 3393.5, "--reference", langlais)
    run("invert", tmp_path / "mars.csv", *flags, "--out", tmp_path / "command")
    of_frame = json.dumps(summary(tmp_path / "python")).replace("the data frame", "mars.csv")
    assert json.loads(of_frame) == summary(tmp_path / "command")
    assert np.array_equal(parameters(tmp_path / "command"), fit.model.parameters)


def test_stored_inputs_replace_no_file_of_the_users(tmp_path):
    (tmp_path / "observations.nc").write_text("mine")
    with pytest.raises(jm.InputError, match="observations.nc exists"):
        jm.invert_global(pd.read_csv(RUNS / "globe.csv"), out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
