"""Observations in CSV and netCDF."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxmag.errors import InputError
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.io.columns import Layout
from jaxmag.io.files import PathLike
from jaxmag.io.models import as_core
from jaxmag.io.records import read_tables, to_records
from jaxmag.io.table import Share
from jaxmag.io.table_writer import write_batches
from jaxmag.observations.core_field import with_core
from jaxmag.observations.data import COMPONENTS, SCALAR, Observations
from jaxmag.observations.frames import from_frame, to_frame


def read_observations(
    sources: Any,
    *,
    core: PathLike | CoreModel | None = "igrf",
    epoch: float | None = None,
    sigma: float | list[float | None] | None = None,
    layout: Layout | None = None,
    share: tuple[int, int] = (0, 1),
) -> Observations:
    """Read crustal-field data from one source or a list: files, Datasets or DataFrames.

    core: gives scalar anomalies their direction and timed data their quasi-dipole latitude,
        at each record's time or at the decimal year `epoch`. None for other planets.
    sigma: for data that have none, one number or one for each source.
    share: (k, n) keeps every n-th record from the k-th on, for process k of n.
    """
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    sigmas = sigma if isinstance(sigma, list) else [sigma] * len(sources)
    if not sources or len(sigmas) != len(sources):
        raise InputError(f"There are {len(sources)} data files and {len(sigmas)} sigmas.")
    layout, parts = layout or Layout(), []
    for source, default in zip(sources, sigmas, strict=True):
        for table in read_tables(source, layout, Share(*share)):
            if share[1] > 1 and not any(map(len, table.columns.values())):
                continue
            frame = to_records(table, layout)
            if not frame[[name for name in COMPONENTS if name in frame]].notna().any(axis=None):
                hint = " Total intensities need jaxmag prepare first." * ("total_field" in frame)
                raise InputError(
                    f"{table.source}: there is no measurement. One of the columns "
                    f"{', '.join(COMPONENTS)} must have values.{hint}"
                )
            if default is not None:
                frame["sigma"] = frame["sigma"].fillna(default) if "sigma" in frame else default
            if "platform" not in frame and len(sources) > 1:
                frame["platform"] = Path(table.source).stem
            parts.append((table.source, from_frame(frame)))
            del frame, table
    if not parts:
        raise InputError(f"There are too few records to share among {share[1]} processes.")
    model = None if core is None else as_core(core)
    return Observations.concatenate([_completed(name, part, model, epoch) for name, part in parts])


def _completed(
    name: str, data: Observations, core: CoreModel | None, epoch: float | None
) -> Observations:
    try:
        if core is None and np.any(data.component == SCALAR):
            raise InputError("scalar anomalies need a core model.")
        return data if core is None else with_core(data, core, epoch=epoch)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def write_observations(path: PathLike, data: Observations, *, overwrite: bool = False) -> None:
    """Write CSV, or netCDF if the name ends in .nc."""
    write_batches(path, [to_frame(data)], overwrite)
