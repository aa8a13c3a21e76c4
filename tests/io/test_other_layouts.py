"""Line data in netCDF, MGD77 beside GMT, planetary series, and the models that pyshtools writes."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pyshtools
import pytest
import xarray as xr

import jaxmag as jm
from tests.io.support import FILES, SCALAR, VECTOR, assert_is, flown, geodetic, log_of

SURVEY = flown()
LINKS = {
    "index": {"line_index": ("point", SURVEY["line"] - 1), "line": ("line", [10, 20, 30, 40])},
    "counts": {
        "size": ("line", [25] * 4, {"sample_dimension": "point"}),
        "name": ("line", [10, 20, 30, 40], {"cf_role": "trajectory_id"}),
    },
    "instances": {
        "of": ("point", SURVEY["line"] - 1, {"instance_dimension": "line"}),
        "name": ("line", [10, 20, 30, 40], {"cf_role": "trajectory_id"}),
    },
}


@pytest.mark.parametrize("link", LINKS)
def test_what_a_line_shares_reaches_its_points(written, tmp_path, link):
    points = {"lat": "lat", "lon": "lon", "gps_height": "height", "tmi": "total"}
    variables = {name: ("point", SURVEY[column]) for name, column in points.items()}
    xr.Dataset(variables | LINKS[link] | {"date": ("line", [20210618] * 4)}).to_netcdf(
        tmp_path / "a.nc"
    )
    records = written("prepare", tmp_path / "a.nc")
    assert_is(records, SURVEY)
    assert records["line"].tolist() == (10 * SURVEY["line"]).astype(str).tolist()


def test_parquet_with_times_as_its_index(written, tmp_path):
    log = log_of(
        SURVEY, Date=None, Time=SURVEY["when"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    )
    log.set_index("Time").to_parquet(tmp_path / "log.parquet")
    records = written("prepare", tmp_path / "log.parquet")
    assert_is(records, SURVEY)
    assert records["time"][0].startswith("2021-06-18T09:15:00")


def test_prepared_clearances_come_back_from_netcdf(tmp_path):
    jm.prepare(log_of(SURVEY, radalt=SURVEY["clearance"]), tmp_path / "ready.nc")
    clearances = jm.read_observations(tmp_path / "ready.nc").clearance_km
    assert 1000 * clearances == pytest.approx(SURVEY["clearance"].to_numpy())


@pytest.mark.skipif(not shutil.which("gmt"), reason="GMT, the peer, is not installed")
@pytest.mark.parametrize("record_type", ["5", "3"])
def test_mgd77_as_gmt_reads_it(written, tmp_path, record_type):
    lines = (FILES / "old.mgd77").read_text().splitlines()
    start = "5TEST0001+101985" if record_type == "5" else "3TEST0001+001085"
    lines[24:] = [f"{start}{r[16:84]}+00012{r[90:108]}L0042{r[113:]}" for r in lines[24:]]
    (tmp_path / "TEST0001.mgd77").write_text("\n".join(lines) + "\n")
    listing = ["gmt", "mgd77list", "TEST0001.mgd77", "-Fatime,lon,lat,msd,mag,sln"]
    said = subprocess.run(listing, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    theirs = np.array([row.split() for row in said.splitlines()])
    ours = written("prepare --columns total_field_anomaly=MAG_RES", tmp_path / "TEST0001.mgd77")
    assert (ours["time"].str[:19].tolist(), ours["line"].tolist()) == tuple(
        theirs.T[[0, 5]].tolist()
    )
    numbers = np.c_[geodetic(ours).T * [1, 1, -1], ours[SCALAR]]
    assert numbers == pytest.approx(theirs[:, 1:5].astype(float), abs=1e-5)


def test_a_series_on_axes_toward_the_sun_is_refused(written, tmp_path):
    (tmp_path / "ss.sts").write_text((FILES / "mars.sts").read_text().replace("-pc", "-ss"))
    assert "point to the Sun" in written("prepare --body mars", tmp_path / "ss.sts", status=2)


def test_cartesian_positions_alone(prepared):
    table = pd.read_csv(FILES / "mars_cartesian.csv").drop(columns=["lat", "lon", "alt_km"])
    in_metres = table.rename(columns={f"{a}_km": f"pos_{a}" for a in "xyz"})
    in_metres[["pos_x", "pos_y", "pos_z"]] *= 1000
    for records in (prepared(table, "--body", "mars"), prepared(in_metres, "--body", "mars")):
        assert records.loc[
            0, ["latitude", "longitude", "radius_km", *VECTOR]
        ].tolist() == pytest.approx([-50, 178, 3793.5, 100, 0, 0], abs=1e-3)


@pytest.mark.parametrize("unit", ["nT", "T"])
@pytest.mark.parametrize(
    "layout", ["shtools", "shtools errors", "dov", "dov errors", "bshc", "npy", "nc"]
)
def test_what_pyshtools_writes(tmp_path, random, layout, unit):
    values = np.tril(random.normal(0, 30, (2, 7, 7)))
    values[1, :, 0] = values[0, 0, 0] = 0
    scale, path = 1 if unit == "nT" else 1e-9, tmp_path / f"model.{layout.split()[0]}"
    theirs = pyshtools.SHMagCoeffs.from_array(
        scale * values, r0=3393.5e3, errors=scale * np.abs(values) / 10, units=unit
    )
    if layout == "nc":
        theirs.convert(normalization="4pi", csphase=-1).to_netcdf(str(path))
    else:
        theirs.to_file(str(path), format=layout.split()[0], errors=layout.endswith("errors"))
    ours = jm.read_model(path)
    assert np.asarray(ours.coefficients) == pytest.approx(values, abs=1e-9)
    assert ours.reference_radius_km == (6371.2 if layout in ("bshc", "npy") else 3393.5)


def test_icgem_norms_and_gravity(tmp_path):
    text, path = (FILES / "moon.gfc").read_text(), tmp_path / "model.gfc"
    schmidt = np.asarray(jm.read_model(FILES / "moon.gfc").coefficients)
    path.write_text(text.replace("schmidt", "fully_normalized"))
    expected = pyshtools.shio.convert(schmidt, normalization_in="4pi", normalization_out="schmidt")
    assert np.asarray(jm.read_model(path).coefficients) == pytest.approx(expected)
    path.write_text(text.replace("magnetic_field", "gravity_field"))
    with pytest.raises(jm.InputError, match="gravity_field"):
        jm.read_model(path)


def test_a_faint_model_that_says_it_is_in_nanotesla(tmp_path):
    (tmp_path / "faint.sh").write_text("# unit: nT\n" + (FILES / "moon_tesla.sh").read_text())
    assert jm.read_model(tmp_path / "faint.sh").to_vector()[0] == pytest.approx(3e-9)
