"""Reduction to the pole, against the closed forms of the same rocks in a vertical field."""

import re
from pathlib import Path

import harmonica
import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from benchmarks.dipole_surveys import EPOCH, TENSOR, DipoleSurvey, dipole_field
from benchmarks.maps import ALL_NAMES, real_grid
from tests.invented_surveys import level_survey
from tests.support import igrf, relative

STORED = Path(__file__).parents[1] / "formats"
CAP = {"latitude": 33, "longitude": 100, "half_angle": 17}
REDUCED = "reduced_to_pole"


def fitted(survey, **settings):
    usual = {"basis": "monopoles", "epoch": EPOCH, "self_check": False, "progress": False}
    return jm.invert_regional(survey.lines()[1], **usual, **settings).model


def mapped(model, survey, add=REDUCED, **more):
    places = survey.draped(*np.meshgrid(*[np.linspace(-4500, 4500, 46)] * 2))
    table = survey.table(places)
    found = jm.predict(model, table, add=add, epoch=EPOCH, frame="geodetic", **more)
    return found, survey.truth(places)


@pytest.mark.parametrize(("inclination", "limit"), [(60, 0.05), (20, 0.1)])
@pytest.mark.slow
@pytest.mark.heavy
def test_noisy_draped_lines_give_every_map_with_its_error_bars(inclination, limit):
    survey = DipoleSurvey(inclination, seed=12)
    found, true = mapped(fitted(survey, samples=24), survey, ALL_NAMES)
    assert relative(found[REDUCED], true[REDUCED]) < limit
    for name in ("d_east", "d_north", "d_up", [*TENSOR]):
        assert relative(found[name], true[name]) < 0.05
    for name in ("d_up", REDUCED):
        ratio = np.median(np.abs(found[name] - true[name]) / found[f"sigma_{name}"]) / 0.6745
        assert 0.5 < ratio < 2


@pytest.mark.slow
@pytest.mark.heavy
def test_the_equator_is_stable_and_the_loss_is_stated(capsys):
    survey = DipoleSurvey(5, seed=2)
    found, true = mapped(fitted(survey), survey)
    stated = float(re.search(r"damped.* about (\d+)% .* lost", capsys.readouterr().err)[1]) / 100
    assert stated / 3 < relative(found[REDUCED], true[REDUCED]) < min(3 * stated, 0.2)


@pytest.mark.parametrize("settings", [{}, {"prior": "uniform"}], ids=["adaptive", "uniform"])
@pytest.mark.slow
@pytest.mark.heavy
def test_remanent_rocks_need_their_direction(settings):
    survey = DipoleSurvey(-35, seed=3, geology="compact", relief_m=50, shallowest_m=450)
    dip, turn = np.radians([50, 120])
    direction = [np.cos(dip) * np.sin(turn), np.cos(dip) * np.cos(turn), -np.sin(dip)]
    survey.moments = survey.sizes[:, None] * direction
    model = fitted(survey, **settings)
    found, true = mapped(model, survey, magnetization="50,120")
    assert relative(found[REDUCED], true[REDUCED]) < 0.05
    assert relative(mapped(model, survey)[0][REDUCED], true[REDUCED]) > 0.5


@pytest.mark.parametrize(
    "settings",
    [{}, CAP | {"sources": 3000, "depth": 130, "method": "dense", "strength": 100}],
    ids=["layers", "cap"],
)
@pytest.mark.slow
@pytest.mark.heavy
def test_a_continent_is_reduced_with_each_places_own_direction(settings, random):
    """The inclination runs from about 30 to 65 degrees over the rocks."""

    def places(count, reach, radius_km):
        north, east = random.uniform(-reach, reach, (2, count))
        return jm.Positions(latitude=33 + north, longitude=100 + east, radius_km=radius_km)

    def anomaly(points, moments, along):
        return np.sum(dipole_field(points.cartesian(), rocks.cartesian(), moments) * along, axis=1)

    def core(points):
        field = points.to_cartesian(np.asarray(igrf().at(EPOCH).field(points)))
        return field / np.linalg.norm(field, axis=1, keepdims=True)

    def table(points):
        return pd.DataFrame({n: getattr(points, n) for n in ("latitude", "longitude", "radius_km")})

    rocks, sites, wanted = places(25, 10, 6240), places(8000, 20, 6380), places(400, 11, 6380)
    sizes = random.uniform(1e8, 3e8, (25, 1))
    values = anomaly(sites, sizes * core(rocks), core(sites)) + random.normal(0, 0.2, sites.size)
    data = table(sites).assign(total_field_anomaly=values, sigma=0.2)
    fit = jm.invert_regional(data, basis="monopoles", epoch=EPOCH, progress=False, **settings)
    true = anomaly(wanted, sizes * rocks.unit_vectors(), wanted.unit_vectors())

    def error(**more):
        found = jm.predict(fit.model, table(wanted), add=REDUCED, epoch=EPOCH, **more)
        return relative(found[REDUCED], true)

    assert error() < 0.05
    assert error(magnetization=(51, -1)) > 2 * error()


