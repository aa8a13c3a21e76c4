"""A basis, penalties and a misfit from outside the package, which use public names only."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmag as jm

STRENGTH, CORNER = 2.0, 0.3


class Pairs(jm.Basis):
    """A source above a sink."""

    tops: jm.Positions
    length_km: float
    body: jm.Body = eqx.field(static=True, default=jm.SPHERE)

    @property
    def size(self):
        return self.tops.size

    def design(self, points, along):
        def of(places):
            offset = points.cartesian()[:, None] - places[None]
            reach = jnp.sum(offset * points.to_cartesian(along)[:, None], axis=-1)
            return 1e8 * reach / jnp.linalg.norm(offset, axis=-1) ** 3

        tops = self.tops.cartesian()
        return of(tops) - of(tops - self.length_km * self.tops.unit_vectors())


class SoftAbsolute(jm.Penalty):
    corner: float = CORNER

    def cost(self, values):
        return self.strength * jnp.sqrt(values**2 + self.corner**2)


class Cauchy(jm.Misfit):
    def cost(self, scaled):
        return 9 * jnp.log1p(scaled**2 / 9)


@pytest.fixture(scope="module")
def posed():
    random = np.random.default_rng(0)
    basis = Pairs(jm.Monopoles.equal_area(40, depth_km=2000).sources, 300.0)
    points = jm.Positions(
        latitude=np.degrees(np.arcsin(random.uniform(-1, 1, 200))),
        longitude=random.uniform(0, 360, 200),
        radius_km=6800,
    )
    matrix = np.asarray(basis.design(points, np.tile([1.0, 0, 0], (200, 1))))
    values = matrix @ random.laplace(size=40) + random.normal(size=200)
    return basis, jm.Observations.from_columns(points, b_r=values, sigma=1.0), matrix


def by_scipy(objective):
    both = jax.jit(jax.value_and_grad(objective))
    return minimize(both, np.zeros(40), jac=True, method="BFGS", options={"gtol": 1e-9}).x


@pytest.mark.parametrize("method", ["dense", "direct"])
def test_they_invert_to_the_minimiser(posed, method):
    basis, data, matrix = posed
    fit = jm.invert(
        basis, data, misfit=Cauchy(), penalty=SoftAbsolute(STRENGTH), method=method, tolerance=1e-7
    )
    best = by_scipy(
        lambda x: (
            9 * jnp.log1p((data.values - matrix @ x) ** 2 / 9).sum()
            + STRENGTH * jnp.sqrt(x**2 + CORNER**2).sum()
        )
    )
    assert fit.converged and fit.model.parameters == pytest.approx(best, abs=1e-5)


def test_a_subclass_of_quadratic_keeps_its_own_cost(posed):
    class Graded(jm.Quadratic):
        def cost(self, values):
            return self.strength * jnp.arange(1.0, 41) * values**2

    basis, data, matrix = posed
    fit = jm.invert(basis, data, misfit=jm.Squares(), penalty=Graded())
    normal = matrix.T @ matrix + fit.strength * np.diag(np.arange(1.0, 41))
    best = np.linalg.solve(normal, matrix.T @ data.values)
    assert fit.model.parameters == pytest.approx(best, abs=1e-3)


def test_the_inversion_is_differentiable_in_their_fields(posed):
    basis, data, _ = posed
    inversion = jm.Inversion(basis, data, penalty=SoftAbsolute(STRENGTH), tolerance=1e-11)

    def measure(at):
        moved = Pairs(basis.tops, 300 * at[2])
        solved = inversion.solve(penalty=SoftAbsolute(at[0], at[1]), basis=moved)
        return np.cos(np.arange(40)) @ solved.model.parameters

    both, at = jax.jit(jax.value_and_grad(measure)), np.array([STRENGTH, CORNER, 1.0])
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert both(at)[1] == pytest.approx(np.array(differences), rel=1e-4)


def test_they_get_an_automatic_strength_a_report_and_a_stored_model(posed, tmp_path):
    basis, data, _ = posed
    fit = jm.invert(basis, data, penalty=SoftAbsolute())
    fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Converged" in page and page.count("<img") == 5 and "SoftAbsolute" in page
    assert json.loads((tmp_path / "summary.json").read_text())["strength"] == fit.strength > 0

    high = jm.Positions(latitude=[-40, 10, 90], longitude=[0, 77, 5], radius_km=60_000)
    stored = jm.read_model(tmp_path / "model.nc")
    assert type(stored.basis) is Pairs and np.array_equal(stored.field(high), fit.model.field(high))
    # Pairs of this kind have a net flux of zero, so Gauss coefficients hold all of their field.
    gauss, exact = jm.read_model(tmp_path / "model.shc"), np.asarray(stored.field(high))
    assert np.abs(gauss.field(high) - exact).max() < 1e-2 * np.abs(exact).max()
    with pytest.raises(jm.InputError, match="Python only|no such setting"):
        jm.invert_global(config=tmp_path / "run.toml")


def test_a_basis_that_is_not_defined_is_named(posed, tmp_path):
    import xarray as xr

    jm.write_model(tmp_path / "model.nc", jm.Model(posed[0], np.ones(40)))
    xr.load_dataset(tmp_path / "model.nc").assign_attrs(basis="os").to_netcdf(tmp_path / "other.nc")
    with pytest.raises(jm.InputError, match="basis 'os' is not known"):
        jm.read_model(tmp_path / "other.nc")
