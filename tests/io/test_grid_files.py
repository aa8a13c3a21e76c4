"""Grids as data and as terrain. GDAL and pyproj write the files, and harmonica reads Geosoft's."""

import gzip
import shutil
import struct
import zlib

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import jaxmag as jm
from jaxmag.inversion.survey.ground import terrain_heights
from jaxmag.io.grids import read_terrain
from jaxmag.io.rasters.reading import read_raster
from tests.io.support import FILES, SCALAR, geodetic, geosoft_grid

X, Y = 600_050 + 100.0 * np.arange(12), 7_229_950 - 100.0 * np.arange(9)
TO_MAP = pyproj.Transformer.from_crs(4326, 32752, always_xy=True)
ENDINGS = {
    "GTiff": "tif",
    "GSAG": "grd",
    "GSBG": "grd",
    "GS7BG": "grd",
    "AAIGrid": "asc",
    "ERS": "ers",
}


def slope(x, y):
    return 300 + (x - X[0]) / 8 - (y - Y[0]) / 16


def gdal_file(folder, driver, crs="EPSG:32752"):
    values, path = slope(*np.meshgrid(X, Y)), folder / f"grid.{ENDINGS[driver]}"
    values[0, 0] = gap = 1.701410009187828e38 if driver.startswith("GS") else -99_999
    with rasterio.open(
        path, "w", driver=driver, width=12, height=9, count=1, dtype="float32", nodata=gap, crs=crs,
        transform=rasterio.Affine(100, 0, 600_000, 0, -100, 7_230_000),
    ) as image:  # fmt: skip
        image.write(values.astype("float32"), 1)
    return path


def assert_lies_under_the_map(terrain):
    x, y = np.meshgrid(X[2:-2] + 30, Y[2:-2] + 20)
    longitude, latitude = TO_MAP.transform(x, y, direction="INVERSE")
    assert 1000 * terrain_heights(terrain, latitude, longitude) == pytest.approx(
        slope(x, y), abs=0.5
    )


@pytest.mark.parametrize("driver", ENDINGS)
def test_each_format_serves_as_data_and_as_terrain(written, tmp_path, driver):
    path = gdal_file(tmp_path, driver)
    records = written("prepare", path, "--height", 100, "--crs", "EPSG:32752")
    assert len(records) == 107
    assert records[SCALAR].to_numpy() == pytest.approx(
        slope(*TO_MAP.transform(*geodetic(records)[:2]))
    )
    assert_lies_under_the_map(read_terrain(path, "EPSG:32752"))


