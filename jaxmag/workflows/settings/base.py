"""Settings that are declared once, and serve as arguments, as flags and as the keys of run.toml.

This module does not import JAX, so that `jaxmag --help` is quick.
"""

import inspect
import os
import tomllib
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxmag.errors import InputError
from jaxmag.io.files import read_lines
from jaxmag.workflows.settings.argument_types import File
from jaxmag.workflows.settings.layouts import planet_radius_km

FORMAT_VERSION = 3
Arguments = ParamSpec("Arguments")
Kind = TypeVar("Kind")
Made = TypeVar("Made")
_STEPS_IN_A_DISTANCE, _LOOSEST_MIGRATED = 50, 5e-3
# They belong to one call, so a run.toml cannot hold them.
_OF_THE_CALL = ("out", "config", "overwrite", "resume", "progress")


def setting(default: Any, text: str, **limits: Any) -> Any:
    """A field with its help text."""
    return Field(default, description=text, **limits)


class Settings(BaseModel):
    """Defaults yield to run.toml, and that to arguments. Each yields to a preset in the next."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    command: ClassVar[str]
    # The setting that is given without a flag, and those that may name files.
    argument: ClassVar[str]
    files: ClassVar[tuple[str, ...]]
    presets: ClassVar[dict[str, dict[str, Any]]] = {}

    out: File | None = setting(None, "The folder for the results.", exclude=True)
    config: File | None = setting(None, "A run.toml. Other settings override it.", exclude=True)
    overwrite: bool = setting(False, "Replace an earlier result.", exclude=True)
    progress: bool = setting(True, "Show a progress bar and the verdict.", exclude=True)
    device: str | None = setting(
        None, "cpu, gpu or gpu:N. For point data, gpu:0,1 or all shards them over several."
    )

    @classmethod
    def gather(cls, arguments: dict[str, Any]) -> Self:
        """Merge and check. None and empty lists count as not given."""
        given = {name: value for name, value in arguments.items() if not _is_absent(value)}
        config = Path(given["config"]) if "config" in given else None
        values: dict[str, Any] = {}
        for layer, folder in ((cls._read(config), config and config.parent), (given, None)):
            located = {n: _located(layer[n], folder or Path()) for n in cls.files if n in layer}
            values |= cls.presets.get(str(layer.get("preset")), {}) | layer | located
        if isinstance(body := values.get("body"), str):
            radius = (given if "body" in given else values).get("reference_radius")
            values["reference_radius"] = planet_radius_km(body, radius)
        if cls.argument not in values:
            raise InputError(
                f"{cls.argument.upper()} is missing. Give it, or a --config that has it."
            )
        try:
            return cls(**values)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            is_flag = name in given or config is None
            where = f"--{name.replace('_', '-')}" if is_flag else f"{config}, {name}"
            if first["type"] == "missing":
                raise InputError(f"{where} is missing.") from None
            cause = (
                "there is no such setting" if first["type"] == "extra_forbidden" else first["msg"]
            )
            raise InputError(f"{where}: {cause} (given: {values.get(name)!r}).") from None

    @classmethod
    def _read(cls, config: Path | None) -> dict[str, Any]:
        if config is None:
            return {}
        try:
            values = tomllib.loads("\n".join(read_lines(config)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{config}: {error}.") from None
        if (version := values.pop("format_version", FORMAT_VERSION)) not in (1, 2, FORMAT_VERSION):
            raise InputError(f"{config} has format version {version!r}. It needs a later jaxmag.")
        if (command := values.pop("command", cls.command)) != cls.command:
            raise InputError(f"{config} is for jaxmag {command}, not jaxmag {cls.command}.")
        values = {name.replace("-", "_"): value for name, value in values.items()}
        for name, value in values.items():
            if name in _OF_THE_CALL:
                raise InputError(f"{config}, {name}: a run.toml cannot hold this. Use --{name}.")
            kinds = (str, dict) if name == "data" else str
            if name in cls.files and not all(isinstance(v, kinds) for v in _listed(value)):
                raise InputError(f"{config}, {name}: file names need quotes (given: {value!r}).")
        if version < 3 and "errors" in cls.model_fields:
            values = {"errors": "independent"} | values
        return _from_version_1(values, cls.command) if version == 1 else values

    def used(self) -> dict[str, Any]:
        """Every setting of the run that has a value."""
        kept = (name for name, field in type(self).model_fields.items() if not field.exclude)
        return {name: value for name in kept if (value := getattr(self, name)) is not None}

    def picked(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


def takes(
    kind: Callable[Arguments, Kind],
) -> Callable[[Callable[[Kind], Made]], Callable[Arguments, Made]]:
    """Turn function(settings) into one with an argument for each setting.

    Type checkers, help() and the manual all see those arguments.
    """
    settings: Any = kind
    fields: dict[str, Any] = {settings.argument: None, **settings.model_fields}
    parameters = [
        inspect.Parameter(
            name,
            inspect.Parameter.POSITIONAL_OR_KEYWORD
            if index == 0
            else inspect.Parameter.KEYWORD_ONLY,
            default=None if field.is_required() else field.default,
        )
        for index, (name, field) in enumerate(fields.items())
    ]
    lines = "".join(f"    {name}: {field.description}\n" for name, field in fields.items())

    def decorate(function: Callable[[Kind], Made]) -> Callable[Arguments, Made]:
        signature = inspect.Signature(parameters)

        @wraps(function, assigned=("__module__", "__name__", "__qualname__"))
        def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Made:
            return function(settings.gather(signature.bind(*positional, **named).arguments))

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__doc__ = (inspect.getdoc(function) or "").replace(
            "Returns:", f"Args:\n{lines}\nReturns:"
        )
        return call

    return decorate


def _from_version_1(values: dict[str, Any], command: str) -> dict[str, Any]:
    """Its tolerance bounded one step. Those of ADMM and FISTA are far shorter than the distance.

    Read as a distance, such a tolerance would make the run take many times as long. Its
    hold-out was of single records, and its monopoles were never in layers.
    """
    if command == "regional":
        return {"holdout_by": "records", "layers": False} | values
    penalty = values.get("penalty", "l1" if values.get("preset") == "lcs1" else None)
    is_admm = penalty == "l1" and values.get("l1_solver", "splitting") == "splitting"
    step = values.get("tolerance")
    if not (isinstance(step, float) and (is_admm or command == "susceptibility")):
        return values
    return values | {"tolerance": max(step, min(_STEPS_IN_A_DISTANCE * step, _LOOSEST_MIGRATED))}


def _is_absent(value: Any) -> bool:
    return value is None or isinstance(value, list | tuple) and not value


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _located(value: Any, folder: Path) -> Any:
    """Absolute paths, so that run.toml works from any folder. Built-in names and objects stay."""
    if isinstance(value, list | tuple):
        return [_located(entry, folder) for entry in value]
    if isinstance(value, dict):
        return value | {n: _located(value[n], folder) for n in ("file", "core") if n in value}
    if not isinstance(value, str | os.PathLike):
        return value
    path = folder / value
    return str(path.resolve()) if path.exists() else os.fspath(value)
