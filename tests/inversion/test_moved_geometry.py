"""Sources and sites that have moved on the fast path, against problems that are planned anew."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.inversion.problem import row_sample
from jaxmag.solvers.operators import apply
from tests.inversion.test_operator import case
from tests.support import finite_difference, igrf, relative, scattered, small_problem

PROBE = np.cos(np.arange(122) ** 2.0)


def at_depth(depth_km):
    return jm.Monopoles.equal_area(122, depth_km=depth_km)


def shifted(sites, distance_km):
    steps = np.random.default_rng(0).normal(size=(sites.size, 3))
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    return jm.Positions.from_cartesian(sites.cartesian() + distance_km[:, None] * steps)


@pytest.mark.parametrize("name", ["monopoles", "harmonics", "cap", "layers", "draped"])
def test_the_operator_holds_to_the_edge_of_each_sites_reach(name, random):
    basis, data = case(name)
    inversion = jm.Inversion(
        basis, data.updated(sigma=1.0), penalty=jm.Quadratic(1.0), method="fast"
    )
    geometry, parameters = inversion._planned.geometry, random.normal(size=basis.size)
    sites = shifted(data.sites, 0.999 * inversion.reach_km)
    found = apply(geometry.forward(None, None, sites), parameters)
    model = jm.Model(basis, parameters)
    before, after = (
        part.predicted(model, tolerance=0) for part in (data, data.updated(sites=sites))
    )
    assert relative(found, after) < 6e-4 and relative(found - before, after - before) < 0.01


@pytest.mark.slow
def test_a_moved_solve_and_its_hold_out_are_those_of_the_dense_method(either_path):
    basis, data, _ = small_problem()
    # Some data lie so close to the sources that the operator sums their neighbours.
    basis, low = at_depth(130), scattered(200, (0, 10))
    data = jm.Observations.concatenate([data, jm.Observations.from_columns(low, b_r=1.0, sigma=30)])
    settings = {"penalty": jm.SurfaceL2(0.01), "holdout": 0.2, "holdout_by": "records"}
    fast, dense = (jm.Inversion(basis, data, method=way, **settings) for way in ("fast", "dense"))
    reach = fast.reach_km

    def found(inversion, depth_km):
        sites = shifted(data.sites, reach * (depth_km - 130) / 100)
        solved = inversion.solve(basis=at_depth(depth_km), sites=sites)
        return solved.model.parameters, solved.held_out_residuals

    def both(inversion):
        function = jax.jit(lambda at: jax.jvp(lambda at: found(inversion, at), (at,), (1.0,)))
        return jax.tree.leaves([function(at) for at in (121.0, 200.0)])

    for ours, theirs in zip(both(fast), both(dense), strict=True):
        assert relative(ours, theirs) < 0.01


def test_beyond_the_reach_there_is_an_error_or_nan():
    basis, data, _ = small_problem()
    inversion = jm.Inversion(basis, data, penalty=jm.Quadratic(5.0), method="fast")
    far = shifted(data.sites, 1.01 * inversion.reach_km)
    sideways = jax.tree.map(lambda values: np.roll(values, 1), basis)
    for wrong in ({"sites": far}, {"basis": at_depth(1200)}, {"basis": sideways}):
        with pytest.raises(jm.InputError, match="Plan an Inversion for the new"):
            inversion.solve(**wrong)

    def measure(depth_km):
        solved = inversion.solve(basis=at_depth(depth_km))
        return PROBE @ solved.model.parameters, solved.converged

    (value, converged), slope = jax.jit(jax.value_and_grad(measure, has_aux=True))(1200.0)
    assert np.isnan([value, slope]).all() and not converged
    with pytest.raises(jm.NotDifferentiableError, match="only up and down"):
        jax.grad(lambda basis: inversion.solve(basis=basis).model.parameters[0])(basis)


@pytest.mark.slow
def test_a_sample_of_the_rows_shapes_a_derivatives_steps_and_not_its_value(monkeypatch):
    monkeypatch.setattr(row_sample, "_FEWEST_RECORDS_TO_SAMPLE", 0)
    basis, data, _ = small_problem(records=2500)
    fast, dense = (
        jm.Inversion(basis, data, penalty=jm.Quadratic(5.0), method=way)
        for way in ("fast", "dense")
    )
    assert fast._planned.problem.sample is not None

    def gradients(inversion):
        def measure(values, depth_km):
            return PROBE @ inversion.solve(values=values, basis=at_depth(depth_km)).model.parameters

        return jax.jit(jax.grad(measure, (0, 1)))(data.values, 1550.0)

    for ours, theirs in zip(gradients(fast), gradients(dense), strict=True):
        assert relative(ours, theirs) < 0.005


def test_scalar_anomalies_carry_their_core_direction():
    points, truth = scattered(30)[2:], jm.Model(small_problem()[0], PROBE)

    def projected(name, sites, **when):
        columns = {"total_field_anomaly": 0.0, "platform": name, "mjd2000": np.arange(28) * 200.0}
        return jm.with_core(jm.Observations.from_columns(sites, **columns), igrf(), **when)

    def moved(sites, step):
        return jm.Positions(
            latitude=0.98 * sites.latitude + step, longitude=sites.longitude, radius_km=6800
        )

    def joined(sites):
        return jm.Observations.concatenate(
            [projected("a", sites), projected("b", sites, epoch=1950)]
        )

    data = joined(points)
    expected = (
        joined(moved(points, 1e-3)).predicted(truth) - joined(moved(points, -1e-3)).predicted(truth)
    ) / 2e-3
    slope = jax.jacfwd(lambda step: data.updated(sites=moved(data.sites, step)).predicted(truth))
    anew = jax.jacfwd(lambda step: projected("a", moved(points, step)).predicted(truth))
    assert relative(slope(0.0), expected) < 1e-6 and relative(anew(0.0), expected[:28]) < 1e-6
    mixed = jm.Observations.concatenate(
        [projected("a", points), projected("a", points, epoch=1950)]
    )
    with pytest.raises(jm.NotDifferentiableError, match="with_core"):
        jax.jacfwd(lambda step: mixed.updated(sites=moved(data.sites, step)).predicted(truth))(0.0)


@pytest.mark.parametrize("place", [[0, 0, 6700], [4e-13, 0, -6700], [-1e-9, 1e-9, 6700]])
def test_the_gradient_tensor_is_right_on_the_polar_axis(place):
    model = jm.Model(small_problem()[0], PROBE - PROBE.mean())

    def field(xyz, model):
        point = jm.Positions.from_cartesian(xyz)
        return point.to_cartesian(model.field(point))

    for form in (model, model.to_gauss(12)):
        at = np.array(place, float)
        expected = [
            (field(at + step, form) - field(at - step, form)) / 0.2 for step in 0.1 * np.eye(3)
        ]
        assert relative(jax.jacfwd(field)(jnp.asarray(at), form).T, np.array(expected)) < 1e-5


def test_an_altitude_is_not_taken_for_a_radius():
    point = jm.Positions(latitude=10, longitude=-22, radius_km=400)
    for wrong in (
        lambda: igrf().at(2020).field(point),
        lambda: igrf().field(point, mjd2000=0),
        lambda: igrf().at(2020).grid(latitude=[0], longitude=[0], radius_km=400),
    ):
        with pytest.raises(jm.InputError, match="not the altitude"):
            wrong()
    at_the_core = jm.Positions(latitude=10, longitude=-22, radius_km=3485)
    assert 1e5 < np.linalg.norm(igrf().at(2020).field(at_the_core)) < 2e6


def test_the_depth_has_a_derivative_for_each_source():
    basis, data, _ = small_problem()
    fast, dense = (
        jm.Inversion(basis, data, penalty=jm.Quadratic(5.0), method=way)
        for way in ("fast", "dense")
    )

    def measure(inversion, radius_km):
        sources = jm.Positions(
            latitude=basis.sources.latitude, longitude=basis.sources.longitude, radius_km=radius_km
        )
        return PROBE @ inversion.solve(basis=jm.Monopoles(sources)).model.parameters

    radius_km = basis.sources.radius_km + 40 * PROBE
    slope = jax.grad(lambda radius_km: measure(fast, radius_km))(radius_km) @ PROBE[::-1]
    expected = finite_difference(lambda t: measure(dense, radius_km + t * PROBE[::-1]), 0, 0.1)
    assert float(slope) == pytest.approx(expected, rel=0.01)
