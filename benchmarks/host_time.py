"""Where a command's time goes with the JAX code that a GPU runs. What is on the host stays.

python -m benchmarks.host_time FOLDER runs the lcs1 preset on the data of `global_models`.
"""

import os
import sys
import threading
import time
from collections import Counter
from pathlib import Path
from types import FrameType
from typing import Any

HOST, COMPILED, COMPILING = "On the host", "In compiled code", "Tracing and compiling"
# JAX's functions that a first call passes through.
_COMPILERS = {"trace_to_jaxpr", "trace_to_jaxpr_dynamic", "lower_sharding_computation", "compile"}
_TICK_SECONDS = 0.01


class _Jitted:
    """Gives each call of compiled code a frame, by which a sample of the stack knows it."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        result = self.function(*arguments, **named)
        # Otherwise the host would seem to work while it waits for the result.
        for leaf in sys.modules["jax"].tree.leaves(result):
            if hasattr(leaf, "is_ready"):
                leaf.block_until_ready()
        return result

    def __getattr__(self, name: str) -> Any:
        return getattr(self.function, name)


def activity(frame: FrameType | None) -> str:
    """Of a thread with this innermost frame."""
    codes = []
    while frame is not None:
        codes.append(frame.f_code)
        frame = frame.f_back
    if any(code.co_name in _COMPILERS and "/jax/" in code.co_filename for code in codes):
        return COMPILING
    is_called = codes[0] is _Jitted.__call__.__code__ or codes[0].co_filename.endswith("pxla.py")
    return COMPILED if is_called else HOST


def seconds_by_activity(*arguments: Any) -> Counter[str]:
    """Of a command in this process, imports included, from samples of its stack."""
    seconds: Counter[str] = Counter()
    thread, done = threading.get_ident(), threading.Event()

    def sample() -> None:
        last = time.perf_counter()
        while not done.wait(_TICK_SECONDS):
            earlier, last = last, time.perf_counter()
            seconds[activity(sys._current_frames()[thread])] += last - earlier

    (sampler := threading.Thread(target=sample)).start()
    try:
        import jax

        from jaxmag.cli.main import main

        jit = jax.jit
        jax.jit = lambda *arguments, **named: _Jitted(jit(*arguments, **named))  # type: ignore

        main(list(map(str, arguments)))
    except SystemExit as ended:
        if ended.code:
            raise
    finally:
        done.set()
        sampler.join()
    return seconds


if __name__ == "__main__":
    os.environ |= {"JAXMAG_KERNELS": "jax", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    data, out = Path(sys.argv[1], "lcs1-1.0.nc"), Path(sys.argv[1], "lcs1-jax")
    reference = Path(os.environ.get("JAXMAG_DATA", "."), "models/LCS-1.shc")
    spent = seconds_by_activity(
        "invert", data, "--preset", "lcs1", "--reference", reference, "--out", out, "--overwrite"
    )
    from benchmarks.measure import dense_iteration_seconds, heading, show, summary

    result = summary(out)
    heading(f"--preset lcs1, {result['data']:,} simulated data")
    steps = sum(entry["cg_steps"] for entry in result["history"])
    show(
        "Converged, iterations, CG steps", f"{result['converged']}, {result['iterations']}, {steps}"
    )
    for name, value in [*spent.items(), ("Whole command", spent.total())]:
        show(name, float(value), "s")
    dense = dense_iteration_seconds(result["data"], result["parameters"])
    show("One dense iteration (estimate from a slice)", dense / 3600, "h")
    show("Dense iteration / time on the host", dense / spent[HOST])
