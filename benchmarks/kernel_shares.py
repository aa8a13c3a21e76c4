"""Each hot kernel's rate as a share of this computer's matrix-product and memory speeds.

Only the operations in matrix products are counted, and only the bytes that must be moved: the
kernel's stored plan, its input and its output.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

import jaxmag as jm
from benchmarks.measure import best_times, heading, show
from benchmarks.operators import MILLION, RADIUS_KM, satellite_points, shell_of_cells
from jaxmag.arrays import product, to_device
from jaxmag.solvers.operators import apply, apply_adjoint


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


def kernels() -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    """Names, operators and the shapes of their inputs."""
    basis, points = jm.Monopoles.equal_area(35_000), satellite_points(MILLION)
    yield "Direct monopoles", basis.operator(points[:8000], "direct", 0), (basis.size,)
    transform = basis.operator(points, "fast", 1e-4).steps[1].transform
    coefficients = (3, 2, transform.grid.degree + 1, transform.grid.degree + 1)
    yield "Coefficients to grid", transform.grid, coefficients
    grid = jax.eval_shape(lambda x: transform.grid.mv(x), np.zeros(coefficients))
    yield "Grid to a million points", transform.interpolation, grid.shape
    cells = shell_of_cells()
    above = jm.Positions(
        latitude=points.latitude[:400], longitude=points.longitude[:400], radius_km=RADIUS_KM + 400
    )
    yield "Tesseroids at points", cells.operator(above, "direct", 0), (cells.size,)
    yield "Tesseroids to degree 89", cells.gauss_operator(89, 1e-6), (cells.size,)


def main() -> None:
    square, long = to_device((np.ones((2000, 2000)), np.ones(50 * MILLION)))
    multiply, add = jax.jit(product), jax.jit(lambda x: x + 1, donate_argnums=0)
    held = [long]
    seconds = best_times(
        lambda: multiply(square, square), lambda: held.append(add(held.pop())) or held, rounds=5
    )
    operations_a_second, bytes_a_second = 2 * 2000**3 / seconds[0], 2 * 400e6 / seconds[1]
    heading("Shares of matrix-product speed and of memory speed")
    show(
        "This computer", f"{operations_a_second / 1e9:.0f} GFlop/s, {bytes_a_second / 1e9:.0f} GB/s"
    )
    for name, operator, shape in kernels():
        operator, vector = to_device((operator, np.ones(shape)))
        image = apply(operator, vector)
        moved = sum(leaf.nbytes for leaf in jax.tree.leaves((operator, vector, image)))
        jaxpr = jax.make_jaxpr(lambda operator, x: operator.mv(x))(operator, vector).jaxpr
        for way, run, given in (("forward", apply, vector), ("adjoint", apply_adjoint, image)):
            (took,) = best_times(lambda r=run, o=operator, x=given: r(o, x), rounds=4)
            shares = product_operations(jaxpr) / operations_a_second, moved / bytes_a_second
            show(
                f"{name}, {way}",
                f"{1000 * took:.0f} ms: {shares[0] / took:.0%}, {shares[1] / took:.0%}",
            )


if __name__ == "__main__":
    main()
