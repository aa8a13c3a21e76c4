"""What every method shares before and after its solve. All data are simulated."""

import gzip
import json
import lzma
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from benchmarks.reference.surveys import EPOCH
from jaxmag.io import files
from jaxmag.spectra.power import degrees_with_signal
from jaxmag.workflows import job, regional
from tests.support import igrf, relative, scattered

FORMATS = Path(__file__).parents[1] / "formats"
RUNS, ORBITS = FORMATS / "runs-1", FORMATS / "runs-3/orbits.csv"
SURVEY = (FORMATS / "runs-3-survey/survey.csv", "--basis", "monopoles", "--epoch", EPOCH)
JOINT = (FORMATS / "runs-3-joint/orbits.csv", "--basis", "harmonics", "--lowest-degree", 3)
CRUST = ("--crust", RUNS / "top.xyz", "--crust", RUNS / "moho.xyz", "--resolution", 45)
CRUST += ("--epoch", 2020, "--degrees", "2:4")
QUICK = {"sources": 100, "strength": 5, "errors": "independent", "sigma": 2, "progress": False}


@pytest.fixture(scope="module")
def with_core_field(tmp_path_factory):
    points, path = scattered(50), tmp_path_factory.mktemp("raw") / "raw.csv"
    field = np.asarray(igrf().at(2020).field(points))
    jm.write_observations(path, jm.Observations.from_columns(points, b_r=field[:, 0], sigma=1))
    return path


@pytest.mark.parametrize(
    "command",
    [
        ("invert",),
        ("invert", "--basis", "harmonics", "--degree", 20),
        ("regional", "--basis", "monopoles"),
        ("susceptibility", "--observations", *CRUST),
    ],
)
def test_every_command_refuses_data_that_hold_the_core_field(
    command, with_core_field, run, tmp_path
):
    said = run(command[0], with_core_field, *command[1:], "--out", tmp_path / "out", status=2)
    assert "hold the core field" in said and not (tmp_path / "out").exists()


def test_the_functions_warn_of_the_core_field(with_core_field):
    data = jm.read_observations(with_core_field)
    with pytest.warns(UserWarning, match="hold the core field"):
        jm.Inversion(jm.Harmonics(1, 2), data, penalty=jm.Quadratic(1.0))
    boundaries = jm.read_boundaries(RUNS / "top.xyz", RUNS / "moho.xyz")
    crust = jm.build_crust(boundaries, igrf().at(2020), resolution=45)
    with pytest.warns(UserWarning, match="hold the core field"):
        fit = jm.invert_susceptibility(crust, data, start=0.02, degrees=(1, 4), max_iterations=1)
    assert any("hold the core field" in warning for warning in fit.warnings)


def test_records_in_two_files_count_once(tmp_path):
    table = pd.read_csv(ORBITS).drop(columns="platform", errors="ignore")
    paths, fifth = [tmp_path / "a.csv", tmp_path / "b.nc"], len(table) // 5
    table[: 3 * fifth].to_csv(paths[0], index=False)
    # Another format, and longitudes that run another way.
    later = table[2 * fifth :].assign(longitude=lambda rows: rows["longitude"] % 360)
    jm.write_observations(paths[1], jm.read_observations(later))
    whole, overlapping = (jm.invert_global(data, **QUICK) for data in (table, paths))
    assert overlapping.data.size == whole.data.size
    assert relative(overlapping.model.parameters, whole.model.parameters) < 1e-6
    assert f"{3 * fifth:,} data of b.nc repeat earlier ones" in " ".join(
        overlapping.summary()["notes"]
    )

    (tmp_path / "old.toml").write_text("format_version = 3\ndata = ['a.csv', 'b.nc']\n")
    for kept in ({"data": paths, "keep_repeats": True}, {"config": tmp_path / "old.toml"}):
        assert jm.invert_global(**kept, **QUICK).data.size == whole.data.size + 3 * fifth


class Planned(Exception):
    pass


