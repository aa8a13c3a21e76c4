"""The survey basis: its flat frame, fast operator, covariance and stored form."""

from dataclasses import replace
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxmag as jm
from benchmarks.reference import monopoles as reference
from jaxmag.bases.dense_rows import design_matrix
from jaxmag.geometry.coverage import line_spacings
from jaxmag.geometry.flat_frame import FlatFrame
from tests.support import checked_product, relative, small_layers, triple

MARS = jm.Body.sphere(3390.0)


def over(basis, heights, reach=6.0, count=300):
    """Random points at these heights, all in depths of the top layer."""
    random, depth = np.random.default_rng(3), -basis.layers[0].z
    places = np.c_[random.uniform(-reach, reach, (count, 2)), random.uniform(*heights, count)]
    return basis.frame.positions(depth * places)


def summed(basis, parameters, points):
    """By the dense reference, from the monopoles' places on the planet."""
    positions, amplitudes = basis.monopoles()
    green = reference.green(triple(points), triple(positions.flatten()))
    return (green @ (amplitudes * parameters).ravel()).T


@pytest.mark.parametrize("latitude", [0, -47, 90])
def test_the_frame_follows_the_ellipsoid_and_keeps_distances(latitude, random):
    frame = FlatFrame(body=jm.WGS84, latitude=latitude, longitude=180, turn=30)
    places = np.c_[random.uniform(-500, 500, (50, 2)), np.zeros(50)]
    points = frame.positions(places)
    # The ellipsoid's two curvatures differ from their mean by at most the flattening.
    sag = np.sum(places**2, axis=1) / (2 * 6350) * jm.WGS84.flattening
    assert np.all(
        np.abs(points.radius_km - jm.WGS84.surface_radius_km(points.latitude)) < 1.1 * sag
    )
    np.testing.assert_allclose(frame.places(points), places, atol=1e-9)
    raised = places[::-1] + [0, 0, 400]
    apart = np.linalg.norm(frame.positions(raised).cartesian() - points.cartesian(), axis=1)
    flat = np.linalg.norm(raised - places, axis=1)
    np.testing.assert_allclose(flat, apart * frame.scale(raised) * frame.scale(places), rtol=1e-11)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(
    ("depth_km", "body", "latitude", "heights", "tolerance"),
    [
        (0.2, jm.WGS84, -22, (-0.4, 0.5), 1e-3),
        (0.2, jm.WGS84, 90, (0, 0), 1e-6),
        (150.0, jm.WGS84, 55, (0, 4), 1e-4),
        (40.0, MARS, 0, (0, 1), 1e-8),
    ],
)
def test_fast_sums_are_as_accurate_as_asked(depth_km, body, latitude, heights, tolerance, random):
    basis = small_layers(depth_km, body, latitude)
    parameters, points = random.normal(size=basis.size), over(basis, heights)
    field = checked_product(basis.operator(points, "fast", tolerance), parameters)
    assert relative(field, summed(basis, parameters, points)) < tolerance


def test_points_from_the_ground_to_orbit_and_far_beside(random):
    basis = small_layers(2.0)
    parts = [over(basis, (0, 1)), over(basis, (150, 250), 500), over(basis, (0, 0), 900, 5)]
    parameters, points = random.normal(size=basis.size), jm.Positions.concatenate(parts)
    exact = summed(basis, parameters, points)
    field = checked_product(basis.operator(points, "fast", 1e-4), parameters)
    assert relative(field[:300], exact[:300]) < 1e-4
    assert relative(field[300:], exact[300:]) < 1e-4
    assert relative(checked_product(basis.operator(points, "direct", 0), parameters), exact) < 1e-8


def test_the_closed_form_covariance_is_that_of_wide_layers(random):
    narrow = small_layers(0.5)
    wide = tuple(replace(layer, first=(-40, -40), counts=(81, 81)) for layer in narrow.layers)
    basis, points = replace(narrow, layers=wide), over(narrow, (0, 1), 1.5, 12)
    columns = dict.fromkeys(("b_r", "b_theta", "b_phi"), 1.0)
    data = jm.Observations.from_columns(
        points, **columns, second=points[::-1], is_difference=np.arange(12) < 3
    )
    design = np.asarray(design_matrix(basis, data.sites, data.rows())) / basis.penalty_weights()
    prior, members = (
        basis.preconditioner(data, np.ones(data.size), None),
        np.arange(data.size)[None],
    )
    parts, whole = eqx.filter_jit(
        lambda own: (own.parts(members), own.summed(members, prior.maker.variances))
    )(prior.maker.covariance)
    assert relative(whole[0], design @ design.T) < 3e-3
    assert relative(np.tensordot(prior.maker.variances, parts, 1), whole) < 1e-12


@pytest.mark.parametrize("heading", [0, 37])
def test_line_spacing_needs_no_labels_or_order(heading, random):
    lines = (0.4 * np.arange(40)[:, None] + 1j * np.arange(0, 15, 0.01)).ravel()
    places = random.permutation(lines * np.exp(1j * np.radians(heading)))
    spacings = line_spacings(np.c_[places.real, places.imag])[1]
    assert np.nanmedian(spacings) == pytest.approx(0.4, rel=0.15)


def test_a_stored_model_opens_and_gives_its_field(tmp_path):
    basis = small_layers(0.5)
    model, points = jm.Model(basis, np.sin(np.arange(basis.size))), over(basis, (0, 1), count=9)
    jm.write_model(tmp_path / "model.nc", model)
    for path in (tmp_path / "model.nc", Path(__file__).parents[1] / "formats/model-1-layers.nc"):
        stored = jm.read_model(path)
        # The reference's law of cosines keeps only seven digits of so short a distance.
        assert relative(stored.field(points), summed(basis, model.parameters, points)) < 1e-7
        assert (stored.basis.is_near_data(points) == basis.is_near_data(points)).all()
    with pytest.raises(jm.InputError, match="not above the sources.*-450 m"):
        model.field(over(basis, (-0.9, -0.9), count=1))
