import jax
import numpy as np
import pytest

import jaxmag as jm
from benchmarks.reference import tesseroids as reference
from tests.support import RADIUS, checked_product, finite_difference, igrf, relative, scattered

FIELD = np.array([-40_000.0, -20_000, 5_000])
NAMES = ("west", "east", "south", "north", "bottom_radius_km", "top_radius_km")


def cells(*bounds, inducing=FIELD):
    return jm.Tesseroids(**dict(zip(NAMES, bounds, strict=True)), inducing=inducing)


def cartesian_field(basis, points, susceptibility=1.0):
    return points.to_cartesian(
        np.asarray(jm.Model(basis, np.full(basis.size, susceptibility)).field(points))
    )


def magnetisation(basis):
    return basis.centres.to_cartesian(basis.inducing_nt)[0]


def test_far_away_a_cell_is_a_dipole():
    cell, points = cells(10, 10.1, 40, 40.1, RADIUS - 8, RADIUS), scattered(20, (2000, 3000))
    moment = magnetisation(cell) * cell.solid_angle * (RADIUS**3 - (RADIUS - 8) ** 3) / 3
    offset = points.cartesian() - cell.centres.cartesian()
    distance = np.linalg.norm(offset, axis=1, keepdims=True)
    dipole = (3 * (offset @ moment)[:, None] * offset / distance**2 - moment) / (
        4 * np.pi * distance**3
    )
    assert relative(cartesian_field(cell, points), dipole) < 1e-4


def test_small_cell_against_harmonicas_prism(random):
    import harmonica

    half = np.degrees(0.5 / RADIUS)
    cell = cells(-half, half, -half, half, RADIUS - 0.3, RADIUS + 0.3)
    east, north, up = (
        random.uniform(-1, 1, 20),
        random.uniform(-1, 1, 20),
        random.uniform(0.35, 1, 20),
    )
    points = jm.Positions.from_cartesian(np.stack([RADIUS + up, east, north], axis=1))
    amperes = tuple(magnetisation(cell)[[1, 2, 0], None] / (400 * np.pi))
    theirs = harmonica.prism_magnetic(
        (east, north, up), [-0.5, 0.5, -0.5, 0.5, -0.3, 0.3], amperes, field="b"
    )
    assert relative(cartesian_field(cell, points)[:, [1, 2, 0]], np.transpose(theirs)) < 5e-4


@pytest.mark.parametrize("height", [1, 5, 400])
def test_accuracy_above_a_cell(height):
    """A fixed rule on a fine regular split is the judge."""
    cell = cells(179.75, -179.75, 30, 30.5, RADIUS - 30, RADIUS)
    points = jm.Positions(
        latitude=[30.25, 30.5, 30.1, 31],
        longitude=[180, -179.75, 179.9, 179],
        radius_km=RADIUS + height,
    )
    sides, depths = np.linspace(0, 0.5, 13), RADIUS - np.array([30, 12, 4, 1, 0])
    exact = sum(
        reference.cell_field(
            points.cartesian(),
            np.r_[179.75 + sides[i : i + 2], 30 + sides[j : j + 2], depths[k : k + 2]],
            magnetisation(cell),
            (12, 12, 6),
        )
        for i in range(12)
        for j in range(12)
        for k in range(4)
    )
    errors = np.linalg.norm(cartesian_field(cell, points) - exact, axis=1) / np.linalg.norm(
        exact, axis=1
    )
    assert errors.max() < 1e-3


@pytest.mark.parametrize("height", [1, 5, 400])
def test_one_cell_as_wide_as_the_globe_is_a_dipole(height):
    shell, points = cells(-180, 180, -90, 90, RADIUS - 30, RADIUS), scattered(6, (height, height))
    x, y, z = magnetisation(shell) * (1 - (1 - 30 / RADIUS) ** 3) / 3
    exact = np.asarray(jm.GaussCoefficients.from_vector([z, x, y]).field(points))
    assert relative(jm.Model(shell, [1.0]).to_gauss(3).to_vector(), [z, x, y, *[0] * 12]) < 1e-9
    assert relative(jm.Model(shell, [1.0]).field(points), exact) < 1e-3


def test_runcorns_theorem():
    """What is left comes from one vector a cell, and falls with the square of its size."""
    points, left = scattered(6, (400, 400)), {}
    for size in (2, 1):
        west, south = np.meshgrid(np.arange(-180, 180, size), np.arange(-90, 90, size))
        bounds = (west, west + size, south, south + size, RADIUS - 30, RADIUS)
        shell = jm.Model(cells(*bounds, inducing=igrf().at(2020)), np.ones(west.size))
        left[size] = np.array(
            [np.linalg.norm(shell.field(points)), np.linalg.norm(shell.to_gauss(30).coefficients)]
        )
    half = jm.Model(shell.basis, (south >= 10).ravel())
    assert np.all(left[1] < left[2] / 3.5)
    assert left[1][1] < 1e-3 * np.linalg.norm(half.to_gauss(30).coefficients)


