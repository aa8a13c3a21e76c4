"""Checkpoints of a running inversion. They name their stage, so that stages may come and go."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.inversion.progress import Progress
from jaxmag.io.files import PathLike
from jaxmag.io.netcdf import read_own, write_dataset
from jaxmag.io.stored.earlier_defaults import before_version_4

# Version 1 kept every setting. These are the ones that a run may change when it goes on.
_FREE_SETTINGS = ("tolerance", "max_iterations", "max_cg_steps", "method", "accuracy", "precision")
_DEFAULT_THRESHOLDS = {"huber": 1.5, "tukey": 4.5}
# Before version 4 a checkpoint counted its stage among those of these that its run had.
_COUNTED_STAGES = (
    "sigma", "independent", "correlated", "thresholds", "prior", "strength", "start", "final"
)  # fmt: skip
# Before the names of the variables that hold the arrays of `Progress.stage_state`.
_OF_A_STAGE = "stage_state_"


def write_checkpoint(path: PathLike, progress: Progress) -> None:
    """Replace the checkpoint. If writing fails, the earlier one stays."""
    fields = dict(vars(progress))
    names = [*progress.stage_names, None]
    fields["stage"] = names[progress.stage]
    if progress.unsettled_stage is not None:
        fields["unsettled_stage"] = names[progress.unsettled_stage]
    fields["stage_state"] = dict(progress.stage_state)
    arrays = _take_arrays(fields) | _take_arrays(fields["stage_state"], _OF_A_STAGE)
    variables = {
        name: ([f"{name}_index{axis or ''}" for axis in range(values.ndim)], values)
        for name, values in arrays.items()
    }
    dataset = xr.Dataset(variables, attrs={"progress": json.dumps(fields)})
    write_dataset(path, dataset, "checkpoint", overwrite=True)


def read_checkpoint(path: PathLike) -> Progress:
    """The saved progress, of any version."""
    dataset = read_own(path, "checkpoint")
    try:
        fields = json.loads(dataset.attrs["progress"])
        version = dataset.attrs["jaxmag_format_version"]
        if version < 2:
            fields = _from_version_1(fields, dataset.attrs)
        if version < 3:
            fields["identity"]["errors"] = "independent"
        if version < 4:
            fields = _from_version_3(fields)
        names = [*fields["stage_names"], None]
        fields |= {"stage": names.index(fields["stage"]), "stage_names": tuple(names[:-1])}
        if fields["unsettled_stage"] is not None:
            fields["unsettled_stage"] = names.index(fields["unsettled_stage"])
        for name, variable in dataset.variables.items():
            holder = fields["stage_state"] if str(name).startswith(_OF_A_STAGE) else fields
            holder[str(name).removeprefix(_OF_A_STAGE)] = variable.values
        return Progress(**fields)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the checkpoint is damaged ({error}).") from None


def _take_arrays(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Remove them from `values`, which then suits JSON."""
    names = [name for name, value in values.items() if isinstance(value, np.ndarray)]
    return {prefix + name: values.pop(name) for name in names}


def _from_version_3(fields: dict[str, Any]) -> dict[str, Any]:
    """Name the stage that it counted.

    Its history names the stages so far. It does not say which of the later ones the run has, so
    all are listed, and the run skips those that it lacks.
    """
    seen = {entry["stage"] for entry in fields["history"]}
    # Errors that were tested and found independent left their stage without an iteration.
    if fields.get("errors_note"):
        seen.add("correlated")
    last = max(map(_COUNTED_STAGES.index, seen), default=-1)
    names = [name for place, name in enumerate(_COUNTED_STAGES) if name in seen or place > last]
    unsettled = fields.get("unsettled_stage")

    identity = fields["identity"]
    is_survey = bool(identity.get("layers"))
    identity = before_version_4(is_regional="half_angle" in identity) | identity
    identity["layers"] = is_survey
    if is_survey:
        # The digest took in the fitted sigmas, whose last digits differ between processors. The
        # checksums of the positions and of the basis remain.
        identity.pop("data", None)
    return fields | {
        "stage": [*names, None][fields["stage"]],
        "unsettled_stage": None if unsettled is None else names[unsettled],
        "stage_names": names,
        "stage_state": {},
        "identity": identity,
    }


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
