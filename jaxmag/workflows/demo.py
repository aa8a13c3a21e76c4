"""The main job from start to end, with no files and no network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxmag.inversion.fit import Fit
from jaxmag.io.files import PathLike
from jaxmag.workflows.console import say, working
from jaxmag.workflows.global_model import invert_global
from jaxmag.workflows.output.folder import check_folder, finish
from jaxmag.workflows.simulate import simulate


def demo(
    out: PathLike = "demo", *, overwrite: bool = False, fraction: float = 0.15, sources: int = 8000
) -> Fit:
    """Simulate orbits over the real WMMHR crust, invert, and compare with the truth.

    The noise is correlated along the orbits. The report shows the model that allows for that
    beside one that takes the errors as independent.

    Args:
        out: The folder for the simulated data and the results.
        overwrite: Whether to replace an earlier result.
        fraction: Of the 412,000 vectors of Kother et al. 2015.
        sources: How many monopoles.

    Returns:
        The fit, which is saved already.

    Example:
        >>> jm.demo("small demo", fraction=0.005, sources=400).converged
        True
    """
    check_folder(out, overwrite)
    say("The field is the real WMMHR-2025 crust. The orbits and their noise are simulated.")
    data = Path(out, "simulated.nc")
    simulate("wmmhr", fraction=fraction, errors="correlated", out=data, overwrite=True)
    fits = []
    for errors, words in (
        ("independent", "as independent"),
        ("auto", "as the residuals show them"),
    ):
        with working(f"Inverting with the errors taken {words}"):
            shared: Any = {"sources": sources, "reference": "wmmhr", "tolerance": 0.01}
            shared["errors"] = errors
            fits.append(invert_global(data, **shared, progress=False))
    plain, fit = fits
    fit = replace(fit, _record=replace(fit._record, rivals={"independent errors": plain.model}))
    finish(fit, out, is_shown=True)
    return fit
