"""Each notebook, from top to bottom, in an empty folder. Their own asserts check the results."""

from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_notebooks_are_stored_without_outputs():
    assert len(NOTEBOOKS) == 8
    assert not any(c.outputs or c.execution_count for path in NOTEBOOKS for c in code_cells(path))


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXMAG_DATA", raising=False)
    names = {}
    for cell in code_cells(path):
        exec(compile(cell.source, f"{path.name}, cell {cell.id}", "exec"), names)
    assert "NOT converged" not in capsys.readouterr().out
