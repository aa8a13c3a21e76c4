"""Any layout is read rightly or refused, any way of saving reads alike, and damage is reported."""

import gzip
import io
import re
import shutil
import zipfile
from collections import Counter

import numpy as np
import pandas as pd
import pyproj
import pytest

import jaxmag as jm
from jaxmag.io.checks.main_field import igrf
from jaxmag.io.files import LARGEST_TEXT_BYTES
from jaxmag.io.samples import read_samples
from jaxmag.io.sources import read_tables
from jaxmag.io.tables.roles import column_reader
from tests.io.support import FILES, GLOBE, flown, geodetic, geosoft_grid, log_of

PLACES = {(52.1, 11.3): 32632, (-25.3, 131.0): 32752, (39.0, -105.2): 32613, (-16.1, -51.2): 32722}
SURVEYS = {place: flown(place=place, lines=2, per_line=12) for place in PLACES}
DATES = [
    ("Date", "%Y-%m-%d"), ("DATE", "%Y%m%d"), ("Date", "%d.%m.%Y"), ("date", "%m/%d/%y"),
    ("Date (DD/MM/YY)", "%d/%m/%y"), ("DATE", "%y%m%d"), ("mm/dd/yyyy", "%m/%d/%Y"),
    ("GPSDate", "%d %b %Y"), ("Date", "%Y%j"),
]  # fmt: skip


def samples(path, **layout):
    given = jm.Layout(**layout)
    (table,) = read_tables(path, given)
    return read_samples(column_reader(table, given), Counter(), core=igrf()).frame


