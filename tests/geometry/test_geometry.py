import numpy as np
import pytest
from scipy.spatial import KDTree, SphericalVoronoi

import jaxmag as jm
from jaxmag.geometry import grids, sun, time
from tests.support import scattered


def unit(grid):
    return jm.Positions(latitude=grid[0], longitude=grid[1], radius_km=1).unit_vectors()


@pytest.mark.parametrize(("level", "count"), [(3, 1922), (4, 7682), (5, 30722)])
def test_icosahedral_counts_are_kothers(level, count):
    points = unit(grids.icosahedral_grid(level))
    assert len(points) == count
    assert KDTree(points).query(points, 2)[0][:, 1].min() > 0.6 * np.sqrt(4 * np.pi / count)


def test_leopardi_spacing_is_olsens():
    points = unit(grids.equal_area_grid(35_000))
    nearest = np.degrees(KDTree(points).query(points, 2)[0][:, 1])
    assert len(points) == 35_000
    assert np.median(nearest) == pytest.approx(1.088, abs=0.005)


@pytest.mark.parametrize("count", [12, 33, 1000])
def test_leopardi_cells_have_like_areas(count):
    areas = SphericalVoronoi(unit(grids.equal_area_grid(count))).calculate_areas()
    assert areas * count / (4 * np.pi) == pytest.approx(np.ones(count), abs=0.15)


def test_ellipsoid_against_chaosmagpy(random):
    from chaosmagpy.coordinate_utils import gg_to_geo

    latitude, height = random.uniform(-90, 90, 50), random.uniform(0, 500, 50)
    radius, colatitude = gg_to_geo(height, 90 - latitude)
    assert np.allclose(
        jm.WGS84.geocentric(latitude, height), (90 - colatitude, radius), rtol=0, atol=1e-3
    )
    ground = jm.WGS84.geocentric(latitude, 0)
    assert jm.WGS84.surface_radius_km(ground[0]) == pytest.approx(ground[1], abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"latitude": 91}, "outside -90"),
        ({"longitude": np.nan}, "NaN"),
        ({"radius_km": 6.8e6}, "metres"),
    ],
)
def test_bad_positions_are_named(change, message):
    with pytest.raises(jm.InputError, match=message):
        jm.Positions(**{"latitude": 0, "longitude": 0, "radius_km": 6800, **change})


def test_sun_against_chaosmagpy():
    from chaosmagpy.coordinate_utils import zenith_angle

    points, days = scattered(50), np.linspace(0, 9000, 50)
    theirs = 90 - zenith_angle(days, 90 - points.latitude, points.longitude)
    assert sun.solar_elevation(points, days) == pytest.approx(theirs, abs=0.03)
    noon = jm.Positions(latitude=0, longitude=[0, 90], radius_km=1)
    assert sun.local_time(noon, time.days_from_datetime("2020-04-15T12:00")) == pytest.approx(
        [12, 18], abs=0.01
    )


def test_decimal_years():
    assert time.days_from_year([2000.5, 2001.0]) == pytest.approx([183, 366])
    assert time.days_from_year(2001.0, calendar=False) == 365.25
    assert time.year_from_days(np.array([183.0])) == pytest.approx(2000.5)


@pytest.mark.parametrize(("latitude", "longitude"), [(90, 0), (-25, 22.5), (10, 180)])
def test_caps_work_anywhere(latitude, longitude):
    cap = jm.Cap(latitude=latitude, longitude=longitude, half_angle=15)
    points = cap.spiral(200, 6400.0)
    assert cap.distance(latitude, longitude) == pytest.approx(0, abs=1e-9)
    assert 14.9 < cap.distance(points.latitude, points.longitude).max() < 15
    assert not cap.contains(latitude - 15.01, longitude)
    rows, columns = cap.crop(*grids.regular_axes(1))
    everywhere = cap.contains(*np.meshgrid(np.arange(-90, 91), np.arange(360)))
    assert cap.contains(*np.meshgrid(rows, np.unique(columns % 360))).sum() == everywhere.sum()


def test_resampling_keeps_the_integral(random):
    latitude, longitude = np.arange(-89.5, 90), np.arange(0.5, 360)
    values = random.random((180, 360))
    edges = np.linspace(-90, 90, 8), np.linspace(-180, 180, 12)
    means = jm.Surface(latitude=latitude, longitude=longitude, values=values).cell_means(*edges)
    ours = np.average(means.mean(axis=1), weights=np.diff(np.sin(np.radians(edges[0]))))
    assert ours == pytest.approx(
        np.average(values.mean(axis=1), weights=np.cos(np.radians(latitude)))
    )
