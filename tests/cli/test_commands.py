import io
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmag as jm
from jaxmag.workflows.settings.commands import GlobalSettings
from tests.support import igrf, relative, scattered, small_problem


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    from dataclasses import replace

    path = tmp_path_factory.mktemp("data") / "data.csv"
    jm.write_observations(path, replace(small_problem()[1], platform_names=("<b>$x^{</b>",)))
    return path


def invert(table, out, *options):
    return (
        "invert",
        table,
        "--sources",
        122,
        "--depth",
        1500,
        "--epoch",
        2020,
        "--out",
        out,
        *options,
    )


def parameters(folder):
    return jm.read_model(folder / "model.nc").parameters


def test_results_can_be_used_and_repeated(table, run, tmp_path):
    first, again = tmp_path / "first", tmp_path / "again"
    run(*invert(table, first, "--reference", "wmmhr"))
    assert {path.name for path in first.iterdir()} == {
        "model.nc",
        "model.shc",
        "summary.json",
        "run.toml",
        "report.html",
    }
    summary, page = (
        json.loads((first / "summary.json").read_text()),
        (first / "report.html").read_text(),
    )
    assert summary["converged"] and "evidence" in summary["strength_note"]
    assert "&lt;b&gt;$x^{" in page and "<b>" not in page and "http" not in page.split("base64")[0]
    assert (
        relative(
            jm.read_model(first / "model.shc").coefficients,
            jm.read_model(first / "model.nc").to_gauss().coefficients,
        )
        == 0
    )

    assert "--overwrite" in run(*invert(table, first), status=2)
    run("invert", "--config", first / "run.toml", "--out", again)
    assert np.array_equal(parameters(first), parameters(again))

    run("predict", first / "model.nc", table, "--out", tmp_path / "predicted.csv")
    observed, predicted = (pd.read_csv(path)["b_r"] for path in (table, tmp_path / "predicted.csv"))
    assert (observed - predicted).std() < 2.5 < observed.std()


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model(table, run, tmp_path):
    options = (
        "--penalty",
        "l1",
        "--strength",
        0.5,
        "--misfit",
        "tukey",
        "--tolerance",
        1e-7,
        "--max-iterations",
        400,
    )
    run(*invert(table, tmp_path / "whole", *options))
    command = [
        sys.executable,
        "-m",
        "jaxmag",
        *map(str, invert(table, tmp_path / "killed", *options)),
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Iteration 7 "))
        process.send_signal(signal.SIGKILL)
    assert not (tmp_path / "killed/model.nc").exists()
    assert "--resume" in run(*invert(table, tmp_path / "killed", *options), status=2)
    assert "strength was 0.5" in run(
        *invert(table, tmp_path / "killed", *options, "--strength", 1, "--resume"), status=2
    )
    (tmp_path / "other.csv").write_text("\n".join(table.read_text().splitlines()[:-1]))
    assert "data have changed" in run(
        *invert(tmp_path / "other.csv", tmp_path / "killed", *options, "--resume"), status=2
    )
    run(*invert(table, tmp_path / "killed", *options, "--resume"))
    assert relative(parameters(tmp_path / "killed"), parameters(tmp_path / "whole")) < 1e-8


def test_a_full_disk_loses_nothing(table, run, tmp_path, monkeypatch):
    write, calls = xr.Dataset.to_netcdf, []

    def fill_up(dataset, path, **options):
        calls.append(write(dataset, path, **options))
        if len(calls) == 4:
            path.write_bytes(b"half")
            raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_up)
    assert "disk may be full" in run(*invert(table, tmp_path / "full"), status=1)
    assert [path.name for path in (tmp_path / "full").iterdir()] == ["checkpoint.nc"]
    run(*invert(table, tmp_path / "full", "--resume"))
    run(*invert(table, tmp_path / "whole"))
    assert relative(parameters(tmp_path / "full"), parameters(tmp_path / "whole")) < 1e-8


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("0,0,450,1", (), "--columns height_km=radius_km"),
        ("0,0,6360,1", ("--depth", 5), "not above the sources"),
        ("0,0,6800,31000", (), "core field"),
        ("0,0,6800,1", ("--sources", 800_000, "--method", "dense"), "GB of memory"),
        ("0,0,6800,1", ("--penalty", "l3"), "--penalty"),
        ("0,0,6800,1", ("--strength", -1), "strength"),
        ("0,0,6800,1", ("--grid", "icosahedral", "--sources", 100), "icosahedral grid has"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, rows, options, message):
    (tmp_path / "data.csv").write_text(f"latitude,longitude,radius_km,b_r\n{rows}\n")
    assert (
        message
        in run(
            "invert", tmp_path / "data.csv", "--out", tmp_path / "out", *options, status=2
        ).splitlines()[-1]
    )
    assert not (tmp_path / "out").exists()


