"""Observations in CSV and netCDF."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import is_earth
from jaxmag.geometry.positions import COORDINATE_LIMITS
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.io.files import PathLike
from jaxmag.io.models import ModelSource, as_core
from jaxmag.io.notes import note
from jaxmag.io.records import read_records, without_bad_rows
from jaxmag.io.sources import read_tables
from jaxmag.io.tables.layout import Layout, each_layout, planet_of
from jaxmag.io.tables.roles import column_reader
from jaxmag.io.tables.table import Share, Table
from jaxmag.io.tables.writer import write_batches
from jaxmag.observations.core_field import LEAST_CORE_FIELD_NT, with_core
from jaxmag.observations.data import COMPONENTS, SCALAR, Observations
from jaxmag.observations.frames import from_frame
from jaxmag.observations.tabulation import to_frame

DataSource: TypeAlias = PathLike | pd.DataFrame | xr.Dataset | Observations
# No one has measured the Earth's field this far below its surface.
_INSIDE_THE_EARTH_KM = 6000
# Rows with no position are left out if they are at most this share. More are no stray gaps.
_MOST_UNPLACED = 0.1
# A note names this many of them.
_MOST_NAMED_ROWS = 5


def read_observations(
    sources: DataSource | Sequence[DataSource],
    *,
    core: ModelSource | None = "igrf",
    epoch: float | None = None,
    sigma: float | Sequence[float | None] | None = None,
    layout: Layout | Sequence[Layout] | None = None,
    share: tuple[int, int] = (0, 1),
) -> Observations:
    """Read crustal-field data.

    Args:
        sources: One or a list of files, DataFrames, Datasets and `Observations`.
        core: Gives scalar anomalies their direction, and timed data their quasi-dipole latitude.
            The default applies only to data of the Earth.
        epoch: The core model's decimal year. The default is each record's time.
        sigma: In nT, for data that have none: one number, or one for each source.
        layout: What the tables do not say themselves: for all, or one for each source. `inspect`
            shows what is then assumed.
        share: (k, n) keeps every n-th record from the k-th on, for process k of n.

    Returns:
        All the data, in geocentric coordinates and nT.

    Example:
        >>> table = pd.DataFrame({"lat": [0, 5], "lon": 20, "radius_km": 6800, "br": [1.5, -2]})
        >>> jm.read_observations(table, sigma=0.5)
        Observations(2 records: 2 b_r)
    """
    listed: list[Any] = list(sources) if isinstance(sources, list | tuple) else [sources]
    sigmas: list[Any] = list(sigma) if isinstance(sigma, list | tuple) else [sigma] * len(listed)
    if not listed or len(sigmas) != len(listed):
        raise InputError(f"There are {len(listed)} data files and {len(sigmas)} sigmas.")
    parts = read_parts(listed, sigmas, layout, Share(*share), [epoch] * len(listed))
    return with_cores(parts, [(core, epoch)] * len(listed), planet_of(layout))


class Part(NamedTuple):
    """A table's data, as yet with no core model. `source` is its number among the sources."""

    source: int
    name: str
    data: Observations
    are_nodes: bool = False

    @property
    def label(self) -> str:
        return Path(self.name).name or f"data {self.source + 1}"


def read_parts(
    sources: list[Any],
    sigmas: list[Any],
    layout: Layout | Sequence[Layout] | None,
    share: Share,
    epochs: Sequence[float | None],
) -> list[Part]:
    """Read each table of each source, which has one of the `sigmas` and `epochs`, or None.

    If there are several sources, a table that names no platform takes its file's name as one.
    """
    parts, layouts = [], each_layout(layout, epochs)
    for index, (source_layout, source, default) in enumerate(
        zip(layouts, sources, sigmas, strict=True)
    ):
        if isinstance(source, Observations):
            parts.append(Part(index, "", _with_sigma(_share_of(source, share), default)))
            continue
        for table in read_tables(source, source_layout, share):
            if share.parts > 1 and not any(map(len, table.columns.values())):
                continue
            frame = _measured(table, source_layout)
            if "platform" not in frame and len(sources) > 1:
                frame["platform"] = Path(table.source).stem
            data = _with_sigma(from_frame(frame), default)
            parts.append(Part(index, table.source, data, table.are_nodes))
            del frame, table
    if not parts:
        raise InputError(f"There are too few records to share among {share.parts} processes.")
    return parts


