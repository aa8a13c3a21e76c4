"""Every public name is documented and typed, and the examples run."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm

ROOT = Path(__file__).parents[2]
PUBLIC = {name: getattr(jm, name) for name in jm.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


def undescribed(function, text):
    names = [n for n in inspect.signature(function).parameters if n != "self" and n[0] != "_"]
    return [name for name in names if not re.search(rf"^ +{name}: \S", text, re.MULTILINE)]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_a_function_describes_its_arguments_and_result_and_its_example_runs(
    name, tmp_path, monkeypatch
):
    function, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert undescribed(function, text) == []
    assert "Returns:" in text or inspect.signature(function).return_annotation is None

    monkeypatch.chdir(tmp_path)
    vires = mock.MagicMock()
    vires.SwarmRequest().get_between().to_file = lambda path, overwrite: Path(path).touch()
    monkeypatch.setitem(sys.modules, "viresclient", vires)
    example = doctest.DocTestParser().get_doctest(text, {"jm": jm, "np": np, "pd": pd}, name, "", 0)
    assert any(f"jm.{name}(" in step.source for step in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", [n for n, value in PUBLIC.items() if inspect.isclass(value)])
def test_a_class_describes_its_arguments_and_methods(name):
    kind = PUBLIC[name]
    assert kind.__doc__
    if issubclass(kind, Exception):
        return
    described = "Attributes:" in kind.__doc__ and name == "Progress"
    assert described or undescribed(kind, kind.__doc__) == []
    for member, value in inspect.getmembers(kind):
        if member[0] != "_" and (inspect.isroutine(value) or isinstance(value, property)):
            texts = (getattr(getattr(base, member, None), "__doc__", None) for base in kind.__mro__)
            text = next(filter(None, texts), None)
            assert text, member
            assert not callable(value) or undescribed(value, text) == [], member


SCRIPT = """
import jaxmag as jm

data, basis = jm.read_observations("data.csv"), jm.Monopoles.equal_area(100)
fit = jm.invert(basis, data, penalty=jm.SurfaceL1(0.1), misfit=jm.Tukey(4.5), method="fast")
fit.model.field(jm.Positions(latitude=[1, 2], longitude=3, radius_km=6800))
jm.invert_global(["a.csv", data], preset="lcs1", sigma=2, reference=fit.model).save("model")
jm.invert(basis, data, penalty=jm.Huber())  # wrong
jm.invert(basis, data, method="quick")  # wrong
jm.invert(basis, data, tolerence=0.1)  # wrong
jm.invert(data, data)  # wrong
jm.invert_global("data.csv", sources="many")  # wrong
jm.invert_regional("data.csv", half_angel=15)  # wrong
fit.distance.upper()  # wrong
jm.no_such_name  # wrong
"""


@pytest.mark.slow
def test_mypy_rejects_the_wrong_lines_of_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    # From another folder, mypy takes jaxmag as an installed package, which needs py.typed.
    command = [sys.executable, "-m", "mypy", "script.py"]
    found = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    wrong = {n for n, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"script.py:(\d+): error", found))) == wrong, found


def test_no_layer_switches_on_a_concrete_basis_penalty_or_misfit():
    parts = (jm.Basis, jm.Penalty, jm.Misfit)
    concrete = [
        name
        for name, value in PUBLIC.items()
        if inspect.isclass(value) and issubclass(value, parts) and value not in parts
    ]
    switch = re.compile(rf"is(instance|subclass)\([^()]*\b({'|'.join(concrete)})\b")
    folders = [ROOT / "jaxmag" / name for name in ("inversion", "solvers", "cli")]
    sources = [path for folder in folders for path in folder.rglob("*.py")]
    assert (
        len(sources) > 20
        and [path.name for path in sources if switch.search(path.read_text())] == []
    )
