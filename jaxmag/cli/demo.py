"""jaxmag demo: the main job from start to end, with no files and no network."""

from pathlib import Path

from jaxmag.cli import invert, options
from jaxmag.cli.console import say
from jaxmag.cli.results import check_folder
from jaxmag.cli.simulate import simulate

_FRACTION, _SOURCES = 0.15, 8000


def demo(out: options.OutFolder = Path("demo"), overwrite: options.Overwrite = False) -> None:
    """Simulate orbits over the real WMMHR crust, invert, and compare with the truth."""
    check_folder(out, overwrite)
    say("The field is the real WMMHR-2025 crust. The orbits and their noise are simulated.")
    data = out / "simulated.nc"
    simulate("wmmhr", data, fraction=_FRACTION, overwrite=True)
    flags = {
        "data": [data],
        "sources": _SOURCES,
        "method": "fast",
        "reference": "wmmhr",
        "tolerance": 0.01,
    }
    invert.run(invert.InvertSettings.gather(None, flags), out, overwrite=True, resume=False)