@pytest.mark.slow
@pytest.mark.heavy
def test_a_real_grid_agrees_with_harmonicas_filters(real):
    assert min(real_grid("mississippi", (380, 470, 130, 220)).values()) > 0.98


@pytest.mark.slow
@pytest.mark.heavy
def test_the_jax_kernels_reduce_as_the_native_ones_do(native, monkeypatch):
    lines = level_survey(shape=(12, 50))
    model = jm.invert_regional(lines, basis="monopoles", epoch=EPOCH, self_check=False).model
    first = jm.predict(model, lines, add=REDUCED, epoch=EPOCH)[REDUCED]
    monkeypatch.setenv("JAXMAG_KERNELS", "jax")
    assert relative(jm.predict(model, lines, add=REDUCED, epoch=EPOCH)[REDUCED], first) < 0.01


def test_a_survey_of_a_few_points_is_refused():
    with pytest.raises(jm.InputError, match="too little ground"):
        jm.grid(STORED / "model-1-draped.nc", add=REDUCED, epoch=EPOCH)


def test_cells_of_susceptibility_are_magnetised_downward(tmp_path, random):
    (tmp_path / "in.msh").write_text("3 2 1\n1000 2000 0\n3*50\n2*50\n50\n")
    np.savetxt(tmp_path / "in.sus", values := random.uniform(0, 0.1, 6))
    model = jm.read_ubc_model(tmp_path / "in.msh", tmp_path / "in.sus", inducing="15,30,40000")
    places = np.c_[random.uniform(950, 1200, 9), random.uniform(1950, 2150, 9), np.full(9, 30)]
    table = pd.DataFrame(places, columns=["easting", "northing", "height_m"])
    prisms = [[x, x + 50, y, y + 50, -50, 0] for y in (2000, 2050) for x in (1000, 1050, 1100)]
    downward = (0 * values, 0 * values, -values * 40000 / (400 * np.pi))
    true = -harmonica.prism_magnetic(tuple(places.T), prisms, downward, field="b_u")
    assert relative(jm.predict(model, table, add=REDUCED)[REDUCED], true) < 1e-5


@pytest.mark.slow
@pytest.mark.heavy
def test_cells_with_vectors_are_reduced_as_the_same_induced_cells_are(tmp_path):
    (tmp_path / "in.msh").write_text("24 24 4\n0 0 0\n24*50\n24*50\n4*50\n")
    values = np.zeros((24, 24, 4))
    values[8:12, 9:15, 2:] = 0.05
    # UBC's vectors are east, north and down.
    along_field = [0, np.cos(np.radians(50)), np.sin(np.radians(50))]
    east, north = np.mgrid[100:1100:50, 100:1100:50].reshape(2, -1)
    table, found = pd.DataFrame({"easting": east, "northing": north, "height_m": 60}), []
    for rows in (values.ravel(), np.outer(values, along_field)):
        np.savetxt(tmp_path / "in.mod", rows)
        model = jm.read_ubc_model(tmp_path / "in.msh", tmp_path / "in.mod", inducing="50,0,50000")
        found.append(jm.predict(model, table, add=REDUCED)[REDUCED])
    assert relative(*found) < 0.05


@pytest.mark.parametrize("kind", ["dipoles", "tesseroids"])
def test_a_global_model_of_induced_rocks_is_reduced_with_its_draws(kind):
    centre = {"latitude": np.array([2.0]), "longitude": np.array([30.0])}
    inducing, source = np.array([1e4, -3e4, 2e3]), jm.Positions(**centre, radius_km=6360)
    if kind == "dipoles":
        basis, moment = jm.Dipoles(source, inducing=inducing), 1e8
    else:
        bounds = {"west": 29.95, "east": 30.05, "south": 1.95, "north": 2.05}
        basis = jm.Tesseroids(
            **bounds, bottom_radius_km=6355, top_radius_km=6365, inducing=inducing
        )
        volume = 10 * (6360 * np.radians(0.1)) ** 2 * np.cos(np.radians(2))
        moment = volume * np.linalg.norm(inducing) / (4 * np.pi)
    model = jm.Model(basis, [2.0], draws=[[2.2], [1.8]])
    points = pd.DataFrame({"latitude": [2, 3, 0], "longitude": [30, 31, 29], "radius_km": 6700})
    found, at = jm.predict(model, points, add=REDUCED), jm.Positions(**points.to_dict("list"))
    field = dipole_field(at.cartesian(), source.cartesian(), 2 * moment * source.unit_vectors())
    true = np.sum(field * at.unit_vectors(), axis=1)
    assert relative(found[REDUCED], true) < 1e-3
    assert relative(found[f"sigma_{REDUCED}"], 0.1 * np.abs(true)) < 1e-3
