"""Written maps as GMT, GDAL and xarray see them, and maps that follow the ground."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import jaxmag as jm
from jaxmag.geometry.bodies import WGS84
from jaxmag.geometry.heights import geodetic

STORED = Path(__file__).parents[1] / "formats"
LONGITUDE, LATITUDE = 140.7, -21.9
WINDOW = "140.66:140.76:-21.93:-21.84"
# Each kind of map: its file, its flags, and the system in which the anomaly is sought.
MAPS = {
    "UTM netCDF": ("map.nc", {"spacing_m": 100, "window": WINDOW}, 32754),
    "UTM GeoTIFF": ("map.tif", {"spacing_m": 100, "window": WINDOW}, 32754),
    "netCDF in degrees": ("map.nc", {"spacing": 0.001, "window": WINDOW}, 4326),
    "GeoTIFF in degrees": ("map.tif", {"spacing": 0.001, "window": WINDOW}, 4326),
}


def buried(longitude=LONGITUDE, latitude=LATITUDE, height_km=-0.4):
    """One upward dipole, whose b_r and b_uu are largest straight above it."""
    centric, radius_km = WGS84.geocentric(np.array([latitude]), np.array([height_km]))
    source = jm.Positions(latitude=centric, longitude=longitude, radius_km=radius_km)
    return jm.Model(jm.Dipoles(source, inducing=np.array([1.0, 0, 0])), [1e-6])


def write_terrain(path, crs, longitude, latitude, heights, cells=60, size=100.0):
    """A GeoTIFF around this place, for `heights` as a function of metres from it. It has a gap."""
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    axis = (np.arange(cells) + 0.5 - cells / 2) * size
    values = heights(*np.meshgrid(axis, axis[::-1]))
    values[5:9, 5:9] = -9999
    placing = rasterio.Affine(size, 0, x - cells * size / 2, 0, -size, y + cells * size / 2)
    shape = {"width": cells, "height": cells, "count": 1, "dtype": "float64", "nodata": -9999}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=placing, **shape) as image:
        image.write(values, 1)
    return x, y


@pytest.fixture(params=MAPS)
def written(request, tmp_path):
    """A map with gaps, what `grid` returned, and the anomaly's coordinates on it."""
    name, flags, crs = MAPS[request.param]
    write_terrain(tmp_path / "dem.tif", "EPSG:32754", LONGITUDE, LATITUDE, lambda x, y: 0 * x)
    dataset = jm.grid(
        buried(),
        add="tensor",
        drape=tmp_path / "dem.tif",
        clearance=200,
        out=tmp_path / name,
        **flags,
    )
    place = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(LONGITUDE, LATITUDE)
    assert dataset["b_r"].isnull().any()
    return tmp_path / name, dataset, np.array(place), crs


