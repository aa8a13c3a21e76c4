"""One gradient at the size of Kother et al. 2015, beside one solve. The data are simulated.

python -m benchmarks.large_gradient. Each is timed in a process of its own, for its peak memory.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, run_python, show

LEVEL, DEPTH_KM = 5, 100.0
# That of the paper.
STRENGTH = 928.0


def timed(what: str, folder: Path) -> None:
    data = jm.with_core(jm.read_observations(folder / "data.nc"), jm.read_model("igrf"))
    basis = jm.Monopoles.icosahedral(LEVEL, depth_km=DEPTH_KM)
    planned = jm.Inversion(basis, data, penalty=jm.Quadratic(STRENGTH))

    def measure(given: dict[str, Any], inversion: jm.Inversion) -> tuple[Any, Any]:
        given = dict(given)
        if "depth" in given:
            given["basis"] = jm.Monopoles.icosahedral(LEVEL, depth_km=given.pop("depth"))
        solved = inversion.solve(**given)
        return (solved.model.parameters**2).sum(), solved.converged

    given = {"values": data.values, "sigma": data.sigma, "strength": np.array(STRENGTH)}
    function = measure
    if what == "gradient":
        given["depth"], function = np.array(DEPTH_KM), jax.value_and_grad(measure, has_aux=True)
    function, compiled = eqx.filter_jit(function), []
    jax.block_until_ready(function(given, planned))
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name)
    )
    given["strength"], started = np.array(1.01 * STRENGTH), time.perf_counter()
    results = jax.tree.leaves(jax.block_until_ready(function(given, planned)))
    seconds = time.perf_counter() - started
    assert results[1] and all(np.isfinite(leaf).all() for leaf in results)
    (folder / "timed.json").write_text(json.dumps([seconds, len(compiled)]))


def main(folder: Path) -> None:
    data, found = jm.simulate("wmmhr", preset="champ"), []
    jm.write_observations(folder / "data.nc", data)
    heading(f"{data.size:,} data and {30 * 4**LEVEL + 2:,} sources, on the fast path")
    for what in ("solve", "gradient"):
        peak = run_python("-m", "benchmarks.large_gradient", what, folder)[1]
        seconds, compiled = json.loads((folder / "timed.json").read_text())
        found.append((seconds, peak))
        show(f"A second {what}: time, peak memory, programs traced or compiled",
             f"{seconds:.1f} s, {peak:.2f} GB, {compiled}")  # fmt: skip
    show("Gradient over solve: time, memory", "{:.2f}, {:.2f}".format(*np.divide(*found[::-1])))


if __name__ == "__main__":
    if sys.argv[1:]:
        timed(sys.argv[1], Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
