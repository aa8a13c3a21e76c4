"""Simulated logs of drones and ground surveys: slow fixes, flags, clocks and lines."""

import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from jaxmag.geometry.track_lines import find_lines
from tests.io.support import GLOBE, advised, assert_is, flown, geodetic, log_of

# Each line is 20 steps, and the fixes come every fifth row, so that some fall on its two ends.
LINE = flown(lines=1, per_line=101, step_s=0.1).assign(height=lambda s: s["terrain"] + 30)
IS_FIX = np.arange(101) % 5 == 0
PLACE = {"Latitude": "lat", "Longitude": "lon", "Altitude (m)": "height"}
SURVEY = flown()


@pytest.mark.parametrize("between", ["blank", "zero", "repeated"])
def test_positions_between_fixes_are_interpolated(prepared, between):
    columns = {name: LINE[column].where(IS_FIX) for name, column in PLACE.items()}
    fill = {"blank": lambda c: c, "zero": lambda c: c.fillna(0), "repeated": pd.Series.ffill}[
        between
    ]
    assert_is(
        prepared(log_of(LINE, **{name: fill(column) for name, column in columns.items()})), LINE
    )


def test_a_lost_signal_is_not_bridged(tmp_path):
    is_known = IS_FIX & ~LINE.index.isin(range(31, 70))
    log = log_of(LINE, **{name: LINE[column].where(is_known) for name, column in PLACE.items()})
    counts = dict(jm.prepare(log, tmp_path / "out.csv").to_numpy())
    assert counts["no position"] == 39
    assert_is(pd.read_csv(tmp_path / "out.csv"), LINE.drop(range(31, 70)))


