"""Files that release 33e3816 read rightly give the same records.

That release made the stored figures: for each command, the count and each column's weighted mean.
"""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

CASES = Path(__file__).parents[1] / "io" / "cases"
RELEASED = json.loads((CASES / "records_of_33e3816.json").read_text())


@pytest.mark.parametrize("command", RELEASED, ids=lambda command: Path(command.split()[0]).name)
def test_prepare_gives_the_releases_records(run, request, tmp_path, monkeypatch, command):
    monkeypatch.chdir(CASES)
    name, *flags = shlex.split(command)
    if name.startswith("DATA/"):
        name = request.getfixturevalue("real") / name.removeprefix("DATA/")
    run("prepare", name, *flags, "--out", tmp_path / "out.nc")
    ours, theirs = xr.load_dataset(tmp_path / "out.nc", decode_times=False), dict(RELEASED[command])
    # Weights that rise from row to row make a change of order show too.
    weights = np.linspace(1, 2, theirs.pop("records"))
    assert ours.sizes["record"] == len(weights)
    means = {column: np.nanmean(weights * ours[column].values) for column in theirs}
    assert means == pytest.approx(theirs, rel=1e-11, abs=1e-7)
