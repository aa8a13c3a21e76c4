from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from jaxmag.io.stored.checkpoint import read_checkpoint
from jaxmag.workflows.settings.commands import GlobalSettings
from tests.support import RADIUS, igrf, relative, scattered

FORMATS = Path(__file__).parents[1] / "formats"


def test_grids_read_alike_in_any_order_and_unit(tmp_path, random):
    latitude, longitude, values = (
        np.arange(-60, 90, 30),
        np.arange(-150, 181, 30),
        -random.uniform(5, 50, (5, 12)).round(3),
    )
    rows = [
        f"{x % 360};{y};{1000 * values[j, i]:.1f}"
        for j, y in enumerate(latitude)
        for i, x in enumerate(longitude)
    ]
    (tmp_path / "moho.xyz").write_text(
        "lon;lat;height\n" + "\n".join(rows[::-1]).replace(".", ","), encoding="utf-16"
    )
    xr.DataArray(
        values.T[:, ::-1], {"Lon": longitude, "Lat": latitude[::-1]}, attrs={"units": "km"}
    ).to_netcdf(tmp_path / "moho.nc")
    for surface in jm.read_boundaries(tmp_path / "moho.xyz", tmp_path / "moho.nc"):
        assert surface.nearest(latitude[:, None], longitude) == pytest.approx(values)
    (tmp_path / "cut.xyz").write_text("\n".join(rows[:-3]))
    with pytest.raises(jm.InputError, match="cut short"):
        jm.read_grid(tmp_path / "cut.xyz")


def test_magnetic_tesseroids_files(tmp_path):
    (tmp_path / "bare.txt").write_text("# cells\n10 12 40 42 -1000 -30000 1 0.02\n")
    model = jm.read_tesseroids(tmp_path / "bare.txt", inducing=igrf().at(2020))
    assert model.basis.radii_km[0] == pytest.approx([6348.137, 6377.137])
    jm.write_tesseroids(tmp_path / "full.txt", model)
    north, east, up = np.loadtxt(tmp_path / "full.txt")[8:]
    assert (up, -north, east) == pytest.approx(
        igrf().at(2020).field(model.basis.centres)[0].tolist()
    ) and north > 0 > up
    assert (
        relative(jm.read_model(tmp_path / "full.txt").basis.inducing_nt, model.basis.inducing_nt)
        < 1e-13
    )
    with pytest.raises(jm.InputError, match="8 columns"):
        jm.read_tesseroids(tmp_path / "bare.txt")


def example_models():
    """What the files in tests/formats hold."""
    cap = jm.Cap(latitude=10, longitude=20, half_angle=30)
    surfaces = [
        jm.Surface(
            latitude=np.array([-45, 45]), longitude=np.array([0, 180]), values=np.full((2, 2), -d)
        )
        for d in (1, 30)
    ]
    bases = {
        "monopoles": jm.Monopoles.equal_area(12, depth_km=500),
        "harmonics": jm.Harmonics(2, 3),
        "dipoles": jm.Dipoles.equal_area(12, depth_km=500),
        "cap": jm.CapHarmonics(cap, kmax=2, pmax=1),
        "tesseroids": jm.build_crust(
            surfaces, jm.GaussCoefficients.from_vector([-3e4, 0, 5e3]), resolution=90
        ),
    }
    return {name: jm.Model(basis, np.cos(np.arange(basis.size))) for name, basis in bases.items()}


@pytest.mark.parametrize("name", ["monopoles", "harmonics", "cap", "tesseroids", "dipoles"])
def test_model_files_of_version_1_still_open(name, tmp_path):
    stored = jm.read_model(FORMATS / f"model-1-{name}.nc")
    jm.write_model(tmp_path / "model.nc", example_models()[name])
    point = jm.Positions(latitude=[15], longitude=25, radius_km=RADIUS + 300)
    with xr.open_dataset(FORMATS / f"model-1-{name}.nc") as dataset:
        field_when_stored = dataset.attrs["field_at_15_25_300"]
    for model in (stored, jm.read_model(tmp_path / "model.nc")):
        assert relative(model.field(point)[0], field_when_stored) < 1e-6


def test_other_files_of_version_1_still_open():
    for ending in ("nc", "csv"):
        data = jm.read_observations(FORMATS / f"observations-1.{ending}", core=igrf().at(2020))
        assert (data.values.tolist(), data.sigma.tolist()) == ([1, 4, 2, 3], [0.5, 2, 0.5, 0.5])
        assert data.platform_names == ("A", "B") and data.second_site.tolist() == [-1, -1, 3]
        assert data.sites.radius_km[:3] == pytest.approx(scattered(3).radius_km)
    progress = read_checkpoint(FORMATS / "checkpoint-1.nc")
    assert (progress.identity["sources"], progress.identity["data"]) == (12, "digest")
    assert (
        progress.stage,
        progress.iteration,
        progress.strength,
        progress.split_sign.tolist(),
    ) == (1, 2, 3.0, [1, -0.5])
    settings = GlobalSettings.gather({"config": FORMATS / "run-1.toml"})
    assert (settings.sources, settings.penalty, settings.strength) == (35_000, "l1", 3.0)
    later = GlobalSettings.gather({"config": FORMATS / "run-2.toml"})
    assert (settings.tolerance, later.tolerance) == (5e-3, 1e-4)


def test_a_later_format_is_refused(tmp_path):
    xr.load_dataset(FORMATS / "model-1-monopoles.nc").assign_attrs(
        jaxmag_format_version=2
    ).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(jm.InputError, match="later jaxmag"):
        jm.read_model(tmp_path / "new.nc")


@pytest.mark.parametrize("form", ["named", "gmt", "transposed", "with_time", "projected"])
def test_a_netcdf_grid_is_data_with_its_gaps(form, tmp_path):
    north, east = np.array([3.0, 2.0, 1.0]), np.array([14.0, 15.0])
    values = np.array([[1, 2], [np.nan, 4], [5, 6]])
    grid = xr.Dataset({"tmi": (("lat", "lon"), values)}, {"lat": north, "lon": east})
    layout = jm.Layout(height_m=0.0)
    if form == "gmt":
        grid = grid.rename(lat="y", lon="x", tmi="z")
    elif form == "transposed":
        grid = grid.rename(tmi="total_field_anomaly").transpose()
    elif form == "with_time":
        grid = grid.expand_dims(level=[1])
    elif form == "projected":
        metres = np.radians(1) * 6378137
        grid = grid.rename(lat="y", lon="x").assign_coords(y=north * metres, x=east * metres)
        layout = jm.Layout(height_m=0.0, crs="EPSG:4087")
    grid.to_netcdf(tmp_path / "grid.nc")
    data = jm.read_observations(tmp_path / "grid.nc", epoch=2000, layout=layout)
    assert data.values.tolist() == [1, 2, 4, 5, 6] and set(data.component) == {3}
    assert data.positions.longitude == pytest.approx([14, 15, 15, 14, 15])
    geocentric = jm.WGS84.geocentric(np.array([3, 3, 2, 1, 1]), 0)[0]
    assert data.positions.latitude == pytest.approx(geocentric)