def test_flags_override_the_config_which_overrides_its_preset(tmp_path):
    (tmp_path / "run.toml").write_text(
        'data = ["a.csv"]\npreset = "kother"\nstrength = 5\nmisfit = "tukey"\n'
    )
    settings = GlobalSettings.gather(
        {"config": tmp_path / "run.toml", "misfit": "squares", "sources": None}
    )
    assert (settings.sources, settings.area_weights, settings.strength, settings.misfit) == (
        30_722,
        True,
        5,
        "squares",
    )
    (tmp_path / "run.toml").write_text('data = ["a.csv"]\nsorces = 5\n')
    with pytest.raises(jm.InputError, match="sorces: there is no such setting"):
        GlobalSettings.gather({"config": tmp_path / "run.toml"})


def test_grid_spectrum_and_predict_agree_with_the_library(run, tmp_path):
    crust = jm.read_model("wmmhr", epoch=2025).band(16, 40)
    run(
        "grid",
        "wmmhr",
        "--degrees",
        "16:40",
        "--altitude",
        300,
        "--spacing",
        5,
        "--out",
        tmp_path / "grid.nc",
    )
    grid = xr.load_dataset(tmp_path / "grid.nc")
    assert (grid["latitude"].units, grid["b_phi"].units) == ("degrees_north", "nT")
    assert grid["b_phi"].sel(latitude=5, longitude=20) == pytest.approx(
        crust.field(jm.Positions(latitude=5, longitude=20, radius_km=6671.2))[2]
    )

    spectrum = pd.read_csv(
        io.StringIO(run("spectrum", "wmmhr", "--degrees", "16:40", "--compare", "wmmhr"))
    )
    assert list(spectrum) == ["degree", "power", "correlation"] and spectrum[
        "degree"
    ].tolist() == list(range(16, 41))
    assert np.allclose(spectrum["power"], jm.power_spectrum(crust)[16:]) and np.allclose(
        spectrum["correlation"], 1
    )

    points = scattered(5)
    jm.write_observations(
        tmp_path / "at.csv",
        jm.Observations.from_columns(points, b_r=0.0, mjd2000=2000.0 * np.arange(5)),
    )
    run("predict", "igrf", tmp_path / "at.csv", "--out", tmp_path / "core.csv")
    assert pd.read_csv(tmp_path / "core.csv").iloc[:, -3:].to_numpy() == pytest.approx(
        igrf().field(points, mjd2000=2000.0 * np.arange(5))
    )


def test_help_does_not_import_jax():
    code = "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules))"
    code += "; import jaxmag.__main__"
    result = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    assert "fit-spectrum" in result.stdout and result.stdout.endswith("False\n")


def test_every_public_name_exists_and_is_documented():
    from pathlib import Path

    reference = (Path(__file__).parents[2] / "docs/python.md").read_text()
    assert [
        name for name in jm.__all__ if getattr(jm, name) is None or f"`{name}" not in reference
    ] == []


def test_devices_says_why_there_is_no_gpu(run):
    output = run("devices")
    assert "gpu:" in output or "No GPU is in use:\n- " in output