def random_layout(random):
    """A survey, its table in some layout, the rows that are good, and the flags that it needs."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    place = pick(*PLACES)
    survey, flags = SURVEYS[place], {}
    north, east = survey["lat"], survey["lon"]
    x, y = pyproj.Transformer.from_crs(4326, PLACES[place], always_xy=True).transform(east, north)
    columns, flags = pick(
        ({"Latitude": north, "Longitude": east}, {}),
        ({"lat [rad]": np.radians(north), "lon [rad]": np.radians(east)}, {}),
        ({"LAT (Deg N)": north, "LON (Deg W)": -east % 360}, {}),
        ({"Lat_WGS84": north, "Lon_WGS84": east % 360}, {}),
        ({"X": x, "Y": y}, {"crs": f"EPSG:{PLACES[place]}"}),
        ({"Easting (km)": x / 1000, "Northing (km)": y / 1000}, {"crs": f"EPSG:{PLACES[place]}"}),
        ({"x [ft]": survey["x"] / 0.3048, "y [ft]": survey["y"] / 0.3048}, {"origin": place}),
    )
    names = list(random.permutation(["Height", "Altitude", "Alt", "Elevation"]))
    lengths = pick(
        {names[0]: "height"}, {"GPS_HT": "height", names[0]: "clearance"},
        {names[0]: "height", names[1]: "clearance"}, {names[0]: "clearance", "DEM": "terrain"},
        {names[0]: "height", names[1]: "clearance", "DTM": "terrain"},
        dict(zip(names, ("height", "clearance", "terrain"), strict=False)),
        {names[0]: "height", "radalt": "clearance", "DEM": "terrain"},
    )  # fmt: skip
    for name, column in lengths.items():
        unit, metres = pick(("m", 1), ("feet", 0.3048), ("km", 1000), ("metres", 1))
        columns[f"{name} ({unit})"] = survey[column] / metres
    unit, size = pick(
        ("", 1), (" (nT)", 1), (" [uT]", 1000), (" (gamma)", 1), ("", 1000), (" [pT]", 1e-3)
    )
    heading = (
        np.exp(1j * random.uniform(0.5, 5.8)) * (survey["north"] + 1j * survey["east"]).to_numpy()
    )
    vector = {"Bx": heading.real, "By": heading.imag, "Bz": survey["down"]}
    fields = pick(
        {"TMI": survey["total"]}, {"Mag": survey["total"]}, {"TMI": survey["total"]} | vector
    )
    fields = vector if unit and random.random() < 0.2 else fields
    columns |= {name + unit: values / size for name, values in fields.items()}
    name, form = pick(*DATES)
    zone, ahead = pick(("", 0), (" (UTC)", 0), (" (UTC+8)", 8), (" (MST)", -7))
    local = survey["when"] + pd.Timedelta(hours=ahead)
    columns |= {name: local.dt.strftime(form), f"Time{zone}": local.dt.strftime("%H:%M:%S.%f")}
    table, is_good = pd.DataFrame(columns), np.ones(len(survey), bool)
    if random.random() < 0.5:
        is_good[random.integers(len(survey))] = False
        table["MagValid"] = is_good.astype(int)
    return survey[is_good], table[list(random.permutation(table.columns))], flags


def test_random_layouts_are_read_rightly_or_refused(tmp_path):
    refused = 0
    for seed in range(300):
        random = np.random.default_rng(seed)
        survey, table, flags = random_layout(random)
        separator, decimal = [(",", "."), (";", ","), ("\t", "."), (";", ".")][seed % 4]
        table.to_csv(tmp_path / "log.csv", sep=separator, decimal=decimal, index=False)
        try:
            read = samples(tmp_path / "log.csv", **flags)
        except jm.InputError as error:
            assert "--" in str(error), seed
            refused += 1
            continue
        longitude, latitude, height = geodetic(read)
        assert GLOBE.inv(longitude, latitude, survey["lon"], survey["lat"])[2].max() < 0.02, seed
        assert height == pytest.approx(survey["height"].to_numpy(), abs=0.01), seed
        assert read["total_field"].to_numpy() == pytest.approx(survey["total"].to_numpy()), seed
        days = (survey["when"] - pd.Timestamp("2000")) / pd.Timedelta(days=1)
        assert read["mjd2000"].to_numpy() == pytest.approx(days.to_numpy(), abs=1e-8), seed
        assert read["is_full_field"].all() and "b_r" not in read, seed
    # Dates of six digits, a unit that is not stated, and two unexplained heights stay open.
    assert 30 < refused < 150


@pytest.mark.parametrize("ending", ["\n", "\r\n", ",\n"])
def test_a_long_log_reads_like_its_first_rows(tmp_path, monkeypatch, ending):
    survey = flown(lines=20, per_line=100)
    text = log_of(survey, Line=survey["line"].astype(str).str.zfill(3)).to_csv(index=False)
    (path := tmp_path / "log.csv").write_bytes(f"Levé\n{text}".replace("\n", ending).encode())
    # The head is then shorter than the file, which is read from its bytes.
    monkeypatch.setattr("jaxmag.io.text_formats.HEAD_CHARACTERS", 10_000)
    quick = samples(path)
    monkeypatch.setattr("jaxmag.io.tables.plain_rows.LEAST_BYTES", 10**9)
    pd.testing.assert_frame_equal(quick, samples(path), check_categorical=False)
    monkeypatch.undo()
    rows = path.read_bytes().split(b"\n")
    path.write_bytes(b"\n".join([*rows[:1500], b"#" + rows[1500], *rows[1501:]]))
    assert len(samples(path)) == 1999 and quick["line"].iloc[0] == "001"


ON_MAP, ON_MARS = {"height_m": 400, "crs": "EPSG:32752"}, {"reference_radius_km": 3393.5}
# For each text format, a file and its layout. Models have none.
TEXTS = {
    "gem_drone.csv": {}, "fluxgate_log.csv": {}, "unit_in_words.csv": {"height_m": 1700},
    "champ_vires.csv": {}, "aero.m77t": {}, "old.mgd77": {}, "mars.sts": ON_MARS,
    "mars_cartesian.csv": ON_MARS, "drone_sensor_axes.csv": {}, "clearance_and_altitude.csv": {},
    "trailing_star.dat": {}, "fltline.dfn": {}, "grid.gxf": ON_MAP, "grid_esri.asc": ON_MAP,
    "grid_surfer_text.grd": ON_MAP, "grid_ermapper.ers": ON_MAP, "moon.gfc": None,
    "moon_one_value_a_row.dov": None, "moon_tesla.sh": None, "h_without_minus.shc": None,
}  # fmt: skip


def result(path, layout):
    if layout is None:
        return pd.DataFrame(np.asarray(jm.read_model(path).to_vector()))
    read = samples(path, **layout)
    return read.select_dtypes("number").astype(float)


def with_companions(folder, name):
    for path in FILES.glob(f"{name.partition('.')[0]}*"):
        if path.name.partition(".")[0] == name.partition(".")[0]:
            shutil.copyfile(path, folder / path.name)
    return folder / name


def with_other_separators(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", re.sub(r"[,\t]", ";", text))


SAVINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "title": lambda text: f"Levé du mois de juin\n\n{text}".encode("cp1252"),
    "semicolons": lambda text: with_other_separators(text).encode(),
}
# Semicolons and decimal commas break these formats' own rules. Each is refused, and not misread.
REFUSED = {
    (name, "semicolons")
    for name in ("champ_vires.csv", "fltline.dfn", "grid_ermapper.ers", "h_without_minus.shc")
}


@pytest.mark.parametrize("name", TEXTS)
def test_each_way_of_saving_reads_alike(tmp_path, name):
    path, expected = with_companions(tmp_path, name), result(FILES / name, TEXTS[name])
    refused = set()
    for saving, save in SAVINGS.items():
        path.write_bytes(save((FILES / name).read_text()))
        try:
            pd.testing.assert_frame_equal(result(path, TEXTS[name]), expected, obj=saving)
        except jm.InputError:
            refused.add((name, saving))
    assert refused <= REFUSED


def binary_files():
    """By name, the content and the layout of each binary format that jaxmag parses itself."""
    values, array = np.arange(35, dtype="f4").reshape(7, 5), io.BytesIO()
    np.save(array, np.ones((2, 3, 3)))
    return {
        "plain.grd": (geosoft_grid(values), ON_MAP),
        "packed.grd": (geosoft_grid(values, is_packed=True), ON_MAP),
        "model.bshc": (np.array([0, 2, *range(12)], "<f8").tobytes(), None),
        "model.npy": (array.getvalue(), None),
        "table.parquet": ((FILES / "table.parquet").read_bytes(), {}),
    }


def mutated(content, random):
    start = random.integers(len(content))
    if random.random() < 0.3:
        return content[:start]
    junk = random.choice(list(b'0123456789-+.,;:"eE #=\t\n{(\0\xff'), random.integers(4)).astype(
        "u1"
    )
    return content[:start] + junk.tobytes() + content[start + random.choice([len(junk), 0, 9]) :]


@pytest.mark.parametrize("name", [*TEXTS, *binary_files()])
def test_damage_gives_a_result_or_a_clear_error(tmp_path, name, mutations=60):
    content, layout = binary_files().get(name) or ((FILES / name).read_bytes(), TEXTS[name])
    path, random = with_companions(tmp_path, name), np.random.default_rng(len(name))
    for _ in range(mutations):
        path.write_bytes(mutated(content, random))
        try:
            assert not np.isinf(result(path, layout).to_numpy()).any()
        except jm.InputError as error:
            assert name.partition(".")[0] in str(error)


def test_files_past_the_limits_are_refused_unread(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.write(b"lat,lon,radius_km,b_r\n" * 1000)
        stream.truncate(LARGEST_TEXT_BYTES + 1)
    (tmp_path / "huge.gz").write_bytes(gzip.compress(b"1,2,6800,4\n" * 10**6) * 500)
    (tmp_path / "high.cof").write_text("".join(f"1801 {m} 1.0 1.0\n" for m in range(1800)) * 50)
    (tmp_path / "wide.dat").write_text("1 2 3\n")
    (tmp_path / "wide.dfn").write_text("DEFN 1 ST=RECD,RT=;CHANNEL:999999999F8.1\n")
    for name in ("huge.csv", "huge.gz", "high.cof", "wide.dfn"):
        with pytest.raises(jm.InputError, match="the limit"):
            jm.inspect(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "huge.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("huge.csv", b"1" * 10**6)
    monkeypatch.setattr("jaxmag.io.files.LARGEST_TEXT_BYTES", 10**5)
    with pytest.raises(jm.InputError, match="the limit"):
        jm.inspect(tmp_path / "huge.zip")
