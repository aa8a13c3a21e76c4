"""Writing records in jaxmag's columns as CSV or netCDF, a batch at a time."""

import gzip
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from jaxmag.errors import InputError
from jaxmag.geometry.time import datetime_from_days
from jaxmag.io.files import PathLike, check_target, write_text, written_whole
from jaxmag.io.netcdf import ASSUMPTIONS, as_os_error, stamp
from jaxmag.io.tables.columns import LABELS
from jaxmag.maps.quantities import unit_of

_ROWS_PER_CHUNK = 8192


def check_table_target(path: PathLike, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse a table's name or place before any long work."""
    if not str(path).lower().endswith((".csv", ".csv.gz", ".nc")):
        raise InputError(f"{path}: the name must end in .csv, .csv.gz or .nc.")
    check_target(path, overwrite, inputs)


def write_batches(
    path: PathLike, batches: Iterable[pd.DataFrame], overwrite: bool, notes: Sequence[str] = ()
) -> None:
    """Write tables that have the same columns as one file, whole or not at all.

    A CSV has no room for `notes`, so they go beside it.
    """
    check_table_target(path, overwrite)
    with written_whole(path, overwrite) as partial:
        if partial.suffix.lower() == ".nc":
            with as_os_error(path):
                _write_netcdf(partial, batches, notes)
            return
        opener: Any = gzip.open if partial.suffix.lower() == ".gz" else open
        with opener(partial, "wt", encoding="utf-8", newline="") as stream:
            for number, batch in enumerate(batches):
                _as_text(batch).to_csv(stream, index=False, header=not number, lineterminator="\n")
    beside = Path(f"{path}.assumptions.txt")
    if notes:
        write_text(beside, "\n".join(notes) + "\n", overwrite=True)
    elif overwrite:
        beside.unlink(missing_ok=True)


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    if "mjd2000" in frame:
        times = datetime_from_days(frame["mjd2000"].to_numpy())
        unit: Any = (
            "s" if np.all((times == times.astype("datetime64[s]")) | np.isnat(times)) else "us"
        )
        text = np.where(np.isnat(times), "", np.datetime_as_string(times, unit, timezone="UTC"))
        frame = frame.assign(mjd2000=text).rename(columns={"mjd2000": "time"})
    return frame.assign(**{role: frame[role].map(_plain) for role in LABELS if role in frame})


def _plain(label: str) -> str:
    """A label that no spreadsheet runs as a formula, and that stays on its line as data."""
    label = " ".join(label.splitlines()).strip()
    return "'" + label if label.startswith(("=", "+", "-", "@", "'", "#", "%", "//")) else label


def _write_netcdf(path: Path, batches: Iterable[pd.DataFrame], notes: Sequence[str]) -> None:
    names: dict[str, dict[str, int]] = {}
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts(
            stamp("observations") | ({ASSUMPTIONS: "\n".join(notes)} if notes else {})
        )
        records = dataset.createDimension("record", None)
        for batch in batches:
            start = len(records)
            for column, series in batch.items():
                name = "time" if column == "mjd2000" else str(column)
                if name in LABELS:
                    labels, known = pd.Categorical(series), names.setdefault(name, {})
                    codes = [known.setdefault(str(text), len(known)) for text in labels.categories]
                    values = np.array(codes, np.int32)[labels.codes]
                else:
                    values = series.to_numpy()
                if name not in dataset.variables:
                    variable = dataset.createVariable(
                        name, values.dtype, "record", chunksizes=[_ROWS_PER_CHUNK]
                    )
                    variable.setncatts(_description(name))
                    variable.set_var_chunk_cache(size=2**20)
                dataset[name][start : start + len(values)] = values
        for name, known in names.items():
            dataset.createDimension(f"{name}_name", len(known))
            texts = np.array(list(known), object)
            dataset.createVariable(f"{name}_names", str, f"{name}_name")[:] = texts


def _description(name: str) -> dict[str, str]:
    if name in LABELS:
        return {"comment": f"index into {name}_names"}
    if name == "time":
        return {"units": "days since 2000-01-01"}
    if "susceptibility" in name or "magnetization" in name:
        return {"units": "1" if "susceptibility" in name else "A/m"}
    if name.endswith("_m"):
        return {"units": "m"}
    of_position = "degrees" if "itude" in name else "km" if "radius" in name else None
    return {"units": unit_of(name) or of_position or "nT"}
