"""OMNI's layouts, the merging field, and a preset run from files as they are published."""

import sys
import types

import numpy as np
import pandas as pd
import pytest
from cdflib.cdfwrite import CDF

import jaxmag as jm
from benchmarks.swarm_files import write_cdf, write_level_1b
from jaxmag.io.omni import read_solar_wind
from jaxmag.observations.simulated import orbits
from tests.support import RADIUS, igrf

DAY = 5600
HOURS = pd.date_range("2015-05-01", periods=72, freq="h")
# Quiet and northward, but for a southward morning. The first hour is a gap.
WIND = pd.DataFrame(
    {"by": 1.0, "bz": np.where((HOURS.day == 2) & (HOURS.hour < 6), -6.0, 3.0), "v": 400.0}, HOURS
)
WIND.iloc[0] = [999.9, 999.9, 9999.0]
SOUTHWARD = 0.33e-3 * 400 ** (4 / 3) * 37 ** (1 / 3) * np.sin(np.arctan2(1, -6) / 2) ** (8 / 3)


def rows(form):
    return "".join(time.strftime(form).format(**row) + "\n" for time, row in WIND.iterrows())


LISTINGS = {
    "OMNIWeb": "<pre>Selected parameters:\n 1 BY, nT (GSM)\n 2 E elecrtic field\n 3 BZ, nT (GSM)\n"
    " 4 SW Plasma Speed, km/s\n\nYEAR DOY HR 1 2 3 4\n"
    + rows("%Y %j %H {by} 9.0 {bz} {v}")
    + "</pre>\n",
    "archive": rows("%Y %j %H" + " 7" * 12 + " {by} {bz}" + " 7" * 7 + " {v}" + " 7" * 30),
    "minutes": rows("%Y %j %H %M" + " 7" * 13 + " {by} {bz} 7 7 {v}" + " 7" * 24),
    "CDAWeb": "# OMNI\nTIME_AT_CENTER_OF_HOUR 1AU_IP_BY,_GSM 1AU_IP_BZ,_GSM 1AU_IP_PLASMA_SPEED\n"
    "dd-mm-yyyy hh:mm:ss.ms nT nT Km/s\n" + rows("%d-%m-%Y %H:30:00.000 {by} {bz} {v}") + "# end\n",
    "VirES": "Timestamp,IMF_BY_GSM,IMF_BZ_GSM,IMF_V\n" + rows("%Y-%m-%dT%H:%M:%SZ,{by},{bz},{v}"),
    "described": rows("%Y %j %H {by} {bz} {v}"),
}
FORMAT = """ FORMAT OF THE SUBSETTED FILE

    ITEMS                      FORMAT

 1 YEAR                          I4
 2 DOY                           I4
 3 Hour                          I3
 4 BY, nT (GSM)                  F6.1
 5 BZ, nT (GSM)                  F6.1
 6 SW Plasma Speed, km/s         F6.0
"""


@pytest.mark.parametrize("name", LISTINGS)
def test_every_layout_gives_the_mean_over_two_hours(tmp_path, name):
    (tmp_path / "omni.lst").write_text(LISTINGS[name])
    if name == "described":
        (tmp_path / "omni.fmt").write_text(FORMAT)
    wind, times = (
        read_solar_wind(tmp_path / "omni.lst"),
        DAY + np.array([-23.9, 0.1, 3.1, 9.1]) / 24,
    )
    assert wind["imf_bz"].at(times) == pytest.approx([np.nan, -6, -6, 3], nan_ok=True)
    # Six minutes into the southward morning, they are a twentieth of the two hours before.
    expected = [np.nan, SOUTHWARD / 20, SOUTHWARD, 0]
    assert wind["merging_field"].at(times) == pytest.approx(expected, abs=0.02, nan_ok=True)


def test_omni_s_electric_field_is_not_taken(tmp_path):
    (tmp_path / "e.csv").write_text("time,E,IMF_V\n" + rows("%Y-%m-%dT%H:%M,0.1,{v}"))
    with pytest.raises(jm.InputError, match="electric field is not that"):
        read_solar_wind(tmp_path / "e.csv")


