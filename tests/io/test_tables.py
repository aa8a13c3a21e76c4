import bz2
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.observations.tabulation import to_frame
from tests.support import igrf, scattered

seeded = settings(max_examples=120, deadline=None, derandomize=True, database=None)
CLEAN = """time,platform,latitude,longitude,radius_km,b_r,b_theta,sigma
2018-04-01T00:55:00Z,A,-7.46771,42.79942,6820.027,1.245,0.429,2.5
2018-04-21T02:10:00Z,B,63.38231,-18.31953,6807.916,,-11.753,1.5
"""


def read(path, **layout):
    return jm.read_observations(path, core=None, layout=jm.Layout(**layout))


def dated(pattern):
    return lambda text: re.sub(
        r"\d{4}-\d\d-\d\dT[\d:]+Z", lambda m: pd.Timestamp(m[0]).strftime(pattern), text
    )


def decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


SPELLINGS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: re.sub(r",(?=,|\n)", ",nan", text).replace(",", "   "),
    "decimal commas": decimal_commas,
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "capitals": lambda text: text.partition("\n")[0].upper() + "\n" + text.partition("\n")[2],
    "title": lambda text: "Données, latitude run 7\n# note\n\n" + text + ",,,\n\n# end\n",
    "crlf": lambda text: text.replace("\n", ",,\r\n"),
    "fortran": lambda text: re.sub(
        r"-?\d+\.\d+(e-\d+)?", lambda m: f"{float(m[0]):.17E}".replace("E", "D"), text
    ),
    "day first": dated("%d/%m/%Y %H:%M:%S"),
    "month first": dated("%m/%d/%Y %I:%M:%S %p"),
    "month names": dated("%d %b %Y %H:%M:%S"),
}


@seeded
@given(
    st.integers(0, 999),
    st.sampled_from(sorted(SPELLINGS)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "bz2"]),
)
def test_any_table_survives_any_spelling(tmp_path_factory, seed, spelling, encoding):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("tables") / "table.csv"
    data = jm.Observations.from_columns(
        scattered(6, seed=seed),
        b_r=random.normal(size=6) * 10.0 ** random.integers(-6, 3, 6),
        b_phi=[np.nan, *random.normal(size=5)],
        sigma={"b_r": 0.1 + random.random(6), "b_phi": 2},
        second=scattered(6, seed=seed + 1),
        is_difference=[True, *(random.random(5) < 0.5)],
        mjd2000=np.append(20, random.integers(0, 9000 * 96, 5) / 96),
        platform=random.choice(["Aé", "007", "=1+1", "NA"], 6),
    )
    jm.write_observations(path, data)
    text = SPELLINGS[spelling](path.read_text(encoding="utf-8"))
    path.write_bytes(bz2.compress(text.encode()) if encoding == "bz2" else text.encode(encoding))
    pd.testing.assert_frame_equal(
        to_frame(read(path)), to_frame(data), check_categorical=False, rtol=1e-14, atol=0
    )


@seeded
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 20),
    st.text('0123456789-.,;"eD# \t\nx{\0', max_size=5),
)
def test_mangled_text_is_read_or_refused_clearly(tmp_path_factory, start, length, junk):
    path = tmp_path_factory.mktemp("tables") / "mangled.csv"
    path.write_text(CLEAN[:start] + junk + CLEAN[start + length :])
    try:
        assert np.isfinite(read(path).values).all()
    except jm.InputError as error:
        assert "mangled.csv" in str(error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("longitude", "place", "column longitude is missing"),
        ("63.38231", "", r"line 3, column 'latitude': latitude is missing \(NaN\)"),
        ("6807.916", "6807916", "line 3, column 'radius_km'.*metres"),
        (",2.5", ",0", "line 2, column 'sigma'.*above 0"),
        ("0.429", "oops", "line 2, column 'b_theta': 'oops' is not a number"),
        ("0.429", "99999", "--missing"),
        (",-11.753,1.5", "", "line 3: 6 fields where 8.*cut short"),
        ("b_r,b_theta", "u,v", "no measurement"),
        ("radius_km", "height", "metres or km"),
        ("radius_km", "height_m", "geodetic.*--frame"),
        ("2018-04-01T00:55:00Z|2018-04-21T02:10:00Z", "01/04/2018", "day or the month"),
        (r"\n.*", "", "no data"),
        (r"(?s).*", "", "empty"),
    ],
)
def test_bad_tables_get_one_clear_message(tmp_path, old, new, message):
    (tmp_path / "bad.csv").write_text(re.sub(old, new, CLEAN))
    with pytest.raises(jm.InputError, match=f"bad.csv.*{message}"):
        read(tmp_path / "bad.csv")


def test_netcdf_frames_and_datasets_read_alike(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN)
    data, frame = read(tmp_path / "clean.csv"), pd.read_csv(tmp_path / "clean.csv")
    assert data.values.tolist() == [1.245, 0.429, -11.753] and data.mjd2000[0] == pytest.approx(
        6665 + 55 / 1440
    )
    jm.write_observations(tmp_path / "clean.nc", data)
    for source in (tmp_path / "clean.nc", frame, xr.Dataset.from_dataframe(frame)):
        pd.testing.assert_frame_equal(to_frame(read(source)), to_frame(data), rtol=1e-13)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "clean.nc").read_bytes()[:-300])
    with pytest.raises(jm.InputError, match="cut short or damaged"):
        read(tmp_path / "cut.nc")


def test_labels_stay_text_in_a_csv(tmp_path):
    data = jm.Observations.from_columns(scattered(3), b_r=1.0, platform=["=cmd()", "#1", "'x"])
    jm.write_observations(tmp_path / "labels.csv", data)
    assert "\n'=cmd()," in (tmp_path / "labels.csv").read_text()
    assert to_frame(read(tmp_path / "labels.csv"))["platform"].tolist() == ["=cmd()", "#1", "'x"]


def test_geodetic_survey_without_a_header_is_rotated(tmp_path):
    import datetime

    import ppigrf

    east, north, up = np.ravel(ppigrf.igrf(20, 45, 1.2, datetime.datetime(2020, 1, 1)))
    (tmp_path / "survey.txt").write_text(
        f"20 45 1200 junk {north} {east} {-up}\n20 46 0 junk -999 5 -999\n"
    )
    data = read(
        tmp_path / "survey.txt",
        columns="longitude,geodetic_latitude,height_m,-,x,y,z",
        missing=(-999,),
    )
    assert data.values == pytest.approx(
        np.append(igrf().at(2020).field(data.sites[0]), 5), abs=0.01
    )
