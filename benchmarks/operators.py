"""The kernels and operators beside their peers. Planning and compiling are shown apart."""

import ducc0
import harmonica
import numpy as np
from numpy.polynomial import chebyshev

import jaxmag as jm
from benchmarks.measure import best_times, heading, show, timed
from jaxmag.arrays import to_device
from jaxmag.harmonics.fast_field import FastField
from jaxmag.harmonics.gradient import cartesian_expansions
from jaxmag.solvers.operators import LinearOperator, apply

RADIUS_KM, MILLION, TOLERANCE = 6371.2, 1_000_000, 1e-4
random = np.random.default_rng(0)


def satellite_points(count: int) -> jm.Positions:
    return jm.Positions(
        latitude=random.uniform(-87.3, 87.3, count),
        longitude=random.uniform(0, 360, count),
        radius_km=RADIUS_KM + random.uniform(255, 480, count),
    )


def error(ours: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(ours[: len(exact)] - exact) / np.linalg.norm(exact))


def prepared(name: str, plan: object, vector: np.ndarray) -> tuple[LinearOperator, np.ndarray]:
    operator, planning = timed(lambda: to_device(plan()))
    result, first = timed(lambda: apply(operator, vector))
    show(f"{name}: planning, and the first call with compiling", f"{planning:.1f} s, {first:.1f} s")
    return operator, np.asarray(result)


def monopoles(points: jm.Positions) -> None:
    basis, some = jm.Monopoles.equal_area(35_000), points[:16_000]
    amplitudes = random.normal(size=basis.size)
    direct, exact = prepared("Direct", lambda: basis.operator(some, "direct", 0), amplitudes)
    fast, field = prepared("Fast", lambda: basis.operator(points, "fast", TOLERANCE), amplitudes)
    places = [tuple(np.ascontiguousarray(p.cartesian().T)) for p in (some, basis.sources)]
    theirs, ours, quick = best_times(
        lambda: harmonica.point_gravity(*places, amplitudes, "g_z"),
        lambda: apply(direct, amplitudes),
        lambda: apply(fast, amplitudes),
        rounds=4,
    )
    show("Direct kernel, three components", some.size * basis.size / ours / 1e6, "million pairs/s")
    show("Direct kernel / harmonica's point masses, one component", float(theirs / ours))
    show("Fast operator, 35,000 sources and a million points", float(quick), "s")
    show("Its error", error(field, exact))
    show(
        "Fast / direct (direct timed on 16,000 points and scaled up)",
        float(ours * MILLION / some.size / quick),
    )


def ducc_field(model: jm.GaussCoefficients, points: jm.Positions, terms: int) -> np.ndarray:
    """The same job: each Cartesian component on the best few radial terms, then rotated."""
    degree = model.degree + 1
    n, m = np.arange(degree + 1), np.repeat(np.arange(degree + 1), np.arange(degree + 1, 0, -1))
    degrees = np.concatenate([n[order:] for order in n])
    g, h = np.asarray(cartesian_expansions(model.coefficients))[:, :, degrees, m].swapaxes(0, 1)
    alm = (
        (g - 1j * h * (m > 0))
        * (-1.0) ** m
        * np.sqrt(4 * np.pi / (2 * degrees + 1) / np.where(m, 2, 1))
    )
    logs = np.log(RADIUS_KM / points.radius_km)
    middle, half, nodes = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2, chebyshev.chebpts1(10)
    profiles = np.exp(np.outer(n + 1, middle + half * nodes))
    vectors = np.linalg.svd(profiles)[2][:terms]
    radial = chebyshev.chebvander((logs - middle) / half, 9) @ chebyshev.chebfit(
        nodes, vectors.T, 9
    )
    place, field = (
        np.radians(np.stack([90 - points.latitude, points.longitude], axis=1)),
        np.zeros((3, points.size)),
    )
    for axis in range(3):
        for factor, weight in zip(vectors @ profiles.T, radial.T, strict=True):
            field[axis] += (
                weight
                * ducc0.sht.synthesis_general(
                    alm=(alm[axis] * factor[degrees])[None],
                    spin=0,
                    lmax=degree,
                    loc=place,
                    epsilon=3 * TOLERANCE,
                    nthreads=0,
                )[0]
            )
    return points.to_local(field.T)


def synthesis(points: jm.Positions) -> None:
    model = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(185).band(16, 185)
    amplitude, peer, few = np.sqrt(jm.power_spectrum(model)), model.to_pyshtools(), points[:500]
    (fast, field), once = timed(
        lambda: prepared(
            "Synthesis",
            lambda: FastField(
                points, reference_radius_km=RADIUS_KM, amplitude=amplitude, tolerance=TOLERANCE
            ),
            model.coefficients,
        )
    )
    exact = np.asarray(model.field(few))
    terms = next(
        k for k in range(3, 9) if error(ducc_field(model, points[:5000], k), exact) < TOLERANCE
    )
    ours, shtools, ducc = best_times(
        lambda: apply(fast, model.coefficients),
        lambda: peer.expand(lat=few.latitude, lon=few.longitude, r=1000 * few.radius_km),
        lambda: ducc_field(model, points, terms),
    )
    show("Degree-185 vector synthesis at a million points", float(ours), "s")
    show(
        "Its error, and ducc0's",
        f"{error(field, exact):.1e}, {error(ducc_field(model, points[:5000], terms), exact):.1e}",
    )
    show("Synthesis / pyshtools, a point", float(shtools / few.size * MILLION / ours))
    show("Synthesis / ducc0, which has no plan to reuse", float(ducc / ours))
    show("The same for one call, with planning and compiling", float(ducc / once))


def shell_of_cells() -> jm.Tesseroids:
    west, south = (
        a.ravel() for a in np.meshgrid(np.arange(-180.0, 180, 2), np.arange(-90.0, 90, 2))
    )
    return jm.Tesseroids(
        west=west,
        east=west + 2,
        south=south,
        north=south + 2,
        top_radius_km=RADIUS_KM,
        bottom_radius_km=RADIUS_KM - 30,
        inducing=jm.read_model("igrf", epoch=2020),
    )


def tesseroids(points: jm.Positions) -> None:
    cells = shell_of_cells()
    above = jm.Positions(
        latitude=points.latitude[:400], longitude=points.longitude[:400], radius_km=RADIUS_KM + 400
    )
    values, bounds = random.random(cells.size), np.hstack([cells.edges, 1000 * cells.radii_km])
    operator, field = prepared("Tesseroids", lambda: cells.operator(above, "direct", 0), values)
    theirs, ours, whole = best_times(
        lambda: harmonica.tesseroid_gravity(
            (above.longitude, above.latitude, 1000 * above.radius_km), bounds, values, "g_z"
        ),
        lambda: apply(operator, values),
        lambda: apply(cells.operator(above, "direct", 0), values),
    )
    show(
        "Tesseroid kernel at 400 km, three components",
        above.size * cells.size / ours / 1e6,
        "million pairs/s",
    )
    show(
        "Its error against the closed form (harmonica aims at 1e-3)",
        error(field, jm.Model(cells, values).to_gauss(250).field(above)),
    )
    show("Tesseroid kernel / harmonica's, one component", float(theirs / ours))
    show("The same with the refinement planned anew each time", float(theirs / whole))


if __name__ == "__main__":
    heading("Operators")
    everywhere = satellite_points(MILLION)
    for part in (synthesis, monopoles, tesseroids):
        part(everywhere)
