"""jaxmag magnetization, sample and export, and the files of UBC's programs."""

import json

import discretize
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from simpeg.utils.io_utils import read_mag3d_ubc
from vtk import reference, vtkXMLRectilinearGridReader

import jaxmag as jm
from benchmarks.magnetization import raglan_correlations
from benchmarks.reference.blocks import ANOMALY, CRS, MU0_NT, Hill
from tests.support import relative

PLACE = ["easting", "northing", "height_m"]
MESH = "3 4 2\n1000 2000 50\n10 2*20\n4*15\n5 30\n"
OBSERVATIONS = "60 -5 52000 !! field\n60 -5 1\n2\n10 20 30 1.5 2\n\n40.5 50 60 -7 3\n"


@pytest.fixture(params=[1, 3], ids=["susceptibility", "vectors"])
def numbered(request, tmp_path):
    """A model on uneven cells that all differ, of which one is air. Its rows are in UBC's order."""
    rows = (1 + np.arange(24.0))[:, None] / 1000 * np.array([1, -2, 3])[: request.param]
    rows[6] = -100
    (tmp_path / "in.msh").write_text(MESH)
    np.savetxt(tmp_path / "in.mod", rows)
    model = jm.read_ubc_model(tmp_path / "in.msh", tmp_path / "in.mod", inducing="60,0,50000")
    jm.write_model(tmp_path / "model.nc", model)
    mesh = discretize.TensorMesh.read_UBC(str(tmp_path / "in.msh"))
    found = jm.sample(tmp_path / "model.nc", pd.DataFrame(mesh.cell_centers, columns=PLACE))
    # This mesh is tied to no place, so its own metres come back beside the degrees.
    np.testing.assert_allclose(found[["x_m", "y_m"]], mesh.cell_centers[:, :2])
    return rows, mesh, found.iloc[:, 5:].to_numpy()


def test_ubc_files_are_read_and_written_as_discretize_has_them(numbered, run, tmp_path):
    rows, mesh, sampled = numbered
    run("export", tmp_path / "model.nc", "--out", tmp_path / "out.msh")
    written = discretize.TensorMesh.read_UBC(str(tmp_path / "out.msh"))
    np.testing.assert_allclose(written.cell_centers, mesh.cell_centers)
    if rows.shape[1] == 3:
        np.testing.assert_allclose(np.loadtxt(tmp_path / "out.fld"), rows)
        sampled = np.linalg.norm(sampled, axis=1) * MU0_NT / 50_000
    else:
        np.testing.assert_allclose(np.loadtxt(tmp_path / "out.sus"), rows[:, 0])
    values = written.read_model_UBC(
        str(tmp_path / ("out.amp" if rows.shape[1] == 3 else "out.sus"))
    )
    np.testing.assert_allclose(values, np.nan_to_num(sampled.ravel(), nan=-100))
    assert "--overwrite" in run(
        "export", tmp_path / "model.nc", "--out", tmp_path / "out.msh", status=2
    )


def test_vtk_finds_each_value_in_its_place(numbered, run, tmp_path):
    rows, mesh, sampled = numbered
    run("export", tmp_path / "model.nc", "--out", tmp_path / "out.vtr")
    reader = vtkXMLRectilinearGridReader()
    reader.SetFileName(str(tmp_path / "out.vtr"))
    reader.Update()
    box = reader.GetOutput()
    values = box.GetCellData().GetArray("susceptibility" if rows.shape[1] == 1 else "magnetization")
    for place, expected in zip(mesh.cell_centers, sampled, strict=True):
        cell = box.FindCell(place, None, 0, 1e-9, reference(0), [0.0] * 3, [0.0] * 8)
        np.testing.assert_allclose(values.GetTuple(cell), expected, atol=1e-6)
    # The first row is the top of the south-west column, and its third component points down.
    first = sampled[np.argmin(np.linalg.norm(mesh.cell_centers - [1005, 2007.5, 47.5], axis=1))]
    expected = rows[0] * [1, 1, -1] * 50_000 / MU0_NT if rows.shape[1] == 3 else rows[0]
    np.testing.assert_allclose(first, expected, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        OBSERVATIONS,
        "\ufeff! From the contractor\n" + OBSERVATIONS.replace("\n", "\r\n"),
        OBSERVATIONS.replace(" ", "\t"),
        OBSERVATIONS.replace(" !! field", "").replace(".", ",").replace(" ", ";"),
    ],
)
def test_observation_files_as_people_save_them(text, tmp_path):
    (tmp_path / "a.obs").write_text(text, encoding="utf-8", newline="")
    data = jm.read_observations(tmp_path / "a.obs", layout=jm.Layout(crs=CRS), epoch=2020)
    assert (list(data.values), list(data.sigma)) == ([1.5, -7], [2, 3])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("in.msh", MESH.replace("5 30", "5"), "9 widths, and there are 8"),
        ("in.msh", MESH.replace("4*15", "4*-15"), "line 4.*no width above 0"),
        ("in.msh", MESH.replace("4*15", "9999999999*15"), "line 4"),
        ("in.msh", MESH.replace("3 4 2", "3 4"), "line 1"),
        ("in.mod", "0.1\n" * 23, "23 rows.*24 cells"),
        ("in.mod", "0.1\n" * 12 + "x\n" * 12, "line 13"),
        ("a.obs", OBSERVATIONS.replace("\n2\n", "\n3\n"), "line 3.*2 rows follow"),
        ("a.obs", OBSERVATIONS.replace("-5 1", "-5 0"), "direction for each datum"),
    ],
)
def test_damaged_files_are_named(name, text, message, tmp_path):
    files = {"in.msh": MESH, "in.mod": "0.1\n" * 24, "a.obs": OBSERVATIONS} | {name: text}
    for file, content in files.items():
        (tmp_path / file).write_text(content)
    with pytest.raises(jm.InputError, match=f"{name}.*{message}"):
        jm.read_ubc_model(tmp_path / "in.msh", tmp_path / "in.mod", inducing="60,0,50000")
        jm.read_observations(tmp_path / "a.obs", layout=jm.Layout(crs=CRS), epoch=2020)


