"""Each cell of the table in docs/differentiation.md, on the fast path. All data are simulated."""

from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.inversion.joint import local_levels, prior
from tests.invented_surveys import ANOMALY, level_survey
from tests.inversion import test_joint as joint
from tests.inversion.test_susceptibility import crust_of
from tests.support import RADIUS, igrf, relative, scattered

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
FAST = {"method": "fast", "progress": False}
EVERY = ("values", "sigma", "strength", "weights", "sites")


@cache
def orbits(**options):
    truth = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(12)
    return jm.simulate(truth, core=igrf(), **{"fraction": 0.002} | options)


def monopoles(data=None, **options):
    return jm.invert(jm.Monopoles.equal_area(120), data or orbits(), **FAST, **options)


def cap_fit():
    cap, random = jm.Cap(latitude=-30, longitude=170, half_angle=25), np.random.default_rng(0)
    sites = cap.spiral(300, RADIUS + random.uniform(10, 450, 300))
    data = joint.measured(joint.crust(10, 2), sites, 0.5, ("b_r", "b_phi", ANOMALY))
    return jm.invert(jm.CapHarmonics(cap, kmax=3, pmax=2), data, **FAST)


def joint_with_local_levels():
    with pytest.MonkeyPatch.context() as patch:
        for module in (local_levels, prior):
            patch.setattr(module, "LEAST_DEGREE", 8)
        patch.setattr(local_levels, "_FIRST_DEGREE", 2)
        patch.setattr(local_levels, "_LEAST_VARIANCE", -np.inf)
        fit = joint.small_fit(misfit="huber")
        assert fit.summary()["prior"]["local_levels"]
        return fit, fit.inversion()


def survey(**options):
    table = level_survey((12, 60))
    table[ANOMALY] += 5 * np.random.default_rng(0).normal(size=12)[table["line"]]
    return jm.invert_regional(
        table, basis="monopoles", epoch=2020, offsets="line", self_check=False, **FAST, **options
    )


def crust_fit():
    crust, sites = crust_of(45), scattered(40, (900, 1500))
    truth = jm.Model(crust, 0.02 * np.maximum(np.cos(np.arange(32.0)), -0.1))
    data = joint.measured(truth, sites, 0.02, ("b_r", ANOMALY))
    fit = jm.invert_susceptibility(
        crust, data, start=0.01, degrees=(1, 6), damping=5.0, tolerance=1e-10
    )
    return fit, fit.inversion(), data


class Method(NamedTuple):
    """The central differences take `step` times the moves of `arguments`."""

    fit: Any
    names: tuple[str, ...]
    step: float = 1e-3


METHODS = {
    "monopoles": Method(lambda: monopoles(errors="independent"), (*EVERY, "depth")),
    "entropy": Method(
        lambda: monopoles(penalty=jm.Entropy(), errors="independent"), (*EVERY, "depth", "omega")
    ),
    "lcs1": Method(
        lambda: monopoles(penalty=jm.SurfaceL1(0.05), misfit=jm.Tukey(), errors="independent"),
        (*EVERY, "depth"),
    ),
    "correlated": Method(
        lambda: monopoles(orbits(errors="correlated", fraction=1.0, days=1), offsets="dataset"),
        ("values", "errors", "strength", "weights", "sites", "depth"),
        # Among so many data, a longer step would take one across Huber's threshold.
        step=1e-5,
    ),
    "harmonics": Method(
        lambda: jm.invert(jm.Harmonics(1, 12), orbits(), errors="independent", **FAST), EVERY
    ),
    "cap": Method(cap_fit, EVERY),
    "joint": Method(joint_with_local_levels, EVERY),
    "adaptive survey": Method(survey, EVERY),
    "uniform survey": Method(lambda: survey(prior="uniform", misfit="tukey"), EVERY),
    "susceptibility": Method(crust_fit, (*EVERY, "moho")),
}


def planned(name):
    made = METHODS[name].fit()
    fit, inversion, *data = made if isinstance(made, tuple) else (made, made.inversion())
    return fit, inversion, data[0] if data else fit.data


def wave(count):
    return 1 + np.sin(np.arange(count) ** 2.0)


def arguments(fit, inversion, data, move):
    """Those of `solve`, for a number by the name of each column."""
    basis, given = fit.model.basis, {}
    reach = np.minimum(inversion.reach_km, 10) * np.cos(np.arange(data.sites.size))
    weights = (inversion.penalty_positions or basis).size
    given["values"] = data.values + move["values"] * data.sigma * wave(data.size)
    given["strength"] = getattr(fit, "strength", 1.0) * jnp.exp(move["strength"])
    given["penalty_weights"] = jnp.exp(move["weights"] * wave(weights))
    shift = move["sites"] * reach[:, None] * np.array([[0.6, -0.5, 0.6]])
    given["sites"] = jm.Positions.from_cartesian(data.sites.cartesian() + shift)
    if "sigma" in move:
        given["sigma"] = data.sigma * jnp.exp(move["sigma"] * wave(data.size))
    if "errors" in move:
        white = fit.errors.white_nt * jnp.exp(move["errors"])
        given["errors"] = eqx.tree_at(lambda errors: errors.white_nt, fit.errors, white)
    if "omega" in move:
        given["omega"] = fit.omega * jnp.exp(move["omega"])
    if "depth" in move:
        radius = basis.sources.radius_km - move["depth"] * (100 + 10 * wave(basis.size))
        given["basis"] = eqx.tree_at(lambda basis: basis.sources.radius_km, basis, radius)
    if "moho" in move:
        radii = basis.radii_km - move["moho"] * np.outer(wave(basis.size), [10, 0])
        given["basis"] = eqx.tree_at(lambda basis: basis.radii_km, basis, radii)
    return given


@pytest.mark.parametrize("name", METHODS)
def test_a_fit_is_solved_again_and_differentiated(name):
    (fit, inversion, data), (_, names, step) = planned(name), METHODS[name]
    assert fit.converged and (name != "correlated" or fit.errors is not None)
    view, again = fit.model.basis.view(), inversion.solve()
    field = np.asarray(view.mv(fit.model.parameters))
    assert again.converged
    apart = relative(view.mv(again.model.parameters), field)
    assert apart < max(1.5 * fit.distance, 1e-9) and apart < fit._record.settings["tolerance"]
    probe = np.asarray(view.rmv(field * wave(field.size).reshape(field.shape)), float)

    def measure(move):
        given = arguments(fit, inversion, data, dict(zip(names, move, strict=True)))
        solved = inversion.solve(**given)
        return probe @ solved.model.parameters, solved.converged

    at, solve = np.full(len(names), 0.1), jax.jit(measure)
    gradient, converged = jax.jit(jax.grad(measure, has_aux=True))(at)
    assert converged
    for column, axis, slope in zip(names, np.eye(len(at)), gradient.tolist(), strict=True):
        expected = float(solve(at + step * axis)[0] - solve(at - step * axis)[0]) / (2 * step)
        assert slope != 0 and slope == pytest.approx(expected, rel=0.02), column
    along = 1 / np.asarray(gradient)
    forward = jax.jit(lambda at: jax.jvp(lambda move: measure(move)[0], (at,), (along,))[1])(at)
    assert float(forward) == pytest.approx(len(names), rel=1e-3)