def test_closed_form_against_gridding_and_expanding():
    bounds = np.array(
        [[170, 200, 20, 35, RADIUS - 40, RADIUS + 2], [0, 45, 75, 90, RADIUS - 10, RADIUS - 4]]
    )
    both, susceptibility = cells(*bounds.T), np.array([0.02, 0.05])
    moments = both.centres.to_cartesian(both.inducing_nt) * susceptibility[:, None]
    theirs = sum(
        reference.coefficients_by_gridding(b, m, 15, 45, 3000, (12, 9, 2))
        for b, m in zip(bounds, moments, strict=True)
    )
    assert relative(checked_product(both.gauss_operator(15), susceptibility), theirs) < 1e-7


def test_layers_flat_cells_and_both_routes_agree(random):
    west, south = np.meshgrid(np.arange(-180, 180, 10), np.arange(-90, 90, 10))
    radii = RADIUS - np.cumsum(random.uniform(0, 15, (3, *west.shape)) * (west != 0), axis=0)
    crust = cells(
        west, west + 10, south, south + 10, radii[1:], radii[:-1], inducing=igrf().at(2020)
    )
    susceptibility, points = random.random(crust.size), scattered(10, (6000, 7000))
    coefficients = checked_product(crust.gauss_operator(19), susceptibility)
    field = checked_product(crust.operator(points, "direct", 0), susceptibility)
    assert relative(jm.GaussCoefficients(coefficients).field(points), field) < 3e-4
    assert (
        relative(
            jm.Model(crust, susceptibility).to_gauss(25).to_gauss(19).coefficients, coefficients
        )
        < 1e-9
    )
    assert (
        relative(crust.design(points, np.tile([0, 1.0, 0], (10, 1))) @ susceptibility, field[:, 1])
        < 1e-10
    )


def test_remanence_adds_to_the_induced_field():
    cell, points = cells(10, 12, 40, 42, RADIUS - 20, RADIUS), scattered(20)
    total = cell.with_remanence(0.01, [2.0, 0, -1]).field(points)
    remanent = jm.Model(
        cells(10, 12, 40, 42, RADIUS - 20, RADIUS, inducing=[2.0, 0, -1]), [400 * np.pi]
    )
    assert relative(total, jm.Model(cell, [0.01]).field(points) + remanent.field(points)) < 1e-12


def test_a_point_inside_a_cell_is_refused():
    with pytest.raises(jm.InputError, match="inside cell 0"):
        cartesian_field(
            cells(170, -170, 0, 5, 6340, 6370),
            jm.Positions(latitude=[2], longitude=-175, radius_km=6350),
        )


def test_gradients_in_susceptibility_and_moho():
    points = scattered(10)

    def measure(values):
        cell = cells(
            [10, 40], [20, 50], 30, 40, RADIUS - values[2:], RADIUS, inducing=igrf().at(2020)
        )
        return jm.Model(cell, values[:2]).to_gauss(12).field(points).sum()

    at = np.array([0.02, 0.05, 30, 45])
    gradient = jax.jit(jax.grad(measure))(at)
    for index, axis in enumerate(np.eye(4)):
        assert gradient[index] == pytest.approx(
            finite_difference(lambda t, a=axis: measure(at + t * a), 0, 1e-2), rel=1e-5
        )
    with pytest.raises(jm.NotDifferentiableError, match="outline"):
        jax.grad(
            lambda east: (
                jm.Model(cells(0, east, 0, 1, 6340, RADIUS), [1.0]).to_gauss(3).field(points).sum()
            )
        )(1.0)


def one_cell(numbers):
    """The field of the cell with the first six as its bounds, at the last three."""
    point = jm.Positions(longitude=numbers[6], latitude=numbers[7], radius_km=numbers[8])
    return jm.Model(cells(*numbers[:6], inducing=[30_000, -20_000, 9000]), [0.1]).field(point)


@pytest.mark.parametrize(
    "numbers",
    [
        [140.597, 140.603, -21.803, -21.797, 6370.2, 6370.7, 140.5933, -21.8067, 6371.3],
        [10, 11, 40, 41, 6340, 6371, 10.3, 40.6, 6371.2],
        [10, 11, 40, 41, 6340, 6371, 11.05, 40.2, 6360],
        [179, 183, 86, 90, 6340, 6371, -178, 89.5, 6380],
        [0, 120, -30, 60, 6340, 6371, 20, 10, 6800],
        [10, 11, 40, 41, 6340, 6371, 30, 20, 6800],
    ],
)
@pytest.mark.slow
def test_traced_bounds_and_points_give_the_adaptive_field_and_its_differences(numbers):
    at, traced = np.array(numbers, float), jax.jit(one_cell)
    assert relative(traced(at), one_cell(at)) < 1e-3
    steps = 1e-5 * np.array([at[1] - at[0]] * 4 + [at[5] - at[4]] * 2 + [at[1] - at[0]] * 2 + [1])
    steps = np.minimum(steps, 1e-4)
    slopes = np.asarray(jax.jit(jax.jacrev(one_cell))(at)).T
    for slope, size, step in zip(slopes, steps, np.diag(steps), strict=True):
        expected = (traced(at + step) - traced(at - step)) / (2 * size)
        assert np.linalg.norm(slope - expected) < 5e-3 * np.linalg.norm(expected) + 1e-4


def test_a_traced_point_in_a_cell_has_no_field():
    assert np.isnan(
        jax.jit(one_cell)(np.array([10, 11, 40, 41, 6340, 6371, 10.5, 40.5, 6360]))
    ).all()
