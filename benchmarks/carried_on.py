"""The full LCS-1 run on simulated data, and how far it moves when it is carried on.

The longer run has three times the CG steps in its rounds of L1, and a finer data operator.
python -m benchmarks.carried_on FOLDER SEED [FRACTION]
"""

import resource
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import jaxmag as jm
from benchmarks.measure import heading, real_file, run_jaxmag, show, timed
from jaxmag.inversion.problem.assemble import assemble
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.solvers import irls
from jaxmag.solvers.operators import apply
from jaxmag.solvers.splitting import Split

FINER_ACCURACY = 4e-7


def carried_on(fit: jm.Fit, cg_steps: int) -> list[np.ndarray]:
    """B_r at the penalty's 50,000 points, now and after each further round."""
    assert fit.progress is not None
    for plan in jax.tree.leaves(fit._problem.forward):
        if isinstance(plan, jax.Array):
            plan.delete()
    finer = assemble(
        ForwardModel(fit.model.basis), fit.data, jm.Quadratic(),
        method="fast", accuracy=FINER_ACCURACY, precision="float64",
    )  # fmt: skip
    problem, parameters = replace(fit._problem, forward=finer.forward), fit.model.parameters
    residual = problem.values - apply(problem.forward, parameters)
    split = Split(fit.progress.split_copy, fit.progress.split_sign)
    state = irls.begin(parameters, residual, split)
    fields = [np.asarray(apply(problem.penalised, parameters))]
    while state.cg_steps < cg_steps:
        state = irls.iterate(problem, state, np.array(0.0), np.int32(1), np.int32(200))
        fields.append(np.asarray(apply(problem.penalised, state.parameters)))
        moved = np.linalg.norm(fields[-1] - fields[0]) / np.linalg.norm(fields[-1])
        print(f"Round {len(fields) - 1} more: moved by {moved:.2e}", file=sys.stderr, flush=True)
    return fields


def main(folder: Path, seed: int, fraction: float) -> None:
    truth, data = real_file("models/LCS-1.shc"), folder / f"lcs1-{fraction}-seed-{seed}.nc"
    if not data.exists():
        flags = ("--preset", "lcs1", "--fraction", fraction, "--seed", seed)
        run_jaxmag("simulate", truth, *flags, "--out", data)
    out = folder / f"lcs1-seed-{seed}"
    fit, seconds = timed(
        lambda: jm.invert_global(data, preset="lcs1", reference=truth, out=out, overwrite=True)
    )
    rounds = [entry for entry in fit.history if entry["stage"] == "final"]
    correlation = jm.degree_correlation(fit.model.to_gauss(185), jm.read_model(truth))
    heading(f"--preset lcs1, {fit.data.size:,} simulated data of seed {seed}")
    show(
        "Converged; iterations; rounds of L1", f"{fit.converged}; {len(fit.history)}; {len(rounds)}"
    )
    show("Whole run, with reading, compiling and the report", seconds, "s")
    show("Median round", float(np.median([entry["seconds"] for entry in rounds])), "s")
    show("Peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, "GB")
    for last in (100, 133):
        show(f"Least degree correlation, 16-{last}", float(correlation[16 : last + 1].min()))
    show("Estimated distance from the minimiser", 100 * fit.distance, "%")
    first, *_, last_field = carried_on(fit, 2 * sum(entry["cg_steps"] for entry in rounds))
    distance = np.linalg.norm(first - last_field) / np.linalg.norm(last_field)
    show("Surface Br from the run three times as long", float(100 * distance), "%")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]) if sys.argv[3:] else 1.0)
