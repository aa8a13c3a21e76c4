"""Run the kernels' tests under AddressSanitizer and UBSan: python -m tests.native.sanitize.

Here the portable kernels get AVX-512's vector length, so its loops run on any processor.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from jaxmag.native import build, library

FLAGS = ("-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def runtime(name):
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    return subprocess.check_output([*compiler, f"-print-file-name={name}"], text=True).strip()


def build_and_run():
    with tempfile.TemporaryDirectory() as folder:
        build.build(target := Path(folder, build.LIBRARY.name), FLAGS, portable_bytes=64)
        # Python is not instrumented, so the runtime must load first. It frees little at exit.
        preloaded = " ".join(map(runtime, ("libasan.so", "libstdc++.so")))
        environment = os.environ | {"LD_PRELOAD": preloaded, "ASAN_OPTIONS": "detect_leaks=0"}
        return subprocess.call([sys.executable, "-m", __spec__.name, target], env=environment)


def run(target):
    build.LIBRARY = Path(target)
    assert library.usable_sets(), library.describe_kernels()
    return pytest.main(["-q", "--capture=sys", str(Path(__file__).with_name("test_kernels.py"))])


if __name__ == "__main__":
    sys.exit(run(sys.argv[1]) if sys.argv[1:] else build_and_run())
