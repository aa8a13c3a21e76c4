"""The manual's shell commands and Python snippets, run in the order in which each page has them."""

import re
import shlex
from pathlib import Path

import pytest

import jaxmag as jm

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"```(sh|python)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", sorted(p.name for p in DOCS.glob("*.md") if BLOCK.search(p.read_text("utf-8")))
)
@pytest.mark.slow
def test_page_runs(page, run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed, names = "", {"__name__": "manual"}
    for language, code in BLOCK.findall((DOCS / page).read_text("utf-8")):
        if language == "python":
            exec(code, names)
            printed += "".join(capsys.readouterr())
        else:
            for line in code.replace("\\\n", "").splitlines():
                printed += run(*shlex.split(line, comments=True)[1:], stderr=True)
    fits = [value for value in names.values() if isinstance(value, jm.Fit | jm.SusceptibilityFit)]
    assert printed or fits or list(tmp_path.iterdir())
    assert "NOT converged" not in printed and "BAD" not in printed
    assert all(fit.converged and not fit.is_bad for fit in fits)


def test_a_page_that_does_not_converge_fails(run, tmp_path, monkeypatch, capsys):
    data = Path(__file__).parent / "formats/runs-1/globe.csv"
    command = f"jaxmag invert '{data}' --sources 30 --strength 1 --max-iterations 1 --out model"
    (tmp_path / "page.md").write_text(f"```sh\n{command}\n```")
    monkeypatch.setitem(globals(), "DOCS", tmp_path)
    with pytest.raises(AssertionError, match="NOT converged"):
        test_page_runs("page.md", run, tmp_path, monkeypatch, capsys)
