"""Checkpoints of a running inversion."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.inversion.progress import Progress
from jaxmag.io.files import PathLike
from jaxmag.io.netcdf import read_own, write_dataset
from jaxmag.observations.data import Observations


def fingerprint(data: Observations) -> str:
    """A digest of the positions, times, values and sigmas."""
    digest = hashlib.sha256()
    stated = (
        data.sites,
        data.second_site,
        data.mjd2000,
        data.record,
        data.component,
        data.values,
        data.sigma,
    )
    for array in jax.tree.leaves(stated):
        digest.update(np.ascontiguousarray(np.nan_to_num(array)).data)
    return digest.hexdigest()


def write_checkpoint(
    path: PathLike, progress: Progress, settings: dict[str, Any], digest: str
) -> None:
    """Replace the checkpoint. If writing fails, the earlier one stays."""
    fields = asdict(progress)
    arrays = {
        name: fields.pop(name) for name in list(fields) if isinstance(fields[name], np.ndarray)
    }
    dataset = xr.Dataset(
        {name: (f"{name}_index", values) for name, values in arrays.items()},
        attrs={"progress": json.dumps(fields), "settings": json.dumps(settings), "data": digest},
    )
    write_dataset(path, dataset, "checkpoint", overwrite=True)


def read_checkpoint(path: PathLike, settings: dict[str, Any], digest: str) -> Progress:
    """The progress saved by a run of the same data and settings."""
    dataset = read_own(path, "checkpoint")
    advice = "Repeat the first command, or start again with --overwrite and no --resume."
    saved, present = json.loads(dataset.attrs["settings"]), json.loads(json.dumps(settings))
    for name, value in saved.items():
        if present.get(name) != value:
            raise InputError(
                f"{path}: cannot resume, because {name} was {value!r} and is now "
                f"{present.get(name)!r}. {advice}"
            )
    if dataset.attrs["data"] != digest:
        raise InputError(f"{path}: cannot resume, because the data have changed. {advice}")
    arrays: dict[str, Any] = {
        str(name): variable.values for name, variable in dataset.variables.items()
    }
    return Progress(**json.loads(dataset.attrs["progress"]), **arrays)
