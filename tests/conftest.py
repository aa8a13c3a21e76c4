import gc
import os
import shutil
from pathlib import Path

import pytest

# The tests spend most of their time compiling, and two workers already use two cores.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false",
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _optimisation(request, monkeypatch):
    """Optimise machine code only in the tests that run for longer than they compile."""
    import jax

    is_light = not any(map(request.node.get_closest_marker, ("heavy", "notebook")))
    jax.config.update("jax_disable_most_optimizations", is_light)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_light))


@pytest.fixture(scope="session", autouse=True)
def _own_compilation_cache(tmp_path_factory):
    """Commands under test must not write to the user's cache."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.mktemp("compiled"))


@pytest.fixture(scope="session")
def real():
    """The folder of published data files."""
    if not os.environ.get("JAXMAG_DATA"):
        pytest.skip("JAXMAG_DATA does not point at the published data files")
    return Path(os.environ["JAXMAG_DATA"])


@pytest.fixture
def native(monkeypatch):
    """The best native instruction set, in use. With a compiler, it must have been built."""
    from jaxmag.native import library

    if not library.usable_sets() and not shutil.which("c++"):
        pytest.skip("there is no C++ compiler to build the native kernels")
    assert library.usable_sets(), library.describe_kernels()
    monkeypatch.setenv(library.SWITCH, library.usable_sets()[0])
    return library.usable_sets()[0]


@pytest.fixture(params=["native", "jax"])
def either_path(request, monkeypatch):
    """Run the test with the native kernels, and with the JAX code that a GPU gets."""
    monkeypatch.setenv("JAXMAG_KERNELS", "jax")
    if request.param == "native":
        request.getfixturevalue("native")


@pytest.fixture
def random():
    import numpy as np

    return np.random.default_rng(0)


@pytest.fixture
def run(capsys):
    """Run a command in this process, and return its stdout, or its stderr if asked or it fails."""
    from jaxmag.cli.main import main

    def command(*arguments, status=0, stderr=False):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        assert ended.value.code == status, captured.err
        return captured.err if status or stderr else captured.out

    return command
