"""The optional extras: CHAOS's external field through ChaosMagPy, and downloads through VirES."""

import importlib
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.io.files import PathLike, check_target, written_whole

_MEASUREMENTS = ["F", "B_NEC", "Flags_F", "Flags_B", "Flags_q", "Flags_Platform"]


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module}. In a clone of jaxmag: pip install ".[{extra}]".'
        ) from None


def chaos_external(path: PathLike) -> Callable[[Positions, Array], Array]:
    """The external and induced field of a CHAOS .mat file, at points and MJD2000 times."""
    chaosmagpy = _optional("chaosmagpy", "chaos")
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file.")
    try:
        model = chaosmagpy.load_CHAOS_matfile(str(path))
    except Exception as error:  # its MAT readers fail in many ways on other files
        raise InputError(f"{path}: this is no CHAOS .mat file ({error}).") from None

    def field(points: Positions, days: Array) -> Array:
        place = (days, points.radius_km, 90 - points.latitude, points.longitude)
        try:
            parts = (
                model.synth_values_gsm(*place, source="all"),
                model.synth_values_sm(*place, source="all"),
            )
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
        return np.sum(parts, axis=0).T

    return field


def download_swarm(
    path: PathLike,
    satellite: str,
    start: str | datetime,
    end: str | datetime,
    *,
    every_s: int = 1,
    models: list[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Save Swarm level 1b data from VirES as a CDF file that `prepare` reads.

    It needs the extra `vires`, and uses viresclient's stored token. It has not been tested against
    the live service.

    Args:
        path: Its name ends in .cdf.
        satellite: "A", "B" or "C".
        start: A datetime, or ISO 8601 text.
        end: The same.
        every_s: The sampling step in seconds.
        models: VirES models whose values to add, such as "CHAOS-Core".
        overwrite: Whether to replace an existing file.

    Example:
        >>> jm.download_swarm("day.cdf", "A", "2020-01-01", "2020-01-02", every_s=30)
    """
    if satellite not in ("A", "B", "C") or not str(path).lower().endswith(".cdf"):
        raise InputError("A download needs the satellite A, B or C, and a name that ends in .cdf.")
    check_target(path, overwrite)
    request = _optional("viresclient", "vires").SwarmRequest()
    request.set_collection(f"SW_OPER_MAG{satellite}_LR_1B")
    request.set_products(
        measurements=_MEASUREMENTS,
        models=models,
        auxiliaries=["Kp", "Dst", "QDLat"],
        sampling_step=f"PT{every_s}S",
    )
    with written_whole(path, overwrite) as partial:
        request.get_between(start, end, filetype="cdf").to_file(str(partial), overwrite=True)
