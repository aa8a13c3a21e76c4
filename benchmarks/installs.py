"""Install into clean environments, from a wheel and from this clone's git URL, and run the demo.

python -m benchmarks.installs PYTHON... No constraints apply, so each gets the newest libraries.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.measure import show, summary

CLONE = Path(__file__).resolve().parents[1]


def call(*words: Any, folder: Path) -> str:
    command = list(map(str, words))
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def check(python: str, name: str, source: str | Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        call(python, "-m", "venv", "environment", folder=folder)
        programs = folder / "environment/bin"
        call(programs / "pip", "install", "--quiet", "--no-compile", source, folder=folder)
        call(programs / "jaxmag", "demo", folder=folder)
        versions = [
            call(programs / "python", "--version", folder=folder).strip(),
            call(programs / "jaxmag", "devices", folder=folder).split(",")[0],
            summary(folder / "demo")["kernels"] + " kernels",
        ]
        result, has_report = summary(folder / "demo"), (folder / "demo/report.html").exists()
        show(
            f"{name}, {', '.join(versions)}: converged, misfit, report",
            f"{result['converged']}, {result['rms_nt']:.3f} nT, {has_report}",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as wheels:
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", CLONE, folder=Path(wheels))
        sources = {"Wheel": next(Path(wheels).glob("*.whl")), "Git URL": f"git+{CLONE.as_uri()}"}
        for python in sys.argv[1:]:
            for name, source in sources.items():
                check(python, name, source)