def test_lcs1_preset_runs_from_published_layouts(run, tmp_path):
    days = DAY + np.arange(0, 43_200, 15) / 86_400
    for name, orbit in (("A", orbits.SWARM_A), ("C", orbits.SWARM_C)):
        points = orbit.positions(days, RADIUS)
        path = tmp_path / f"SW_OPER_MAG{name}_LR_1B_20150502_MDR_MAG_LR.cdf"
        write_level_1b(path, days, points, igrf().field(points, mjd2000=days))
    (tmp_path / "omni2_2015.dat").write_text(LISTINGS["archive"])
    table = "".join(f"15050{day}  1+ 2o 2+ 1o  1- 2- 3o 2-   14-      7 0.3\n" for day in (1, 2, 3))
    (tmp_path / "kp1505.tab").write_text(table + "1505   Mean     7 0.3\n1505 Q  Q1-Q5  1  2  3\n")
    hours = DAY + (np.arange(-24, 48) + 0.5) / 24
    np.savetxt(
        tmp_path / "RC.dat", np.c_[hours, np.zeros((72, 3))], "%.5f %.3f %.3f %.3f D", header="RC"
    )
    run(
        "prepare", *tmp_path.glob("*.cdf"), "--preset", "lcs1", "--kp", tmp_path / "kp1505.tab",
        "--rc", tmp_path / "RC.dat", "--solar-wind", tmp_path / "omni2_2015.dat",
        "--out", tmp_path / "out.nc",
    )  # fmt: skip
    data = jm.read_observations(tmp_path / "out.nc")
    hour, is_polar = 24 * (data.mjd2000 - DAY), np.abs(data.qd_latitude) > 55
    # The wind turns at 6 h, and its mean has fallen to a quarter, or 0.8 mV/m, 1.5 h later.
    assert hour[~is_polar].min() < 1 and 7.5 <= hour[is_polar].min() < 8.1
    assert set(data.platform_names) == {"A", "C", "A-C"} and np.abs(data.values).max() < 1e-3


def test_champ_from_gfz_is_screened_and_keeps_its_scalar(tmp_path):
    days = 3000 + np.arange(4.0)
    points = orbits.CHAMP.positions(days, RADIUS)
    field, double = igrf().field(points, mjd2000=days), CDF.CDF_DOUBLE
    variables = {
        "EPOCH": (CDF.CDF_EPOCH, 63_113_904e6 + days * 86_400e3),
        "GEO_LAT": (double, points.latitude),
        "GEO_LON": (double, points.longitude),
        "GEO_ALT": (double, points.radius_km - 6378.2),
        "NEC_VEC": (double, field[:, [1, 2, 0]] * [-1, 1, -1]),
        "FGM_SCAL": (double, np.linalg.norm(field, axis=1) + 4),
        "FGM_FLAGS": (CDF.CDF_UINT1, np.uint8([[4, 32], [32, 0], [0, 2], [0, 0]])),
        "ASC_STAT": (CDF.CDF_UINT4, np.uint32([17, 7, 6, 0])),
    }
    write_cdf(tmp_path / "CH-ME-3-MAG.cdf", variables, {"GEO_ALT": {"REFRADIUS": "6378.2 km"}})
    jm.prepare(tmp_path / "CH-ME-3-MAG.cdf", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["total_field_anomaly"].tolist() == pytest.approx([4, 4])
    assert table["b_r"].tolist() == pytest.approx([0, np.nan], abs=1e-6, nan_ok=True)


def test_a_long_download_comes_in_pieces_and_goes_on(tmp_path, monkeypatch):
    asked, fetched = {}, []

    class SwarmRequest:
        def set_collection(self, name):
            pass

        def set_products(self, **products):
            asked.update(products)

        def get_between(self, start, end, filetype):
            if len(fetched) == 3 and not asked.get("has_failed"):
                asked["has_failed"] = True
                raise ConnectionError
            fetched.append((end - start).total_seconds())
            days = np.arange(
                *((pd.Timestamp(t) - pd.Timestamp("2000")).days for t in (start, end)), dtype=float
            )
            points = orbits.SWARM_A.positions(days, RADIUS)

            def to_file(path, overwrite):
                write_level_1b(path, days, points, igrf().field(points, mjd2000=days) + 1)

            return types.SimpleNamespace(to_file=to_file)

    monkeypatch.setitem(
        sys.modules, "viresclient", types.SimpleNamespace(SwarmRequest=SwarmRequest)
    )
    request = (tmp_path / "long.cdf", "A", "2015-01-01", "2015-03-07")
    with pytest.raises(ConnectionError):
        jm.download_swarm(*request)
    jm.download_swarm(*request)
    assert len(fetched) == 7 and max(fetched) < 4_320_000
    assert {"IMF_BY_GSM", "IMF_BZ_GSM", "IMF_V"} <= set(asked["auxiliaries"])
    assert [path.name for path in tmp_path.iterdir()] == ["long.cdf"]
    jm.prepare(tmp_path / "long.cdf", tmp_path / "out.nc")
    data = jm.read_observations(tmp_path / "out.nc")
    assert data.mjd2000.tolist() == list(range(5479, 5544))
    assert data.values[data.component < 3] == pytest.approx(1)
