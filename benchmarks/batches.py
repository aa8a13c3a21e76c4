"""Sixteen solves under vmap, beside the same in a loop. The data are simulated.

The members differ in their noise, or in the strength. Neither time includes compiling.
"""

import equinox as eqx
import jax
import numpy as np

import jaxmag as jm
from benchmarks.measure import best_times, heading, show

MEMBERS, STRENGTH = 16, 100.0
# The number of sources, the share of CHAMP's data, and the methods.
CASES = ((200, 0.002, ("fast", "dense")), (1000, 0.01, ("fast", "dense")), (2000, 0.02, ("fast",)))


def compare(inversion: jm.Inversion, name: str, members: np.ndarray) -> str:
    def solved(inversion: jm.Inversion, member: np.ndarray) -> jax.Array:
        return inversion.solve(**{name: member}).model.parameters

    many = eqx.filter_jit(jax.vmap(solved, (None, 0))).lower(inversion, members).compile()
    one = eqx.filter_jit(solved).lower(inversion, members[0, ...]).compile()
    together, in_turn = best_times(
        lambda: many(inversion, members),
        lambda: [one(inversion, members[k, ...]) for k in range(MEMBERS)],
        rounds=3 if members.size < 1e5 and name == "values" else 1,
    )
    return f"{in_turn:.2f} s, {in_turn / together:.1f}"


def main() -> None:
    core, random = jm.read_model("igrf", epoch=2015), np.random.default_rng(1)
    heading("The loop's time, and that over vmap's: for other data; for other strengths")
    for sources, fraction, methods in CASES:
        truth = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(int(sources**0.5))
        data = jm.simulate(truth, core=core, fraction=fraction)
        noisy = data.values + data.sigma * random.normal(size=(MEMBERS, data.size))
        varied = {"values": noisy, "strength": STRENGTH * np.geomspace(0.1, 10, MEMBERS)}
        for method in methods:
            basis, penalty = jm.Monopoles.equal_area(sources), jm.Quadratic(STRENGTH)
            inversion = jm.Inversion(basis, data, penalty=penalty, method=method)
            found = (compare(inversion, *pair) for pair in varied.items())
            show(f"{data.size:,} data, {sources:,} sources, {method}", "; ".join(found))


if __name__ == "__main__":
    main()