@pytest.mark.slow
@pytest.mark.heavy
def test_from_a_survey_to_rocks_maps_and_ubc_files_and_back(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hill = Hill(1000, seed=3)
    table = hill.fly(blocks := hill.blocks(), 15, 50, 2.0)
    table.to_csv("survey.csv", index=False)
    xr.DataArray((grid := hill.grid()).pop("values"), grid, name="z").to_netcdf("dem.nc")
    flags = ("--terrain", "dem.nc", "--compact", "--target-misfit", 1.1)
    run("magnetization", "survey.csv", "--crs", CRS, "--epoch", 2020, *flags, "--out", "rocks")
    summary = json.loads((tmp_path / "rocks/summary.json").read_text())
    page = (tmp_path / "rocks/report.html").read_text()
    assert summary["converged"] and summary["crs"] == CRS and summary["depth_limit_m"] > 100
    assert all(words in page for words in ("Depth slices", "strongest bodies", "say little below"))

    places = [blocks[0].centre, blocks[0].centre + [0, 0, 500], blocks[0].centre + [9e4, 0, 0]]
    pd.DataFrame(places, columns=PLACE).to_csv("points.csv", index=False)
    assert "2 of 3" in run(
        "sample", "rocks/model.nc", "points.csv", "--out", "rock.csv", stderr=True
    )
    rock = pd.read_csv("rock.csv")["susceptibility"]
    assert rock[0] > 0.01 and rock[1:].isna().all()
    field = ("--total-field", "--epoch", 2020)
    run("predict", "rocks/model.nc", "survey.csv", *field, "--out", "field.csv")
    assert np.std(pd.read_csv("field.csv")[ANOMALY] - table[ANOMALY]) < 2.4
    run("grid", "rocks/model.nc", *field, "--out", "map.nc")
    with xr.open_dataset("map.nc") as found:
        assert 0.1 < float(found[ANOMALY].max()) / table[ANOMALY].max() < 1

    run("export", "rocks/model.nc", "--out", "rocks.msh")
    run("export", "rocks/model.nc", "--data", "survey.csv", "--out", "survey.obs")
    theirs = read_mag3d_ubc("survey.obs")
    np.testing.assert_allclose(theirs.survey.receiver_locations, table[PLACE], atol=2e-3)
    np.testing.assert_allclose(theirs.dobs, table[ANOMALY], rtol=1e-8)
    given = ("--mesh", "rocks.msh", "--reference-model", "rocks.sus", "--crs", CRS)
    run(
        "magnetization", "survey.obs", *given, *flags[:2], "--target-misfit", 1.09, "--out", "again"
    )
    first, again = (
        jm.read_model(f"{name}/model.nc").parameters[:-8] for name in ("rocks", "again")
    )
    assert relative(again, first) < 0.1


@pytest.mark.slow
@pytest.mark.heavy
def test_raglan_agrees_with_its_published_model(real):
    folder = real / "near_surface/raglan"
    published = jm.read_ubc_model(
        folder / "mesh.msh", folder / "maginv3d.sus", inducing="83,-32,6e4"
    )
    data = np.loadtxt(folder / "obs.mag", skiprows=3)
    field = jm.predict(published, folder / "obs.mag", total_field=True)[ANOMALY]
    assert np.mean(((data[:, 3] - field) / data[:, 4]) ** 2) == pytest.approx(27, rel=0.02)
    in_cells, in_columns, fit = raglan_correlations()
    assert fit.converged and not fit.is_bad and in_cells > 0.75 and in_columns > 0.9