def test_stations_and_twin_sensors_keep_their_places(prepared):
    for rows, step_s in ((np.arange(101) // 5 * 5, 10), (np.arange(101) // 2 * 2, 0)):
        stayed = LINE.iloc[rows].reset_index(drop=True)
        stayed["when"] += pd.to_timedelta(step_s * np.arange(101), "s")
        assert_is(prepared(log_of(stayed)), stayed)


def test_flags_in_words_and_a_count_of_satellites(prepared):
    is_valid, satellites = LINE.index % 7 > 0, np.where(LINE.index % 9, 11, 0)
    log = log_of(
        LINE, Mag=LINE["total"].where(is_valid, 9_999_999), Valid=is_valid, Sats=satellites
    )
    assert_is(prepared(log), LINE[is_valid & (satellites > 0)])
    assert "--missing 9999999" in prepared(log, "--no-flags", status=2)


def test_zero_zero_is_a_place_in_a_global_table(tmp_path):
    latitude, longitude = (axis.ravel() for axis in np.mgrid[-10:11:5, -10:11:5])
    table = pd.DataFrame({"lat": latitude, "lon": longitude, "radius_km": 6372, "b_r": 1.0})
    assert jm.prepare(table, tmp_path / "out.csv")["samples"].iloc[-1] == 25


def test_gps_sentences_at_the_ends_of_rows(written, tmp_path):
    rows = log_of(LINE).to_csv(index=False).splitlines()
    rows[0] += ",GgaSentence,EventCode"
    rows[1::5] = [f"{row},'$GNGGA,091500.00,5206.0,N,01118.0,E,1,12*57'," for row in rows[1::5]]
    (tmp_path / "log.csv").write_text("\n".join(rows) + "\n")
    assert_is(written("prepare", tmp_path / "log.csv"), LINE)


@pytest.mark.parametrize(
    ("header", "ending", "ahead"),
    [
        ("Time (CEST)", "", 2), ("Time [UTC+5:30]", "", 5.5), ("Time", " MST", -7),
        ("Time", "+02:00", 2), ("Time (IST)", "", 1), ("Time (MST)", "Z", 0),
    ],
)  # fmt: skip
@pytest.mark.parametrize("with_date", [False, True])
def test_zones(prepared, header, ending, ahead, with_date):
    local = LINE["when"] + pd.Timedelta(hours=ahead)
    clock = local.dt.strftime("%Y-%m-%d " * with_date + "%H:%M:%S.%f") + ending
    date = {"Date": None} if with_date else {}
    records = prepared(log_of(LINE, **date | {"Time": None} | {header: clock}))
    assert pd.to_datetime(records["time"]).dt.tz_localize(None).tolist() == LINE["when"].tolist()


def test_a_local_time_is_noted_with_a_flag_that_works(prepared):
    log = log_of(LINE).rename(columns={"Time": "Local time"})
    flag = advised(prepared(log).attrs["said"].partition("no known zone")[2])[0]
    assert prepared(log, *flag)["time"][0].startswith("2021-06-18T16:15")


def test_a_clock_without_a_date_runs_past_midnight(prepared):
    late = LINE.assign(when=LINE["when"] + pd.Timedelta("14:44:55"))
    records = prepared(log_of(late, Date=None), "--epoch", "2021.462")
    assert records["time"].str[:19].iloc[[0, -1]].tolist() == [
        "2021-06-18T23:59:55",
        "2021-06-19T00:00:05",
    ]
    assert "--epoch" in prepared(log_of(late, Date=None), status=2)


def test_a_log_without_lines_gets_them(prepared):
    assert prepared(log_of(SURVEY))["line"].tolist() == SURVEY["line"].astype(str).tolist()


def test_the_rows_of_a_grid_are_no_lines(prepared):
    latitude, longitude = (axis.ravel() for axis in np.mgrid[50:50.02:0.001, 10:10.02:0.001])
    grid = pd.DataFrame({"lat": latitude, "lon": longitude, "gps_ht": 100, "rmi": 1.0})
    assert "line" not in prepared(grid)


def track(seed, pattern, lines=12, length=200.0, spacing=4.0, step=0.25):
    """Places with GPS noise and a wander, and the line of each, or -1 in a turn."""
    random, parts, labels = np.random.default_rng(seed), [], []
    along = np.arange(0, length, step)
    starts = [(spacing * line, 1j) for line in range(lines)]
    starts += [(-10 + 1j * y, 1) for y in (50, 150)] * (pattern == "with ties")
    for line, (start, heading) in enumerate(starts):
        is_back = line % 2 and pattern != "one way"
        wander = 0.1 * spacing * np.sin(along / 15 + random.uniform(0, 6))
        run = (start + heading * (along + 1j * wander))[: None if heading == 1j else 280]
        run = run[::-1] if is_back else run
        if parts and pattern == "turns flown":
            parts.append(np.linspace(parts[-1][-1], run[0], 30)[1:-1])
            labels.append(np.full(28, -1))
        parts.append(run)
        labels.append(np.full(len(run), line))
    places = np.concatenate(parts) * np.exp(1j * random.uniform(0, 6))
    return places + [1, 1j] @ random.normal(0, 0.05, (2, len(places))), np.concatenate(labels)


@pytest.mark.parametrize("pattern", ["to and fro", "one way", "turns flown", "with ties"])
@pytest.mark.parametrize("seed", [11, 12, 13])
def test_lines_of_simulated_tracks(pattern, seed):
    places, truth = track(seed, pattern)
    found = find_lines(places)
    assert found.max() == truth.max() and np.mean((found == truth)[truth >= 0]) > 0.995


def test_a_profile_and_scattered_stations_have_no_lines(random):
    assert find_lines(track(1, "to and fro", lines=1)[0]) is None
    assert find_lines([1, 1j] @ random.uniform(0, 100, (2, 2000))) is None


@pytest.mark.parametrize("name", ["rio", "osborne"])
def test_the_lines_of_real_surveys_are_found_again(real, tmp_path, name):
    table = pd.read_csv(real / f"near_surface/{name}-magnetic.csv.xz")
    truth = table.pop("line_number" if name == "rio" else "flight_line")
    jm.prepare(table, tmp_path / "out.nc", layout=jm.Layout(frame="geodetic"))
    found = jm.read_observations(tmp_path / "out.nc", epoch=1990).line
    shared = pd.DataFrame({"truth": truth, "found": found}).value_counts()
    for labels in ("truth", "found"):
        assert shared.groupby(labels).max().sum() > 0.93 * len(truth)


@pytest.mark.parametrize("azimuth", [0, 30, 90, 135, 180, -100])
def test_an_origin_places_and_turns_local_metres(prepared, azimuth):
    table = pd.DataFrame({"x": [0, 0, 300.0], "y": [0, 400, 0.0], "rmi": 1.0})
    records = prepared(table, "--height", "2", "--origin", f"-33.5,151,{azimuth}")
    longitude, latitude, _ = geodetic(records)
    bearings, _, metres = GLOBE.inv([151] * 3, [-33.5] * 3, longitude, latitude)
    assert metres == pytest.approx([0, 400, 300], abs=1e-3)
    turns = np.exp(1j * np.radians(np.subtract(bearings[1:], azimuth)))
    assert turns == pytest.approx([1, 1j], abs=1e-5)
    assert records[["x_m", "y_m"]].to_numpy().tolist() == table[["x", "y"]].to_numpy().tolist()


@pytest.mark.parametrize("origin", ["52", "100,10", "a,b", "1,2,3,4"])
def test_a_bad_origin_is_refused(origin):
    with pytest.raises(jm.InputError, match="--origin"):
        jm.Layout(origin=origin)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["regional --basis monopoles", "magnetization --cell 4"])
def test_results_come_back_in_local_metres(run, written, tmp_path, monkeypatch, command):
    import rasterio
    import xarray as xr

    monkeypatch.chdir(tmp_path)
    x, y = (axis.ravel() for axis in np.mgrid[0:61:3.0, 0:81:1.0])
    square = (x - 20) ** 2 + (y - 50) ** 2 + 12.0**2
    anomaly = 2e5 * (3 * 12**2 / square - 1) / square**1.5
    plot = pd.DataFrame({"line": x, "x": x, "y": y, "height_m": 102.0, "rmi": anomaly})
    plot.to_csv("plot.csv", index=False)
    ground = "ncols 30\nnrows 30\nxllcorner -100\nyllcorner -100\ncellsize 10\n" + "100 " * 900
    (tmp_path / "ground.asc").write_text(ground + "\n")
    flags = ["--origin", "78,-100,40", "--epoch", 2020, "--terrain", "ground.asc"]
    run(*command.split(), "plot.csv", *flags, "--out", "fit")

    points = written("predict fit/model.nc plot.csv --total-field --epoch 2020")
    assert points[["x_m", "y_m"]].to_numpy() == pytest.approx(np.c_[x, y], abs=1e-3)
    assert np.std(points["total_field_anomaly"] - anomaly) < 0.1 * anomaly.std()
    mapped = ["grid", "fit/model.nc", "--total-field", "--epoch", 2020, "--spacing-m", 1]
    run(
        *mapped, "--drape", "ground.asc", "--clearance", 2, "--window", "0:60:0:80", "--out", "m.nc"
    )
    with xr.open_dataset("m.nc") as grid:
        peak = grid["total_field_anomaly"].stack(node=("x", "y")).idxmax().item()
    assert peak == pytest.approx((20, 50), abs=1.01)
    run(*mapped, "--out", "m.tif")
    with rasterio.open("m.tif") as image:
        peak = np.unravel_index(np.nanargmax(image.read(1)), image.shape)
        assert image.xy(*peak) == pytest.approx((20, 50), abs=1.01)
    # The turned map survives in the file, which then needs no origin.
    again = written("prepare m.tif")
    top = again.loc[[again["total_field_anomaly"].idxmax()]]
    assert GLOBE.inv(*geodetic(top)[:2, 0], *geodetic(points.loc[[anomaly.argmax()]])[:2, 0])[2] < 3
