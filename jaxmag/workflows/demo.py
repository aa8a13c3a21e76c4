"""The main job from start to end, with no files and no network."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jaxmag.inversion.fit import Fit
from jaxmag.inversion.result import record_of, with_record
from jaxmag.io.files import PathLike
from jaxmag.workflows.console import say, working
from jaxmag.workflows.global_model import invert_global
from jaxmag.workflows.output.folder import claimed, finish
from jaxmag.workflows.simulate import simulate

_DATA = "simulated.nc"


def demo(
    out: PathLike = "demo",
    *,
    overwrite: bool = False,
    fraction: float = 0.15,
    sources: int | None = None,
) -> Fit:
    """Simulate orbits over the real WMMHR crust, invert, and compare with the truth.

    The noise is correlated along the orbits. The report shows the model that allows for that
    beside one that takes the errors as independent.

    Args:
        out: The folder for the simulated data and the results.
        overwrite: Whether to replace an earlier result.
        fraction: Of the 412,000 vectors of Kother et al. 2015.
        sources: How many monopoles. The default is that of `jaxmag invert`, which for these data
            is 18,540: enough for the truth's 133 degrees.

    Returns:
        The fit, which is saved already.

    Example:
        >>> jm.demo("small demo", fraction=0.005, sources=400).converged
        True
    """
    with claimed(out, overwrite) as folder, TemporaryDirectory() as scratch:
        folder.check([_DATA], input_files=())
        say("The field is the real WMMHR-2025 crust. The orbits and their noise are simulated.")
        # The fits read the data from a file, so that run.toml repeats them to the last digit.
        file = Path(scratch, _DATA)
        data = simulate("wmmhr", fraction=fraction, errors="correlated", out=file)
        shared: Any = {"sources": sources, "reference": "wmmhr"}
        with working("Inverting with the errors taken as independent"):
            plain = invert_global(file, **shared, errors="independent", progress=False)
        with working("Inverting with the errors taken as the residuals show them"):
            fit = invert_global(file, **shared, errors="auto", progress=False)
        fit = with_record(
            fit,
            settings=record_of(fit).settings | {"data": [_DATA]},
            inputs={_DATA: data},
            rivals={"independent errors": plain.model},
        )
        finish(fit, folder, is_shown=True)
    return fit
