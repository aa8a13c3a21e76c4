"""The transform with no tables, against exact sums."""

import jax
import numpy as np
import pytest

import jaxmag as jm
from benchmarks.reference import harmonics as reference
from jaxmag.arrays import to_device
from jaxmag.bases.harmonics import preconditioner as harmonic_preconditioner
from jaxmag.bases.harmonics.fields import fast_field
from jaxmag.harmonics import on_host
from jaxmag.harmonics.fast_field import FastField
from jaxmag.solvers.operators import apply
from tests.support import checked_product, random_gauss, relative, scattered

RADIUS = 6371.2


def level(count, heights):
    points = scattered(count, heights)
    latitude, radius_km = jm.WGS84.geocentric(points.latitude, points.radius_km - RADIUS)
    return jm.Positions(latitude=latitude, longitude=points.longitude, radius_km=radius_km)


def planned(model, points, tolerance, **options):
    amplitude = np.sqrt(jm.power_spectrum(model))
    return FastField(
        points, reference_radius_km=RADIUS, amplitude=amplitude, tolerance=tolerance, **options
    )


@pytest.mark.parametrize(("heights", "tolerance"), [((5, 5), 1e-4), ((0, 9), 1e-9)])
def test_on_the_ellipsoid(heights, tolerance, either_path):
    model, points = random_gauss(251), level(100, heights)
    exact, operator = model.field(points, tolerance=0), planned(model, points, tolerance)
    assert relative(checked_product(operator, model.coefficients), exact) < tolerance
    rounded = apply(*to_device((operator, model.coefficients), np.float32))
    assert rounded.dtype == np.float32 and relative(rounded, exact) < 1e-4


@pytest.mark.heavy
def test_the_highest_degree_does_not_underflow_and_memory_grows_as_its_square(native):
    # At these latitudes the orders that underflow first are the ones that count.
    points = jm.Positions(latitude=np.linspace(60, 75, 12), longitude=10, radius_km=RADIUS)
    sizes = []
    for degree in (450, 1800):
        model = random_gauss(degree)
        operator = planned(model, points, 1e-5, radial=True)
        sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(operator)))
    exact = on_host.field_at_points(model.coefficients, RADIUS, points)
    assert relative(apply(operator, model.coefficients), exact[:, :1]) < 1e-5
    assert sizes[1] < 17 * sizes[0]


def test_means_over_cells(either_path):
    model, points = random_gauss(14), scattered(40, (5, 5))[2:]
    points = points[np.abs(points.latitude) < 80]
    ours = checked_product(planned(model, points, 1e-7, cell=(9.0, 9.0)), model.coefficients)
    places = points.latitude, points.longitude
    means = reference.cell_means(*places, RADIUS / points.radius_km, 14, 9.0) @ model.to_vector()
    assert relative(ours, np.einsum("pcx,px->pc", reference.axes(*places), means)) < 1e-6


def test_each_range_of_heights_has_its_own_band():
    model, parts = random_gauss(300), (level(60, (5, 5)), scattered(60, (400, 500)))
    points = jm.Positions.concatenate(parts)
    operator = fast_field(points, RADIUS, np.sqrt(jm.power_spectrum(model)), 1e-4)
    ours = checked_product(operator, model.coefficients)
    for own, part in zip(np.split(ours, 2), parts, strict=True):
        assert relative(own, model.field(part, tolerance=0)) < 1e-4
    assert operator.parts[1].steps[0].kept < 200


def test_past_the_preconditioners_blocks_a_fit_takes_few_steps_to_the_dense_one(monkeypatch):
    monkeypatch.setattr(harmonic_preconditioner, "_ALL_IN_BLOCKS", 12)
    monkeypatch.setattr(harmonic_preconditioner, "BLOCK_DEGREE", 12)
    points = jm.Positions.concatenate([level(2500, (5, 5)), scattered(1000)])
    data = jm.Observations.from_columns(points, b_r=0, b_theta=0, b_phi=0, sigma=0.1)
    data = data.updated(values=data.predicted(random_gauss(24)))
    options = {"misfit": jm.Squares(), "penalty": jm.Quadratic(100.0)}
    fast, dense = (
        jm.invert(jm.Harmonics(2, 24), data, method=way, **options) for way in ("fast", "dense")
    )
    assert relative(fast.model.parameters, dense.model.parameters) < 1e-3
    assert fast.converged and max(entry["cg_steps"] for entry in fast.history) < 30