def with_cores(parts: list[Part], cores: list[Any], radius_km: float) -> Observations:
    """Apply each source's core model to its parts, and join them all.

    `cores` has a core model and an epoch for each source. The default, "igrf", is not applied to
    the data of another planet.
    """
    lowest_km = min(part.data.sites.radius_km.min() for part in parts)
    is_elsewhere = not is_earth(radius_km) or lowest_km < _INSIDE_THE_EARTH_KM
    completed, models = [], {}
    for part in parts:
        core, epoch = cores[part.source]
        is_unused = core is None or is_elsewhere and isinstance(core, str) and core == "igrf"
        if not is_unused and id(core) not in models:
            models[id(core)] = as_core(core)
        completed.append(_completed(part.name, part.data, models.get(id(core)), epoch))
    return Observations.concatenate(completed)


def _measured(table: Table, layout: Layout) -> pd.DataFrame:
    """Return a table's records, and refuse a table with no values of the crustal field."""
    frame = _placed_records(table, layout)
    if any(frame[name].notna().any() for name in COMPONENTS if name in frame):
        return frame
    if "total_field" not in frame or frame["total_field"].isna().all():
        raise InputError(
            f"{table.source}: there is no measurement. One of the columns {', '.join(COMPONENTS)} "
            f"must have values. It has {', '.join(table.columns)}: see --columns."
        )
    sizes = frame["total_field"].abs()
    if sizes[sizes > 0].median() > LEAST_CORE_FIELD_NT:
        raise InputError(
            f"{table.source}: there is no measurement of the crustal field. Total intensities need "
            "jaxmag prepare first. For anomalies to which a constant was added, use --base-level."
        )
    note(table.source, "The total field is far too small to hold the core's, so it is an anomaly.")
    return frame.assign(total_field_anomaly=frame["total_field"])


def _placed_records(table: Table, layout: Layout) -> pd.DataFrame:
    """The records, less any that are marked invalid and a few that have no position."""
    counts: Counter[str] = Counter()
    reader = without_bad_rows(column_reader(table, layout), counts, is_raw=False)
    for cause, count in counts.items():
        reader.note(f"Left out {count:,} of the rows, which are {cause}.")
    frame = read_records(reader, allow_unplaced=layout.checks).frame
    is_unplaced = np.any([np.isnan(frame[name].to_numpy()) for name in COORDINATE_LIMITS], axis=0)
    if is_unplaced.mean() > _MOST_UNPLACED:
        # This refuses the table, and names the first such row and its column.
        read_records(column_reader(reader.table, layout))
    if not is_unplaced.any():
        return frame
    rows = np.flatnonzero(is_unplaced)
    named = ", ".join(map(reader.table.locate, rows[:_MOST_NAMED_ROWS]))
    more = f" and {len(rows) - _MOST_NAMED_ROWS:,} more" if len(rows) > _MOST_NAMED_ROWS else ""
    reader.note(f"Left out for lack of a position or a height: {named}{more}.")
    return frame[~is_unplaced]


def _share_of(data: Observations, share: Share) -> Observations:
    return data if share.parts == 1 else data.select(data.record % share.parts == share.index)


def _with_sigma(data: Observations, sigma: float | None) -> Observations:
    if sigma is None:
        return data
    return data.updated(sigma=np.where(np.isnan(data.sigma), sigma, data.sigma))


def _completed(
    name: str, data: Observations, core: CoreModel | None, epoch: float | None
) -> Observations:
    # Observations that were projected on a core model already keep it.
    if data.core_direction is not None:
        return data
    try:
        if core is None and np.any(data.component == SCALAR):
            raise InputError("scalar anomalies need a core model.")
        return data if core is None else with_core(data, core, epoch=epoch)
    except InputError as error:
        raise InputError(f"{name or 'The observations'}: {error}") from None


def write_observations(path: PathLike, data: Observations, *, overwrite: bool = False) -> None:
    """Write a table that `read_observations` reads back.

    Args:
        path: Its name ends in .csv, .csv.gz or .nc.
        data: The observations.
        overwrite: Whether to replace an existing file.

    Example:
        >>> point = jm.Positions(latitude=50, longitude=10, radius_km=6800)
        >>> jm.write_observations("one.csv", jm.Observations.from_columns(point, b_r=1.5))
        >>> jm.read_observations("one.csv").values
        array([1.5])
    """
    write_batches(path, [to_frame(data)], overwrite)
