import numpy as np
import pytest

import jaxmag as jm
from jaxmag.geometry.sun import solar_elevation
from jaxmag.observations.polar_gap import polar_gap_data
from jaxmag.observations.tabulation import to_frame
from tests.support import RADIUS, igrf, random_gauss, scattered


def test_champ_preset():
    truth = random_gauss(10)
    data = jm.simulate(truth, core=igrf(), fraction=0.01, seed=3)
    points, scaled = data.positions, (data.values - data.predicted(truth)) / data.sigma
    assert (data.records, data.size) == (4120, 12_360)
    assert (
        87 < np.abs(points.latitude).max() <= 87.3
        and solar_elevation(points, data.mjd2000).max() <= -10
    )
    height = points.radius_km - RADIUS
    assert 255 < height[-100:].mean() < 290 < 315 < height[:100].mean() < 335
    assert set(data.sigma[np.abs(data.qd_latitude[data.record]) > 55]) == {8, 18}
    # Student's t with 4 degrees of freedom.
    assert np.median(np.abs(scaled)) == pytest.approx(0.741, rel=0.05)
    assert np.mean(np.abs(scaled) > 4.604) == pytest.approx(0.01, rel=0.3)


def test_lcs1_preset():
    truth = random_gauss(10)
    data = jm.simulate(truth, core=igrf(), preset="lcs1", fraction=0.0003, noise=0)
    assert data.size == pytest.approx(0.0003 * 8_708_984, rel=0.01)
    table = to_frame(data)
    assert table.dropna(subset="b_r")["qd_latitude"].abs().max() <= 55
    pair = table[table["platform"] == "simulated Swarm A-C"]
    assert np.allclose((pair["longitude_2"] - pair["longitude"]) % 360, 1.4)
    apart = np.linalg.norm(np.subtract(*np.split(data.sites.cartesian(), 2)), axis=1)
    assert np.median(apart[table["platform"] == "simulated CHAMP"]) == pytest.approx(115, abs=2)
    core, crust = (
        igrf().field(data.sites, mjd2000=np.tile(data.mjd2000, 2)),
        np.asarray(truth.field(data.sites)),
    )
    anomaly = np.linalg.norm(core + crust, axis=1) - np.linalg.norm(core, axis=1)
    assert table["total_field_anomaly"].to_numpy() == pytest.approx(
        np.subtract(*np.split(anomaly, 2)), abs=1e-3
    )


def test_polar_gap_data_are_kothers():
    data = polar_gap_data(random_gauss(20))
    colatitude = 90 - np.abs(data.sites.latitude)
    assert (data.size, colatitude.min(), colatitude.max()) == (12_257, 0.5, 4) and abs(
        np.sign(data.sites.latitude).sum()
    ) == 1
    assert data.values[:3] == pytest.approx(
        random_gauss(20).band(16, 20).field(data.sites[:3])[:, 0]
    )


def test_quasi_dipole_latitude_of_an_axial_dipole():
    points = scattered(200, (300, 800))[2:]
    apex = points.radius_km / np.cos(np.radians(points.latitude)) ** 2 - 6378.137
    height = points.radius_km - jm.WGS84.surface_radius_km(points.latitude)
    exact = np.sign(points.latitude) * np.degrees(
        np.arccos(np.sqrt((6371.009 + height) / (6371.009 + apex)))
    )
    assert jm.quasi_dipole_latitude(
        jm.GaussCoefficients.from_vector([-3e4, 0, 0]), points
    ) == pytest.approx(exact, abs=0.05)


def test_the_table_for_large_sets_matches_tracing():
    points, core = scattered(6000), igrf().at(2015)
    assert jm.quasi_dipole_latitude(core, points)[:1000] == pytest.approx(
        jm.quasi_dipole_latitude(core, points[:1000]), abs=0.1
    )


def test_quasi_dipole_latitude_against_the_reference_table(real):
    import pandas as pd

    table = pd.read_csv(real / "reference/QuasiDipoleTestData.tsv", sep="\t").query("Radius < 7400")
    points = jm.Positions(
        latitude=table["Latitude"], longitude=table["Longitude"], radius_km=table["Radius"]
    )
    assert jm.quasi_dipole_latitude(igrf(), points, mjd2000=table["MJD2000"]) == pytest.approx(
        table["QDLatitude"].to_numpy(), abs=0.3
    )
