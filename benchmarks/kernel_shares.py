"""Each hot kernel's rate as a share of this computer's limits, native beside JAX.

Only the multiply-adds of a kernel's sums are counted, and only the bytes that must be moved: its
stored plan, its input and its output. Weights, rotations and Fourier transforms count for nothing.
"""

import math
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from scipy.linalg.blas import dgemm

import jaxmag as jm
from benchmarks.measure import best_times, heading, show
from benchmarks.operators import MILLION, RADIUS_KM, satellite_points, shell_of_cells
from jaxmag.arrays import to_device
from jaxmag.geometry.grids import surface_grid
from jaxmag.harmonics.solid_sums import SolidSums
from jaxmag.native.library import SWITCH, usable_sets
from jaxmag.solvers.operators import apply, apply_adjoint

# An operator, the shape that it takes, and its operations.
Kernel = tuple[Any, tuple[int, ...], float]


def product_operations(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            length = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            total += 2 * length * equation.outvars[0].aval.size
        inner = sum(map(product_operations, jaxprs_in_params(equation.params)))
        total += equation.params.get("length", 1) * inner
    return total


def in_jax(operator: Any, size: int) -> Kernel:
    traced = jax.make_jaxpr(lambda operator, x: operator.mv(x))(operator, np.ones(size))
    return operator, (size,), product_operations(traced.jaxpr)


def transform_stages(points: jm.Positions) -> Iterator[tuple[str, dict[str, Kernel]]]:
    """By stage, then by instruction set. The JAX path is credited with the same operations."""
    basis, stages = jm.Monopoles.equal_area(35_000), {}
    for name in (*usable_sets(), "jax"):
        os.environ[SWITCH] = name
        stages[name] = basis.operator(points, "fast", 1e-4).steps[1].transform
    del os.environ[SWITCH]
    native = next(iter(stages.values())).grid
    rows, channels, _, terms = native.lanes.shape
    given = native.shapes[0]
    sums = given[2] ** 2 * rows * channels * terms
    yield "Coefficients to grid", {name: (t.grid, given, sums) for name, t in stages.items()}
    sums = 2 * points.size * native.lanes.width**2 * channels * terms
    yield (
        "Grid to a million points",
        {
            name: (t.interpolation, jax.eval_shape(t.grid.mv, np.ones(given)).shape, sums)
            for name, t in stages.items()
        },
    )


def kernels() -> Iterator[tuple[str, dict[str, Kernel]]]:
    basis, points = jm.Monopoles.equal_area(35_000), satellite_points(MILLION)
    if usable_sets():
        yield from transform_stages(points)
        best, surface = usable_sets()[0], surface_grid(50_000, basis.body)
        near = basis.operator(surface, "fast", 5e-4, radial=True).second
        yield "Near field", {best: (near, near.shapes[0], 2 * near.entries.size)}
        solids = SolidSums(points.cartesian() / RADIUS_KM, (6, 2, 15, 15), best)
        yield "Two core fields", {best: (solids, solids.shapes[0], MILLION * 120 * 24)}
    yield "Direct monopoles", {"jax": in_jax(basis.operator(points[:8000], "direct", 0), 35_000)}
    cells = shell_of_cells()
    above = jm.Positions(
        latitude=points.latitude[:400], longitude=points.longitude[:400], radius_km=RADIUS_KM + 400
    )
    yield "Tesseroids at points", {"jax": in_jax(cells.operator(above, "direct", 0), cells.size)}
    yield "Tesseroids to degree 89", {"jax": in_jax(cells.gauss_operator(89, 1e-6), cells.size)}


def limits() -> tuple[float, float]:
    """Operations a second in BLAS's matrix product, and bytes a second."""
    square, held = np.ones((2000, 2000), order="F"), [to_device(np.ones(50 * MILLION))]
    add = jax.jit(lambda x: x + 1, donate_argnums=0)
    multiplying = best_times(lambda: dgemm(1.0, square, square), rounds=5)[0]
    adding = best_times(lambda: held.append(add(held.pop())) or held, rounds=5)[0]
    return 2 * 2000**3 / multiplying, 2 * 400e6 / adding


def main() -> None:
    flops, bandwidth = limits()
    heading("Forward, adjoint: time; share of matrix-product speed; share of memory speed")
    show("This computer", f"{flops / 1e9:.0f} GFlop/s, {bandwidth / 1e9:.0f} GB/s")
    for title, versions in kernels():
        calls, moved = [], []
        for operator, shape, _ in versions.values():
            operator, vector = to_device((operator, np.ones(shape)))
            image = apply(operator, vector)
            moved.append(sum(leaf.nbytes for leaf in jax.tree.leaves((operator, vector, image))))
            pairs = ((apply, vector), (apply_adjoint, image))
            calls += [lambda run=run, o=operator, x=x: run(o, x) for run, x in pairs]
        times = np.reshape(best_times(*calls, rounds=8), (-1, 2))
        for (name, (_, _, operations)), took, size in zip(
            versions.items(), times, moved, strict=True
        ):
            cells = (
                ", ".join(f"{1000 * t:.0f}" for t in took) + " ms",
                ", ".join(f"{operations / flops / t:.0%}" for t in took),
                ", ".join(f"{size / bandwidth / t:.0%}" for t in took),
            )
            is_compared = name != "jax" and "jax" in versions
            ratio = f"; {times[-1].sum() / took.sum():.1f} x JAX" * is_compared
            show(f"{title}, {name}", "; ".join(cells) + ratio)


if __name__ == "__main__":
    main()
