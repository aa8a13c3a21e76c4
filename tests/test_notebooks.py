"""Each notebook, from top to bottom, in an empty folder. Their own asserts check the results."""

from pathlib import Path

import nbformat
import pytest

import jaxmag as jm

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_notebooks_are_stored_without_outputs():
    assert len(NOTEBOOKS) == 11
    assert not any(c.outputs or c.execution_count for path in NOTEBOOKS for c in code_cells(path))


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXMAG_DATA", raising=False)
    names = {}
    for cell in code_cells(path):
        exec(compile(cell.source, f"{path.name}, cell {cell.id}", "exec"), names)
    assert "NOT converged" not in "".join(capsys.readouterr())
    # A cell's last value is shown in a notebook, but not here.
    fits = [value for value in names.values() if isinstance(value, jm.Fit | jm.SusceptibilityFit)]
    assert all(fit.converged for fit in fits)


@pytest.mark.notebook
def test_a_kernel_shows_one_progress_bar_and_updates_it(tmp_path):
    from nbclient import NotebookClient

    data = Path(__file__).parent / "formats/runs-1/globe.csv"
    code = f"import jaxmag as jm; data = jm.read_observations({str(data)!r})\n"
    code += "fit = jm.invert(jm.Harmonics(1, 4), data, progress=True)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    (bar,) = (output for output in notebook.cells[0].outputs if "data" in output)
    assert '<progress value="1.000">' in bar["data"]["text/html"]
    assert "(final)" in bar["data"]["text/html"]
