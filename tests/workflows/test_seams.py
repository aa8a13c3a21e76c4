"""A method from outside the package: its own forward model and stage, and nothing else."""

import ast
import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from jaxmag.inversion.limits import Limits
from jaxmag.inversion.plan import Plan
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.record import Findings
from jaxmag.inversion.stages.stage import Stage
from jaxmag.inversion.stages.step import Next
from jaxmag.solvers.linear.extra_terms import WithTerms
from jaxmag.solvers.linear.preconditioners import Jacobi
from jaxmag.solvers.operators import Chain, Matrix, Scaled
from jaxmag.workflows.execute import RunOptions, execute
from jaxmag.workflows.output.of_fields import of_globe
from tests.support import relative, scattered

PACKAGE = Path(jm.__file__).parent
BASIS, STRENGTH, DRIFT, SPIKES = jm.Harmonics(1, 4), 0.01, 3.0, [5, 50, 123, 222, 301]


def gain(data):
    return 1 + 0.5 * np.sin(np.radians(data.positions.latitude))


def drift_pattern(data):
    return data.mjd2000[:, None] - 0.5


@dataclass(frozen=True)
class DriftingSensor(ForwardModel):
    """Its gain depends on latitude, and it drifts with time at an unknown rate."""

    usual_method = "direct"

    @property
    def size(self):
        return self.basis.size + 1

    def operator(self, data, method, accuracy):
        field = Chain(super().operator(data, method, accuracy), Scaled(gain(data)))
        return WithTerms(field, Matrix(drift_pattern(data)), 1)

    def preconditioner(self, weighted):
        return Jacobi(np.full(self.size, weighted.weights.sum()))


@dataclass
class Despiking(Stage):
    """Drops the data that a rough model misses by far."""

    closed: list = field(default_factory=list)
    name = "despiking"

    def pose(self, run):
        if (is_spike := run.progress.stage_state.get("is_spike")) is not None:
            run.problem = replace(run.problem, area=run.placement.rows(1.0 - is_spike))

    def close(self, run, step):
        self.closed.append(len(run.progress.history))
        is_spike = np.abs(run.residuals()) > 100
        run.update(stage_state=run.progress.stage_state | {"is_spike": is_spike})
        self.pose(run)
        return Next.ON


def planner_with(*stages):
    def describe(fit):
        rate = float(fit.progress.parameters[-1])
        return Findings(
            notes=[f"The sensor drifts by {rate:.0f} nT a day."], summary={"rate": rate}
        )

    return lambda data: Plan(
        forward_model=DriftingSensor(BASIS),
        data=data,
        misfit=jm.Squares(),
        penalty=jm.Quadratic(STRENGTH),
        errors="independent",
        extra_stages=stages,
        describe=describe,
        results=of_globe,
    )


def matrix_of(data):
    upward = np.tile([1.0, 0, 0], (data.size, 1))
    field = gain(data)[:, None] * np.asarray(BASIS.design(data.sites, upward))
    return np.hstack([field, drift_pattern(data)])


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    data = jm.Observations.from_columns(
        scattered(400),
        b_r=0.0,
        sigma=0.1,
        mjd2000=np.linspace(0, 1, 400),
        line=np.arange(400) // 20,
    )
    values = matrix_of(data) @ np.append(random.normal(size=BASIS.size), DRIFT)
    values[SPIKES] += 300
    return data.updated(values=values + 0.1 * random.normal(size=400))


OPTIONS = RunOptions(holdout=0.2, samples=2, limits=Limits(tolerance=1e-8))


