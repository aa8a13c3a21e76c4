"""Every operator and solver on a device, beside the CPU."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmag.arrays import Array, to_device
from jaxmag.errors import InputError
from jaxmag.inversion.problem.operator_check import (
    allowed_difference,
    on_the_cpu,
)
from jaxmag.native.library import jax_kernels
from jaxmag.solvers.operators import apply, apply_adjoint
from jaxmag.workflows.console import working
from jaxmag.workflows.machine.device_cases import FIELDS, FLOAT64_ONLY, OPERATORS, SOLVERS
from jaxmag.workflows.machine.devices import running_on

# The relative accuracy asked of the fast operators. It is loose enough for float32 to meet, and
# tight enough that a wrong kernel shows.
_ACCURACY = 1e-4
# The exact sums are slow, so they are compared at no more than this many points.
_EXACT_POINTS = 200
# Two correct solves each stop within a tolerance of 1e-3, and their sigmas and strengths are
# estimated no more precisely. So their results may differ by several times that.
_SOLVER_DIFFERENCE = 1e-2
_COLUMNS = ("difference", "allowed", "device_s", "cpu_s")


def check_devices(
    device: str | None = None, *, only: str = "", progress: bool = True
) -> pd.DataFrame:
    """Run every operator and solver on a device and on the CPU, as `jaxmag devices --check` does.

    The problems are small and simulated, and compiling them takes some minutes. Without an
    accelerator, the JAX code that one would run is held against the CPU's usual kernels.

    Args:
        device: Such as "gpu:1". The default is JAX's.
        only: Keep the rows with this in their name, as in "operator", "entropy" or "float32".
        progress: Whether to show a progress bar.

    Returns:
        A row for each check and precision. An operator's `difference` is the larger of those of
        its product and adjoint from direct sums on the CPU, and any other is from the CPU's result,
        all as relative rms. `device_s` and `cpu_s` are the seconds of a second call. `result` is
        "ok", "WRONG", or the error that was raised.

    Example:
        >>> jm.check_devices(only="dipoles, direct, float64", progress=False)["result"].tolist()
        ['ok']
    """
    kinds: tuple[tuple[str, Any, Any], ...] = (
        ("Operator", OPERATORS, _operator),
        ("Field", FIELDS, partial(_beside_the_cpu, FIELDS, allowed_difference(0, "float64"))),
        ("Solver", SOLVERS, partial(_beside_the_cpu, SOLVERS, _SOLVER_DIFFERENCE)),
    )
    due = [
        (title, check, name, precision)
        for kind, names, check in kinds
        for name in names
        for precision in ("float64", "float32")[: 1 if name in FLOAT64_ONLY else 2]
        if only.lower() in (title := f"{kind}: {name}, {precision}").lower()
    ]
    if not due:
        raise InputError(f"No check has {only!r} in its name. Try operator, solver or float32.")
    rows, known = [], {}  # type: ignore[var-annotated]
    with running_on(device) as several, working("Checking", progress) as update:
        if several:
            raise InputError("--check takes one device at a time, such as gpu:1.")
        for title, check, name, precision in due:
            update(title, len(rows) / len(due))
            try:
                found = check(name, precision, known)
                result = "ok" if found[0] <= found[1] else "WRONG"
            except Exception as error:
                # The table is wanted most when something breaks.
                found, result = (np.nan,) * 4, f"{error!r:.200}"
            rows.append((title, *found, result))
    return pd.DataFrame(rows, columns=["check", *_COLUMNS, "result"])


def _second_call(function: Callable[[], Any]) -> tuple[Any, float]:
    """Return a function's result and its time in seconds, after a first call has compiled it."""
    jax.block_until_ready(function())
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


def _difference(found: Array, expected: Array) -> float:
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def _operator(name: str, precision: str, known: dict[str, Any]) -> tuple[float, ...]:
    make, method = OPERATORS[name]
    with on_the_cpu():
        basis, points = make()
    model, rows = basis._typical_parameters(), slice(None, None, -(-points.size // _EXACT_POINTS))
    probe = np.zeros((points.size, 3))
    probe[rows] = np.random.default_rng(1).normal(size=probe[rows].shape)

    def products(operator: Any, probe: Array, dtype: Any) -> tuple[Any, float]:
        operator, x, y = to_device((operator, model, probe), np.dtype(dtype))
        return _second_call(lambda: (apply(operator, x), apply_adjoint(operator, y)))

    if name not in known:
        with on_the_cpu():
            exact = products(basis.operator(points[rows], "direct", 0.0), probe[rows], "float64")[0]
            seconds = products(basis.operator(points, method, _ACCURACY), probe, "float64")[1]
        known[name] = (*map(np.asarray, exact), seconds)
    field, back, cpu_seconds = known[name]
    with jax_kernels():
        found, seconds = products(basis.operator(points, method, _ACCURACY), probe, precision)
    # The adjoint is planned to be accurate for typical parameters, so it is weighed as they are.
    differences = (
        _difference(np.asarray(found[0])[rows], field),
        _difference(np.asarray(found[1]) * model, back * model),
    )
    allowed = allowed_difference(_ACCURACY if method == "fast" else 1e-8, precision)
    return float(np.max(differences)), allowed, seconds, cpu_seconds


def _beside_the_cpu(
    cases: dict[str, Any], allowed: float, name: str, precision: str, known: dict[str, Any]
) -> tuple[float, ...]:
    if name not in known:
        with on_the_cpu():
            known[name] = _second_call(lambda: cases[name]("float64"))
    with jax_kernels():
        found, seconds = _second_call(lambda: cases[name](precision))
    expected, cpu_seconds = known[name]
    return _difference(found, expected), allowed, seconds, cpu_seconds
