"""The main job from start to end, with no files and no network."""

from pathlib import Path

from jaxmag.inversion.fit import Fit
from jaxmag.io.files import PathLike
from jaxmag.workflows.console import say
from jaxmag.workflows.folder import check_folder
from jaxmag.workflows.global_model import invert_global
from jaxmag.workflows.simulate import simulate


def demo(
    out: PathLike = "demo", *, overwrite: bool = False, fraction: float = 0.15, sources: int = 8000
) -> Fit:
    """Simulate orbits over the real WMMHR crust, invert, and compare with the truth.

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
    simulate("wmmhr", fraction=fraction, out=data, overwrite=True)
    return invert_global(
        data, sources=sources, reference="wmmhr", tolerance=0.01, out=out, overwrite=True
    )