def output(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    assert not done.stderr
    return done.stdout


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@needs("gmt")
def test_gmt_finds_the_anomaly_the_range_and_the_gaps(written, monkeypatch):
    path, dataset, place, crs = written
    monkeypatch.chdir(path.parent)
    band = list(dataset).index("b_uu")
    layer = f"{path.name}?b_uu" if path.suffix == ".nc" else f"{path.name}=gd+b{band}"
    rows = np.loadtxt(output("gmt", "grd2xyz", layer).splitlines())
    assert np.abs(rows[np.nanargmin(rows[:, 2]), :2] - place).max() < 0.51 * dataset.spacing
    assert np.isnan(rows[:, 2]).sum() == dataset["b_uu"].isnull().sum()
    # Without a name, it takes the first layer.
    header = np.array(output("gmt", "grdinfo", "-C", path.name).split()[1:], float)
    assert header[4:6] == pytest.approx(np.nanquantile(dataset["b_r"], [0, 1]), rel=1e-5)
    assert header[-1] == (crs == 4326)


def test_gdal_finds_the_anomaly_the_system_and_the_units(written):
    path, dataset, place, crs = written
    for name, unit in (("b_r", "nT"), ("b_uu", "nT/m"), ("height_m", "m")):
        with rasterio.open(f"netcdf:{path}:{name}" if path.suffix == ".nc" else path) as image:
            band = image.descriptions.index(name) if image.count > 1 else 0
            values = image.read(band + 1, masked=True)
            assert (image.crs.to_epsg(), image.units[band]) == (crs, unit)
            assert values.mask.sum() == dataset[name].isnull().sum()
            peak = image.xy(*np.unravel_index(np.abs(values).argmax(), values.shape))
        assert name == "height_m" or np.abs(peak - place).max() < 0.51 * dataset.spacing
    if path.suffix == ".nc":
        xr.testing.assert_equal(xr.load_dataset(path), dataset)
        # GMT 6.6 refuses the whole file otherwise, though 6.4 does not.
        assert dataset["crs"].crs_wkt.isascii()


@needs("gmt")
@needs("gdalinfo")
def test_a_global_grid_is_geographic_to_both(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jm.grid(buried(-120, 30.17, -300), spacing=2, out="globe.nc")
    header = np.array(output("gmt", "grdinfo", "-C", "-M", "globe.nc").split()[1:], float)
    assert (*header[:4], *header[12:14], header[-1]) == (-180, 180, -90, 90, -120, 30, 1)
    described = json.loads(output("gdalinfo", "-json", "NETCDF:globe.nc:b_r"))
    assert pyproj.CRS(described["coordinateSystem"]["wkt"]).ellipsoid.semi_major_metre == 6371200
    assert described["geoTransform"] == [-181, 2, 0, 91, 0, -2]


def test_a_draped_map_follows_the_ground_and_counts_its_gaps(run, tmp_path):
    def hill(east, north):
        return 300 + 0.1 * east + 150 * np.cos(north / 700)

    x, y = write_terrain(tmp_path / "dem.tif", "EPSG:32754", LONGITUDE, LATITUDE, hill)
    jm.write_model(tmp_path / "model.nc", buried())
    flags = ("--drape", tmp_path / "dem.tif", "--clearance", 80, "--spacing-m", 130)
    said = run("grid", tmp_path / "model.nc", *flags, "--out", tmp_path / "map.nc", stderr=True)
    found = xr.load_dataset(tmp_path / "map.nc")
    assert (
        f"{int(found['b_r'].isnull().sum()):,} of {found['b_r'].size:,} nodes lie outside" in said
    )
    nodes = found.drop_vars("crs").to_dataframe().dropna().reset_index()
    errors = nodes["height_m"] - hill(nodes["x"] - x, nodes["y"] - y) - 80
    assert len(nodes) > 1700 and np.median(np.abs(errors)) < 0.5 and np.abs(errors).max() < 15
    points = nodes[["x", "y", "height_m"]].rename(columns={"x": "easting", "y": "northing"})
    expected = jm.predict(buried(), points, crs="EPSG:32754")
    np.testing.assert_allclose(nodes["b_r"], expected["b_r"], atol=1e-6)
    # It is read back as data at those heights.
    sites = jm.read_observations(tmp_path / "map.nc").positions
    np.testing.assert_allclose(np.sort(sites.radius_km), np.sort(expected["radius_km"]), atol=1e-6)
    assert "has no height on this map" in run(
        "grid",
        tmp_path / "model.nc",
        *flags,
        "--window",
        "10:10.1:5:5.1",
        "--out",
        tmp_path / "no.nc",
        status=2,
    )


def test_nodes_under_a_surveys_sources_are_masked_and_counted(capsys):
    model = jm.read_model(STORED / "model-1-draped.nc")
    basis = model.basis
    latitude = geodetic(WGS84, basis.frame.latitude, WGS84.surface_radius_km(basis.frame.latitude))[
        0
    ]
    axes = {
        "latitude": latitude + np.linspace(-1, 1, 3),
        "longitude": basis.frame.longitude + np.array([-1, -1e-4, 0, 1]),
    }
    heights_m = 1000 * (basis.map_height() - 20 * basis.finest_depth * np.array([1, 1, 0, 0]))
    terrain = jm.Surface(**axes, values=np.tile(heights_m, (3, 1)))
    found, level = jm.grid(model, drape=terrain, clearance=1), jm.grid(model)
    masked = int((found["b_r"].isnull() & level["b_r"].notnull()).sum())
    assert 0.2 < masked / level["b_r"].count() < 0.8
    assert "nodes lie below the sources, or too near them" in capsys.readouterr().err
    assert "below the sources" in found.jaxmag_notes


def test_a_table_in_netcdf_has_each_quantitys_unit(tmp_path):
    points = pd.DataFrame({"latitude": [10], "longitude": 0, "radius_km": 6500})
    model = jm.Model(jm.Harmonics(1, 1), [1.0, 2, 3], draws=[[1.0, 2, 4]])
    jm.predict(model, points, add="tilt,d_up,amplitude", epoch=2020, out=tmp_path / "points.nc")
    found = xr.load_dataset(tmp_path / "points.nc")
    units = [found[name].units for name in ("tilt", "sigma_d_up", "amplitude", "latitude")]
    assert units == ["degrees", "nT/m", "nT", "degrees"]
