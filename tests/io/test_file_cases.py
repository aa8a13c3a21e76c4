"""Invented files in the layouts of real ones. The values are ppigrf's, pyproj's and pyshtools's."""

import json

import numpy as np
import pyproj
import pytest

import jaxmag as jm
from jaxmag.io.omni import read_solar_wind
from tests.io.support import FILES, GLOBE, SCALAR, VECTOR, advised, geodetic

FOUR = [40, 55, 70, 85]
DRONE = "--columns height_m=Altitude --frame geodetic"
IN_DEGREES = "--columns 'latitude[deg]=Latitude,longitude[deg]=Longitude'"


@pytest.fixture(autouse=True)
def _among_the_files(monkeypatch):
    monkeypatch.chdir(FILES)


def on_map(records, crs):
    return np.array(
        pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*geodetic(records)[:2])
    )


@pytest.mark.parametrize(
    ("command", "anomalies", "first"),
    [
        ("drone_no_fix_zero.csv --frame geodetic", [40, 55, 85], {}),
        ("clearance_and_altitude.csv", FOUR, {"radius_km": 6372.611, "clearance_m": 100}),
        ("line_index.nc --frame geodetic", range(110, 161, 10), {"radius_km": 6375.124}),
        ("towfish_altitude.csv --height=-60", FOUR, {"radius_km": 6365.2046}),
        ("towfish_altitude.csv", FOUR, {"radius_km": 6365.2046, "clearance_m": 5}),
        (f"drone_sensor_axes.csv {DRONE}", FOUR, {}),
        ("base_level_5000.csv --base-level 5000", FOUR, {}),
        ("base_level_56500.csv --base-level 56500", FOUR, {}),
        ("base_level_56500.csv --base-level median", np.subtract(FOUR, 62.5), {}),
        (f"drone_invalid_flag.csv {DRONE}", [40, 55, 85], {}),
        (f"drone_height_each_second.csv {DRONE}", range(40, 51), {}),
        ("yymmdd.dat --epoch 2001.45", FOUR, {"time": "2001-06-15T00:00:00Z"}),
        (f"unit_in_words.csv --height 1700 {IN_DEGREES}", FOUR, {"time": "2024-06-18T22:15:00Z"}),
        ("unit_in_words.csv --height 1700", FOUR, {"time": "2024-06-18T22:15:00Z"}),
        ("fltline.dat", FOUR, {"line": "100"}),
        ("sidecar.tif --height 100", [12] * 11, {}),
        ("mixed.m77t", [5, *range(10, 29)], {}),
        ("table.parquet", [40, 55], {"line": "1"}),
        ("old.mgd77", FOUR, {"time": "1985-04-02T10:00:00Z", "longitude": -150}),
        ("defn_no_space.dat", FOUR, {}),
        ("fluxgate_log.csv --frame geodetic", [-57.5] * 2, {}),
        ("trailing_star.dat", FOUR, {}),
        ("yymmdd_1996.dat --epoch 1996.2", FOUR, {"time": "1996-03-14T00:00:00Z"}),
        ("spreadsheet_clock.csv --height 1700 --ignore Time", FOUR, {}),
        ("gem_drone.csv --columns total_field=nT,height_m=alt --frame geodetic", FOUR,
         {"time": "2024-06-18T09:15:00Z"}),
        ("gem_drone.csv", FOUR, {"time": "2024-06-18T09:15:00Z"}),
    ],
)  # fmt: skip
def test_scalars(written, command, anomalies, first):
    records = written(f"prepare {command}")
    assert "b_r" not in records
    assert records[SCALAR].tolist() == pytest.approx(list(anomalies), abs=0.3)
    assert records.loc[0, list(first)].to_dict() == pytest.approx(first, abs=6e-4)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("base_level_5000.csv", "5,062 nT, where the core field at that place and date is 57,486"),
        ("base_level_56500.csv", "seem to lack its slope"),
        ("derivative_grid.nc --height 400", "'nT/m'"),
        ("derivative_grid.tif --height 400", "'nT/m'"),
        ("console_dump.stn", "Export it from the maker's program as a table"),
        ("spreadsheet_clock.csv --height 1700", "--ignore Time"),
        ("local_xy.dat --columns total_field=READING_1 --height 1", "--origin LAT,LON"),
        ("yymmdd.dat", "2001-06-15 (--date-order ymd) or 2015-06-01 (--date-order dmy)"),
    ],
)
def test_refusals_name_the_cause(written, command, words):
    assert words in written(f"prepare {command}", status=2)


