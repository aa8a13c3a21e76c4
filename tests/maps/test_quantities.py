"""The quantities of --add, against differences of the field itself on pyproj's own axes."""

from pathlib import Path

import numpy as np
import pandas as pd
import ppigrf
import pyproj
import pytest

import jaxmag as jm
from benchmarks.dipole_surveys import TENSOR
from jaxmag.bases.model import is_of_survey
from jaxmag.maps.quantities import ADDED
from tests.support import igrf, random_gauss, relative

STORED = Path(__file__).parents[1] / "formats"
DERIVED = "amplitude,d_east,d_north,d_up,analytic_signal,tilt,tensor,north_east_down"
TO_DEGREES = pyproj.Transformer.from_crs(4978, 4979, always_xy=True)


def table_of(points):
    return pd.DataFrame({n: getattr(points, n) for n in ("latitude", "longitude", "radius_km")})


def points_over(model, count=12):
    """With a step in metres that is far under their shortest wave."""
    random, basis = np.random.default_rng(0), getattr(model, "basis", None)
    if is_of_survey(model):
        places = basis.covered_places(count)
        heights = basis.flight_heights(places) + basis.finest_depth / 2
        return basis.frame.positions(np.c_[places, heights]), basis.finest_depth
    if basis is not None and basis.cap is not None:
        return basis.cap.spiral(3 * count, 6700.0)[:count], 100.0
    latitude = np.r_[89.99, -60, random.uniform(-80, 80, count - 2)]
    longitude = np.r_[0, 180, random.uniform(-180, 180, count - 2)]
    return jm.Positions(latitude=latitude, longitude=longitude, radius_km=6800), 1000.0


def geodetic_axes(points):
    """As [point, (east, north, up), axis]."""
    lon, lat = np.radians(TO_DEGREES.transform(*1000 * points.cartesian().T)[:2])
    up = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    east = np.c_[-np.sin(lon), np.cos(lon), 0 * lon]
    return np.stack([east, np.cross(up, east), up], axis=1)


def by_differences(model, points, step_m):
    """The anomaly's slopes and the whole tensor, with steps along all three axes."""
    axes, slopes, tensor = geodetic_axes(points), [], []
    core = getattr(getattr(model, "basis", None), "stated_core", None) or igrf().at(2020)
    for axis in axes.swapaxes(0, 1):
        ends = []
        for sign in (1, -1):
            moved = jm.Positions.from_cartesian(points.cartesian() + sign * step_m / 1000 * axis)
            field, main = np.asarray(model.field(moved, tolerance=0)), np.asarray(core.field(moved))
            anomaly = np.sum(field * main, axis=1) / np.linalg.norm(main, axis=1)
            ends.append(np.c_[anomaly, np.einsum("pij,pj->pi", axes, moved.to_cartesian(field))])
        change = (ends[0] - ends[1]) / (2 * step_m)
        slopes.append(change[:, 0])
        tensor.append(change[:, 1:])
    return np.transpose(slopes), np.stack(tensor, axis=1)


def check_gradient(model, limit):
    points, step_m = points_over(model)
    found = jm.predict(model, table_of(points), add=DERIVED, epoch=2020)
    slopes, tensor = by_differences(model, points, step_m)
    ours = np.empty_like(tensor)
    for name, (i, j) in TENSOR.items():
        ours[:, i, j] = ours[:, j, i] = found[name]
    # All nine are compared, so the field's own tensor is as symmetric and as free of trace.
    assert relative(ours, tensor) < limit
    assert np.abs(np.trace(ours, axis1=1, axis2=2)).max() < 1e-12 * np.abs(ours).max()
    assert relative(found[["d_east", "d_north", "d_up"]], slopes) < limit
    return found, slopes


@pytest.mark.parametrize(
    "kind", ["harmonics", "monopoles", "dipoles", "cap", "tesseroids", "layers", "draped", "cells"]
)
def test_every_basis_gives_its_gradient(kind):
    # The first are summed by quadrature, and the second lie on a map that is taken to be flat.
    limit = 1e-3 if kind in ("tesseroids", "cells") else 1e-4
    check_gradient(jm.read_model(STORED / f"model-1-{kind}.nc"), limit)


@pytest.mark.parametrize(
    ("kind", "limit"), [("draped", 1e-4), ("layers", 1e-3), ("cells", 5e-3), ("monopoles", 1e-4)]
)
@pytest.mark.slow
def test_the_fast_path_gives_it_too(kind, limit, either_path, monkeypatch):
    model = jm.read_model(STORED / f"model-1-{kind}.nc")
    monkeypatch.setattr(type(model.basis), "quicker_method", lambda *_: "fast")
    check_gradient(model, limit)


