"""The transforms that have no tolerance: on rings, and on the host."""

import numpy as np
import pytest
from pyshtools.expand import MakeGridPoint

import jaxmag as jm
from jaxmag.bases.harmonics.zonal_blocks import zonal_blocks
from jaxmag.geometry.bodies import WGS84
from jaxmag.geometry.grids import surface_grid
from jaxmag.harmonics import on_host, synthesis
from jaxmag.harmonics.rings import RingTransform, ring_starts
from jaxmag.harmonics.transform import plan_transform
from tests.support import RADIUS, checked_product, random_gauss, relative, scattered, small_problem


@pytest.mark.parametrize(("count", "degree"), [(3, 4), (200, 40), (1501, 110)])
def test_rings_against_pyshtools(count, degree, monkeypatch):
    """The degrees pass the rings' Nyquist orders, and the ellipsoid gives each ring its radius."""
    monkeypatch.setenv("JAXMAG_KERNELS", "jax")
    points, exponent = surface_grid(count, WGS84), -2.0 - np.arange(degree + 1)
    rings = plan_transform(points, reference_radius_km=RADIUS, exponent=exponent)
    assert isinstance(rings, RingTransform)
    coefficients = random_gauss(degree).coefficients
    expected = [
        MakeGridPoint(coefficients * (r / RADIUS) ** exponent[:, None], lat, lon, norm=2)
        for lat, lon, r in zip(points.latitude, points.longitude, points.radius_km, strict=True)
    ]
    assert relative(checked_product(rings, coefficients[None])[:, 0], expected) < 1e-11


def test_points_off_their_rings_are_scattered():
    points = surface_grid(500, WGS84)
    moved = points.longitude + 1e-7 * (np.arange(500) == 250)
    assert ring_starts(points) is not None and ring_starts(scattered(500)) is None
    assert ring_starts(points[np.arange(500) != 250]) is None
    assert ring_starts(jm.Positions(latitude=points.latitude, longitude=moved, radius_km=1)) is None


def test_host_sums_match_the_jax_ones(random):
    coefficients, points = random_gauss(60).coefficients, scattered(40)
    for name, more in (("field_at_points", ()), ("field_on_grid", (np.arange(-180.0, 180, 50),))):
        places = jm.Positions(**vars(points) | {"longitude": 0}) if more else points
        ours, theirs = (
            getattr(module, name)(coefficients, RADIUS, places, *more)
            for module in (on_host, synthesis)
        )
        assert relative(ours, theirs) < 1e-12
    values, ratio = random.normal(size=40), RADIUS / points.radius_km
    theirs = synthesis.harmonic_moments(values, points.unit_vectors(), ratio, 60)
    assert relative(on_host.harmonic_moments(values, points, ratio, 60), theirs) < 1e-12


def test_zonal_blocks_are_the_normal_matrix_averaged_over_cosine_and_sine():
    _, data, _ = small_problem(records=200)
    rows, weights = data.rows(), data.sigma**-2
    design = sum(
        synthesis.design_rows(data.sites[site], along, RADIUS, 6)
        for site, along in zip(rows.site, rows.along, strict=True)
    )
    expected = np.einsum("nsmp,ksmp,p->mnk", design, design, weights)
    expected[1:] /= 2
    assert relative(zonal_blocks(data, weights, RADIUS, 6), expected) < 1e-12


def test_the_harmonic_view_measures_surface_br(random, either_path):
    basis = jm.Monopoles.equal_area(900)
    amplitudes, points = random.normal(size=900), surface_grid(20_000, basis.body)
    b_r = jm.Model(basis, amplitudes).field(points, tolerance=0)[:, 0]
    seen = np.linalg.norm(basis.view().mv(amplitudes))
    assert seen == pytest.approx(np.sqrt(np.mean(np.square(b_r))), rel=0.02)