def test_rows_are_counted_by_their_cause(tmp_path):
    for name, cause in (
        ("no_fix_zero", "no position (no GPS fix)"),
        ("invalid_flag", "marked invalid"),
    ):
        counts = jm.prepare(f"drone_{name}.csv", tmp_path / f"{name}.csv")
        assert counts.query("samples > 0").to_numpy().tolist() == [
            ["read", 4], [cause, 1], ["records written", 3]
        ]  # fmt: skip


def test_lines_of_an_index(written):
    assert written("prepare line_index.nc")["line"].tolist() == ["1010"] * 3 + ["1020"] * 3


def test_a_barometric_height_needs_its_unit(written):
    in_feet, in_metres = advised(written("prepare barom_feet.csv", status=2))
    records = written("prepare barom_feet.csv", *in_feet)
    assert records["time"][0].startswith("1981-04-10") and records[SCALAR].tolist() == FOUR
    assert records["radius_km"][0] == pytest.approx(6369.341, abs=1e-3)
    assert geodetic(written("prepare barom_feet.csv", *in_metres))[2] == pytest.approx(1800)


@pytest.mark.parametrize("name", ["mars_cartesian.csv", "mars.sts"])
def test_planet_fixed_axes(written, name):
    records = written(f"prepare {name} --body mars")
    assert records[VECTOR].to_numpy() == pytest.approx(np.tile([100, 0, 0], (3, 1)), abs=0.01)
    assert records["radius_km"].tolist() == pytest.approx([3793.5] * 3, abs=1e-3)
    assert records["time"][1].startswith("2016-03-01T00:01:00")


@pytest.mark.parametrize("name", ["moon_tesla.sh", "moon_one_value_a_row.dov", "moon.gfc"])
def test_lunar_models(written, name):
    field = written(f"predict {name} moon_point.csv").loc[0, VECTOR]
    assert field.tolist() == pytest.approx([4.8308, 2.8264, -1.5858], abs=1e-4)


def test_h_without_a_minus_sign(run):
    assert run("spectrum", "h_without_minus.shc").split()[1:] == ["1,1732580000", "2,77550000"]


@pytest.mark.parametrize(
    ("command", "count", "last"),
    [
        ("local_grid.nc --height 1", 6, (20, 10)),
        ("local_xy.dat --columns total_field=READING_1 --height 1", 4, (1, 0.5)),
    ],
)
def test_local_metres(written, command, count, last):
    records = written(f"prepare {command} --origin 51,-9")
    azimuth, _, metres = GLOBE.inv(-9, 51, *geodetic(records)[:2, -1])
    assert len(records) == count and records[["x_m", "y_m"]].iloc[-1].tolist() == list(last)
    assert (azimuth, metres) == pytest.approx(
        (np.degrees(np.arctan2(*last)), np.hypot(*last)), abs=1e-3
    )


def test_the_merging_field_reaches_back_into_the_file_before(written, monkeypatch):
    whole = written("prepare wind_ab.csv --max-merging-field 0.8")
    for samples_per_batch in (1, 1000):
        monkeypatch.setattr("jaxmag.io.spool._SAMPLES_PER_BATCH", samples_per_batch)
        parts = written("prepare wind_b.csv wind_a.csv --max-merging-field 0.8")
        assert len(whole) == 43 and parts["time"].tolist() == whole["time"].tolist()


def test_the_merging_field_never_reaches_into_the_future(tmp_path):
    rows = (FILES / "omni_hourly.dat").read_text().splitlines(keepends=True)
    halves = [tmp_path / "late.dat", tmp_path / "early.dat"]
    for path, part in zip(halves, (rows[6:], rows[:6]), strict=True):
        path.write_text("".join(part))
    southward, minutes = (
        0.33e-3 * 400 ** (4 / 3) * 5 ** (2 / 3),
        np.array([299, 301, 390, 421, 481]),
    )
    for files in ("omni_hourly.dat", halves):
        means = read_solar_wind(files)["merging_field"].at(5479 + minutes / 1440)
        assert means == pytest.approx(southward * np.array([0, 1, 60, 59, 0]) / 120, abs=1e-6)