@pytest.fixture
def method_of(monkeypatch):
    """The method that a call chooses, and its job. Nothing is solved."""

    def stop(opened, choose, devices):
        raise Planned(choose(opened), opened)

    def chosen(*data, **settings):
        with pytest.raises(Planned) as planned:
            jm.invert_regional(*data, **{"basis": "monopoles", "epoch": EPOCH} | settings)
        return planned.value.args

    monkeypatch.setattr(regional, "run_method", stop)
    return chosen


def test_what_counts_as_a_repeat(method_of):
    table = pd.read_csv(SURVEY[0])
    timed = table.assign(time=pd.date_range("2020-01-01", periods=len(table), freq="s"))

    def copies(*tables):
        return method_of(list(tables))[0].data.size / len(table)

    assert copies(table, table) == copies(pd.concat([timed, timed])) == 1
    # A sensor that stands still, a second flight, and another value at the same time and place.
    assert copies(pd.concat([table, table])) == 2
    assert copies(timed, timed.assign(time=timed["time"] + pd.Timedelta("1D"))) == 2
    assert copies(timed, timed.assign(total_field_anomaly=table["total_field_anomaly"] + 0.01)) == 2


def test_data_near_the_height_that_parts_surveys_from_satellites_get_a_note(method_of):
    table = pd.read_csv(SURVEY[0])
    opened = method_of([table, table[:7].assign(radius_km=6371.2 + 90)])[1]
    notes = [text for findings in opened._findings for text in findings.notes]
    assert any(text.startswith("7 records lie within 20 km") for text in notes)


IN_CAP = {"latitude": -24.85, "longitude": 20, "half_angle": 1}


@pytest.mark.parametrize(
    ("copies", "settings", "name"),
    [
        (1, {}, "a survey"),
        (1, {"layers": False}, "monopoles in a cap"),
        (1, {"sources": 50}, "monopoles in a cap"),
        (1, {"near_surface": 0.001}, "monopoles in a cap"),
        (1, IN_CAP, "monopoles in a cap"),
        (1, IN_CAP | {"basis": "rscha"}, "cap harmonics"),
        (1, IN_CAP | {"offsets": "line"}, "a survey"),
        (1, IN_CAP | {"thinning": 50}, "a survey"),
        (25, IN_CAP, "a survey"),
        (25, IN_CAP | {"depth": 2}, "monopoles in a cap"),
        (25, IN_CAP | {"strength": 0}, "monopoles in a cap"),
        (25, IN_CAP | {"device": "cpu"}, "a survey"),
        (25, IN_CAP | {"device": "cpu:0,1"}, "a survey"),
        (25, IN_CAP | {"precision": "float32"}, "a survey"),
    ],
)
def test_the_choice_of_basis_and_that_hardware_never_makes_it(copies, settings, name, method_of):
    table = pd.concat([pd.read_csv(SURVEY[0])] * copies)
    assert (len(table) >= 10_000) == (copies > 1)
    method, opened = method_of(table, **settings)
    warnings = [text for findings in opened._findings for text in findings.warnings]
    assert method.name == name and not warnings


@pytest.mark.parametrize(
    ("command", "idle"),
    [
        (("regional", *SURVEY), {"kmax": 5, "top": 400}),
        (("invert", *JOINT, "--degree", 8), {"surface": "sphere", "grid": "equal-area"}),
        (
            ("invert", RUNS / "globe.csv", "--sources", 30, "--misfit", "squares"),
            {"omega": 1, "threshold": 2, "holdout_by": "blocks", "near_surface": 10},
        ),
        (("susceptibility", RUNS / "field.shc", *CRUST), {"holdout": 0.1, "sigma": 2}),
    ],
)
def test_a_setting_without_effect_gets_a_warning_and_is_not_recorded(command, idle, run, tmp_path):
    flags = [part for name, value in idle.items() for part in (job.flag(name), value)]
    run(*command, *flags, "--out", tmp_path)
    warnings = json.loads((tmp_path / "summary.json").read_text())["warnings"]
    named = {text.split()[0] for text in warnings if "has no effect" in text}
    assert named == {job.flag(name) for name in idle}
    assert not set(idle) & set(tomllib.loads((tmp_path / "run.toml").read_text()))


