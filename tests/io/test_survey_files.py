"""Any layout, encoding, separator and spelling of time reads back, or is refused if cut."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.io.records import to_records
from jaxmag.io.sources import read_tables

seeded = settings(max_examples=200, deadline=None, derandomize=True, database=None)
ROWS = 9
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "gzip", "crlf"]
TIMES = {
    "time": "%Y-%m-%dT%H:%M:%SZ",
    "utc": "%Y-%jT%H:%M:%S.000",
    "epoch": "%Y-%m-%d/%H:%M:%S",
    "date time": "%Y-%m-%d %H:%M:%S",
    "DATE TIME": "%Y%m%d %H%M",
    "Date Time": "%d.%m.%Y %H%M%S",
    "year month day hour min sec": "%Y %m %d %H %M %S",
    "year doy time": "%Y %j %H:%M",
    "date seconds_of_day": "%Y/%m/%d {seconds}",
    "yyyymmdd utc": "%Y%j {seconds}",
}


def survey(seed, rows=ROWS):
    random = np.random.default_rng(seed)
    start = datetime(1990 + seed % 30, 1 + seed % 12, 13 + seed % 15, 21, 7)
    return pd.DataFrame(
        {
            "when": [start + timedelta(minutes=37 * i) for i in range(rows)],
            "line": np.repeat([10, 20, 900], -(-rows // 3))[:rows],
            "lon": (random.uniform(-170, 170) + 0.01 * np.arange(rows)).round(5),
            "lat": (random.uniform(-80, 80) + 0.002 * np.arange(rows)).round(5),
            "height": random.uniform(100, 900, rows).round(2),
            "field": random.uniform(30_000, 60_000, rows).round(2),
        }
    )


def place(row, widths=(11, 10, 8, 9)):
    cells = (f"{row.lon:.5f}", f"{row.lat:.5f}", f"{row.height:.2f}", f"{row.field:.2f}")
    return [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]


def clock(row, spelling):
    seconds = 3600 * row.when.hour + 60 * row.when.minute
    return row.when.strftime(TIMES[spelling]).format(seconds=seconds).split()


def delimited(table, spelling, separator):
    names = [*spelling.split(), "Line", "LONG_WGS84", "LAT_WGS84", "GPS_HT", "TMI"]
    rows = [[*clock(r, spelling), str(r.line), *place(r, [0] * 4)] for r in table.itertuples()]
    text = "".join(separator.join(row) + "\n" for row in [names, *rows])
    if separator == ";" and "." not in TIMES[spelling]:
        text = text.replace(".", ",")
    return "Levé aérien\n" + text


def geosoft(table, spelling, separator):
    text = f"/ Export\n/ {spelling} LONGITUDE LATITUDE GPSALT MAGLEV DEM\n/=== ===\n//Flight 2\n"
    for line, rows in table.groupby("line"):
        text += f"{'Tie' if line == 900 else 'Line'}  {line}\n"
        text += "".join(
            " ".join(["", *clock(r, spelling), *place(r), "*\n"]) for r in rows.itertuples()
        )
    return text


def touching(table, spelling, separator):
    rows = [
        f"{r.when:%Y%m%d %H%M%S}{r.line:4}" + "".join(place(r, (10, 9, 7, 9)))
        for r in table.itertuples()
    ]
    return "\n".join(["date time line lon lat height_m total_field", *rows, ""])


def aseg(table, spelling, separator):
    rows = [
        f"{r.line:<4}{r.when:%Y%m%d%H%M%S}" + "".join(place(r, (10, 9, 6, 8)))
        for r in table.itertuples()
    ]
    return "\n".join(["COMM made up", *rows, ""])


DEFINITION = """DEFN ST=RECD,RT=COMM;RT:A4;COMMENTS:A76
DEFN 1 ST=RECD,RT=;LINE:A4;DATE:I8;TIME:A6
DEFN 2 ST=RECD,RT=;LONGITUDE:F10.5:UNIT=deg,NULL=-999.9
DEFN 3 ST=RECD,RT=;LATITUDE:F9.5:NULL=-99.9
DEFN 4 ST=RECD,RT=;GPS_HT:F6.2:UNITS=m
DEFN 5 ST=RECD,RT=;MAGCOMP:F8.2:UNIT=nT:NULL=-9999.00;END DEFN
"""


def marine(table, spelling, separator):
    names = "SURVEY_ID TIMEZONE DATE TIME LAT LON MAG_SDEPTH LINEID MAG_TOT MAG_RES POINTID"
    rows = [
        "\t".join(
            map(
                str,
                (
                    "X",
                    -2,
                    *(r.when + timedelta(hours=2)).strftime("%Y%m%d %H%M").split(),
                    r.lat,
                    r.lon,
                    -r.height,
                    r.line,
                    f"{r.field:.2f}",
                ),
            )
        )
        for r in table.itertuples()
    ]
    return "\n".join([names.replace(" ", "\t"), *rows, ""])


LAYOUTS = {write.__name__: write for write in (delimited, geosoft, touching, aseg, marine)}


def saved(folder, content, layout):
    if layout == "aseg":
        (folder / "survey.dfn").write_text(DEFINITION)
    (folder / "survey.dat").write_bytes(content)
    return folder / "survey.dat"


def encoded(text, encoding):
    if encoding == "gzip":
        return gzip.compress(text.encode())
    return text.replace("\n", "\r\n").encode() if encoding == "crlf" else text.encode(encoding)


def records(path, **layout):
    given = jm.Layout(**layout)
    return to_records(next(read_tables(path, given)), given)


def assert_is_start_of(read, table):
    table = table[: len(read)]
    latitude, radius_km = jm.WGS84.geocentric(
        table["lat"].to_numpy(), table["height"].to_numpy() / 1000
    )
    days = (table["when"] - datetime(2000, 1, 1)) / timedelta(days=1)
    expected = np.c_[latitude, table["lon"], radius_km, days, table["field"]]
    ours = read[["latitude", "longitude", "radius_km", "mjd2000", "total_field"]].to_numpy()
    assert ours == pytest.approx(expected, abs=1e-8)
    assert read["line"].tolist() == table["line"].astype(str).tolist()


ANY_FILE = (
    st.integers(0, 999),
    st.sampled_from(sorted(LAYOUTS)),
    st.sampled_from(sorted(TIMES)),
    st.sampled_from([",", ";", "\t", "|", "  "]),
    st.sampled_from(ENCODINGS),
)


@seeded
@given(*ANY_FILE)
def test_any_survey_reads_back(tmp_path_factory, seed, layout, spelling, separator, encoding):
    table = survey(seed)
    content = encoded(LAYOUTS[layout](table, spelling, separator), encoding)
    read = records(saved(tmp_path_factory.mktemp("whole"), content, layout))
    assert len(read) == ROWS
    assert_is_start_of(read, table)


@seeded
@given(*ANY_FILE, st.integers(0, 10**6))
def test_a_cut_file_is_refused_or_gives_its_first_rows(
    tmp_path_factory, seed, layout, spelling, separator, encoding, draw
):
    from jaxmag.io.notes import noted

    table = survey(seed)
    content = encoded(LAYOUTS[layout](table, spelling, separator), encoding)
    cut = np.random.default_rng(draw).integers(len(content))
    try:
        with noted() as notes:
            read = records(saved(tmp_path_factory.mktemp("cut"), content[:cut], layout))
    except jm.InputError as error:
        assert "survey.d" in str(error)
        return
    if len(read) <= 2 and any("no line end" in text for text in notes):
        # Too few values stand above the last to show how it should be written.
        read = read[:-1]
    assert_is_start_of(read, table)


@pytest.mark.parametrize("separator", [",", "  "])
def test_long_files_read_like_short_ones(tmp_path, separator):
    table = survey(1, 3000)
    text = delimited(table, "DATE TIME", separator)
    assert_is_start_of(records(saved(tmp_path, text.encode(), "")), table)
    lines = text.splitlines(keepends=True)
    for extra in (lines[1], "# remark\n", "\n"):
        read = records(saved(tmp_path, "".join([*lines[:2000], extra, *lines[2000:]]).encode(), ""))
        assert len(read) == 3000
        assert_is_start_of(read, table)
    lines[2500] = lines[2500].rsplit(separator, 1)[0] + "\n"
    with pytest.raises(jm.InputError, match="line 2501: 6 fields where 7"):
        records(saved(tmp_path, "".join(lines).encode(), ""))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            "date,time,lat,lon,radius_km,b_r\n20200101,34,0,0,6800,1\n20200101,115,0,1,6800,1\n",
            "hhmm=time",
        ),
        ("year,month,day,lat,lon,radius_km,b_r\n2021,2,29,0,0,6800,1\n", "not a day of that month"),
        ("platform,lat,lon,radius_km,b_r\nA,0,0,6800,1\nTotal,0,0,6800,1\n", "row of sums"),
        ("lat,lon,radius_km,b_r\n0,0,400,1\n", "height_km=radius_km"),
        ("lat,lon,radius_km,b_r\n0,0,6800,1\n0,0,3800,1\n", "line 3.*far inside"),
        ("line,lat,lon,height_m,b_r\n1,0,0,300,1\n1,0,0,-9999,1\n", "--missing -9999"),
        ("x,y,height_m,b_r\n500000,7000000,300,1\n", "--crs"),
        ("lat,lon,radius_km,b_r\n0,0,6800,1.25\n0,1,6800,2.50\n0,2,6800,3.7", "cut short"),
    ],
)
def test_what_is_ambiguous_or_absurd_is_refused(tmp_path, rows, message):
    with pytest.raises(jm.InputError, match=message):
        records(saved(tmp_path, rows.encode(), ""))


def test_a_gps_height_is_preferred_and_a_counter_leaves_the_year(tmp_path):
    rows = "".join(f"1,1978,{4000 + i},0,{i / 2000},80,400,5\n" for i in range(9))
    text = f"line,year,time,lat,lon,altitude,gps_height,resmag\n{rows}"
    read = records(saved(tmp_path, text.encode(), ""))
    assert read["mjd2000"][0] == pytest.approx(-8035, abs=0.6)
    assert read["radius_km"][0] == pytest.approx(6378.537)


def test_nines_among_their_like_are_data(tmp_path):
    rows = "".join(f"0,0,6800,{value}\n" for value in (*range(-1010, -990), 9999.9, 9990.2, 10_020))
    assert len(records(saved(tmp_path, f"lat,lon,radius_km,b_r\n{rows}".encode(), ""))) == 23


def test_an_observatory_in_other_elements(tmp_path):
    def read(elements, values):
        text = " Format IAGA-2002 |\n Geodetic Latitude 40 |\n"
        text += " Geodetic Longitude 255 |\n Elevation 9 |\n"
        text += f"DATE TIME DOY {' '.join('TST' + e for e in elements)} |\n"
        text += f"2020-05-20 16:15:00.000 141 {values}\n"
        return records(saved(tmp_path, text.encode(), ""))[
            ["b_r", "b_theta", "b_phi", "total_field"]
        ].to_numpy()

    expected = read("XYZF", "15000 15000 40000 45280")
    assert read("HDZF", "21213.203 2700 40000 45280") == pytest.approx(expected, abs=0.01)
    assert read("XYZG", "15000 15000 40000 -3.074") == pytest.approx(expected, abs=0.01)
    assert np.isnan(read("XYZF", "15000 15000 40000 88888.00")[0, 3])


def test_a_written_geotiff_reads_back_as_data(tmp_path):
    truth = jm.read_model("wmmhr", epoch=2025).band(16, 20)
    jm.grid(truth, window="20:21:-25:-24", spacing_m=10_000, height=2000, out=tmp_path / "map.tif")
    data = jm.read_observations(tmp_path / "map.tif")
    assert data.size > 300 and data.values == pytest.approx(
        np.asarray(data.predicted(truth)), abs=1e-4
    )
    (tmp_path / "cut.tif").write_bytes((tmp_path / "map.tif").read_bytes()[:900])
    with pytest.raises(jm.InputError, match="cut short"):
        jm.read_grid(tmp_path / "cut.tif")


def test_real_marine_cruise(real, tmp_path):
    path = real / "near_surface/ew0112.m77t"
    (tmp_path / "bare").write_text(path.read_text().partition("\n")[2])
    pd.testing.assert_frame_equal(records(tmp_path / "bare"), records(path))
    rows = [line.split("\t") for line in path.read_text().splitlines()[1:]]
    rows = [row for row in rows if len(row) > 13 and row[13]]
    read = records(path)
    assert read["total_field"].tolist() == [float(row[13]) for row in rows]
    # The cruise's own residuals are against an earlier IGRF.
    days = read["mjd2000"].to_numpy()
    points = jm.Positions(**{n: read[n].to_numpy() for n in ("latitude", "longitude", "radius_km")})
    ours = read["total_field"] - np.linalg.norm(
        jm.read_model("igrf").field(points, mjd2000=days), axis=1
    )
    theirs = np.array([float(row[15] or "nan") for row in rows])
    assert np.nanmedian(np.abs(ours - theirs)) < 60


def test_real_aseg_example(real):
    path = real / "near_surface/Example_AeroMag_MuppetTown_2009.dat"
    theirs = pd.read_csv(path, sep=r"\s+", header=None).dropna()
    read = records(path.with_suffix(".dfn"), columns="total_field=MAGCOMP")
    assert read["total_field"].tolist() == theirs[10].tolist() and set(read["line"]) == {"10010"}
    mapped = records(path, columns="easting=EAST_MGA,northing=NORTH_MGA", crs="EPSG:28355")
    places = ["latitude", "longitude", "radius_km"]
    assert mapped[places].to_numpy() == pytest.approx(read[places].to_numpy(), abs=3e-5)
    assert mapped["total_field"].tolist() == theirs[13].tolist()


def test_real_geotiff(real):
    import pyproj
    from PIL import Image

    path = real / "near_surface/mag_aligned.tif"
    with Image.open(path) as image:
        pixels, (size, *_), corner = np.array(image), image.tag_v2[33550], image.tag_v2[33922][3:5]
    row, column = np.nonzero(pixels > -9e5)
    to_degrees = pyproj.Transformer.from_crs(5070, 4326, always_xy=True)
    longitude, latitude = to_degrees.transform(
        corner[0] + size * (column + 0.5), corner[1] - size * (row + 0.5)
    )
    read = records(path, height_m=0)
    assert read["total_field"].tolist() == pixels[row, column].tolist()
    assert read["longitude"].to_numpy() == pytest.approx(longitude, abs=1e-4)
    sampled = jm.read_grid(path).nearest(latitude, longitude)
    assert np.mean(sampled == pixels[row, column]) > 0.6


def test_real_surveys_need_no_flags(real):
    rio = records(real / "near_surface/rio-magnetic.csv.xz")
    theirs = pd.read_csv(real / "near_surface/rio-magnetic.csv.xz")
    assert rio["total_field_anomaly"].tolist() == theirs["total_field_anomaly_nt"].tolist()
    assert rio["line"].tolist() == theirs["line_number"].astype(str).tolist()