@pytest.mark.parametrize(
    ("command", "crs", "count", "first"),
    [
        ("cf_kilometer.nc --height 100", 32754, 12, (500_000, 7_000_000)),
        ("cf_plain.nc --height 100", 32754, 12, (500_000, 7_000_000)),
        ("world.tif --height 100 --crs EPSG:32754", 32754, 12, (500_050, 6_999_950)),
        ("local_system.tif --height 100 --crs EPSG:32754", 32754, 12, (500_050, 6_999_950)),
        ("zone_54.tif --height 100 --crs EPSG:32755", 32755, 12, (500_050, 6_999_950)),
        ("us_feet.csv --crs EPSG:2278 --epoch 2010", 2278, 1, (3_100_000, 13_800_000)),
    ],
)
def test_places_on_maps(written, command, crs, count, first):
    records = written(f"prepare {command}")
    assert len(records) == count and on_map(records, crs)[:, 0] == pytest.approx(first, abs=0.05)
    assert ("--crs overrules it" in records.attrs["said"]) == command.startswith("zone_54")


@pytest.mark.parametrize(
    "name",
    [
        "grid_geosoft.grd --crs EPSG:32752", "grid_surfer7.grd --crs EPSG:32752",
        "grid_surfer_text.grd --crs EPSG:32752", "grid.gxf --crs EPSG:32752", "grid_ermapper.ers",
        "grid_ermapper", "grid_esri.asc",
    ],
)  # fmt: skip
def test_survey_grids(written, name):
    records = written(f"prepare {name} --height 400")
    assert records[SCALAR].tolist() == [10, 20, 30, 40, 50, 60]
    nodes = [[600_050, 600_150, 600_250] * 2, np.repeat([7_229_950, 7_229_850], 3)]
    assert on_map(records, 32752) == pytest.approx(np.array(nodes), abs=0.01)


def test_feet_after_a_colon(written):
    assert geodetic(written("prepare unit_colon.dat --epoch 2010"))[2] == pytest.approx(304.8)


@pytest.mark.parametrize("flag", ["--crs EPSG:4202", ""])
def test_an_old_datum_is_converted(written, flag):
    place = geodetic(written(f"prepare agd66.csv {flag} --epoch 2010"))[:2, 0]
    expected = pyproj.Transformer.from_crs(4202, 4326, always_xy=True).transform(140, -30)
    assert place == pytest.approx(expected, abs=1e-7) and GLOBE.inv(140, -30, *place)[2] > 190


def test_an_aircraft_in_mgd77t(written):
    records, raw = (
        written(f"prepare aero.m77t {f}") for f in ("", "--columns total_field=MAG_TOT")
    )
    assert geodetic(records)[2] == pytest.approx(3000)
    assert (records[SCALAR] - raw[SCALAR]).tolist() == pytest.approx([50] * 3)
    assert "MAG_TOT2, the corrected field of an aircraft" in records.attrs["said"]


def test_champ_from_vires(written):
    assert written("prepare champ_vires.csv")[VECTOR].notna().all(axis=1).sum() == 6


def test_one_blank_height_is_left_out_and_named(run):
    said = run("inspect", "survey_one_blank_height.csv")
    assert "1  no height" in said
    assert jm.read_observations("survey_one_blank_height.csv", epoch=2024).records == 399


@pytest.mark.slow
def test_a_survey_with_one_blank_height_is_fitted(run, tmp_path):
    flags = ["--basis", "monopoles", "--epoch", 2024, "--out", tmp_path / "fit"]
    said = run("regional", "survey_one_blank_height.csv", *flags, stderr=True)
    rows = (FILES / "survey_one_blank_height.csv").read_text().splitlines()
    number = 1 + next(i for i, row in enumerate(rows) if ",," in row)
    assert f"or a height: line {number}." in said and "for 399 data" in said
    assert f"line {number}." in json.dumps(json.loads((tmp_path / "fit/summary.json").read_text()))
