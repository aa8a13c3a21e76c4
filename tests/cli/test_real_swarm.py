import io

import pandas as pd
import pytest


@pytest.mark.heavy
@pytest.mark.slow
def test_real_swarm_data_correlate_with_lcs1(real, run, tmp_path):
    run("invert", real / "satellite/swarm_2018_residuals.csv", "--sources", 4000, "--out", tmp_path)
    spectrum = run(
        "spectrum",
        tmp_path / "model.shc",
        "--compare",
        real / "models/LCS-1.shc",
        "--degrees",
        "16:30",
    )
    assert pd.read_csv(io.StringIO(spectrum))["correlation"].mean() >= 0.75
