"""What was written against a release, or stored with it, still works.

All are from simulated data. The files of tests/formats/runs-1 were made by c5dbfe6, and those of
runs-3-survey and runs-3-joint by 33e3816. Those of runs-4 are of version 4 of their formats.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmag as jm
from tests.release.surface import surface
from tests.support import relative

HERE = Path(__file__).parent
RUNS = HERE.parent / "formats/runs-1"


@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_public_names_arguments_and_flags_remain(release):
    released, present = set(release.read_text().splitlines()), set(surface())
    assert {line for line in released - present if not line.endswith(" is required")} == set()

    def existed(line):
        return line.partition("(")[0] in released or any(
            old.startswith(" ".join(line.split()[:2]) + " ") for old in released if "(" not in old
        )

    newly_required = [line for line in present - released if line.endswith(" is required")]
    assert [line for line in newly_required if existed(line)] == []


@pytest.mark.parametrize(
    ("command", "name", "tolerance"),
    [
        ("invert", "quadratic", 1e-2),
        ("invert", "l1", 1e-3),
        ("regional", "regional", 1e-4),
        ("susceptibility", "susceptibility", 1e-4),
    ],
)
def test_a_run_toml_repeats_its_run(command, name, tolerance, run, tmp_path):
    said = run(command, "--config", RUNS / f"{name}.toml", "--out", tmp_path, stderr=True)
    then = np.loadtxt(RUNS / f"{name}-parameters.txt")
    assert "NOT converged" not in said
    assert relative(jm.read_model(tmp_path / "model.nc").parameters, then) < tolerance


def test_a_checkpoint_with_correlated_errors_resumes(run, tmp_path):
    later = RUNS.parent / "runs-3"
    shutil.copy(later / "checkpoint.nc", tmp_path)
    said = run("invert", "--config", later / "run.toml", "--out", tmp_path, "--resume", stderr=True)
    assert "Resuming after iteration" in said and "correlated along tracks" in said
    now, then = (jm.read_model(folder / "model.nc") for folder in (tmp_path, later))
    assert relative(now.parameters, then.parameters) < 1e-2
    assert then.draws.shape == now.draws.shape == (4, 300)


@pytest.mark.slow
def test_a_run_toml_with_correlated_errors_repeats_its_run_the_long_way(run, tmp_path):
    later = RUNS.parent / "runs-3"
    run("invert", "--config", later / "run.toml", "--out", tmp_path)
    now, then = (jm.read_model(folder / "model.nc") for folder in (tmp_path, later))
    assert relative(now.parameters, then.parameters) < 1e-3
    assert "shortcuts = false" in (tmp_path / "run.toml").read_text()


@pytest.mark.parametrize("checkpoint", [RUNS / "l1-checkpoint.nc", RUNS.parent / "checkpoint-2.nc"])
def test_a_checkpoint_resumes(checkpoint, run, tmp_path):
    shutil.copy(checkpoint, tmp_path / "checkpoint.nc")
    command = ("invert", "--config", RUNS / "l1.toml", "--out", tmp_path, "--resume")
    assert "strength was 0.3" in run(*command, "--strength", 1, status=2)
    assert "sources was 30" in run(*command, "--sources", 31, status=2)
    assert "Resuming after iteration" in run(*command, stderr=True)
    then = np.loadtxt(RUNS / "l1-parameters.txt")
    assert relative(jm.read_model(tmp_path / "model.nc").parameters, then) < 1e-3


COMMANDS = {"runs-3-survey": "regional", "runs-3-joint": "invert"}
UNFINISHED = [path for name in COMMANDS for path in sorted(RUNS.parent.glob(f"{name}/checkpoint*"))]


def assert_same_run(folder, pinned):
    now, then = (jm.read_model(place / "model.nc") for place in (folder, pinned))
    history = json.loads((folder / "summary.json").read_text())["history"]
    assert [entry["stage"] for entry in history] == (pinned / "stages.txt").read_text().split()
    assert relative(now.parameters, then.parameters) < 1e-3
    assert relative(now.draws - now.parameters, then.draws - then.parameters) < 0.05


@pytest.mark.parametrize("name", COMMANDS)
def test_a_survey_and_a_joint_model_repeat_stage_for_stage(name, run, tmp_path):
    pinned = RUNS.parent / name
    said = run(COMMANDS[name], "--config", pinned / "run.toml", "--out", tmp_path, stderr=True)
    assert "Warning" not in said
    assert_same_run(tmp_path, pinned)


@pytest.mark.parametrize("checkpoint", UNFINISHED, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_survey_and_a_joint_model_resume_at_any_stage(checkpoint, run, tmp_path):
    pinned = checkpoint.parent
    shutil.copy(checkpoint, tmp_path / "checkpoint.nc")
    command = (COMMANDS[pinned.name], "--config", pinned / "run.toml", "--out", tmp_path)
    assert "Resuming after iteration" in run(*command, "--resume", stderr=True)
    assert_same_run(tmp_path, pinned)


def test_an_older_checkpoint_keeps_its_defaults_without_its_run_toml(run, tmp_path):
    pinned = RUNS.parent / "runs-3-joint"
    shutil.copy(pinned / "checkpoint-before-start.nc", tmp_path / "checkpoint.nc")
    flags = ("--basis", "harmonics", "--lowest-degree", 3, "--degree", 10, "--epoch", 2010)
    flags += ("--samples", 2, "--misfit", "tukey", "--out", tmp_path, "--resume")
    run("invert", pinned / "orbits.csv", pinned / "anomalies.csv", *flags)
    assert_same_run(tmp_path, pinned)
    assert "near_surface = 60.0" in (tmp_path / "run.toml").read_text()


@pytest.mark.parametrize(("command", "name"), [("invert", "globe"), ("susceptibility", "crust")])
def test_the_files_of_version_4_resume(command, name, run, tmp_path):
    pinned = RUNS.parent / "runs-4"
    shutil.copy(pinned / f"{name}-checkpoint.nc", tmp_path / "checkpoint.nc")
    flags = ("--config", pinned / f"{name}.toml", "--out", tmp_path, "--resume")
    assert "Resuming" in run(command, *flags, stderr=True)
    then = np.loadtxt(pinned / f"{name}-parameters.txt")
    assert relative(jm.read_model(tmp_path / "model.nc").parameters, then) < 1e-3
