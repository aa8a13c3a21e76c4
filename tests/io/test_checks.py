"""Guesses from names, checked against physics. The surveys are simulated with ppigrf."""

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from jaxmag.workflows.settings.commands import GlobalSettings
from tests.io.support import SCALAR, VECTOR, advised, assert_is, flown, geodetic, log_of

SURVEY = flown()
NO_HEIGHT = {"Altitude (m)": None}


@pytest.mark.parametrize(
    "columns",
    [
        {"Height (m)": "clearance", "Alt (m)": "height", "DEM (m)": "terrain"},
        {"Height (m)": "height", "Alt (m)": "clearance", "DEM (m)": "terrain"},
        {"height_m": "clearance", "altitude_m": "height", "elevation_m": "terrain"},
        {"Elevation (m)": "height", "Altitude (m)": "terrain", "radalt": "clearance"},
        {"Altitude (m)": "clearance", "DTM": "terrain"},
        {"radalt": "clearance", "DEM": "terrain"},
        {"Height (m)": "clearance", "GPS_ALT": "height"},
        {"Height (m AGL)": "clearance", "Altitude (m ASL)": "height"},
        {"Height (m)": "height", "Elevation (m)": "terrain"},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_the_altitude_is_found_whatever_it_is_called(prepared, columns):
    assert_is(
        prepared(log_of(SURVEY, **NO_HEIGHT | {n: SURVEY[c] for n, c in columns.items()})), SURVEY
    )


@pytest.mark.parametrize(
    ("columns", "heights"),
    [
        ({"Height (m)": SURVEY["clearance"], "Alt (m)": SURVEY["height"]}, ["height", "clearance"]),
        ({"Alt (m)": SURVEY["clearance"], "DEM": SURVEY["terrain"] - 350}, [None, "clearance"]),
        ({"Depth (m)": SURVEY["clearance"]}, [None, None]),
    ],
)
def test_two_readings_are_refused_and_each_flag_works(prepared, columns, heights):
    log = log_of(SURVEY, **NO_HEIGHT | columns)
    found = [geodetic(prepared(log, *flag))[2] for flag in advised(prepared(log, status=2))]
    assert len(found) == 2 and np.abs(found[0] - found[1]).min() > 20
    for ours, name in zip(found, heights, strict=True):
        assert name is None or ours == pytest.approx(SURVEY[name].to_numpy(), abs=0.01)


def test_what_the_user_states_wins_with_a_note(prepared):
    log = log_of(SURVEY, **{"Height (m)": SURVEY["clearance"], "DEM": SURVEY["terrain"]})
    named = prepared(log, "--columns", "height_m=Height")
    assert geodetic(named)[2] == pytest.approx(SURVEY["clearance"].to_numpy(), abs=0.01)
    level = prepared(log, "--height", "120")
    assert geodetic(level)[2] == pytest.approx(120) and "--height overrules" in level.attrs["said"]
    in_feet = prepared(log_of(SURVEY), "--columns", "height[ft]=Altitude")
    assert geodetic(in_feet)[2] == pytest.approx(0.3048 * SURVEY["height"].to_numpy(), abs=0.01)
    assert "in m, and --columns in ft, which is used" in in_feet.attrs["said"]


def test_one_height_for_several_files_only_fills_in():
    orbit = pd.DataFrame({"lat": [0.0], "lon": 0, "radius_km": 6800, "b_r": 1})
    ground = pd.DataFrame({"lat": [0.0], "lon": 1, "b_r": 1})
    both = jm.read_observations([orbit, ground], layout=jm.Layout(height_m=100))
    assert both.positions.radius_km.tolist() == pytest.approx([6800, 6378.237])
    as_released = jm.Layout(height_m=100, checks=False)
    assert jm.read_observations(orbit, layout=as_released).positions.radius_km.tolist() == [6800]


def turned(survey, axes):
    north, east, down = survey[["north", "east", "down"]].to_numpy().T
    if axes == "sensor":
        heading = np.where(survey["line"] % 2, 1, -1)
        return heading * north, heading * east, down
    if axes == "planet":
        across, along = np.radians(survey[["lat", "lon"]].to_numpy().T)
        outward = -north * np.sin(across) - down * np.cos(across)
        return (
            outward * np.cos(along) - east * np.sin(along),
            outward * np.sin(along) + east * np.cos(along),
            north * np.cos(across) - down * np.sin(across),
        )
    return (north, east, down) if axes == "ned" else (east, north, -down)


@pytest.mark.parametrize("axes", ["ned", "enu", "planet", "sensor"])
def test_the_core_field_shows_which_axes_a_vector_is_on(prepared, axes):
    vector = dict(zip(("Bx", "By", "Bz"), turned(SURVEY, axes), strict=True))
    records = prepared(log_of(SURVEY, Mag=None, **vector))
    if axes == "sensor":
        assert "b_r" not in records
        return assert_is(records, SURVEY)
    lengths = np.linalg.norm(records[VECTOR], axis=1)
    assert lengths == pytest.approx(SURVEY["anomaly"].abs().to_numpy(), abs=0.3)


def test_a_named_vector_that_is_not_along_the_core_field_is_refused(prepared):
    x, y, z = turned(SURVEY, "enu")
    log = log_of(SURVEY, Mag=None, b_north=x, b_east=y, b_down=z)
    by_length, as_it_is = advised(prepared(log, status=2))
    assert_is(prepared(log, *by_length), SURVEY)
    assert "Take care" in prepared(log, *as_it_is).attrs["said"]


@pytest.mark.parametrize(
    "columns",
    [
        {"Mag": SURVEY["total"] / 1000},
        {"Mag": SURVEY["total"] / 1e5},
        {"Mag": SURVEY["total"] * 1000},
        {"Latitude": SURVEY["lon"], "Longitude": SURVEY["lat"]},
        {
            "Latitude": 100 * (SURVEY["lat"] // 1) + 60 * (SURVEY["lat"] % 1),
            "Longitude": 100 * (SURVEY["lon"] // 1) + 60 * (SURVEY["lon"] % 1),
        },
    ],
    ids=["microtesla", "gauss", "picotesla", "swapped", "degrees and minutes"],
)
def test_the_first_advice_mends_a_slip(prepared, columns):
    log = log_of(SURVEY, **columns)
    assert_is(prepared(log, *advised(prepared(log, status=2))[0]), SURVEY)


def test_longitudes_that_count_westward(prepared):
    survey = flown(place=(-25, -50))
    west = log_of(survey, Longitude=-survey["lon"])
    assert_is(prepared(west, *advised(prepared(west, status=2))[0]), survey)
    assert_is(prepared(west.rename(columns={"Longitude": "Longitude (deg W)"})), survey)


def test_a_full_field_under_the_name_of_an_anomaly(prepared):
    assert_is(
        prepared(log_of(SURVEY, Mag=None, **{"Total field anomaly [nT]": SURVEY["total"]})), SURVEY
    )


def test_a_strong_anomaly_is_only_noted_and_the_user_may_insist(prepared):
    strong = prepared(log_of(SURVEY, Mag=SURVEY["total"] + 8000))
    assert "Take care" in strong.attrs["said"] and strong[SCALAR].median() > 7900
    stronger = log_of(SURVEY, Mag=SURVEY["total"] + 40_000)
    assert "--base-level none" in prepared(stronger, status=2)
    assert prepared(stronger, "--base-level", "none")[SCALAR].median() > 39_900


def test_axes_that_do_not_turn_with_the_planet_are_refused(prepared):
    table = pd.DataFrame({"lat": [-50, -49], "lon": 178, "alt_km": 400, "x_km": 2000, "y_km": 2000})
    table = table.assign(z_km=2500, Bx=1, By=2, Bz=3)
    as_local, _ = advised(prepared(table, "--body", "mars", status=2))
    assert prepared(table, "--body", "mars", *as_local).loc[0, VECTOR].tolist() == [-3, -1, 2]


def test_map_coordinates_as_long_as_a_radius_stay_map_coordinates(prepared):
    table = pd.DataFrame({"X (m)": [5e5, 5.001e5], "Y (m)": 6.35e6, "Z (m)": 300, "rmi": 5})
    assert "--crs" in prepared(table, "--height", "300", status=2)


def test_inspect_gives_reasons_and_counts():
    log = log_of(SURVEY, **{"Height (m)": SURVEY["clearance"], "DEM": SURVEY["terrain"]})
    said = jm.inspect(log.assign(MagRaw=1.0, MagValid=np.arange(100) % 10))
    for words in (
        "height [m], by its being Height (m) plus DEM", "total_field, by its name",
        "looks like a field: --columns total_field=MagRaw", "10  marked invalid",
    ):  # fmt: skip
        assert words in said


@pytest.mark.parametrize(
    "more",
    [{"local_time": [3.5, 3.6]}, {"terrain": ["hilly, wet", "flat"]}, {"GPSTime": [4e5, 4.1e5]}],
    ids=lambda more: " ".join(more),
)
def test_columns_that_only_look_like_roles_change_nothing(prepared, more):
    table = pd.DataFrame({"year": 2020.5, "lat": [1, 2], "lon": 3, "radius_km": 6800, "b_r": 1})
    pd.testing.assert_frame_equal(prepared(table.assign(**more)), prepared(table))


def test_an_earlier_run_file_reads_its_table_as_it_did(tmp_path):
    (tmp_path / "run.toml").write_text('format_version = 3\ndata = ["a.csv"]\nheight = ["100"]\n')
    assert GlobalSettings.gather({"config": tmp_path / "run.toml"}).checks is False
    assert GlobalSettings.gather({"data": "a.csv"}).checks is True


def test_the_checks_see_through_tabs_and_thousands_separators(written, tmp_path):
    high = SURVEY.assign(height=SURVEY["height"] + 2000, terrain=SURVEY["terrain"] + 2000)
    columns = {"Height (m)": "clearance", "Altitude (m)": "height", "DEM (m)": "terrain"}
    log = log_of(high, **{n: high[c].map("{:,.2f}".format) for n, c in columns.items()})
    log.assign(**{"Altitude rate": 0}).to_csv(tmp_path / "log.tsv", sep="\t", index=False)
    heights = geodetic(written("prepare", tmp_path / "log.tsv"))[2]
    assert heights == pytest.approx(high["height"].to_numpy(), abs=0.01)


@pytest.mark.parametrize(
    "columns",
    [
        {"Altitude (m)": SURVEY["clearance"], "ALT_MSL": SURVEY["height"]},
        {"F": 3},
        {
            "Latitude": SURVEY["lat"].map("{:.9f}N".format),
            "Longitude": SURVEY["lon"].map("E {:.9f}".format),
        },
        {"Heading": np.where(SURVEY["line"] % 2, "E", "W")},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_other_habits_of_loggers(prepared, columns):
    assert_is(prepared(log_of(SURVEY, **columns)), SURVEY)


@pytest.mark.parametrize("style", ["cells", "columns", "header"])
def test_hemispheres_in_letters(prepared, style):
    survey = flown(place=(-1.2, -1.5))
    south, west = -survey["lat"], -survey["lon"]
    columns = {
        "cells": {"Lat": south.map("{:.9f}S".format), "Lon": west.map("{:.9f}°W".format)},
        "columns": {"Lat": south, "NS": "S", "Lon": west, "Dir": "W"},
        "header": {"Lat (S)": south, "Lon (W)": west},
    }[style]
    assert_is(prepared(log_of(survey, Latitude=None, Longitude=None, **columns)), survey)


@pytest.mark.parametrize(
    ("columns", "right"),
    [
        ({"RADALT": SURVEY["clearance"], "ELEVATION": SURVEY["terrain"]}, 1),
        ({"RADALT": SURVEY["clearance"], "ELEVATION": SURVEY["height"]}, 0),
        ({"ALT": SURVEY["clearance"], "Z": SURVEY["height"]}, 0),
    ],
)
def test_one_of_the_two_flags_is_right(prepared, columns, right):
    log = log_of(SURVEY, **NO_HEIGHT | columns)
    assert_is(prepared(log, *advised(prepared(log, status=2))[right]), SURVEY)


def test_the_descriptions_of_a_definition_are_heeded(written, tmp_path):
    names = {
        "LON": "",
        "LAT": "",
        "ALTITUDE": "Radar altimeter",
        "ELEVATION": "Ground elevation",
        "TMI": "",
    }
    fields = [f"DEFN ST=RECD,RT=;{name}:F18.9:NAME={words}" for name, words in names.items()]
    (tmp_path / "a.dfn").write_text("\n".join(fields) + "\n")
    np.savetxt(
        tmp_path / "a.dat", SURVEY[["lon", "lat", "clearance", "terrain", "total"]], "%18.9f", ""
    )
    assert_is(written("prepare --epoch 2021.4614", tmp_path / "a.dat"), SURVEY)


def test_a_radar_in_feet(prepared):
    records = prepared(log_of(SURVEY, DEM=SURVEY["terrain"], RADALT=SURVEY["clearance"] / 0.3048))
    assert records["clearance_m"].to_numpy() == pytest.approx(SURVEY["clearance"].to_numpy())


def test_a_low_drone_is_in_metres(prepared):
    log = log_of(SURVEY, **NO_HEIGHT, Altitude=12.0)
    assert geodetic(prepared(log))[2] == pytest.approx(12)


def test_a_log_that_is_mostly_dropouts(prepared):
    is_locked = SURVEY.index % 4 == 0
    assert_is(prepared(log_of(SURVEY, Mag=SURVEY["total"] * is_locked)), SURVEY[is_locked])


@pytest.mark.parametrize(
    ("name", "column", "mark"), [("Altitude (m)", "height", 9999.9), ("Mag", "anomaly", -32768)]
)
def test_more_marks_of_gaps(prepared, name, column, mark):
    log = log_of(SURVEY, **{name: SURVEY[column].mask(SURVEY.index == 7, mark)})
    assert f"--missing {mark}" in prepared(log, status=2)
    assert len(prepared(log, f"--missing={mark}")) == 99
