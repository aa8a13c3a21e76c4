"""What a gradient through an inversion costs, in solves. The data are simulated."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmag as jm
from benchmarks.measure import best_times, heading, show
from jaxmag.bases.monopoles.basis import default_depth_km

SOURCES = 500


def compare(name: str, model_at: Callable[[Any], jm.Model], start: Any) -> None:
    """The gradient's time includes its solve. Neither time includes compiling."""

    def measure(at: Any) -> Any:
        parameters = model_at(at).parameters
        return parameters @ np.cos(np.arange(len(parameters)))

    solve, gradient = jax.jit(measure), jax.jit(jax.value_and_grad(measure))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((solve(start), gradient(start))))
    alone, both = best_times(lambda: solve(start), lambda: gradient(start), rounds=2)
    show(name, f"{alone:.2f} s, {both / alone:.2f}")


def main() -> None:
    basis, core = jm.Monopoles.equal_area(SOURCES), jm.read_model("igrf", epoch=2015)
    truth = jm.StatisticalCrust(0.7, 21.0, 1.48).random_field(20)
    data = jm.simulate(truth, core=core, fraction=0.005)
    heading("One solve, and its value and gradient in solves")

    def inversion(name: str, penalty: Any, method: str, **start: Any) -> None:
        planned = jm.Inversion(basis, data, penalty=penalty, method=method)

        def model_at(at: dict[str, Any]) -> jm.Model:
            at = dict(at)
            if "depth" in at:
                at["basis"] = jm.Monopoles.equal_area(SOURCES, depth_km=at.pop("depth"))
            return planned.solve(**at).model

        given = {"values": data.values, "sigma": data.sigma, "strength": penalty.strength, **start}
        compare(f"{name}, {method}: {', '.join(given)}", model_at, given)

    for method in ("dense", "direct", "fast"):
        inversion(
            "Huber",
            jm.Quadratic(30.0),
            method,
            depth=default_depth_km(SOURCES, jm.WGS84),
            sites=data.sites,
        )
    inversion("Entropy", jm.Entropy(30.0, 0.1), "fast", omega=0.1)
    for method in ("dense", "fast"):
        inversion("L1", jm.SurfaceL1(0.05), method)

    west, south = np.meshgrid(np.arange(-180, 180, 6), np.arange(-90, 90, 6))
    outline = {"west": west, "east": west + 6, "south": south, "north": south + 6}

    def crust_at(moho: Any) -> jm.Model:
        crust = jm.Tesseroids(**outline, top_radius_km=6371.2, bottom_radius_km=moho, inducing=core)
        return jm.invert_susceptibility(
            crust, truth, start=0.02, degrees=(5, 20), damping=5.0
        ).model

    compare("Non-negative susceptibility: Moho depth", crust_at, np.full(west.shape, 6341.2))


if __name__ == "__main__":
    main()
