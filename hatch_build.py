"""Build the native kernels on install. Where that fails, the install goes on without them."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        folder = Path(self.root, "jaxmag", "native")
        if subprocess.run([sys.executable, "-P", folder / "build.py"]).returncode:
            self.app.display_warning("jaxmag will use its JAX kernels, which are slower on a CPU.")
        elif version != "editable":
            build_data["artifacts"].append("/jaxmag/native/libkernels.so")
            # The library is loaded by ctypes, so any Python on this platform can use the wheel.
            platform = next(name for name in platform_tags() if "manylinux" not in name)
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
