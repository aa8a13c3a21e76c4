"""Swarm data from VirES, fetched in pieces so that a broken download can go on."""

import hashlib
import shutil
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.io.extras import optional
from jaxmag.io.files import PathLike, check_target, written_whole

_MEASUREMENTS = ["F", "B_NEC", "Flags_F", "Flags_B", "Flags_q", "Flags_Platform"]
_AUXILIARIES = ["Kp", "Dst", "QDLat", "IMF_BY_GSM", "IMF_BZ_GSM", "IMF_V"]
# viresclient splits a request of five times this, and cannot then save it as one file.
_RECORDS_PER_PIECE = 864_000
# A file of this many records is about the most that jaxmag reads at once.
_MOST_JOINED = 25_000_000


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
    """Save Swarm level 1b data and the solar wind from VirES, as CDF that `prepare` reads.

    The data come in pieces of ten days at 1 Hz. If a download breaks off, the same call goes on
    from the pieces that it has. It needs the extra `vires`, and uses viresclient's stored token.
    It has not been tested against the live service.

    Args:
        path: A name that ends in .cdf, or else a folder in which the pieces stay.
        satellite: "A", "B" or "C".
        start: A datetime, or ISO 8601 text.
        end: The same.
        every_s: The sampling step in seconds.
        models: VirES models whose values to add, such as "CHAOS-Core".
        overwrite: Whether to replace an existing file.

    Example:
        >>> jm.download_swarm("day.cdf", "A", "2020-01-01", "2020-01-02", every_s=30)
    """
    target = Path(path)
    is_joined = target.suffix.lower() == ".cdf"
    if satellite not in ("A", "B", "C") or target.suffix and not (is_joined or target.is_dir()):
        raise InputError("A download needs the satellite A, B or C, and a folder or a .cdf name.")
    try:
        first, last = (pd.to_datetime(time, utc=True).tz_localize(None) for time in (start, end))
    except (ValueError, TypeError):
        raise InputError(f"{start!r} and {end!r} must be times, such as 2020-01-31.") from None
    if not (first < last and every_s >= 1):
        raise InputError("A download must end after its start, with a step of 1 s or more.")
    if is_joined:
        check_target(path, overwrite)
        if (last - first).total_seconds() / every_s > _MOST_JOINED:
            raise InputError(f"This is too much for one file. Name a folder in place of {path}.")
    length = pd.Timedelta(seconds=_RECORDS_PER_PIECE * min(every_s, 30))
    edges = [*(first + i * length for i in range(int(np.ceil((last - first) / length)))), last]
    folder = target.with_name(f"{target.name}.pieces") if is_joined else target
    asked = hashlib.sha256(repr((every_s, models)).encode()).hexdigest()[:6]
    request = optional("viresclient", "vires").SwarmRequest()
    request.set_collection(f"SW_OPER_MAG{satellite}_LR_1B")
    request.set_products(
        measurements=_MEASUREMENTS, models=models, auxiliaries=_AUXILIARIES,
        sampling_step=f"PT{every_s}S",
    )  # fmt: skip
    pieces = []
    for begin, stop in pairwise(edges):
        name = (
            f"SW_OPER_MAG{satellite}_LR_1B_{begin:%Y%m%dT%H%M%S}_{stop:%Y%m%dT%H%M%S}_{asked}.cdf"
        )
        pieces.append(folder / name)
        if not pieces[-1].exists():
            answer = request.get_between(
                begin.to_pydatetime(), stop.to_pydatetime(), filetype="cdf"
            )
            with written_whole(pieces[-1], overwrite=False) as partial:
                answer.to_file(str(partial), overwrite=True)
    if is_joined:
        with written_whole(path, overwrite) as partial:
            if len(pieces) == 1:
                shutil.copyfile(pieces[0], partial)
            else:
                _join(pieces, partial)
        for piece in pieces:
            piece.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()


def _join(pieces: list[Path], target: Path) -> None:
    """Join CDF files one variable at a time, skipping those that a data gap left empty."""
    import cdflib

    files = [cdflib.CDF(piece) for piece in pieces]
    files = [file for file in files if file.varinq("Timestamp").Last_Rec >= 0]
    if len(files) < 2:
        target.write_bytes((files[0].file if files else pieces[0]).read_bytes())
        return
    joined = cdflib.cdfwrite.CDF(target.with_suffix(".cdf"))
    for name in files[0].cdf_info().zVariables:
        about = files[0].varinq(name)
        parts = [np.reshape(file.varget(name), (-1, *about.Dim_Sizes)) for file in files]
        layout = {
            "Variable": name, "Data_Type": about.Data_Type, "Num_Elements": about.Num_Elements,
            "Rec_Vary": bool(about.Rec_Vary), "Dim_Sizes": list(about.Dim_Sizes), "Compress": 0,
        }  # fmt: skip
        values = np.concatenate(parts if about.Rec_Vary else parts[:1])
        text = {k: v for k, v in files[0].varattsget(name).items() if isinstance(v, str)}
        joined.write_var(layout, text, values.tolist() if values.dtype.kind == "U" else values)
    joined.close()
    target.with_suffix(".cdf").replace(target)
