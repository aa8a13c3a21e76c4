"""Compile the native kernels. The installer runs this file alone, so it imports no jaxmag."""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES, LIBRARY = Path(__file__).with_name("src"), Path(__file__).with_name("libkernels.so")
_FLAGS = (
    "-std=c++17",
    "-O3",
    "-fPIC",
    "-fvisibility=hidden",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-Wno-psabi",
)
_AVX2 = ("-mavx2", "-mfma")
# The bytes of a vector, and the flags.
_INSTRUCTION_SETS = {
    "portable": (16, ()),
    "avx2": (32, _AVX2),
    "avx512": (64, (*_AVX2, "-mavx512f", "-mavx512vl")),
}


def fingerprint() -> str:
    """Of the sources. A library that was built from others is not used."""
    files = sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def headers() -> Path:
    """Those of XLA's foreign function interface, found without starting JAX."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, whose headers the kernels need, is not installed")
    return Path(jaxlib.origin).with_name("include")


def build(target: Path = LIBRARY, flags: Sequence[str] = (), portable_bytes: int = 16) -> None:
    """With the compiler that CXX names. It raises OSError or CalledProcessError if that fails.

    With `portable_bytes`, the loops of the widest vectors can be tested on any processor.
    """
    compiler = [*shlex.split(os.environ.get("CXX") or "c++"), *_FLAGS, *flags]
    sets = _INSTRUCTION_SETS | {"portable": (portable_bytes, ())}
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    units = {
        name: ["kernels.cc", f"-DJAXMAG_SET={name}", f"-DJAXMAG_VECTOR_BYTES={size}", *own]
        for name, (size, own) in sets.items()
        if is_x86 or name == "portable"
    }
    stamp = f'-DJAXMAG_SOURCES="{fingerprint()}"'
    units["handlers"] = ["handlers.cc", "-O1", stamp, "-isystem", str(headers())]

    def run(*arguments: str) -> None:
        subprocess.run([*compiler, *arguments], cwd=SOURCES, check=True)

    with tempfile.TemporaryDirectory(dir=target.resolve().parent) as folder:
        objects = {name: str(Path(folder, f"{name}.o")) for name in units}
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda name: run("-c", *units[name], "-o", objects[name]), units))
        linked = Path(folder, target.name)
        run("-shared", "-pthread", *objects.values(), "-o", str(linked))
        linked.replace(target)


if __name__ == "__main__":
    try:
        build()
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"The native kernels were not built: {error}")