def test_it_gets_a_hold_out_draws_and_a_report(data, tmp_path):
    fit = execute(planner_with(Despiking()), data, OPTIONS)

    is_fitted = np.isin(data.mjd2000, fit.data.mjd2000)
    is_used = is_fitted & ~np.isin(np.arange(400), SPIKES)
    matrix, values = matrix_of(data), data.values
    normal = 100 * matrix[is_used].T @ matrix[is_used] + STRENGTH * np.eye(BASIS.size + 1)
    best = np.linalg.solve(normal, 100 * matrix[is_used].T @ values[is_used])
    assert fit.converged and relative(fit.model.parameters, best[:-1]) < 1e-7
    assert fit.model.draws.shape == (2, BASIS.size)

    fit.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    missed = np.sqrt(np.mean((values - matrix @ best)[~is_fitted] ** 2))
    assert summary["holdout"][0]["count"] == 80 and summary["holdout_by"] == "lines"
    assert summary["holdout"][0]["rms_nt"] == pytest.approx(missed)
    assert summary["rate"] == pytest.approx(best[-1])
    page = (tmp_path / "report.html").read_text()
    assert "drifts by 3 nT a day" in page and "Left out by lines" in page and "<img" in page


def interrupted(planner, data, checkpoint, is_time):
    def stop(progress):
        if is_time(progress):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        execute(planner, data, replace(OPTIONS, checkpoint=checkpoint, on_iteration=stop))
    return json.loads(xr.load_dataset(checkpoint).attrs["progress"])["stage"]


@pytest.mark.parametrize(("finished", "name"), [(0, "despiking"), (1, "final")])
def test_it_resumes_within_its_stage_and_after_it(data, tmp_path, finished, name):
    whole, path = execute(planner_with(Despiking()), data, OPTIONS), tmp_path / "checkpoint.nc"
    assert name == interrupted(planner_with(Despiking()), data, path, lambda p: p.stage == finished)
    stage = Despiking()
    resumed = execute(planner_with(stage), data, replace(OPTIONS, resume=path))
    assert len(stage.closed) == 1 - finished
    assert relative(resumed.model.parameters, whole.model.parameters) < 1e-7
    assert [e["stage"] for e in resumed.history] == [e["stage"] for e in whole.history]


def test_a_checkpoint_survives_stages_that_come_and_go(data, tmp_path):
    class Added(Stage):
        name = "added"

    path, later = tmp_path / "checkpoint.nc", replace(OPTIONS, resume=tmp_path / "checkpoint.nc")
    interrupted(planner_with(Despiking()), data, path, lambda progress: True)
    with_more = execute(planner_with(Added(), Despiking()), data, later)
    assert list(dict.fromkeys(e["stage"] for e in with_more.history)) == ["despiking", "final"]
    assert with_more.progress.stage_state["is_spike"].any()
    with_fewer = execute(planner_with(), data, later)
    assert with_fewer.converged and with_fewer.history[1]["stage"] == "final"


SHARED_RUN = [
    *(PACKAGE / "workflows" / name for name in ("execute.py", "job.py", "checkpoints.py")),
    *(PACKAGE / "workflows/output" / name for name in ("folder.py", "presenter.py", "results.py")),
    *(PACKAGE / "inversion" / f"{name}.py" for name in ("plan", "run", "state", "solve")),
    *(PACKAGE / "inversion" / f"{name}.py" for name in ("holdout", "identity", "progress")),
    *(path for name in ("problem", "stages") for path in PACKAGE.glob(f"inversion/{name}/*.py")),
    *(PACKAGE / "solvers" / f"{name}.py" for name in ("problem", "irls", "newton", "draws")),
]


@pytest.mark.parametrize("path", SHARED_RUN, ids=lambda path: path.stem)
def test_the_shared_run_knows_no_method_solver_or_stage_by_name(path):
    tree = ast.parse(path.read_text())
    of_one_method = r"survey|joint|susceptibility|layers|caps\.|monopoles|data_space|scattered"
    imported = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert [name for name in imported if re.search(of_one_method, name)] == []
    stages = {"sigma", "thresholds", "prior", "strength", "final", "correlated"}
    compared = {
        part.value
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        for side in (node.left, *node.comparators)
        for part in getattr(side, "elts", [side])
        if isinstance(part, ast.Constant)
    }
    assert not compared & stages


def test_no_folder_has_more_than_24_files():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    sizes = {folder.name: sum(p.is_file() for p in folder.iterdir()) for folder in folders}
    assert len(sizes) > 20 and {name: size for name, size in sizes.items() if size > 24} == {}
