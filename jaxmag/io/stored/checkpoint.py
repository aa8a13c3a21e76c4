"""Checkpoints of a running inversion."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.inversion.progress import Progress
from jaxmag.io.files import PathLike
from jaxmag.io.netcdf import read_own, write_dataset

# Version 1 kept every setting. These are the ones that a run may change when it goes on.
_FREE_SETTINGS = ("tolerance", "max_iterations", "max_cg_steps", "method", "accuracy", "precision")
_DEFAULT_THRESHOLDS = {"huber": 1.5, "tukey": 4.5}


def write_checkpoint(path: PathLike, progress: Progress) -> None:
    """Replace the checkpoint. If writing fails, the earlier one stays."""
    fields = dict(vars(progress))
    arrays = {
        name: fields.pop(name) for name in list(fields) if isinstance(fields[name], np.ndarray)
    }
    dataset = xr.Dataset(
        {name: (f"{name}_index", values) for name, values in arrays.items()},
        attrs={"progress": json.dumps(fields)},
    )
    write_dataset(path, dataset, "checkpoint", overwrite=True)


def read_checkpoint(path: PathLike) -> Progress:
    """The saved progress, of any version."""
    dataset = read_own(path, "checkpoint")
    try:
        fields = json.loads(dataset.attrs["progress"])
        if dataset.attrs["jaxmag_format_version"] == 1:
            fields = _from_version_1(fields, dataset.attrs)
        if dataset.attrs["jaxmag_format_version"] < 3:
            fields["identity"]["errors"] = "independent"
        return Progress(**fields | {name: v.values for name, v in dataset.variables.items()})
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the checkpoint is damaged ({error}).") from None


def _from_version_1(fields: dict[str, Any], attributes: dict[Any, Any]) -> dict[str, Any]:
    settings = json.loads(attributes["settings"])
    identity = {name: value for name, value in settings.items() if name not in _FREE_SETTINGS}
    # "core" named a file, where it is now a digest.
    identity["core model"] = identity.pop("core", None)
    if identity.get("threshold") is None:
        identity["threshold"] = _DEFAULT_THRESHOLDS.get(identity.get("misfit", ""))
    omega, fields["proposed_change"] = fields.pop("omega"), fields.pop("strength_pull")
    return fields | {
        "chosen": {} if omega is None else {"omega": omega},
        "warnings": [text for text in fields["warnings"] if not text.startswith("Not converged")],
        "identity": identity | {"data": attributes["data"]},
    }
