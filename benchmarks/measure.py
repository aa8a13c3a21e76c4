"""Timing, peak memory and the table that every benchmark prints."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dsyrk


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, once it is ready, and the seconds it took."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def best_times(*functions: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The least time of each, taken in turns so that a slow spell of the machine hits all."""
    return list(np.min([[timed(f)[1] for f in functions] for _ in range(rounds)], axis=0))


def dense_iteration_seconds(rows: int, parameters: int) -> float:
    """An estimate: BLAS's G'WG on a slice of 1,500 rows and a Cholesky factor, both scaled up.

    Making the rows of G is left out, which favours the dense side. The slice has at most 8,000
    columns, at the same rate of work, which keeps it small.
    """
    columns = min(parameters, 8000)
    design = np.random.default_rng(0).normal(size=(1500, columns))
    matrix, small = np.zeros((columns, columns), order="F"), np.eye(4000) + 1e-4
    update, factor = best_times(
        lambda: dsyrk(1.0, design.T, beta=1.0, c=matrix, overwrite_c=True), lambda: cholesky(small)
    )
    return float(
        update * (parameters / columns) ** 2 * rows / 1500 + factor * (parameters / 4000) ** 3
    )


def run_python(*arguments: Any, stderr: Any = None, **variables: str) -> tuple[float, float]:
    """Seconds and peak GB of a fresh process that has no compiled code to reuse."""
    start = time.perf_counter()
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", **variables}
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, stderr=stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed.")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def run_jaxmag(*arguments: Any) -> tuple[float, float]:
    """`run_python` for a jaxmag command."""
    return run_python("-m", "jaxmag", *arguments)


def summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text())


def real_file(name: str) -> Path:
    """A published file under JAXMAG_DATA."""
    path = Path(os.environ.get("JAXMAG_DATA", "."), name)
    if not path.exists():
        sys.exit(f"Set JAXMAG_DATA to a folder that holds {name}.")
    return path


def machine() -> str:
    """The processor, and the device that JAX uses."""
    import jax

    from jaxmag.native.library import instruction_set

    cpu = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        cpu = next(
            (line[13:] for line in info.read_text().splitlines() if line.startswith("model name")),
            cpu,
        )
    device = jax.devices()[0].device_kind
    kernels = instruction_set() or "JAX"
    return f"{cpu}, {os.cpu_count()} cores, JAX {jax.__version__} on {device}, {kernels} kernels"


def heading(title: str) -> None:
    print(f"\n{title}: {machine()}\n")
    print("| Figure | Value |\n|---|---|", flush=True)


def show(name: str, value: Any, unit: str = "") -> None:
    if isinstance(value, float):
        value = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    print(f"| {name} | {value} {unit}".rstrip() + " |", flush=True)
