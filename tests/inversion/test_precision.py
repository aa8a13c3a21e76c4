"""float32 beside float64."""

import numpy as np
import pytest

import jaxmag as jm
from jaxmag.arrays import to_device
from jaxmag.solvers.operators import Chain, apply
from tests.support import RADIUS, random_gauss, relative, scattered, small_bases, small_problem


@pytest.mark.parametrize("name", ["monopoles", "harmonics", "cap", "tesseroids", "dipoles"])
def test_models_agree(name):
    basis, data = small_problem()[:2] if name == "monopoles" else small_bases()[name]
    penalty = jm.Quadratic("auto" if name == "monopoles" else 1.0)
    single, double = (
        jm.invert(basis, data, penalty=penalty, precision=p) for p in ("float32", "float64")
    )
    assert single._problem.forward.entries.dtype == np.float32
    assert single.converged and relative(single.model.parameters, double.model.parameters) < 1e-3


@pytest.mark.parametrize("method", ["fast", "direct"])
def test_differences_do_not_cancel(method, random):
    """Over the 110 km between samples 15 s apart, on a rough field."""
    basis, first = jm.Monopoles.equal_area(2000, depth_km=400), scattered(300)
    second = jm.Positions(
        latitude=first.latitude - np.sign(first.latitude),
        longitude=first.longitude,
        radius_km=first.radius_km,
    )
    data = jm.Observations.from_columns(first, second=second, b_r=0.0, b_theta=0.0, b_phi=0.0)
    model = jm.Model(basis, random.normal(size=basis.size))
    operator = Chain(basis.operator(data.sites, method, 1e-5), data.rows())
    single = apply(*to_device((operator, model.parameters), np.float32))
    assert single.dtype == np.float32
    assert relative(single, data.predicted(model, tolerance=0)) < 1e-4


def test_tesseroids_close_to_the_ground(random):
    crust = small_bases()["tesseroids"][0]
    points, values = (
        jm.Positions(latitude=[3, 40], longitude=7, radius_km=RADIUS + 2),
        random.random(crust.size),
    )
    single = apply(*to_device((crust.operator(points, "direct", 0), values), np.float32))
    assert single.dtype == np.float32
    assert relative(single, jm.Model(crust, values).field(points)) < 1e-5


def test_susceptibility():
    crust, options = small_bases()["tesseroids"][0], {"degrees": (2, 5), "damping": 5.0}
    single, double = (
        jm.invert_susceptibility(crust, random_gauss(5), start=0.01, precision=p, **options)
        for p in ("float32", "float64")
    )
    assert single.converged and relative(single.model.parameters, double.model.parameters) < 1e-3
