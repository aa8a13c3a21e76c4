"""Reading run.toml, of any version."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from jaxmag.errors import InputError
from jaxmag.io.files import read_lines
from jaxmag.io.stored.earlier_defaults import before_version_4

FORMAT_VERSION = 4
# They belong to one call, so a run.toml cannot hold them.
_OF_THE_CALL = ("out", "config", "overwrite", "resume", "progress")
# ADMM and FISTA were about this many of their last steps from the minimiser when they stopped.
_STEPS_IN_A_DISTANCE = 50
# A migrated tolerance is never looser than that of --preset lcs1.
_LOOSEST_MIGRATED = 5e-3


class RunFile(NamedTuple):
    """The settings that it `states`, and those that make it mean what it meant in its release."""

    states: dict[str, Any]
    implies: dict[str, Any]


def read_run_file(path: Path, command: str, files: tuple[str, ...]) -> RunFile:
    """For this command, of whose settings those in `files` name files."""
    try:
        values = tomllib.loads("\n".join(read_lines(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}.") from None
    version = _checked_version(path, values.pop("format_version", FORMAT_VERSION))
    if (stated := values.pop("command", command)) != command:
        raise InputError(f"{path} is for jaxmag {stated}, not jaxmag {command}.")
    values = {name.replace("-", "_"): value for name, value in values.items()}
    for name, value in values.items():
        if name in _OF_THE_CALL:
            raise InputError(f"{path}, {name}: a run.toml cannot hold this. Use --{name}.")
        kinds = (str, dict) if name == "data" else str
        entries = value if isinstance(value, list) else [value]
        if name in files and not all(isinstance(entry, kinds) for entry in entries):
            raise InputError(f"{path}, {name}: file names need quotes (given: {value!r}).")
    if version == 1:
        values |= _tolerance_of_version_1(values, command)
    return RunFile(values, _earlier_defaults(version, command))


def _checked_version(path: Path, version: Any) -> int:
    if isinstance(version, str):
        raise InputError(
            f"{path}, format_version: a number takes no quotes (given: {version!r}). Remove them."
        )
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. It needs a later jaxmag.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}, format_version: it is a whole number from 1 to {FORMAT_VERSION} "
            f"(given: {version!r})."
        )
    return int(version)


def _earlier_defaults(version: int, command: str) -> dict[str, Any]:
    implied: dict[str, Any] = {}
    if version < 4:
        implied |= before_version_4(is_regional=command == "regional")
    if version < 3:
        implied["errors"] = "independent"
    if version < 2 and command == "regional":
        # Its hold-out was of single records, and its monopoles were never in layers.
        implied |= {"holdout_by": "records", "layers": False}
    return implied


def _tolerance_of_version_1(values: dict[str, Any], command: str) -> dict[str, Any]:
    """It bounded one step. Those of ADMM and FISTA are far shorter than the distance.

    Read as a distance, such a tolerance would make the run take many times as long.
    """
    penalty = values.get("penalty", "l1" if values.get("preset") == "lcs1" else None)
    is_admm = penalty == "l1" and values.get("l1_solver", "splitting") == "splitting"
    step = values.get("tolerance")
    if not (isinstance(step, float) and (is_admm or command == "susceptibility")):
        return {}
    return {"tolerance": max(step, min(_STEPS_IN_A_DISTANCE * step, _LOOSEST_MIGRATED))}
