"""Several devices in one process, and several processes on loopback. All devices are CPUs."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmag as jm
from benchmarks.reference import monopoles as reference
from jaxmag.inversion.problem import row_sample
from tests.support import relative, scattered, small_problem

TIGHT = {"tolerance": 1e-9, "max_iterations": 400}


def two_devices():
    return jax.devices("cpu")[:2]


@pytest.mark.heavy
def test_fast_path_with_sampled_rows_on_two_devices(monkeypatch):
    basis, data, design = small_problem()
    monkeypatch.setattr(row_sample, "_FEWEST_RECORDS_TO_SAMPLE", 0)
    monkeypatch.setattr(row_sample, "_SAMPLED_RECORDS_PER_PARAMETER", 1.9)
    options = {"method": "fast", "accuracy": 1e-7, "devices": two_devices(), **TIGHT}
    fit = jm.invert(basis, data, penalty=jm.Quadratic(5.0), **options)
    theirs = reference.invert(design, data.values, data.sigma, strength=5)
    assert relative(fit.model.parameters, theirs) < 1e-6
    assert relative(fit.residuals, data.values - design @ theirs) < 1e-5
    for array in jax.tree.leaves((fit._problem.forward, fit._problem.sample)):
        assert [shard.data.size for shard in array.addressable_shards] == [array.size // 2] * 2


def test_estimated_sigmas_strength_and_diagnostics_do_not_depend_on_the_devices():
    basis, data, _ = small_problem()
    one, two = (
        jm.invert(basis, data.updated(sigma=np.nan), devices=devices)
        for devices in (None, two_devices())
    )
    assert relative(two.model.parameters, one.model.parameters) < 1e-6
    assert relative(two.data.sigma, one.data.sigma) < 1e-6
    assert relative(jm.resolution_column(two, 5), jm.resolution_column(one, 5)) < 1e-5


def test_unusable_devices_are_refused():
    basis, data, _ = small_problem()
    with pytest.raises(jm.InputError, match="distinct JAX devices"):
        jm.invert(basis, data, devices=2)
    with pytest.raises(jm.InputError, match="too few records"):
        jm.invert(basis, data.select(data.record == 0), devices=two_devices())


@pytest.mark.parametrize("name", ["data.nc", "data.csv"])
def test_shares_make_up_the_file(name, tmp_path):
    data = jm.Observations.from_columns(scattered(700), b_r=np.arange(700.0))
    jm.write_observations(tmp_path / name, data)
    for k in range(3):
        share = jm.read_observations(tmp_path / name, share=(k, 3))
        assert np.array_equal(share.values, data.values[k::3])
        assert np.allclose(share.sites.latitude, data.sites.latitude[k::3])


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path, data = tmp_path_factory.mktemp("data") / "data.nc", small_problem()[1]
    platforms = (np.arange(data.records) % 3 == 0).astype(np.int32)
    data = replace(data.updated(sigma=np.nan), platform=platforms, platform_names=("b", "a"))
    jm.write_observations(path, data)
    return path


def flags(table, out):
    model = ("--sources", 122, "--depth", 1500, "--epoch", 2020, "--strength", 5)
    # With these errors, each process reads only its own share.
    model += ("--errors", "independent")
    return ("invert", table, *model, "--tolerance", 1e-12, "--out", out)


@contextmanager
def two_processes(*arguments, second=(), slurm=False, program=("-m", "jaxmag")):
    # Gloo connects the processes at the address of the host's name.
    hosts = dict.fromkeys(("localhost", socket.gethostname()))
    if not all(socket.gethostbyname(host).startswith("127.") for host in hosts):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    address = f"127.0.0.1:{port}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": "1", "JAX_PLATFORMS": "cpu"}
    with ExitStack() as stack:
        processes = []
        for k, extra in enumerate(((), second)):
            joining = ("--coordinator", address, "--process", f"{k}/2")
            if slurm:
                joining = ("--coordinator", "slurm")
                step = {
                    "JOB_ID": 1,
                    "STEP_NODELIST": "localhost",
                    "NTASKS": 2,
                    "PROCID": k,
                    "LOCALID": k,
                }
                environment |= {f"SLURM_{name}": str(value) for name, value in step.items()}
                environment |= {
                    "JAX_COORDINATOR_PORT": str(port),
                    "JAX_COORDINATOR_BIND_ADDRESS": address,
                }
            process = subprocess.Popen(
                [sys.executable, *program, *map(str, (*arguments, *extra, *joining))],
                stderr=subprocess.PIPE,
                text=True,
                env=environment,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


@pytest.mark.slow
def test_either_process_may_die_and_the_run_resumes_to_the_one_device_model(table, run, tmp_path):
    run(*flags(table, tmp_path / "one"))
    for victim in (1, 0):
        with two_processes(*flags(table, tmp_path / "two"), "--resume") as processes:
            next(line for line in processes[0].stderr if line.startswith("Iteration"))
            processes[victim].kill()
            message = processes[1 - victim].communicate(timeout=120)[1]
        assert processes[1 - victim].returncode != 0
        assert "died or lost contact" in message and "Traceback" not in message
        assert not (tmp_path / "two/model.nc").exists()

    assert "number of processes was 2" in run(*flags(table, tmp_path / "two"), "--resume", status=2)
    with two_processes(*flags(table, tmp_path / "two"), "--resume") as processes:
        messages = [process.communicate(timeout=300)[1] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], messages
    assert "Resuming after iteration" in messages[0] and "died" not in "".join(messages)
    folders = (tmp_path / "one", tmp_path / "two")
    one, two = (jm.read_model(folder / "model.nc").parameters for folder in folders)
    assert relative(two, one) < 1e-8
    one, two = (json.loads((folder / "summary.json").read_text()) for folder in folders)
    assert (two["data"], two["rms_nt"]) == (one["data"], pytest.approx(one["rms_nt"]))
    assert "coordinator" not in (tmp_path / "two/run.toml").read_text()


@pytest.mark.slow
def test_bad_input_on_one_process_stops_both(table, run, tmp_path):
    with two_processes(*flags(table, tmp_path), second=["absent.csv"], slurm=True) as processes:
        messages = [process.communicate(timeout=120)[1] for process in processes]
    assert [process.returncode for process in processes] == [2, 2], messages
    assert all("Process 1: " in text and "absent.csv" in text for text in messages)
    assert "K/N" in run(*flags(table, tmp_path), "--process", "2/2", status=2)


@pytest.mark.slow
def test_sigterm_stops_the_processes_and_they_resume_with_one_hold_out(table, run, tmp_path):
    # The second file repeats the first, with its records on the other process.
    data = jm.read_observations(table, epoch=2020)
    jm.write_observations(again := tmp_path / "again.nc", data.select(data.record > 0))
    command = (*flags(table, tmp_path / "two"), again, "--holdout", 0.2, "--resume")
    with two_processes(*command) as processes:
        next(line for line in processes[0].stderr if line.startswith("Iteration"))
        for process in processes:
            process.terminate()
        for process in processes:
            process.communicate(timeout=60)
    assert all(process.returncode for process in processes)
    assert (tmp_path / "two/checkpoint.nc").exists() and not (tmp_path / "two/model.nc").exists()

    with two_processes(*command) as processes:
        messages = [process.communicate(timeout=300)[1] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], messages
    assert "Resuming after iteration" in messages[0]
    run(*flags(table, tmp_path / "one"), "--holdout", 0.2)
    one, two = (json.loads((tmp_path / n / "summary.json").read_text()) for n in ("one", "two"))
    assert two["data"] + sum(row["count"] for row in two["holdout"]) == data.size
    assert [row["rms_nt"] for row in two["holdout"]] == pytest.approx(
        [row["rms_nt"] for row in one["holdout"]]
    )


@pytest.fixture(scope="module")
def orbits(tmp_path_factory):
    path = tmp_path_factory.mktemp("orbits") / "orbits.nc"
    jm.simulate("wmmhr", degrees=(16, 19), days=2, errors="correlated", out=path)
    return path


def one_and_two(run, tmp_path, *command):
    """The models and summaries of a command in one process and in two."""
    run(*command, "--out", tmp_path / "one")
    with two_processes(*command, "--out", tmp_path / "two") as processes:
        messages = [process.communicate(timeout=600)[1] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], messages
    folders = (tmp_path / "one", tmp_path / "two")
    summaries = [json.loads((folder / "summary.json").read_text()) for folder in folders]
    return [jm.read_model(folder / "model.nc") for folder in folders], summaries


@pytest.mark.slow
def test_correlated_errors_and_nuisance_terms_over_two_processes(orbits, run, tmp_path):
    command = ("invert", orbits, "--sources", 600, "--external-degree", 1, "--method", "fast")
    (one, two), summaries = one_and_two(run, tmp_path, *command, "--samples", 2)
    assert [summary["errors"] for summary in summaries] == ["correlated"] * 2
    assert summaries[1]["data"] == summaries[0]["data"] and len(summaries[1]["external"]) == 3
    assert relative(two.parameters, one.parameters) < 1e-3


@pytest.mark.slow
def test_a_joint_model_over_two_processes(run, tmp_path):
    pinned = Path(__file__).parents[1] / "formats/runs-3-joint"
    files = (pinned / "orbits.csv", pinned / "anomalies.csv")
    model = ("--basis", "harmonics", "--lowest-degree", 3, "--degree", 10, "--epoch", 2010)
    (one, two), summaries = one_and_two(run, tmp_path, "invert", *files, *model)
    assert summaries[1]["converged"] and relative(two.parameters, one.parameters) < 1e-3


IN_PYTHON = """
import sys, jax, numpy as np, jaxmag as jm
file, folder, _, address, _, process = sys.argv[1:]
index = int(process[0])
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
share = jm.read_observations(file, share=(index, 2))
fit = jm.invert(jm.Harmonics(16, 19), share, devices=jax.devices(), holdout=0.2)
left = fit.data.values - fit.data.predicted(fit.model.to_gauss())
assert fit.errors is not None and np.allclose(fit.residuals, left, atol=1e-2)
assert np.isin(fit.data.values, share.values).all() and fit.data.size > 0.7 * share.size
np.save(f"{folder}/{index}.npy", fit.model.parameters)
"""


@pytest.mark.slow
def test_python_pools_the_shares_and_returns_each_its_own(orbits, tmp_path):
    with two_processes(orbits, tmp_path, program=("-c", IN_PYTHON)) as processes:
        messages = [process.communicate(timeout=600)[1] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], messages
    alone = jm.invert(jm.Harmonics(16, 19), jm.read_observations(orbits), holdout=0.2)
    for index in range(2):
        assert relative(np.load(tmp_path / f"{index}.npy"), alone.model.parameters) < 1e-3
