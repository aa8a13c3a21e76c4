"""Nothing of the Earth reaches another planet's run. The data are simulated."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from tests.support import random_gauss

MOON = ("--reference-radius", 1737.4)


@pytest.fixture
def moon(tmp_path):
    """A coefficient file that names no radius."""
    model = jm.GaussCoefficients(300 * random_gauss(6).coefficients)
    jm.write_shc(tmp_path / "moon.shc", model)
    lines = (tmp_path / "moon.shc").read_text().splitlines()
    (tmp_path / "moon.shc").write_text("\n".join(line for line in lines if "radius" not in line))
    return tmp_path / "moon.shc"


@pytest.mark.parametrize("preset", ["champ", "lcs1"])
def test_simulation_uses_no_core_field_of_the_earth(preset, moon, run, tmp_path):
    options = ("--preset", preset, "--fraction", 0.001, "--out", tmp_path / "data.csv")
    run("simulate", moon, *MOON, *options)
    table = pd.read_csv(tmp_path / "data.csv")
    assert not {"qd_latitude", "total_field_anomaly"} & set(table)
    assert table["radius_km"].between(1900, 2300).all() and table["b_r"].notna().all()


def test_the_reference_takes_the_planets_radius_and_keeps_its_low_degrees(moon, run, tmp_path):
    run("simulate", moon, *MOON, "--fraction", 0.01, "--out", tmp_path / "data.csv")
    command = ("invert", tmp_path / "data.csv", *MOON, "--sources", 122, "--out", tmp_path / "out")
    run(*command, "--reference", moon)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert min(summary["degree_correlation"][str(n)] for n in range(1, 7)) > 0.99
    assert "not of one planet" in run(*command, "--reference", "wmmhr", "--overwrite", status=2)


def test_classes_ignore_the_earths_sun_and_magnetic_latitudes(random):
    points = jm.Cap(latitude=90, longitude=0, half_angle=90).spiral(2000, 3800.0)
    table = pd.DataFrame({**vars(points), "b_r": random.normal(size=2000)})
    timed = table.assign(mjd2000=random.uniform(0, 1000, 2000))
    basis, penalty = jm.Harmonics(1, 3, body=jm.Body.sphere(3393.5)), jm.Quadratic(1.0)
    plain, other = (
        jm.invert(basis, jm.read_observations(t), penalty=penalty) for t in (table, timed)
    )
    assert set(jm.misfit_table(other)["light"]) == {"unknown"}
    assert np.isnan(other.data.qd_latitude).all()
    assert other.data.sigma == pytest.approx(plain.data.sigma, rel=0.01)