def test_coefficients_give_the_signal_the_tilt_and_the_amplitude():
    found, slopes = check_gradient(random_gauss(20), 1e-5)
    east, north, up = slopes.T
    assert relative(found["analytic_signal"], np.sqrt(east**2 + north**2 + up**2)) < 1e-5
    assert relative(found["tilt"], np.degrees(np.arctan(-up / np.hypot(east, north)))) < 1e-4
    assert (
        relative(found["amplitude"], np.linalg.norm(found[["b_r", "b_theta", "b_phi"]], axis=1))
        < 1e-12
    )


def test_geodetic_components_are_ppigrfs_at_each_points_time():
    times = pd.to_datetime(["1990-01-01", "2020-01-01"])
    points = pd.DataFrame({"geodetic_latitude": [45, -30], "longitude": [10, 200], "height_m": 900})
    found = jm.predict("igrf", points.assign(time=times), add=["north_east_down", "tensor"])
    for row, (latitude, longitude, _) in enumerate(points.to_numpy()):
        below, here, above = (
            np.ravel(ppigrf.igrf(longitude, latitude, km, times[row])) for km in (0, 0.9, 1.8)
        )
        assert relative(found.loc[row, ["b_east", "b_north", "b_down"]], here * [1, 1, -1]) < 1e-5
        assert relative(found.loc[row, ["b_eu", "b_nu", "b_uu"]], (above - below) / 1800) < 1e-4


def test_sigmas_and_differences_follow_from_the_draws_in_any_passes(random, monkeypatch):
    basis = jm.Harmonics(3, 6)
    parameters = random.normal(size=basis.size)
    draws = parameters + 0.1 * random.normal(size=(3, basis.size))
    first = table_of(points_over(None, 6)[0])
    second = first.assign(longitude=first["longitude"] / 2)
    is_paired = np.array([True, False, False, True, True, False])

    def differences(values):
        ends = (
            jm.predict(jm.Model(basis, values), end, add=DERIVED, epoch=2020)
            for end in (first, second)
        )
        here, there = (end.iloc[:, 3:] for end in ends)
        return here - there.mul(is_paired, axis=0)

    expected = differences(parameters)
    sigma = np.sqrt(sum((differences(draw) - expected) ** 2 for draw in draws) / len(draws))
    monkeypatch.setattr(jm.Harmonics, "_points_per_gradient", 5)
    pairs = first.join(second[is_paired].add_suffix("_2"))
    found = jm.predict(jm.Model(basis, parameters, draws=draws), pairs, add=DERIVED, epoch=2020)
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(found["sigma_" + expected.columns], sigma, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--add", "tilt,rtp"), f"does not know 'rtp'. It takes {', '.join(ADDED)}."),
        (("--add", "d_up"), "--add d_up needs the core field's direction: give --epoch"),
        (("--add", "reduced_to_pole", "--epoch", 2020), "It is global"),
        (("--magnetization", "60,0"), "serves only --add reduced_to_pole"),
        (("--add", "reduced_to_pole", "--magnetization", "100,0"), "from -90 to 90"),
        (("--drape", "dem.tif"), "go together"),
        (("--drape", "dem.tif", "--clearance", 50, "--height", 9), "only one of them"),
    ],
)
def test_what_has_no_meaning_is_refused(flags, message, run, tmp_path):
    command = ("grid", STORED / "model-1-monopoles.nc", "--out", tmp_path / "map.nc")
    assert message in " ".join(run(*command, *flags, status=2).split())
    assert not list(tmp_path.iterdir())


def test_another_planet_has_a_tensor_but_no_anomaly_without_a_core():
    mars = jm.GaussCoefficients.from_vector([100.0, 0, 0], reference_radius_km=3393.5)
    found = jm.grid(mars, spacing=30, add="tensor")
    assert found["b_uu"].sel(latitude=90).values == pytest.approx(-600 / 3393.5e3, rel=1e-5)
    with pytest.raises(jm.InputError, match="--add tilt needs a core field"):
        jm.grid(mars, spacing=30, add="tilt", epoch=2020)


def test_points_under_the_sources_are_refused_and_counted():
    model = jm.read_model(STORED / "model-1-draped.nc")
    table = table_of(points_over(model)[0])
    table.loc[:2, "radius_km"] -= 50 * model.basis.finest_depth
    for name in ("tensor", "reduced_to_pole"):
        with pytest.raises(jm.InputError, match="3 of 12 points are not above the sources"):
            jm.predict(model, table, add=name, epoch=2020)
