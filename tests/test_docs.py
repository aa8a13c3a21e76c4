"""The manual's shell commands and Python snippets, run in the order in which each page has them."""

import re
import shlex
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"```(sh|python)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", sorted(p.name for p in DOCS.glob("*.md") if BLOCK.search(p.read_text("utf-8")))
)
def test_page_runs(page, run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed = ""
    for language, code in BLOCK.findall((DOCS / page).read_text("utf-8")):
        if language == "python":
            exec(code, {})
            printed += capsys.readouterr().out
        else:
            printed += "".join(
                run(*shlex.split(line, comments=True)[1:]) for line in code.splitlines()
            )
    assert (printed or list(tmp_path.iterdir())) and "NOT converged" not in printed