def test_a_packed_grid_keeps_its_sidecar(tmp_path):
    path = gdal_file(tmp_path, "AAIGrid")
    (packed := tmp_path / "grid.asc.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    assert_lies_under_the_map(read_terrain(packed))
    (tmp_path / "grid.prj").unlink()
    with pytest.raises(jm.InputError, match="names no system.*--crs"):
        read_terrain(packed)


def test_terrain_as_rows_of_map_coordinates(tmp_path):
    x, y = (axis.ravel() for axis in np.meshgrid(X, Y))
    np.savetxt(tmp_path / "ground.xyz", np.c_[x, y, slope(x, y)])
    assert_lies_under_the_map(read_terrain(tmp_path / "ground.xyz", "EPSG:32752"))


MAPPINGS = {
    "utm in km": (pyproj.CRS(32752), 1000),
    "conic": (pyproj.CRS(3112), 1),
    "polar": (pyproj.CRS(3031), 1),
    "rotated pole": (
        pyproj.CRS.from_cf({
            "grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 60,
            "grid_north_pole_longitude": 140,
        }), 1,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", MAPPINGS)
def test_cf_grid_mappings_with_no_wkt(written, tmp_path, name):
    crs, size = MAPPINGS[name]
    to_grid = pyproj.Transformer.from_crs(32752, crs, always_xy=True)
    steps = np.arange(-20, 21) * (0.0006 if crs.is_geographic else 70)
    x, y = (centre + steps for centre in to_grid.transform(X.mean(), Y.mean()))
    mapping = {
        k: v / size if k.startswith("false") else v
        for k, v in crs.to_cf().items()
        if k != "crs_wkt"
    }
    unit = "degrees" if crs.is_geographic else "km" if size > 1 else "m"
    values = slope(*to_grid.transform(*np.meshgrid(x, y), direction="INVERSE"))
    xr.Dataset(
        {"band": (("j", "i"), values, {"grid_mapping": "map"}), "map": ((), 0, mapping)},
        {
            n: (n, v / size, {"units": unit, "axis": a})
            for n, v, a in (("j", y, "Y"), ("i", x, "X"))
        },
    ).to_netcdf(path := tmp_path / "grid.nc")
    records = written("prepare", path, "--height", 100)
    expected = slope(*TO_MAP.transform(*geodetic(records)[:2]))
    assert records[SCALAR].to_numpy() == pytest.approx(expected, abs=0.3)
    assert_lies_under_the_map(read_terrain(path))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "u2", "i4"])
@pytest.mark.parametrize(
    ("order", "rotation", "is_packed"), [(1, 0, False), (-1, 0, True), (1, -30, True)]
)
def test_geosoft_grids_as_harmonica_reads_them(tmp_path, random, dtype, order, rotation, is_packed):
    import harmonica

    values = random.integers(0, 3000, (7, 5)).astype(dtype)
    values[2, 3] = {"i2": -32767, "u2": 65535, "i4": -2147483647}.get(dtype, -1e32)
    (path := tmp_path / "grid.grd").write_bytes(geosoft_grid(values, order, rotation, is_packed))
    theirs, ours = harmonica.load_oasis_montaj_grid(path), read_raster(path)
    assert np.isnan(theirs).sum() == 1
    np.testing.assert_allclose(ours.bands["band_1"][::-1], theirs)
    row, column = (axis[::-1].ravel() + 0.5 for axis in np.indices(theirs.shape))
    places = [
        axis.broadcast_like(theirs).values.ravel() for axis in (theirs.easting, theirs.northing)
    ]
    assert ours.places(column, row) == pytest.approx(np.array(places), abs=1e-6)


def test_a_geosoft_grid_takes_its_system_from_its_xml(written, tmp_path):
    shutil.copy(FILES / "grid_geosoft.grd", tmp_path)
    (tmp_path / "grid_geosoft.grd.xml").write_text(
        '<lineage><projection wellknown_epsg="4326"/></lineage>'
        '<georeference><projection type="PROJECTED" wellknown_epsg="32752"/></georeference>'
    )
    records = written("prepare", tmp_path / "grid_geosoft.grd", "--height", 0)
    assert TO_MAP.transform(*geodetic(records)[:2, 0]) == pytest.approx((600_050, 7_229_950))


def test_a_compressed_block_cannot_outgrow_its_grid(tmp_path):
    header = struct.pack("<5i7d", 1028, 2, 2, 2, 1, 1, 1, 0, 0, 0, 0, 1).ljust(512, b"\0")
    block = bytes(16) + zlib.compress(bytes(10**7))
    (tmp_path / "bomb.grd").write_bytes(
        header + struct.pack("<4iqi", 0, 0, 1, 2, 540, len(block)) + block
    )
    with pytest.raises(jm.InputError, match="damaged"):
        read_raster(tmp_path / "bomb.grd")


def test_the_transform_of_a_gxf_grid(written, tmp_path):
    text, path = (FILES / "grid.gxf").read_text(), tmp_path / "grid.gxf"
    flags = ["--height", 0, "--crs", "EPSG:32752"]
    path.write_text(text.replace("#GRID", '#TRANSFORM\n0.5, 100, "nT"\n#GRID'))
    assert written("prepare", path, *flags)[SCALAR].tolist() == [105, 110, 115, 120, 125, 130]
    path.write_text(text.replace("#GRID", '#TRANSFORM\n1, 0, "nT/km"\n#GRID'))
    assert "'nT/km'" in written("prepare", path, *flags, status=2)


def test_an_er_mapper_grid_that_lacks_values(tmp_path):
    path = gdal_file(tmp_path, "ERS")
    (tmp_path / "grid").write_bytes((tmp_path / "grid").read_bytes()[:-4])
    with pytest.raises(jm.InputError, match="cut short"):
        read_raster(path)
    (tmp_path / "grid").unlink()
    with pytest.raises(jm.InputError):
        read_raster(path)


def test_real_esri_grids(real):
    for name in ("pygmi_mag.asc", "pygmi_dtm.asc"):
        theirs = np.loadtxt(real / "near_surface" / name, skiprows=6)
        ours = read_raster(real / "near_surface" / name).bands["band_1"]
        np.testing.assert_array_equal(ours, np.where(theirs > 1e19, np.nan, theirs))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_classic_netcdf(written, tmp_path, kind):
    xr.load_dataset(FILES / "cf_plain.nc").to_netcdf(path := tmp_path / "classic.nc", format=kind)
    assert written("prepare --height 100", path)[SCALAR].tolist() == list(range(12))
    assert np.nanmax(jm.read_grid(path).values) == 11
    path.write_bytes(path.read_bytes()[:-20])
    assert "cut short" in written("prepare --height 100", path, status=2)
