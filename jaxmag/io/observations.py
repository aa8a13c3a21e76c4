"""Observations in CSV and netCDF."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.geometry.time import datetime_from_days
from jaxmag.harmonics.time_varying import CoreModel
from jaxmag.io.columns import Layout
from jaxmag.io.files import PathLike, check_target, written_whole
from jaxmag.io.models import as_core
from jaxmag.io.netcdf import write_dataset
from jaxmag.io.records import read_tables, to_records
from jaxmag.observations.core_field import with_core
from jaxmag.observations.data import COMPONENTS, SCALAR, Observations
from jaxmag.observations.frames import from_frame, to_frame

_CSV_ENDINGS = (".csv", ".csv.gz")


def read_observations(
    sources: Any,
    *,
    core: PathLike | CoreModel | None = "igrf",
    epoch: float | None = None,
    sigma: float | list[float | None] | None = None,
    layout: Layout | None = None,
) -> Observations:
    """Read crustal-field data from one source or a list: files, Datasets or DataFrames.

    core: gives scalar anomalies their direction and timed data their quasi-dipole latitude,
        at each record's time or at the decimal year `epoch`. None for other planets.
    sigma: for data that have none, one number or one for each source.
    """
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    sigmas = sigma if isinstance(sigma, list) else [sigma] * len(sources)
    if not sources or len(sigmas) != len(sources):
        raise InputError(f"There are {len(sources)} data files and {len(sigmas)} sigmas.")
    layout, parts = layout or Layout(), []
    for source, default in zip(sources, sigmas, strict=True):
        for table in read_tables(source, layout):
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
    model = None if core is None else as_core(core)
    return Observations.concatenate([_completed(name, part, model, epoch) for name, part in parts])


def _completed(name: str, data: Observations, core: CoreModel | None, epoch: float | None) -> Observations:
    try:
        if core is None and np.any(data.component == SCALAR):
            raise InputError("scalar anomalies need a core model.")
        return data if core is None else with_core(data, core, epoch=epoch)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def check_table_target(path: PathLike, overwrite: bool) -> None:
    """Refuse a table's name or place before any long work."""
    if not str(path).lower().endswith((*_CSV_ENDINGS, ".nc")):
        raise InputError(f"{path}: the name must end in .csv, .csv.gz or .nc.")
    check_target(path, overwrite)


def write_observations(path: PathLike, data: Observations, *, overwrite: bool = False) -> None:
    """Write CSV, or netCDF if the name ends in .nc."""
    write_table(path, to_frame(data), overwrite)


def write_table(path: PathLike, frame: pd.DataFrame, overwrite: bool) -> None:
    """Write records in jaxmag's columns."""
    check_table_target(path, overwrite)
    if str(path).lower().endswith(".nc"):
        write_dataset(path, _dataset(frame), "observations", overwrite)
        return
    if "mjd2000" in frame:
        times = datetime_from_days(frame["mjd2000"].to_numpy())
        unit: Any = "s" if np.all((times == times.astype("datetime64[s]")) | np.isnat(times)) else "us"
        text = np.where(np.isnat(times), "", np.datetime_as_string(times, unit, timezone="UTC"))
        frame = frame.assign(mjd2000=text).rename(columns={"mjd2000": "time"})
    if "platform" in frame:
        frame = frame.assign(platform=frame["platform"].map(as_plain_text))
    with written_whole(path, overwrite) as partial:
        frame.to_csv(partial, index=False, lineterminator="\n")


def as_plain_text(label: str) -> str:
    """A label that no spreadsheet runs as a formula, and that stays on its line."""
    label = " ".join(label.splitlines()).strip()
    return "'" + label if label.startswith(("=", "+", "-", "@", "'")) else label


def _dataset(frame: pd.DataFrame) -> xr.Dataset:
    dataset = xr.Dataset()
    for name, column in frame.items():
        if name == "platform":
            labels = pd.Categorical(column)
            dataset["platform"] = ("record", labels.codes.astype(np.int32), {"comment": "index into platform_names"})
            dataset["platform_names"] = ("platform_name", labels.categories.to_numpy(dtype=object))
        elif name == "mjd2000":
            dataset["time"] = ("record", column.to_numpy(), {"units": "days since 2000-01-01"})
        else:
            is_angle = "latitude" in str(name) or "longitude" in str(name)
            unit = "degrees" if is_angle else "km" if "radius" in str(name) else "nT"
            dataset[name] = ("record", column.to_numpy(), {"units": unit})
    return dataset