def test_a_model_of_gauss_coefficients_is_refused_far_under_its_sphere(run, tmp_path):
    model = jm.read_model(FORMATS / "runs-3-joint/model.nc")
    crustal = jm.Model(jm.Harmonics(16, 20), np.ones(185))
    (tmp_path / "deep.csv").write_text("latitude,longitude,radius_km\n10,10,3485\n")
    jm.write_model(tmp_path / "joint.nc", model)
    jm.write_model(tmp_path / "crustal.nc", crustal)
    jm.write_shc(tmp_path / "crustal.shc", crustal.to_gauss())
    for name in ("joint.nc", "crustal.nc", "crustal.shc"):
        model, out = tmp_path / name, ("--out", tmp_path / "out.nc")
        said = run("predict", model, tmp_path / "deep.csv", *out, status=2)
        assert "2,886 km under the reference radius" in said


@pytest.mark.parametrize("suffix", ["gz", "xz", "zip"])
def test_a_file_that_unpacks_past_the_limit_is_refused_early(suffix, run, tmp_path, monkeypatch):
    """All sizes are a thousandth of the real ones."""
    for name in ("LARGEST_TEXT_BYTES", "_CHUNK_BYTES", "_TELLING_BYTES"):
        monkeypatch.setattr(files, name, getattr(files, name) // 1000)
    rows = pd.DataFrame(np.random.default_rng(0).random((90_000, 4)))
    text = rows.to_csv(index=False, header=["latitude", "longitude", "radius_km", "b_r"]).encode()
    path = tmp_path / f"huge.csv.{suffix}"
    if suffix == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("huge.csv", text)
    else:
        path.write_bytes(
            gzip.compress(text, 1) if suffix == "gz" else lzma.compress(text, preset=0)
        )
    # Only a reader that goes on to the limit meets this damage.
    packed = bytearray(path.read_bytes())
    packed[len(packed) // 3 : len(packed) // 3 + 10_000] = b"\xff" * 10_000
    path.write_bytes(packed)
    assert len(text) > 1.5 * files.LARGEST_TEXT_BYTES
    assert "the limit is 0.004 GB" in run("inspect", path, status=2)


@pytest.mark.parametrize(
    ("version", "cause"),
    [('"3"', "takes no quotes"), ("99", "needs a later jaxmag"), ("0", "a whole number from 1")],
)
def test_a_wrong_format_version_is_named(version, cause, run, tmp_path):
    (tmp_path / "run.toml").write_text(f'format_version = {version}\ndata = ["a.csv"]\n')
    assert cause in run("invert", "--config", tmp_path / "run.toml", "--out", tmp_path, status=2)


def test_only_degrees_with_signal_count_against_the_error():
    error, power = np.ones(25), np.full(25, 0.3)
    assert degrees_with_signal(power, error) is None
    # Errors along the orbits leak into the lowest degrees.
    power[1], power[16:20] = 11, 2
    assert degrees_with_signal(power, error) == (16, 19)
    power[20:] = 2
    assert degrees_with_signal(power, error) == (16, 24)


@pytest.mark.slow
def test_a_basis_that_ends_below_the_field_is_said_to_hold_no_signal():
    data = jm.simulate("wmmhr", degrees=(16, 19), days=0.5, errors="correlated")
    settings = {"errors": "correlated", "samples": 5, "progress": False}
    coarse, fine = (jm.invert_global(data, sources=n, **settings).summary() for n in (300, 600))
    assert coarse["error_passes_signal_at"] is None and "no signal" in " ".join(coarse["notes"])
    assert fine["error_passes_signal_at"] == 20 and fine["degrees_with_signal"][0] in (15, 16)
