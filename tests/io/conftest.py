import shlex

import pandas as pd
import pytest


@pytest.fixture
def written(run, tmp_path):
    """Run a command and return the table that it writes, or with `status` its message."""

    def command(words, *more, status=0):
        out = tmp_path / "out.csv"
        said = run(
            *shlex.split(words), *more, "--out", out, "--overwrite", status=status, stderr=True
        )
        if status:
            return " ".join(said.split())
        result = pd.read_csv(out, dtype={"line": str})
        result.attrs["said"] = " ".join(said.split())
        return result

    return command


@pytest.fixture
def prepared(written, tmp_path):
    """Save a table as CSV, and prepare it with these flags."""

    def command(table, *flags, status=0):
        table.to_csv(tmp_path / "log.csv", index=False)
        return written("prepare", tmp_path / "log.csv", *flags, status=status)

    return command
