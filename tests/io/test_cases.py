"""Small inputs in the layouts of real files. The fields are ChaosMagPy's and pyshtools's."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm

CASES = Path(__file__).parent / "cases"
VECTOR, SCALAR = ["b_r", "b_theta", "b_phi"], "total_field_anomaly"
GEOSOFT = "--frame geodetic --epoch 2012.4 --columns height_m=GPSALT,total_field=MAGCOR"
NAMED = "--frame geodetic --columns height_m=GPSALT,total_field=TMI"
MOON = "longitude,latitude,height_km,east,north"


@pytest.fixture
def table(run, tmp_path, monkeypatch):
    """The table that a command writes, or with `status` its message."""
    monkeypatch.chdir(CASES)

    def written(command, status=0):
        said = run(
            *shlex.split(command),
            "--out",
            tmp_path / "out.csv",
            "--overwrite",
            status=status,
            stderr=True,
        )
        if status:
            return said
        result = pd.read_csv(tmp_path / "out.csv", dtype={"line": str})
        result.attrs["said"] = said
        return result

    return written


@pytest.mark.parametrize(
    ("name", "b_r"), [("pyshtools_mars", 3.8419), ("mars_bare_radius", 3.8273)]
)
def test_radii_in_headers(table, name, b_r):
    assert table(f"predict {name}.sh mars_point.csv")["b_r"][0] == pytest.approx(b_r, abs=1e-4)


def test_a_model_that_names_no_radius(table, tmp_path):
    path = tmp_path / "bare.txt"
    path.write_text((CASES / "pyshtools_mars.sh").read_text().partition("\n")[2])
    assert "6371.2 km" in table(f"predict {path} mars_point.csv", status=2)
    assert table(f"predict {path} mars_point.csv --body mars")["b_r"][0] == pytest.approx(
        3.8419, abs=1e-4
    )
    assert table("predict mars_bare_radius.sh mars_point.csv --body mars")["b_r"][
        0
    ] == pytest.approx(3.8273, abs=1e-4)
    assert table("predict igrf mars_point.csv --epoch 2020")["b_r"][0] > 1e5


@pytest.mark.parametrize("columns", [None, f"{MOON},b_r,-", "east=Be,north=Bn"])
def test_east_north_and_radial(columns):
    layout = jm.Layout(columns=columns, reference_radius_km=1737.4)
    data = jm.read_observations(CASES / "moon_be_bn_br_bt.txt", layout=layout)
    assert data.values[:3].tolist() == [12, -4, 3] and data.size == 9


@pytest.mark.parametrize("planet", ["--reference-radius 1737.4", "--body moon"])
def test_prepare_on_another_planet(table, planet):
    result = table(
        "prepare moon_be_bn_br_bt.txt --frame geocentric --core none "
        f"--columns {MOON},down,- {planet}"
    )
    assert result["radius_km"].tolist() == pytest.approx([1767.4] * 3)


def test_subtracting_corrects_scalars_too(table):
    result = table("prepare residuals_external.csv --subtract B_NEC_MMA")
    assert result.loc[0, VECTOR].tolist() == [1, 1, 1]
    main = np.array([23432.07, 2929.12, 7001.07])
    assert result[SCALAR][0] == pytest.approx(
        -20 - main @ [-20, 0, -2] / np.linalg.norm(main), abs=0.02
    )


def test_the_released_chaos_file(table, real, tmp_path):
    import chaosmagpy

    path = real / "models/CHAOS-7.mat"
    chaos, plain = chaosmagpy.load_CHAOS_matfile(path), table("prepare residuals_external.csv")
    days = 5844 + np.array([1680, 1690]) / 86_400
    place = (days, plain["radius_km"], 90 - plain["latitude"], plain["longitude"])
    with pytest.warns(UserWarning, match="built-in"):
        external = np.transpose(chaos(*place, source_list=["gsm", "sm"]))
    result = table(f"prepare residuals_external.csv --external {path}")
    assert (plain[VECTOR] - result[VECTOR]).to_numpy() == pytest.approx(external, abs=1e-6)
    core = np.transpose(chaos.synth_values_tdep(*place))
    along = np.sum(external * core, axis=1) / np.linalg.norm(core, axis=1)
    assert (plain[SCALAR] - result[SCALAR]).tolist() == pytest.approx(along, abs=0.05)

    points = jm.Positions(
        **{n: plain[n].to_numpy() for n in ("latitude", "longitude", "radius_km")}
    )
    assert jm.read_model(path).field(points, mjd2000=days) == pytest.approx(core, abs=1e-6)
    assert table(f"prepare year_month_day.csv --frame geodetic --core {path}", status=2).count(
        "span"
    )

    hours = 5843 + (np.arange(72) + 0.5) / 24
    np.savetxt(
        tmp_path / "rc.dat",
        np.c_[hours, 0 * hours, 0 * hours - 70, 0 * hours - 30],
        "%f %g %g %g D",
    )
    ring = np.add(
        chaos.synth_values_sm(*place, rc_e=-70.0, rc_i=-30.0),
        chaos.synth_values_gsm(*place, source="all"),
    )
    result = table(f"prepare residuals_external.csv --external {path} --rc {tmp_path / 'rc.dat'}")
    assert (plain[VECTOR] - result[VECTOR]).to_numpy() == pytest.approx(ring.T, abs=1e-6)
    assert "does not cover 2020-05-20" in table(f"prepare iaga2002.min --external {path}", status=2)


@pytest.mark.parametrize(
    ("command", "anomaly", "times"),
    [
        ("seconds_of_day.csv --epoch 2009.92", 307.5, None),
        ("year_month_day.csv --frame geodetic", 64.2, ["1982-12-20T10:30", "1982-12-20T22:30"]),
        (
            "hhmm_silent.tsv --frame geodetic --columns total_field=MAG_TOT", None,
            ["1979-05-20T00:10", "1979-05-20T00:15", "1979-05-20T10:30"],
        ),
        (
            "hhmm_refused.tsv --frame geodetic --columns total_field=MAG_TOT", None,
            ["1979-05-20T00:34", "1979-05-20T01:15"],
        ),
        ("marine.m77t", None, ["1979-05-20T00:34", "1979-05-20T11:30"]),
        (f"utm_xy_equator.csv {NAMED} --epoch 2015", 120.7, None),
        ("utm_xy_equator.csv --epoch 2015", 120.7, None),
        ("utm_xy_equator.csv --epoch 2015 --columns easting=X,northing=Y --crs EPSG:32630",
         120.7, None),
    ],
)  # fmt: skip
def test_times_and_scalars(table, command, anomaly, times):
    result = table(f"prepare {command}")
    assert "b_r" not in result
    assert anomaly is None or result[SCALAR][0] == pytest.approx(anomaly, abs=0.1)
    assert times is None or result["time"].str[:16].tolist() == times


def test_dummies_are_refused_until_they_are_named(table):
    assert "--missing -9999.99 --missing 99999.9" in table("prepare dummy_9999.csv", status=2)
    result = table("prepare dummy_9999.csv --missing -9999.99 --missing 99999.9")
    assert len(result) == 3 and result[SCALAR].abs().max() < 300


def test_a_legacy_code_page_gets_a_notice(table, tmp_path):
    assert "not UTF-8" in table("prepare label_cp1251.csv").attrs["said"]
    assert "not UTF-8" in (tmp_path / "out.csv.assumptions.txt").read_text()


def test_geosoft(table):
    lines, plain = (table(f"prepare geosoft_{name}.xyz {GEOSOFT}") for name in ("lines", "dummy"))
    assert lines["line"].tolist() == ["10", "10", "900", "900"]
    pd.testing.assert_frame_equal(
        lines.drop(columns=["line", "platform"]), plain.drop(columns="platform")
    )
    assert table("prepare geosoft_lines.xyz")["time"][0].startswith("2012-05-18")


def test_surveys_of_other_layouts(table):
    south = table(f"prepare utm_xy_south.csv {NAMED} --epoch 2012")
    assert len(south) == 2 and "b_r" not in south
    sea = table("prepare marine.m77t")
    assert sea["radius_km"].tolist() == pytest.approx(
        jm.WGS84.surface_radius_km(sea["latitude"].to_numpy())
    )
    assert "--height" in table("prepare no_height.txt --core none", status=2)
    assert table("prepare no_height.txt --body moon --height 30km")["radius_km"][
        0
    ] == pytest.approx(1767.4)
    magsat = table(
        "prepare magsat_fixed_width.txt --epoch 1980 "
        "--columns=-,latitude,longitude,radius_km,north,east,down,-"
    )
    assert (
        magsat["longitude"].tolist() == [-111.4, 91.8, 77.8]
        and magsat[VECTOR].abs().max(axis=None) < 300
    )


def test_an_observatory(table):
    import datetime

    import ppigrf

    result = table("prepare iaga2002.min")
    east, north, up = np.ravel(ppigrf.igrf(255, 40, 1.6, datetime.datetime(2020, 5, 20, 16, 15)))
    assert len(result) == 2 and result["platform"][0] == "TST"
    assert result["b_phi"][0] == pytest.approx(2950 - east, abs=0.1)
    assert result[SCALAR][0] == pytest.approx(51767 - np.linalg.norm([east, north, up]), abs=0.1)
    assert np.hypot(*result.loc[0, VECTOR[:2]]) == pytest.approx(
        np.hypot(20600 - north, 47400 + up), abs=0.1
    )


def test_residuals_of_vires(table):
    assert table("prepare vires_residuals.csv").loc[0, [*VECTOR, SCALAR]].tolist() == [
        3,
        21,
        1,
        -20,
    ]


def test_coefficients_with_more_columns_and_epochs():
    assert jm.read_model(CASES / "candidate_uncertainties.cof").to_vector().tolist() == [
        -29400,
        -1450,
        4650,
    ]
    planet = jm.read_model(CASES / "sigma_columns.cof")
    assert planet.reference_radius_km == 71492
    assert planet.at(2019.5).to_vector() == pytest.approx([409_910, -70_110, 19_890], abs=0.2)
    epochs = jm.read_model(CASES / "geomag70_epochs.COF")
    assert epochs.span == (2015, 2025)
    assert epochs.at(2017.5).to_vector() == pytest.approx([-29420, -1475, 4725], abs=0.1)
    assert epochs.at(2025).to_vector() == pytest.approx([-29370, -1415, 4520])


def test_indices(table):
    dst, wind = (
        "--dst dst_2000_blank_century.txt --max-dst",
        "--solar-wind omni_cdaweb.txt --min-imf-bz",
    )
    assert (
        len(table(f"prepare dst_point.csv {dst} 30"))
        == len(table(f"prepare polar_point.csv {wind} 2.05"))
        == 1
    )
    assert "No sample is left" in table(f"prepare dst_point.csv {dst} 9", status=2)
    assert "No sample is left" in table(f"prepare polar_point.csv {wind} 2.15", status=2)
    said = table("prepare dst_point.csv --kp kp_month.tab --max-kp 2", status=2)
    assert "runs from 2019-02-01T00:00 to 2019-02-01T21:00, and does not cover 2000" in said


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (
            "geosoft_lines.xyz",
            ["Geosoft XYZ, 5 rows", "MAGCOR", "total_field", "23508.7 to 23522.3", "1  no good"],
        ),
        ("marine.m77t", ["MGD77T", "sea level"]),
        ("pyshtools_mars.sh", ["degree 2, reference radius 3393.5 km"]),
        ("kp_month.tab", ["Kp from 2019-02-01", "0.667 to 3"]),
        ("omni_cdaweb.txt", ["solar wind"]),
    ],
)
def test_inspect(run, name, words):
    said = run("inspect", CASES / name)
    assert [word for word in words if word not in said] == []


def test_inspect_shows_the_roles_of_a_file_that_needs_a_flag(run):
    said = run("inspect", CASES / "no_height.txt", status=2)
    assert "--height" in said and "b_north  north" in said


def test_flags_reach_each_of_several_files(table):
    both = "prepare utm_xy_south.csv no_height.txt --epoch 2012"
    assert len(table(f"{both} --columns total_field=TMI --height 0")) == 4
    assert "No file has the column 'TMY'" in table(
        f"{both} --columns total_field=TMY --height 0", status=2
    )
    result = table(f"{both} --ignore GPSALT --height 0 --height 9km")
    assert (result["radius_km"] - jm.WGS84.surface_radius_km(result["latitude"].to_numpy())).round(
        2
    ).tolist() == [0, 0, 9, 9]
