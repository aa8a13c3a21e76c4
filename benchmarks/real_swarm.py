"""Real Swarm residuals by the fast and the dense path: python -m benchmarks.real_swarm."""

import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, real_file, show
from jaxmag.geometry.grids import surface_grid


def main() -> None:
    data = jm.read_observations(real_file("satellite/swarm_2018_residuals.csv"))
    basis = jm.Monopoles.equal_area(4000)
    fast = jm.invert(basis, data, method="fast", errors="independent")
    problems = {
        "with its own estimates": (data, jm.Quadratic("auto")),
        "with the fast fit's sigmas and strength": (fast.data, jm.Quadratic(fast.strength)),
    }
    surface = surface_grid(20_000, basis.body)
    heading("Real Swarm residuals, 4,000 sources")
    for name, (given, penalty) in problems.items():
        dense = jm.invert(basis, given, penalty=penalty, method="dense", errors="independent")
        ours, theirs = (fit.model.field(surface, tolerance=0)[:, 0] for fit in (fast, dense))
        difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
        show(f"Difference in surface Br from the dense path {name}", float(difference))


if __name__ == "__main__":
    main()
