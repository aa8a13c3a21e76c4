"""CHAOS's .mat files: the core field, and through ChaosMagPy the external field."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.time import datetime_from_days
from jaxmag.harmonics.gauss import GaussCoefficients
from jaxmag.harmonics.time_varying import TimeVaryingCoefficients
from jaxmag.io.extras import optional
from jaxmag.io.files import PathLike, read_bytes
from jaxmag.io.indices import read_rc_parts
from jaxmag.io.notes import note

# ChaosMagPy takes some 50 kB for each sample.
_SAMPLES_PER_CALL = 1000


def read_chaos_core(path: PathLike) -> TimeVaryingCoefficients:
    """Read CHAOS's time-varying field, which is stored as MATLAB's piecewise polynomial `pp`."""
    from scipy.io import loadmat

    content = read_bytes(path)
    try:
        if content.startswith(b"MATLAB 7.3"):
            spline = optional("chaosmagpy.data_utils", "chaos").load_matfile(str(path))["pp"]
        else:
            spline = loadmat(io.BytesIO(content), variable_names=["pp"], simplify_cells=True)["pp"]
        breaks, order = np.ravel(spline["breaks"]).astype(float), int(spline["order"])
        powers = np.reshape(spline["coefs"], (len(breaks) - 1, int(spline["dim"]), order))
    except InputError:
        raise
    except Exception:  # the MAT readers fail in many ways on other files
        raise InputError(
            f"{path}: this MATLAB file is damaged, or has no core field `pp`."
        ) from None
    step = max(order - 1, 1)
    piece = np.append(np.repeat(np.arange(len(powers)), step), len(powers) - 1)
    since = np.diff(breaks)[piece] * np.append(np.tile(np.arange(step), len(powers)), step) / step
    vectors = np.einsum("tck,tk->tc", powers[piece], since[:, None] ** np.arange(order)[::-1])
    snapshots = np.stack([GaussCoefficients.from_vector(row).coefficients for row in vectors])
    note(path, f"The model is the part that varies in time, to degree {snapshots.shape[2] - 1}.")
    return TimeVaryingCoefficients(snapshots, breaks[piece] + since, order=step + 1, step=step)


def chaos_external(path: PathLike, rc: PathLike | None) -> Callable[[Positions, Array], Array]:
    """Return a function that gives the external and induced field at points and MJD2000 times."""
    chaosmagpy = optional("chaosmagpy", "chaos")
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing ionospheric")
            model = chaosmagpy.load_CHAOS_matfile(str(path))
        knots = [model.breaks_delta[name] for name in ("q10", "q11", "s11")]
    except Exception as error:  # its MAT readers fail in many ways on other files
        raise InputError(
            f"{path}: this is no CHAOS .mat file with an external field ({error})."
        ) from None
    span = (max(part[0] for part in knots), min(part[-1] for part in knots))
    if rc is None:
        note(path, "The RC index is ChaosMagPy's own. --rc gives the one of this model's release.")
    index = read_rc_parts(rc or chaosmagpy.basicConfig["file.RC_index"])

    def field(points: Positions, days: Array) -> Array:
        _check_span(f"The external field of {path}", span, days, "Use a later model, or --years.")
        _check_span(f"{rc or 'The RC index'}", index["time"][[0, -1]], days, "See --rc.")
        parts = [np.zeros((0, 3))]
        for start in range(0, len(days), _SAMPLES_PER_CALL):
            batch = slice(start, start + _SAMPLES_PER_CALL)
            place = (
                days[batch],
                points.radius_km[batch],
                90 - points.latitude[batch],
                points.longitude[batch],
            )
            ring: Any = {
                n.lower(): np.interp(days[batch], index["time"], index[n]) for n in ("RC_e", "RC_i")
            }
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Input coordinates include the poles")
                far, near = (
                    model.synth_values_gsm(*place, source="all"),
                    model.synth_values_sm(*place, **ring),
                )
            parts.append(np.add(far, near).T)
        return np.concatenate(parts)

    return field


def _check_span(what: str, span: Any, days: Array, remedy: str) -> None:
    if np.any(outside := (days < span[0]) | (days > span[1])):
        first, last, time = (str(datetime_from_days(day))[:16] for day in (*span, days[outside][0]))
        raise InputError(f"{what} runs from {first} to {last}, and does not cover {time}. {remedy}")
