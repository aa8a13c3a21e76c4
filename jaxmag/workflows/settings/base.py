"""Settings that are declared once, and serve as arguments, as flags and as the keys of run.toml.

This module does not import JAX, so that `jaxmag --help` is quick.
"""

import inspect
import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, ValidationError

from jaxmag.errors import InputError
from jaxmag.workflows.settings.argument_types import File
from jaxmag.workflows.settings.layouts import planet_radius_km
from jaxmag.workflows.settings.run_file import RunFile, read_run_file

Arguments = ParamSpec("Arguments")
Kind = TypeVar("Kind")
Made = TypeVar("Made")


def flag(name: str) -> str:
    """A setting's name on the command line."""
    return f"--{name.replace('_', '-')}"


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
    _given: frozenset[str] = PrivateAttr(frozenset())

    @classmethod
    def gather(cls, arguments: dict[str, Any]) -> Self:
        """Merge and check. None and empty lists count as not given."""
        given = {name: value for name, value in arguments.items() if not _is_absent(value)}
        config = Path(given["config"]) if "config" in given else None
        stored = read_run_file(config, cls.command, cls.files) if config else RunFile({}, {})
        implied = {name: v for name, v in stored.implies.items() if name in cls.model_fields}
        values: dict[str, Any] = {}
        for layer, folder in ((implied | stored.states, config and config.parent), (given, None)):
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
            settings = cls(**values)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            is_flag = name in given or config is None
            where = flag(name) if is_flag else f"{config}, {name}"
            if first["type"] == "missing":
                raise InputError(f"{where} is missing.") from None
            cause = (
                "there is no such setting" if first["type"] == "extra_forbidden" else first["msg"]
            )
            raise InputError(f"{where}: {cause} (given: {values.get(name)!r}).") from None
        unusual = (n for n, value in stored.states.items() if value != cls.model_fields[n].default)
        settings._given = frozenset([*given, *unusual])
        return settings

    def given(self) -> list[str]:
        """The settings that were asked for, other than those that belong to one call.

        A run.toml of an earlier release lists them all, so there a default does not count.
        """
        fields = type(self).model_fields
        return [name for name, field in fields.items() if name in self._given and not field.exclude]

    def stated(self) -> dict[str, Any]:
        """Every setting that run.toml can hold, and that has a value."""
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


def _is_absent(value: Any) -> bool:
    return value is None or isinstance(value, list | tuple) and not value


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
